"""Causes, the record of failures, and what a change is said to do."""

from dataclasses import asdict, replace

import pytest

from placement.scenario_file import parse_chain, parse_function
from tests.controller.simulation.world import RING, World, chain
from topologies.errors import InputError

TELNET = {"kind": "firewall", "rules": [{"action": "drop", "protocol": "tcp", "dst_port": 23}]}


def story(world, index=-1):
    steps = world.call("failure", number=world.call("failures")[index]["id"])["web"]
    return [(step["kind"], "-".join(step["path"])) for step in steps]


def put(world, name, written, **options):
    known = parse_chain(name, written, world.controller.desired.scenario)
    return world.call("change", put=[known], **options)


def set_function(world, name, written, **options):
    return world.call("change_function", name=name, put=written and parse_function(name, written), **options)


@pytest.mark.parametrize("order", [("west,a", "west,b"), ("west,b", "west,a")])
def test_the_cause_is_what_took_the_last_route_whatever_fails_later(order):
    with World(RING).settle() as world:
        for link in (*order, "a,east", "b,east"):
            world.set_link(link, carrier=False)
            world.settle(1)
        blamed = f"link:{order[1]}"
        assert (world.state()["state"], world.state()["cause"]["element"]) == ("down", blamed)
        assert world.logged("state")[-1]["cause"] == [blamed]


def test_a_failover_names_only_what_hit_its_chain():
    with World().settle() as world:
        for link in ("c,east", "west,a"):
            world.set_link(link, carrier=False)
            world.settle(1)
        assert world.logged("failover")[-1]["cause"] == ["link:west,a"]
        assert world.state()["cause"]["element"] == "link:west,a"


def test_a_reason_names_the_dead_switch_and_not_its_links():
    with World().settle() as world:
        world.set_switch("east", powered=False)
        state = world.settle(1).state()
        assert (state["state"], state["reason"]) == ("down", "switch:east is down")


def test_a_switch_that_has_left_is_not_said_to_be_up():
    with World(chains={}, discovered=True, bfd=False).settle() as world:
        for link in ("west,c", "c,east"):
            world.remove_link(link)
        world.run_until(lambda: world.status()["links"] == 4, step=1)
        world.set_switch("c", powered=False)
        world.run_until(lambda: "switch:c" in world.status()["down"])
        world.run_until(lambda: "switch:c" not in world.status()["down"], step=1)
        assert world.logged("up") == []


def test_a_dead_instance_is_replaced():
    with World().settle() as world:
        dead = world.state()["instances"][0]
        world.set_instance(dead, False)
        assert world.settle(1).status()["replaced"] == [f"instance:{dead}"]


def test_a_failure_keeps_its_steps_whatever_is_planned_later():
    with World().settle() as world:
        world.set_link("a,east", carrier=False)
        told = story(world.settle(1))
        assert [kind for kind, _ in told] == ["before", "failure", "detour", "move", "plan", "outcome"]
        assert (told[0][1], told[3][1]) == ("west-a-east", "west-b-east")
        world.call("drain", element="switch:b")
        world.set_link("a,east", carrier=True)
        assert story(world.settle(10)) == told


def test_two_failures_at_once_never_show_the_backup_that_died():
    with World().settle() as world:
        for link in ("west,a", "west,b"):
            world.set_link(link, carrier=False)
        told = story(world.settle(1))
        [failure] = world.call("failures")
        assert set(failure["elements"]) == {"link:west,a", "link:west,b"}
        assert [kind for kind, _ in told][:4] == ["before", "failure", "no-detour", "move"]
        assert told[3][1].startswith("west-c-east")


def test_a_black_hole_has_no_detour_and_a_frozen_switch_is_one_failure():
    with World().settle() as world:
        world.set_link("west,a", black_hole=True)
        assert "detour" not in dict(story(world.settle(5)))
    with World().settle() as world:
        world.set_switch("a", frozen=True)
        world.settle(10)
        assert [failure["elements"] for failure in world.call("failures")] == [("switch:a",)]
        assert story(world)[-1] == ("outcome", "west-b-east")


def test_no_detour_is_said_to_lead_through_a_switch_that_was_frozen_already():
    with World().settle() as world:
        world.set_link("a,east", carrier=False)  # the first of its links to be missed
        world.run(0.09)
        world.set_switch("a", frozen=True)
        assert [kind for kind, _ in story(world.settle(10))][:4] == ["before", "failure", "no-detour", "move"]


def test_only_the_latest_failures_are_kept():
    with World(RING).settle() as world:
        for carrier in (False, True) * 22:
            world.set_link("west,b", carrier=carrier)
            world.run(0.3)
        assert [failure["id"] for failure in world.call("failures")] == list(range(3, 23))
        assert (world.call("failure", number=2), world.call("failure", number=3)) == (None, {})


def test_a_function_is_changed_in_place_and_kept_under_another_scenario():
    with World().settle() as world:
        assert world.state()["warnings"] == ["fw has no rules, so it passes everything"]
        instances = world.state()["instances"]
        set_function(world, "fw", TELNET)
        set_function(world, "edge", TELNET)
        assert (world.state()["warnings"], world.state()["instances"]) == ([], instances)
        world.file["functions"]["spare"] = {"kind": "monitor"}
        world.restart_controller()
        world.settle()
        assert {"edge", "spare"} <= world.call("scenario")["functions"].keys()
        running = world.call("instances")[world.state()["instances"][0]]["definition"]
        assert running["rules"][0]["match"]["dst_port"] == 23


def test_a_function_that_is_in_use_or_would_not_fit_is_left_alone():
    with World().settle() as world:
        before = world.call("scenario")
        for written, words in ((None, "is used by web"), (TELNET | {"cpu": 99}, "chain web")):
            with pytest.raises(InputError, match=words):
                set_function(world, "fw", written)
        assert world.call("scenario") == before


def test_of_two_changes_from_one_reading_only_the_first_is_made():
    with World().settle() as world:
        scenario = world.controller.desired.scenario
        web, fw = scenario.chains["web"], asdict(scenario.functions["fw"])
        calls = [
            world.begin("change", put=[replace(web, priority=7)], expected=[web]),
            world.begin("change", put=[web], expected=[web]),
            world.begin("change_function", name="fw", put=parse_function("fw", TELNET), expected=fw),
            world.begin("change_function", name="fw", put=fw | {"policy": "drop"}, expected=fw),
        ]
        world.run_until(lambda: all(call.answered for call in calls))
        assert ["since it was read" in (call.error or "") for call in calls] == [False, True] * 2


def test_a_mistyped_address_is_previewed_and_needs_confirming():
    with World(chains={"web": chain("10.0.0.1", "10.0.0.3")}, discovered=True).settle() as world:
        mistyped = chain("10.0.0.1", "10.0.0.33")
        effects = put(world, "web", mistyped, dry_run=True, confirmed=False)["effects"]
        told = {effect["kind"]: effect["items"] for effect in effects}
        assert (told["stops-covering"], told["no-host"]) == (("h3 (10.0.0.3)",), ("10.0.0.33",))
        with pytest.raises(InputError, match="needs confirming"):
            put(world, "web", mistyped, confirmed=False)
        assert world.state()["state"] == "protected"


def test_a_drain_names_the_chains_that_lose_their_protection():
    for links, losers in ((RING, ["web"]), (None, [])):
        with (World(links) if links else World()).settle() as world:
            effects = world.call("drain", element="switch:b", dry_run=True)["effects"]
            assert [effect["chain"] for effect in effects if effect["kind"] == "protection-lost"] == losers
