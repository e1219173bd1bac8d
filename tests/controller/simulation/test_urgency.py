"""After a failure, the chains that need it most get their new rules first."""

from controller.decide import build
from controller.decide.urgency import urgent_allocations
from controller.model.allocation import Allocation
from controller.observe.evidence import monitor
from placement.model.plan import ChainPlan, Leg, Plan, Route
from placement.model.scenario import Chain, Scenario
from tests.controller.simulation.world import THREE_WAYS, World, chain
from topologies.network import Network

CHAINS = {
    "low": chain(port=1),
    "high": chain(port=2, priority=9),
    "bystander": chain("b", "c", through=(), port=3),  # only its detours may cross the link that is cut
    "apart": chain("c", "leaf", through=(), port=4),
}


def test_priorities_come_first_and_detours_last_and_nothing_else_is_compiled(monkeypatch):
    with World({**THREE_WAYS, "c,leaf": 1}, CHAINS).settle() as world:
        before, proved, verify = world.controller.installed, [], build.verify

        def noting(compiler, tables, chains, **options):
            states = {event["chain"]: event["state"] for event in world.logged("state")}
            proved.append(([*chains], states["high"], states["low"]))
            return verify(compiler, tables, chains, **options)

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

        def noting(compiler, tables, chains, **options):
            proved.append(chains["web"])
            return verify(compiler, tables, chains, **options)

        monkeypatch.setattr(build, "verify", noting)
        world.worker.is_stuck = True
        for link in ("west,a", "b,east"):
            world.set_link(link, carrier=False)
            world.run(0.5)
        world.worker.is_stuck = False
        assert world.settle().oracle.delivers()
        assert proved == [{"link:west,a", "link:b,east"}]


def test_a_chain_that_has_lost_its_protection_comes_before_one_that_has_lost_a_spare_backup():
    plans = [
        Plan("auto", "feasible", {}, {name: ChainPlan((Route((), (Leg((node,)),)),)) for name in "xyz"})
        for node in "ab"
    ]
    scenario = Scenario(Network({}, {}), {}, {name: Chain(name, "a", "b", ()) for name in "xyz"})
    old, new = (Allocation(scenario, plans[0], plan) for plan in plans)
    [step] = urgent_allocations(old, new, {"y"}, set())
    assert [name for name, placed in step.plan.chains.items() if placed is plans[1].chains[name]] == ["y"]
    assert urgent_allocations(old, new, set(), set()) == []


def test_with_many_chains_routine_checks_give_way_to_a_pass_but_no_state_goes_stale(monkeypatch):
    def checks_while_planning():
        with World().settle(2) as world, monkeypatch.context() as patch:
            prober, sent = world.controller.observer.monitor.prober, []
            send = prober.send
            world.worker.is_stuck = True
            world.set_link("west,c", carrier=False)
            world.run(0.5)
            patch.setattr(prober, "send", lambda probe: (sent.append(probe), send(probe)))
            world.run(2)
            during = len(sent)
            world.run(8)
            assert len(sent) - during > 3 * during
            assert {event["state"] for event in world.logged("state")} == {"protected"}
            return during

    usual = checks_while_planning()
    monkeypatch.setattr(monitor, "_MANY", 0)
    assert 0 < checks_while_planning() < usual / 2
