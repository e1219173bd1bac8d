"""The risk-aware ILP and greedy method."""

import math
import random
from collections import Counter
from dataclasses import replace
from importlib.resources import files
from itertools import pairwise, permutations, product

import pytest

from backstop.studies.reproductions import oliveira
from backstop.studies.reproductions.oliveira.cases import Case, run, scenario_of
from backstop.studies.reproductions.runner import reproduce
from backstop.sweep import Sweep
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.scenario_file import load_scenario
from placement.solve import solve
from tests.placement.strategies.small_cases import costs_of, delay_of, simple_paths, small_scenario
from topologies.errors import InputError
from topologies.network import Link, Network, Node, Region

BOTH = ["risk-ilp", "risk-greedy"]


def plan_for(scenario, strategy, seconds=200, **options):
    return solve(replace(scenario, placement=Placement(strategy, time_limit=seconds, options=options)))


def coast():
    return load_scenario(files("mininet_scenarios") / "scenarios" / "disaster.yaml")


def line(nodes, functions, *chains):
    links = [Link(a.name, b.name) for a, b in pairwise(nodes)]
    return Scenario(Network.of(nodes, links), {f.name: f for f in functions}, {c.name: c for c in chains})


def risky(seed):
    scenario, draw = small_scenario(seed), random.Random(seed)
    network = scenario.network
    storm = Region(
        "storm", 0.1, {link: draw.choice([0.02, 0.5]) for link in draw.sample(list(network.links), 2)}
    )
    return Scenario(
        replace(network, regions={"storm": storm}),
        {name: replace(each, setup_cost=draw.choice([2, 30])) for name, each in scenario.functions.items()},
        {
            name: replace(each, ordered=draw.random() < 0.4, bandwidth=draw.choice([10, 18]))
            for name, each in scenario.chains.items()
        },
    )


def ways_to_serve(scenario, chain):
    """Each as the functions served, their (server, function) requests, the load, and the routing cost."""
    network, chances = scenario.network, scenario.network.regions["storm"].links
    yield 0, [], Counter(), 0
    for order in [chain.through] if chain.ordered else set(permutations(chain.through)):
        for nodes in product(*([node for node in network.nodes if scenario.may_run(node, f)] for f in order)):
            stops = [chain.source, *nodes, chain.target]
            for legs in product(*(simple_paths(network, a, b) for a, b in pairwise(stops))):
                steps, load, rate = sum(legs, ()), Counter(), chain.bandwidth
                delay = delay_of(network, steps) + sum(scenario.functions[f].delay for f in order)
                if delay <= (chain.max_delay or math.inf):
                    for leg, function in zip(legs, [*order, None], strict=True):
                        load.update({step[:2]: rate for step in leg})
                        rate *= scenario.functions[function].compression if function else 1
                    routing = sum(1 + 100 * chances.get(link, 0) for link, _, _ in steps)
                    yield max(1, len(order)), list(zip(nodes, order, strict=True)), load, routing


def best_by_equation_7(scenario, served_weight):
    """The most functions served and then the least cost; or, given a weight, the best weighted sum."""
    functions, found = scenario.functions, []
    everything = sum(max(1, len(chain.through)) for chain in scenario.chains.values())
    for one, two in product(*(ways_to_serve(scenario, chain) for chain in scenario.chains.values())):
        served, requests, load, routing = (a + b for a, b in zip(one, two, strict=True))
        if costs := costs_of(scenario, requests, load):
            counts = Counter(requests).items()
            setup = sum(
                functions[f].setup_cost * math.ceil(n / functions[f].max_chains) for (_, f), n in counts
            )
            cost, unserved = setup + routing + 100 * costs["load"], everything - served
            found.append((0, cost + served_weight * unserved) if served_weight else (unserved, cost))
    return min(found)


@pytest.mark.parametrize("seed", range(14))
def test_the_ilp_agrees_with_trying_everything(seed):
    scenario, weight = risky(seed), 60 if seed % 4 == 3 else None
    unserved, cost = best_by_equation_7(scenario, weight)
    plan = plan_for(scenario, "risk-ilp", load_weight=100, served_weight=weight)
    refused = [
        max(1, len(scenario.chains[name].through)) for name, each in plan.chains.items() if not each.admitted
    ]
    if len(refused) == len(scenario.chains):
        assert (unserved, cost) == ((0, weight * sum(refused)) if weight else (sum(refused), 0))
    else:
        assert (plan.status, plan.bound) == ("optimal", pytest.approx(cost))
        assert weight or sum(refused) == unserved


@pytest.mark.parametrize("strategy", BOTH)
def test_risk_moves_the_route_inland(strategy):
    aware, blind = (plan_for(coast(), strategy, risk=risk).chains["web"] for risk in (True, False))
    assert aware.routes[0].path == ("west", "hill", "pass", "east")
    assert blind.routes[0].path == ("west", "port", "east")
    assert (aware.model_availability, blind.model_availability) == (None, pytest.approx(0.99))


@pytest.mark.parametrize("strategy", BOTH)
def test_of_two_disasters_the_less_likely_is_risked(strategy):
    scenario = coast()
    slide = Region("slide", 0.0001, {"hill,pass": 1, "pass,east": 1, "west,hill": 1})
    for chance, via in ((0.0001, "hill"), (0.5, "port")):
        regions = {**scenario.network.regions, "slide": replace(slide, probability=chance)}
        plan = plan_for(replace(scenario, network=replace(scenario.network, regions=regions)), strategy)
        assert plan.chains["web"].routes[0].path[1] == via


@pytest.mark.parametrize("strategy", BOTH)
def test_an_unordered_chain_meets_its_functions_as_they_come(strategy):
    nodes = [Node("a"), Node("b", 1, functions=("g",)), Node("c", 1, functions=("f",)), Node("d")]
    functions, chain = [Function("f"), Function("g")], Chain("web", "a", "d", ("f", "g"), max_delay=3)
    assert "delay is 5 ms" in plan_for(line(nodes, functions, chain), strategy).chains["web"].reason
    plan = plan_for(line(nodes, functions, replace(chain, ordered=False)), strategy)
    assert plan.chains["web"].routes[0].instances == ("g-1", "f-1")


def test_the_traffic_goes_to_a_server_that_a_detached_cycle_could_claim():
    # The paper's constraints are met by a-b and the cycle d-e-d, three links in all.
    nodes = [Node("a"), Node("b"), Node("c"), Node("d"), Node("e", 1)]
    plan = plan_for(
        line(nodes, [Function("f")], Chain("web", "a", "b", ("f",), ordered=False)), "risk-ilp", load_weight=0
    )
    assert "".join(plan.chains["web"].routes[0].path) == "abcdedcb" and plan.bound == 7 + 1


@pytest.mark.parametrize("strategy", BOTH)
def test_no_part_of_a_chain_is_deployed_when_one_resource_runs_out(strategy):
    nodes = [Node("a", 100, resources={"memory": 5})]
    functions = [Function("f"), Function("g", resources={"memory": 3})]
    plan = plan_for(line(nodes, functions, *(Chain(name, "a", "a", ("f", "g")) for name in "xy")), strategy)
    (reason,) = [chain.reason for chain in plan.chains.values() if not chain.admitted]
    assert sorted(plan.instances) == ["f-1", "g-1"] and "resources left for g" in reason


@pytest.mark.parametrize("strategy", BOTH)
def test_a_dear_instance_is_shared_up_to_its_limit(strategy):
    nodes = [Node(name, 8) for name in "abc"]
    chains = [Chain(name, name, name, ("f",)) for name in "abc"]
    assert (
        len(plan_for(line(nodes, [Function("f", setup_cost=50, max_chains=2)], *chains), strategy).instances)
        == 2
    )


def test_a_chain_that_fills_a_link_is_served_unless_the_weights_say_not():
    scenario = line([Node("a", 1), Node("b")], [Function("f")], Chain("web", "a", "b", ("f",), 1000))
    assert plan_for(scenario, "risk-ilp").chains["web"].admitted
    assert "served_weight" in plan_for(scenario, "risk-ilp", served_weight=1000).chains["web"].reason


def test_the_greedy_is_repeatable_and_can_be_blind_to_distance():
    scenario = scenario_of(Case("greedy", "RA", 10, 0, 1))
    first, again = (replace(solve(scenario), seconds=0) for _ in range(2))
    assert first == again and {instance.node for instance in first.instances.values()} == {"1"}
    assert plan_for(scenario, "risk-greedy").cost.bandwidth < first.cost.bandwidth


def test_with_no_time_the_ilp_gives_a_plan_and_its_gap():
    plan = solve(scenario_of(Case("ilp", "RA", 10, 0, 1e-9)))
    assert plan.status == "feasible" and plan.gap > 0 and "the time limit" in " ".join(plan.notes)
    assert all(chain.admitted for chain in plan.chains.values())


def test_a_negative_weight_is_refused():
    with pytest.raises(InputError, match="routing_weight"):
        plan_for(coast(), "risk-ilp", routing_weight=-1)


def test_the_reproduction_judges_what_it_measured(monkeypatch):
    monkeypatch.setattr(oliveira, "run", lambda case: run(replace(case, seconds=1e-9)))
    result = reproduce("oliveira", Sweep(), quick=True)
    assert [claim.verdict for claim in result.claims[:2]] == ["reproduced"] * 2
    assert "ILPs stopped with a gap" in result.claims[2].ours
    failed = next(plot for plot in result.plots if plot.name == "figure-5").series
    assert failed["RA-GH"][-1][1] < failed["JRP-GH"][-1][1]
