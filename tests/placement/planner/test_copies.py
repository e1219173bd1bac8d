"""Copies that share a chain's load: their number, their servers, and what stays when something changes."""

import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.verifier.proof import compile_plan, verify
from placement.analysis.checker import check
from placement.model.lanes import lanes_of, split
from placement.model.plan_file import plan_from_json, plan_to_json
from placement.planner.incremental import replan
from placement.registry import BUILT_IN
from placement.scenario_file.loader import parse_scenario
from placement.solve import solve
from tests.placement.strategies import test_any_scenario
from topologies.errors import InputError


def scenario(functions, servers="abcd", cpu=8, placement=None, **chain):
    nodes = {"west": {}, "east": {}} | {name: {"cpu": cpu, "availability": 0.99} for name in servers}
    links = [[end, name] for name in servers for end in ("west", "east")]
    return parse_scenario(
        {
            "topology": {"nodes": nodes, "links": links},
            "functions": functions,
            "chains": {"web": {"from": "west", "to": "east", "through": list(functions), **chain}},
            "placement": placement or {},
        }
    )


def copies(plan, stage=0):
    placed = plan.chains["web"]
    return list(dict.fromkeys(placed.routes[number].instances[stage] for number in placed.lanes or (0,)))


def servers(plan, names):
    return {plan.instances[name].node for name in names}


@given(st.lists(st.integers(1, 16), min_size=1, max_size=4))
def test_lanes_cover_every_hash_once_and_give_each_copy_an_equal_share(counts):
    lanes = split(counts)
    assert [lane.first for lane in lanes] + [1 << 16] == [0] + [lane.last + 1 for lane in lanes]
    for stage, count in enumerate(counts):
        for copy in range(count):
            share = sum(lane.share for lane in lanes if lane.copies[stage] == copy)
            assert share == pytest.approx(1 / count, abs=0.001)


@pytest.mark.parametrize("objective", ["cpu", "bandwidth", "nodes", "load"])
def test_copies_and_their_standby_are_on_different_servers(objective):
    functions = {"fw": {"copies": 3}, "nat": {"copies": 2}, "tm": {}}
    plan = solve(scenario(functions, placement={"objective": objective}))
    assert [len(servers(plan, copies(plan, stage))) for stage in range(3)] == [3, 2, 1]
    stages = plan.chains["web"].stages
    assert ([len(stage) for stage in stages], len(servers(plan, stages[0]))) == ([4, 3, 2], 4)
    assert plan_from_json(plan_to_json(plan)) == plan


def test_copies_are_on_different_machines():
    asked = scenario({"fw": {"copies": 2}})
    nodes = {
        name: replace(node, machine="two" if name == "a" else "one")
        for name, node in asked.network.nodes.items()
    }
    plan = solve(replace(asked, network=replace(asked.network, nodes=nodes)))
    assert "a" in servers(plan, copies(plan))


def test_copies_share_a_server_only_if_they_must_and_the_plan_says_so():
    plan = solve(scenario({"fw": {"copies": 3}}, "ab"))
    assert (len(copies(plan)), len(servers(plan, copies(plan)))) == (3, 2)
    assert any("copies share a server" in note for note in plan.chains["web"].notes)


def test_with_no_room_for_a_standby_the_copies_protect_each_other():
    placed = solve(scenario({"fw": {"copies": 2}}, "ab", cpu=1)).chains["web"]
    assert placed.unprotected == ("switch:east", "switch:west")
    assert placed.availability == pytest.approx(1 - 0.01**2)
    assert "1 more CPU" in solve(scenario({"fw": {"copies": 3}}, "ab", cpu=1)).chains["web"].reason


def test_every_lane_keeps_to_the_delay_and_reserves_its_bandwidth():
    plan = solve(scenario({"fw": {"copies": 3}}, bandwidth=10, placement={"share_bandwidth": True}))
    assert plan.cost.bandwidth == 4 * 2 * 10
    assert not solve(scenario({"fw": {"copies": 2}, "tm": {}}, cpu=2, max_delay=2)).chains["web"].admitted


@pytest.mark.parametrize(("arrivals", "wanted"), [(99, 1), (100, 2), (250, 3)])
def test_the_planner_chooses_the_fewest_copies_that_keep_up(arrivals, wanted):
    assert len(copies(solve(scenario({"fw": {"service_rate": 100}}, arrival_rate=arrivals)))) == wanted


def test_too_few_copies_for_the_arrivals_are_refused():
    plan = solve(scenario({"fw": {"service_rate": 100, "copies": 2}}, arrival_rate=200))
    assert "service_rate of 100 times 2 copies" in plan.chains["web"].reason


@pytest.mark.parametrize("strategy", sorted(BUILT_IN.keys() - {"auto"}))
def test_a_strategy_that_places_no_copies_says_so(strategy):
    plan = solve(scenario({"fw": {"copies": 2}}, placement={"strategy": strategy}))
    assert plan.chains["web"].reason == f"it needs 2 copies of fw, which auto places but {strategy} does not"


def test_a_hitless_chain_and_a_bad_number_are_refused():
    plan = solve(scenario({"fw": {"copies": 2}}, protection="hitless"))
    assert "which a hitless chain cannot have" in plan.chains["web"].reason
    for number in (0, 17, 1.5, "many"):
        with pytest.raises(InputError, match=r"functions\.fw\.copies"):
            scenario({"fw": {"copies": number}})


def test_the_checker_counts_the_copies_and_their_shares():
    asked = scenario({"fw": {"copies": 3}, "nat": {"copies": 2}})
    plan = solve(asked)

    def problems(*lanes):
        return " ".join(check(asked, replace(plan, chains={"web": replace(plan.chains["web"], lanes=lanes)})))

    first, second, third, fourth = plan.chains["web"].lanes
    assert "needs 3 copies of fw, and has 1" in problems()
    assert "equal share" in problems(first, second, fourth)
    assert "numbers of its routes" in problems(first, second, third, 99)


@pytest.mark.parametrize("dead", range(3))
@pytest.mark.parametrize("kind", ["instance", "server"])
def test_only_a_dead_copy_is_replaced(dead, kind):
    asked = scenario({"fw": {"copies": 3}, "nat": {"copies": 2}})
    plan = solve(asked)
    name = copies(plan)[dead]
    element = f"{kind}:{name if kind == 'instance' else plan.instances[name].node}"
    after = replan(asked, plan, ["web"], down={element}, keep=set(plan.instances))
    assert check(asked, after) == []
    for stage in range(2):
        for old, new in zip(copies(plan, stage), copies(after, stage), strict=True):
            assert (old != new) == (element in (f"instance:{old}", f"server:{plan.instances[old].node}"))


def test_a_lane_that_cannot_be_replaced_keeps_its_place():
    asked = scenario({"fw": {"copies": 2}}, "ab", cpu=1)
    plan = solve(asked)
    after = replan(asked, plan, ["web"], down={"server:a"})
    assert (check(asked, after), copies(after)) == ([], copies(plan))


@pytest.mark.parametrize("seed", range(8))
def test_any_plan_with_copies_is_valid_before_and_after_failures(seed):
    asked, draw = test_any_scenario.scenario(seed, "auto"), random.Random(seed)
    functions = {name: replace(at, copies=draw.choice([None, 2, 3])) for name, at in asked.functions.items()}
    asked = replace(asked, functions=functions, placement=replace(asked.placement, time_limit=0))
    plan = solve(asked)
    assert verify(*compile_plan(asked, plan)).violations == []
    elements = [f"instance:{name}" for name in plan.instances] + [
        f"link:{name}" for name in asked.network.links
    ]
    elements += [f"{kind}:{name}" for kind in ("server", "switch") for name in asked.network.nodes]
    down, nominal = set(), set(plan.instances)
    for element in draw.sample(elements, min(3, len(elements))):
        down.add(element)
        plan = replan(asked, plan, asked.chains, down=down, keep=nominal)
        assert check(asked, plan) == []


def test_running_copies_stay_when_their_number_changes():
    plan = solve(scenario({"fw": {}}))
    for number in (3, 4, 2, 1):
        asked, before = scenario({"fw": {"copies": number}}), copies(plan)
        plan = replan(asked, plan, ["web"], active={"web": plan.chains["web"].routes[0]}, changed={"web"})
        assert check(asked, plan) == []
        assert (len(lanes_of(plan.chains["web"])), len(plan.instances)) == (number, number + 1)
        assert copies(plan)[: len(before)] == before[:number]
