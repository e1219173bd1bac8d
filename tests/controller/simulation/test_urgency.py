"""After a failure, the chains that need it most get their new rules first."""

from controller.reconcile import build
from tests.controller.simulation.world import THREE_WAYS, World, chain

CHAINS = {
    "low": chain(port=1),
    "high": chain(port=2, priority=9),
    "bystander": chain("b", "c", through=(), port=3),  # only its detours may cross the link that is cut
    "apart": chain("c", "leaf", through=(), port=4),
}


def test_priorities_come_first_and_detours_last_and_nothing_else_is_compiled(monkeypatch):
    with World({**THREE_WAYS, "c,leaf": 1}, CHAINS).settle() as world:
        before, proved, verify = world.controller.installed, [], build.verify

        def noting(compiler, tables, chains, depth):
            states = {event["chain"]: event["state"] for event in world.logged("state")}
            proved.append(([*chains], states["high"], states["low"]))
            return verify(compiler, tables, chains, depth=depth)

        assert "link:west,a" in before.chains["bystander"].rule_set.touches
        monkeypatch.setattr(build, "verify", noting)
        world.set_link("west,a", carrier=False)
        world.settle()
        assert [names for names, *_ in proved] == [["high"], ["low"], ["bystander"]]
        assert [proved[1][1:], proved[2][1:]] == [("protected", "degraded"), ("protected", "protected")]
        assert world.store.stored.plan == world.controller.installed.allocation.plan
        assert world.call("audit")["differences"] == []
        world.repair()
        world.oracle.check_converged()


def test_a_repair_puts_back_the_rules_that_were_proved_before_the_failure():
    with World().settle() as world:
        before = world.controller.installed.chains["web"]
        world.set_link("west,a", carrier=False)
        assert world.settle().controller.installed.chains["web"] is not before
        world.repair()
        assert world.settle().controller.installed.chains["web"] is before
        world.oracle.check_converged()


def test_a_failure_that_shows_during_planning_is_planned_for_before_any_rule_is_compiled(monkeypatch):
    with World().settle() as world:
        proved, verify = [], build.verify

        def noting(compiler, tables, chains, depth):
            proved.append(chains["web"])
            return verify(compiler, tables, chains, depth=depth)

        monkeypatch.setattr(build, "verify", noting)
        world.worker.is_stuck = True
        for link in ("west,a", "b,east"):
            world.set_link(link, carrier=False)
            world.run(0.5)
        world.worker.is_stuck = False
        assert world.settle().oracle.delivers()
        assert proved == [{"link:west,a", "link:b,east"}]
