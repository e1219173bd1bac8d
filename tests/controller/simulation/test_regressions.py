"""Faults that histories, or real switches, have shown."""

from types import MethodType, SimpleNamespace

import pytest

from controller.loop import deciding, executor
from controller.rules import pipeline
from controller.rules.broadcast import branch_rule
from tests.controller.simulation.packets import tcp, wake_on_lan
from tests.controller.simulation.world import RING, World, chain
from topologies.errors import InputError


def test_a_declared_network_starts_with_a_chain_whose_hosts_are_yet_to_be_found():
    with World(chains={"web": chain("10.0.0.16/30", "h3")}) as world:
        world.add_host(17, "west")
        world.settle().oracle.check_converged()


def crash(_):
    raise RuntimeError("the planning process died")


def test_a_worker_that_fails_at_the_start_does_not_end_the_passes(monkeypatch):
    monkeypatch.setattr(deciding, "warm_up", crash)
    with World().settle() as world:
        assert world.state()["state"] == "protected"


@pytest.mark.parametrize("cut", [None, "west,a"])
@pytest.mark.parametrize(
    "change",
    [
        {"port": 81, "priority": 5},
        {"bandwidth": 0.5},
        {"port": 81, "bandwidth": 50},
        {"max_delay": 50, "availability": 0.9},
        {"ordered": False},
        {"source": "h1", "target": "h3"},
    ],
)
def test_a_changed_chain_keeps_the_instances_that_hold_its_connections(change, cut):
    with World().settle() as world:
        if cut:
            world.set_link(cut, carrier=False)
            world.settle()
        before = dict(world.agent.instances), world.state()["instances"]
        world.change("web", chain(**change))
        assert (world.settle().agent.instances, world.state()["instances"]) == before


def test_a_changed_chain_is_refused_if_its_routes_are_now_too_slow():
    with World().settle() as world:
        world.set_link("west,a", carrier=False)
        before = world.settle().state()["instances"]
        with pytest.raises(InputError, match="chain web"):
            world.change("web", chain(max_delay=3))
        assert world.settle().state()["instances"] == before


def test_a_new_chain_is_not_announced_as_unknown_before_its_first_check():
    for seed in range(8):
        with World(seed=seed).settle() as world:
            world.run(seed / 16)
            world.change("mail", chain(port=25))
            assert {event["state"] for event in world.settle().logged("state")} == {"protected"}


def test_a_chain_that_found_no_place_during_a_failure_is_placed_after_the_repair():
    with World(chains={"web": chain("h1", "h3")}, discovered=True).settle() as world:
        world.set_switch("east", powered=False)
        world.settle().move_host("h1", "b")
        assert world.settle(2).state()["state"] == "down"
        world.repair()
        world.oracle.check_converged()


def test_a_change_of_functions_is_not_announced_as_a_revert():
    with World().settle() as world:
        world.change("web", chain(through=["fw"]))
        assert world.settle().logged("revert") == []


def test_no_broadcast_loops_when_a_link_returns_between_two_switches_that_cannot_be_told():
    with World().settle() as world:
        world.set_switch("east", reaches_controller=False)
        world.set_link("a,east", carrier=False)
        world.run(0.05)  # the controller hears of it, and has yet to react
        world.set_switch("a", reaches_controller=False)
        world.settle().repair()
        world.oracle.check_converged()


def test_the_status_is_answered_while_the_network_never_stops_changing(monkeypatch):
    with World().settle() as world:

        def flapping(items):
            for item in items:
                yield item
                world.set_link("c,east", carrier=not world.fabric.cables["c,east"].carrier)
                world.threads.sleep(0.05)

        reporter = world.controller._reporter
        monkeypatch.setattr(reporter, "_clock", SimpleNamespace(yielding=flapping, now=world.threads.now))
        world.set_link("west,c", carrier=False)
        world.run(0.03)
        assert world.state()["state"] == "protected"


def test_it_settles_though_instances_were_planned_on_a_server_that_has_died_since():
    with World().settle() as world:
        world.agent.cannot_start = True
        world.set_switch("a", server_up=False)
        world.run_until(lambda: world.controller.installed.start_failures, "an instance that cannot start")
        for node in "bc":
            world.set_switch(node, server_up=False)
        assert world.settle().state()["state"] == "down"
        world.repair()
        world.oracle.check_converged()


def test_it_settles_while_no_agent_runs():
    with World().settle() as world:
        world.agent.kill()
        world.set_switch("a", powered=False)
        assert world.settle().state()["state"] == "degraded"
        world.repair()
        world.oracle.check_converged()


@pytest.mark.parametrize(("link", "still_down"), [("west,east", []), ("west,c", ["link:west,c"])])
def test_a_removed_link_is_forgotten_unless_the_scenario_declares_it(link, still_down):
    with World().settle() as world:
        world.add_link("west,east")
        world.settle(2).remove_link(link)
        assert len(world.settle().status()["down"]) == 1
        assert world.settle(15).status()["down"] == still_down
        assert world.oracle.delivers()


def test_without_bfd_the_reason_admits_that_a_silent_switch_may_be_alive():
    with World(bfd=False).settle() as world:
        world.set_switch("east", reaches_controller=False)
        assert world.settle().state()["reason"].startswith("switch:east is down, or has lost its control")


def test_a_chain_returns_to_a_link_that_was_removed_and_cabled_again():
    with World(bfd=False).settle() as world:
        world.remove_link("a,east")
        world.settle(5).add_link("a,east")
        world.oracle.check_converged()
        assert world.state()["path"] == ["west", "a", "east"]


def test_nothing_is_probed_on_a_switch_until_its_deleted_rules_are_back():
    with World().settle() as world:
        monitor = world.controller.observer.monitor
        instance = f"instance:{world.state()['instances'][0]}"
        world.delete_rules("a")
        world.run_until(lambda: "a" in monitor.auditor.drifted, "the switch's notice", 1, step=0.00001)
        world.run(0.00001)  # far less than it takes to put the rules back
        assert not world.logged("drift")
        assert not monitor.can_probe(instance, world.clock.now)
        world.settle(1)
        assert monitor.can_probe(instance, world.clock.now)


def test_a_switch_is_not_called_dead_while_a_silent_neighbour_may_reach_it():
    with World().settle() as world:
        for link in ("west,b", "west,c"):
            world.set_link(link, carrier=False)
        world.settle()
        for node in ("a", "west"):
            world.set_switch(node, reaches_controller=False)
        assert world.settle().status()["down"] == ["link:west,b", "link:west,c"]


def test_two_neighbours_that_die_together_are_both_called_dead():
    with World().settle() as world:
        for node in ("a", "west"):
            world.set_switch(node, powered=False)
        assert {"switch:a", "switch:west"} <= set(world.settle().status()["down"])


def tree_links(world):
    return [
        name
        for name, cable in world.fabric.cables.items()
        if all(branch_rule(port.number).key in port.switch.tables.rules for port in cable.ports)
    ]


def test_a_new_scenario_does_not_forget_the_links_of_a_switch_that_is_away():
    with World(chains={"web": chain("h1", "h3")}, discovered=True).settle() as world:
        world.set_switch("a", reaches_controller=False)
        world.file["functions"]["more"] = {"kind": "monitor"}
        world.restart_controller()
        assert world.settle(3).status()["links"] == 6
        world.repair()
        world.oracle.check_converged()


@pytest.mark.parametrize("seed", range(12))
def test_no_broadcast_would_loop_if_a_link_to_a_silent_switch_returned_while_the_tree_changes(seed):
    with World(RING, {}, discovered=True, seed=seed).settle() as world:
        [spare] = RING.keys() - tree_links(world)
        [link] = [name for name in RING if set(name.split(",")).isdisjoint(spare.split(","))]
        cable, fabric = world.fabric.cables[link], world.fabric

        def try_with_the_link_back(*_):
            cable.carrier = True
            assert not any(fabric.trace(host, wake_on_lan(host)).looped for host in fabric.hosts.values())
            cable.carrier = False

        world.set_switch(link.split(",")[1], reaches_controller=False)
        world.settle().set_link(link, carrier=False)
        fabric.on_change = try_with_the_link_back
        assert spare in tree_links(world.settle())


def test_a_new_cable_to_a_silent_switch_is_not_taken_for_a_host():
    with World(RING, {}, discovered=True).settle() as world:
        [link, *_] = tree_links(world)
        world.set_switch(link.split(",")[1], reaches_controller=False)
        world.settle().remove_link(link)
        world.settle().add_link(link)
        assert len(world.settle(3).controller.observer.state().edges) == len(world.fabric.hosts)
        world.repair()
        world.oracle.check_converged()


def test_a_host_may_take_the_port_that_led_to_a_silent_switch():
    with World(RING, {}, discovered=True).settle() as world:
        world.set_switch("a", reaches_controller=False)
        world.settle().remove_link("west,a")
        world.settle().add_host(17, "west")
        assert "h17" in [host.name for host in world.settle(3).controller.observer.state().hosts]


def test_no_check_reaches_a_host_that_takes_the_port_of_a_link():
    with World(chains={"web": chain("h1", "h3")}, discovered=True).settle() as world:
        world.worker.is_stuck = True  # so that the old routes stay installed
        [_, hop, *_] = world.controller.installed.allocation.plan.chains["web"].routes[1].path
        world.remove_link(f"west,{hop}")
        world.add_host(17, "west")
        world.run(3)
        world.worker.is_stuck = False
        assert world.settle().oracle.delivers()


def test_a_chain_is_not_called_down_while_a_full_table_keeps_its_returned_switch_waiting():
    with World(bfd=False).settle() as world:
        world.set_switch("west", reaches_controller=False)
        world.settle().fabric.switches["c"].tables.is_full = True
        world.add_host(17, "c")
        world.run(2)
        world.set_switch("west", reaches_controller=True)
        world.run(5)
        assert world.oracle.delivers()
        assert (world.state()["state"], world.state()["reason"][:16]) == ("unknown", "switch c refuses")


def test_a_change_reaches_a_switch_that_returns_before_it_is_answered():
    with World().settle() as world:
        save = world.store.save

        def save_while_west_reconnects(store, stored):
            store.save = save
            world.set_switch("west", reaches_controller=False)
            world.set_switch("west", reaches_controller=True)
            world.threads.sleep(1)
            save(stored)

        world.store.save = MethodType(save_while_west_reconnects, world.store)
        call = world.begin_change("web", chain(through=["tm"]))
        world.run_until(lambda: call.answered, "an answer", step=0.001)
        [(there, _)] = world.oracle.round_trips("web")
        assert [instance.function for instance in there] == ["tm"]


@pytest.mark.parametrize("seed", range(8))
def test_a_link_may_take_the_ports_of_two_hosts_that_have_left(seed):
    with World(RING, {}, discovered=True, seed=seed).settle() as world:
        world.add_host(17, "west")
        world.add_host(18, "east")
        world.settle(2).move_host("h17", None)
        world.move_host("h18", None)
        world.settle().add_link("west,east")
        world.oracle.check_converged()


def test_the_ports_of_a_removed_link_take_no_broadcast_once_another_link_has_joined_the_tree():
    with World(RING, {}, discovered=True).settle() as world:
        [link, *_] = before = tree_links(world)
        ports = world.fabric.cables[link].ports
        world.remove_link(link)
        world.run_until(lambda: set(tree_links(world)) - set(before), "a new tree", step=0.001)
        assert not any(branch_rule(port.number).key in port.switch.tables.rules for port in ports)


def test_no_chain_is_called_protected_before_its_hosts_are_let_in(monkeypatch):
    with World() as world:
        host_rules, add = pipeline.host_rules, world.events.add

        def slowly(wiring):
            world.threads.sleep(1)
            return host_rules(wiring)

        def judging(kind, text, **details):
            assert details.get("state") != "protected" or world.oracle.delivers()
            add(kind, text, **details)

        monkeypatch.setattr(executor, "pipeline", SimpleNamespace(**vars(pipeline) | {"host_rules": slowly}))
        monkeypatch.setattr(world.events, "add", judging)
        assert world.settle().logged("state")[-1]["state"] == "protected"


@pytest.mark.parametrize("seed", range(4))
def test_guards_are_put_back_before_the_forwarding_that_they_guard(seed):
    with World(seed=seed).settle() as world:
        world.move_host("h1", "c")  # away from its chain, where only a guard stops its packets
        rules = world.settle(2).fabric.switches["c"].tables.rules
        world.delete_rules(
            "c", sorted((key for key in rules if key[0] == pipeline.PLAIN), key=lambda key: key[1])
        )
        assert world.settle(1).logged("drift")


def test_no_chain_is_called_protected_while_a_full_table_elsewhere_keeps_its_moved_host_out():
    with World(chains={"web": chain("10.0.0.17", "h3")}, discovered=True) as world:
        world.add_host(17, "west")
        world.settle(2).fabric.switches["west"].tables.is_full = True
        world.move_host("h17", "east")
        world.run(10)
        assert world.oracle.delivers() or world.state()["state"] in ("down", "unknown")


@pytest.mark.parametrize("seed", range(4))
def test_a_wider_chain_never_takes_a_narrower_ones_traffic_while_both_are_installed(seed):
    with World(chains={}, seed=seed).settle() as world:
        wide = {"from": "west", "to": "east", "through": ["tm"]}
        world.file["chains"] = {"wide": wide, "web": chain(through=["fw"])}
        sender, receiver = world.fabric.hosts["h1"], world.fabric.hosts["h3"]
        crossed = set()

        def note(*_):
            delivered = world.fabric.trace(sender, tcp(sender, receiver, 40000, 80)).delivered
            crossed.update(instance.function for _, _, way in delivered for instance in way)

        world.fabric.on_change = note
        world.call("reload")
        assert crossed == {"fw"}


def test_the_first_pass_follows_at_once_when_a_link_is_the_last_thing_found():
    with World(bfd=False) as world:
        world.set_link("west,c", carrier=False)
        world.start_controller()
        world.run(3)
        assert not world.controller.ready
        world.set_link("west,c", carrier=True)
        world.run_until(lambda: world.controller.ready, "the first pass", seconds=2)
