"""Failures, restarts and maintenance, one story at a time."""

import pytest

from tests.controller.simulation.world import World, chain
from topologies.errors import InputError

BY_A, BY_B = ["west", "a", "east"], ["west", "b", "east"]


@pytest.fixture
def world():
    with World().settle() as world:
        yield world
        world.repair()
        world.oracle.check_converged()


def seconds_dampened(world):
    world.set_link("west,a", carrier=False)
    world.run(0.5)
    world.set_link("west,a", carrier=True)
    repaired = world.clock.now
    world.run_until(lambda: world.state()["on_primary"])
    return world.clock.now - repaired


def test_a_flapping_link_is_left_alone_for_longer_each_time_until_it_rests(world):
    first, _, _, fourth = (seconds_dampened(world) for _ in range(4))
    assert world.hold_down <= first < 2 * world.hold_down < fourth
    world.run(40)
    assert seconds_dampened(world) < 2 * world.hold_down


def test_clearing_ends_one_hold_down_and_leaves_the_next_whole(world):
    world.set_link("west,a", carrier=False)
    world.run(0.5)
    world.controller.observer.faults.dampening.clear()
    world.set_link("west,a", carrier=True)
    world.run(world.hold_down / 2)
    assert world.state()["on_primary"]
    assert world.hold_down <= seconds_dampened(world) < 2 * world.hold_down


@pytest.mark.parametrize(
    ("fault", "by"),
    [({"silent": True}, "switch"), ({"black_hole": True}, "controller"), ({"loss": 0.3}, "controller")],
)
def test_a_failover_is_credited_to_the_switches_only_if_they_saw_the_failure(world, fault, by):
    world.set_link("west,a", **fault)
    world.run_until(lambda: world.logged("failover"))
    [moved] = world.logged("failover")
    held_off = moved["sent"] - moved["notified"] > 0.05
    assert (moved["by"], held_off) == (by, by == "switch")


def test_a_second_failure_during_a_replan_is_not_lost(world):
    world.worker.is_stuck = True
    world.set_link("west,a", carrier=False)
    world.run_until(lambda: world.state()["route"] == 1)
    world.set_switch("b", server_up=False)
    world.run_until(lambda: "server:b" in world.status()["down"])
    assert (world.state()["state"], world.status()["settled"]) == ("down", False)
    world.worker.is_stuck = False
    assert world.settle().state()["state"] != "down"
    assert world.oracle.delivers()


def test_a_restart_during_a_failure_changes_no_rule_and_remembers_the_nominal_plan(world):
    world.set_link("west,a", carrier=False)
    world.settle().restart_controller()
    assert (world.settle().status()["down"], world.state()["path"]) == (["link:west,a"], BY_B)
    assert not any(switch.channel.changes for switch in world.fabric.switches.values())
    world.repair()
    assert world.settle().state()["path"] == BY_A


def test_a_drain_that_would_stop_a_chain_is_refused(world):
    with pytest.raises(InputError, match="no other way for web"):
        world.call("drain", element="switch:west")
    assert world.status()["drained"] == []


def test_a_change_that_cannot_be_stored_is_refused_and_changes_nothing(world):
    before = world.call("plan")
    world.store.is_full = True
    with pytest.raises(InputError, match="No space left"):
        world.change("mail", chain(port=25))
    assert world.call("plan") == before


def test_switches_that_come_late_are_planned_in():
    with World() as world:
        world.set_switch("a", reaches_controller=False)
        assert world.settle().state()["path"] == BY_B
        assert world.events.notices["network"][0] == "switches in the scenario that have not connected: a"
        world.repair()
        assert (world.settle(1).state()["path"], world.events.notices["network"]) == (BY_A, [])


def test_a_link_is_down_until_both_ends_see_it_live(world):
    west, a = world.fabric.cables["west,a"].ports
    for port, live, is_down in ((west, False, True), (a, False, True), (west, True, True), (a, True, False)):
        port.switch.channel.port_status(port.number, port.state._replace(live=live))
        world.run(0.02)
        assert world.status()["down"] == (["link:west,a"] if is_down else [])


def test_a_switch_that_lost_only_its_control_channel_is_not_down(world):
    world.set_switch("a", reaches_controller=False)
    world.set_link("west,a", carrier=False)
    observed = world.settle().controller.observer.state()
    assert (observed.down, observed.unreachable) == ({"link:west,a"}, {"switch:a"})
    world.set_link("a,east", carrier=False)
    observed = world.settle().controller.observer.state()
    assert "switch:a" in observed.down
    assert not observed.unreachable


def test_without_bfd_a_disconnected_switch_is_taken_for_dead():
    with World(bfd=False).settle() as world:
        world.set_switch("a", reaches_controller=False)
        assert world.settle().status()["down"] == ["switch:a"]


@pytest.mark.parametrize("seed", range(3))
def test_it_is_not_settled_until_deleted_rules_are_back(seed):
    with World(seed=seed).settle() as world:
        rules = set(world.fabric.switches["west"].tables.rules)
        world.delete_rules("west")
        assert not world.controller.settled  # the switch's notices are still unread
        world.run_until(lambda: world.controller.settled, step=0.0005)
        world.run(0.01)  # the last rules that were sent are on their way
        assert set(world.fabric.switches["west"].tables.rules) == rules


@pytest.mark.parametrize("pause", [0.002 * step for step in range(10, 30)])
def test_rules_deleted_again_while_they_are_put_back_open_no_way_round(pause):
    with World(seed=round(1000 * pause)).settle() as world:
        world.delete_rules("west")
        world.run(pause)
        world.delete_rules("west")
        world.oracle.check_converged()


def test_the_cause_of_a_state_is_data(world):
    world.worker.is_stuck = True
    world.set_link("west,a", carrier=False)
    world.run_until(lambda: world.state()["route"] == 1)
    state = world.state()
    assert state["cause"] == {"kind": "backup-lost", "element": "link:west,a", "text": state["reason"]}


def test_without_an_agent_it_warns_of_the_fail_mode(world):
    assert world.status()["notices"] == []
    world.agent.kill()
    [notice] = world.settle(1).status()["notices"]
    assert "set-fail-mode" in notice
    world.agent.start()
    assert world.settle(1).status()["notices"] == []


@pytest.mark.parametrize("is_open_vswitch", [True, False])
def test_only_open_vswitch_gets_rules_with_its_extensions(is_open_vswitch):
    with World(chains={"web": chain(), "mail": chain(port=25)}) as world:
        world.fabric.switches["c"].is_open_vswitch = is_open_vswitch
        world.settle().set_link("west,a", carrier=False)
        rules = [
            at.rule
            for switch in world.settle().fabric.switches.values()
            for at in switch.tables.rules.values()
        ]
        names = {name for rule in rules for name, _ in (*rule.match, *rule.actions)}
        assert any(name.startswith(("ct", "ip_frag")) for name in names) == is_open_vswitch
        world.repair()
        world.oracle.check_converged()
