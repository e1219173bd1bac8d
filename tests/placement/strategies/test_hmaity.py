"""What the four protection schemes promise, and why they refuse."""

import json
import os
from dataclasses import replace

import pytest

from backstop.studies.reproductions.hmaity.cases import SCHEMES, Case, verdict
from controller.verifier.proof import compile_plan, verify
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Scenario
from placement.solve import solve
from tests.placement.strategies.small_cases import changed, fan, planned
from tests.support import backstop, diamond
from topologies.errors import InputError
from topologies.network import Link, Network, Node


@pytest.mark.parametrize("objective", ["cpu", "nodes", "bandwidth", "load"])
def test_ties_go_to_short_routes_and_the_faster_is_the_primary(objective):
    plan = planned(fan(3, ("fw", "tm")), "end-to-end", objective)
    assert (plan.status, plan.cost.cpu, plan.cost.nodes, plan.cost.bandwidth) == ("optimal", 4, 2, 40)
    assert [route.path[1] for route in plan.chains["web"].routes] == ["s1", "s2"]
    assert plan.chains["web"].stages == (("fw-1", "fw-2"), ("tm-1", "tm-2"))


@pytest.mark.parametrize(
    ("scheme", "survives"),
    [
        ("end-to-end", ("link", "switch", "server", "instance")),
        ("virtual-link", ("link",)),
        ("virtual-node", ("server", "instance")),
    ],
)
def test_each_scheme_survives_its_kinds_of_failure_on_nsfnet(scheme, survives):
    scenario = Case("voip", scheme, capacity=4, chains=2, seconds=250).scenario()
    plan = solve(scenario)
    assert verdict(plan) == "optimal"
    for name, fatal in Routing(scenario, plan).fatal.items():
        ends = scenario.chains[name].source, scenario.chains[name].target
        assert not {element for element in fatal if element.startswith(survives)} - {
            f"switch:{end}" for end in ends
        }
        assert not {plan.instances[member].node for stage in plan.chains[name].stages for member in stage} & {
            *ends
        }
    assert verify(*compile_plan(scenario, plan)).violations == []


def test_virtual_link_lists_every_combination_and_bounds_the_slowest():
    web = planned(diamond(max_delay=6), "virtual-link").chains["web"]
    assert (len(web.routes), web.delay_ms, web.worst_delay_ms) == (4, 2, 6)
    assert "at least 6 ms" in planned(diamond(max_delay=5.9), "virtual-link").chains["web"].reason


def test_context_switching_is_charged_for_each_function():
    plan = planned(diamond(), "end-to-end", context_switching="4ms")
    assert plan.chains["web"].delay_ms == 10
    assert {instance.delay for instance in plan.instances.values()} == {4}
    refused = planned(diamond(max_delay=9), "end-to-end", context_switching=4)
    assert "least possible delay is 10 ms" in refused.chains["web"].reason


def test_functions_run_at_the_ends_only_when_they_must():
    lone = replace(diamond(), network=Network.of([Node("x", 8)], []))
    lone = changed(lone, chains={"web": {"source": "x", "target": "x"}})
    assert "own ends" in planned(lone, "unprotected").chains["web"].notes[0]
    assert "at_ends" in planned(lone, "unprotected", at_ends="never").chains["web"].reason
    assert "second server" in planned(lone, "end-to-end").chains["web"].reason
    local = changed(diamond(), chains={"web": {"source": "north", "target": "west"}})
    for at_ends, node in (("if-needed", "south"), ("allowed", "north")):
        assert {
            instance.node for instance in planned(local, "unprotected", at_ends=at_ends).instances.values()
        } == {node}


def with_stub(scenario):
    network = scenario.network
    nodes = [*network.nodes.values(), Node("stub"), Node("island")]
    return replace(scenario, network=Network.of(nodes, [*network.links.values(), Link("east", "stub")]))


@pytest.mark.parametrize(
    ("limits", "chain", "reason"),
    [
        ({}, {"target": "island"}, "no route from west to island"),
        ({}, {"target": "stub"}, "every route from west to stub crosses switch east"),
        ({}, {"max_delay": 1}, "least possible delay is 2 ms"),
        ({}, {"max_delay": 3}, "backup's delay would be at least 4 ms"),
        ({}, {"bandwidth": 2000}, "bandwidth for 2000 Mbit/s"),
        ({"links": {"bandwidth": 15}}, {}, "too little bandwidth for its 10 Mbit/s beside"),
        ({"nodes": {"cpu": 1}}, {}, "too little CPU for it beside"),
        ({"nodes": {"max_instances": 1}}, {}, "max_instances"),
    ],
)
def test_a_chain_is_refused_for_its_own_reason_and_the_others_run(limits, chain, reason):
    scenario = with_stub(changed(fan(2), chains={"bad": chain, "good": {"priority": 1}}, **limits))
    plan = planned(scenario, "end-to-end")
    assert reason in plan.chains["bad"].reason
    assert (plan.chains["good"].admitted, plan.status) == (True, "optimal")


def test_an_earlier_chain_moves_over_for_a_later_one():
    scenario = changed(fan(2, cpu=1), chains={"easy": {}, "urgent": {"max_delay": 2}})
    plan = planned(scenario, "unprotected")
    assert [chain.routes[0].path[1] for chain in plan.chains.values()] == ["s2", "s1"]


def test_shared_instances_are_packed_where_greedy_choice_fails():
    scenario = changed(fan(3), chains={name: {} for name in "abc"})
    plan = planned(replace(scenario, functions={"fw": Function("fw", max_chains=2)}), "end-to-end")
    assert (plan.status, plan.cost.cpu) == ("optimal", 3)


def test_with_no_time_there_is_still_a_plan_and_its_gap():
    scenario = Case("web", "end-to-end", objective="bandwidth", seconds=1e-9).scenario()
    plan = solve(scenario)
    assert all(chain.admitted for chain in plan.chains.values())
    assert plan.status == "feasible"
    assert plan.gap == pytest.approx(1 - plan.bound / plan.cost.bandwidth) and plan.gap > 0
    assert "time limit" in plan.notes[0]


def test_a_refusal_for_lack_of_time_says_so():
    scenario = changed(fan(2, cpu=1), chains={"easy": {}, "urgent": {"max_delay": 2}})
    plan = planned(scenario, "unprotected", time_limit=1e-9)
    assert "one may exist" in plan.chains["urgent"].reason
    assert (plan.status, verdict(plan)) == ("feasible", "unknown")


def test_no_chains_and_no_functions():
    network = Network.of([Node("a"), Node("b")], [Link("a", "b"), Link("a", "b")])
    for scheme, routes in zip(SCHEMES, (1, 2, 1, 2), strict=True):
        assert planned(Scenario(network, {}, {}), scheme).status == "optimal"
        plan = planned(Scenario(network, {}, {"bare": Chain("bare", "a", "b", ())}), scheme)
        assert len(plan.chains["bare"].routes) == routes


def test_options_are_checked_and_other_strategies_own_are_passed_over():
    assert planned(diamond(), "end-to-end", queue="mmm").status == "optimal"
    for options, message in (
        ({"at_end": "never"}, "did you mean 'at_ends'"),
        ({"at_ends": True}, "placement.at_ends: should be 'never'"),
        ({"context_switching": -1}, "placement.context_switching: .* negative"),
    ):
        with pytest.raises(InputError, match=message):
            planned(diamond(), "end-to-end", **options)


@pytest.mark.parametrize("strategy", ["end-to-end", "reach-ilp"])
def test_plans_are_the_same_in_every_process(tmp_path, strategy):
    chain = {"through": ["fw", "tm"], "availability": 0.99}
    ends = [("seattle", "atlanta"), ("houston", "ithaca"), ("boulder", "princeton")]
    scenario = {
        "topology": {"from": "nsfnet", "node_defaults": {"cpu": 4, "availability": 0.99}},
        "functions": {"fw": {"max_chains": 2}, "tm": {}},
        "chains": {a: {"from": a, "to": b, **chain} for a, b in ends},
        "placement": {"strategy": strategy, "time_limit": 250},
    }
    (tmp_path / "s.yaml").write_text(json.dumps(scenario))
    runs = [
        backstop("plan", tmp_path / "s.yaml", "--json", env=os.environ | {"PYTHONHASHSEED": n}) for n in "12"
    ]
    first, second = (json.loads(run.stdout) | {"seconds": 0} for run in runs)
    assert first == second
    assert all(chain["admitted"] for chain in first["chains"].values())
