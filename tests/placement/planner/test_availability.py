"""The availability engine, against hand calculation, enumeration and simulation."""

import doctest
import math
import random
from dataclasses import replace
from itertools import product

import pytest

from backstop.benchmarks.planner.scenarios import on_network
from placement.analysis.assess import assess
from placement.analysis.availability import delivery, nines
from placement.analysis.availability.deployed import causes
from placement.analysis.availability.odds import Disaster
from placement.analysis.simulation import Simulation
from placement.model.plan import ChainPlan, Instance, Leg, Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Scenario
from placement.solve import solve
from tests.placement.planner.cases import awkward, enumerated, first_plan, placed_by, states, with_chain
from tests.support import diamond
from topologies.network import Network, Node, Region


@pytest.mark.parametrize("module", [delivery, nines])
def test_examples_in_docstrings(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def test_a_server_counts_once_however_many_functions_it_runs():
    web = solve(diamond()).chains["web"]
    assert web.availability == pytest.approx(1 - (1 - 0.99 * 0.999) ** 2, abs=1e-13)
    assert web.availability_exact


def test_a_disaster_takes_both_routes_together():
    scenario = diamond()
    storm = Region("storm", 0.01, {"north,east": 0.8}, {"south": 0.5})
    scenario = replace(scenario, network=replace(scenario.network, regions={"storm": storm}))
    up = 0.99 * 0.999
    down = 0.99 * (1 - up) ** 2 + 0.01 * (1 - 0.2 * up) * (1 - 0.5 * up)
    assert solve(scenario).chains["web"].availability == pytest.approx(1 - down, abs=1e-13)


def test_a_function_that_fails_open_costs_no_availability():
    scenario = diamond(through=("fw",))
    scenario = replace(scenario, functions={"fw": replace(scenario.functions["fw"], fail_open=True)})
    nodes = {**scenario.network.nodes}
    nodes["west"] = replace(nodes["west"], switch_availability=0.9)
    scenario = replace(scenario, network=replace(scenario.network, nodes=nodes))
    assert solve(scenario).chains["web"].availability == 0.9


def on_one_switch(chains, instances, pools=None, shared=()):
    """Each chain is a list of the instances that it tries in turn; only their software fails."""
    scenario = Scenario(
        Network.of([Node("hub", 99)], []),
        {"f": Function("f", availability=0.9)},
        {name: Chain(name, "hub", "hub", ("f",)) for name in chains},
    )
    legs = (Leg(("hub",)),) * 2
    placed = {
        name: ChainPlan(tuple(Route((instance,), legs) for instance in tried), pools=pools or {})
        for name, tried in chains.items()
    }
    running = {name: Instance("f", "hub", 1, shared=name in shared) for name in instances}
    return scenario, assess(scenario, Plan("given", "feasible", running, placed))


def test_any_copy_of_a_pool_will_do():
    chain = on_one_switch({"x": "a"}, "abc", pools={"a": ("b", "c")})[1].chains["x"]
    assert (chain.availability, chain.availability_exact) == (0.999, True)


def test_pools_that_overlap_get_a_lower_bound():
    chain = on_one_switch({"x": "ab"}, "abc", pools={"a": ("c",), "b": ("c",)})[1].chains["x"]
    assert 0.99 <= chain.availability <= 0.999
    assert not chain.availability_exact


def test_no_chain_is_promised_a_standby_that_another_may_have_claimed_first():
    scenario, plan = on_one_switch({"x": "as", "y": "bs"}, "abs", shared="s")
    for chain in plan.chains.values():
        assert (chain.availability, chain.availability_exact) == (pytest.approx(0.9 + 0.1 * 0.9 * 0.9), False)
    ranked = {cause.name: cause.downtime for cause in causes(Routing(scenario, plan))["x"]}
    assert ranked["contention for shared standbys"] == pytest.approx(0.1 * 0.9 * 0.1)


def test_too_many_states_give_a_labelled_lower_bound():
    chance = random.Random(0)
    routes = [dict.fromkeys(chance.sample("abcdefghijkl", 4), 0.1) for _ in range(14)]
    storm = [Disaster("storm", 0.2, dict.fromkeys("abcd", 0.5))]
    exact, cut_short = delivery.delivery(routes, storm), delivery.delivery(routes, storm, most_states=8)
    assert exact.exact and not cut_short.exact
    assert 0.5 < cut_short.value < exact.value
    calm = sum(
        math.prod(0.9 if up else 0.1 for up in state)
        for state in product((True, False), repeat=12)
        if any(all(state["abcdefghijkl".index(element)] for element in route) for route in routes)
    )
    assert delivery.delivery(routes).value == pytest.approx(calm, abs=1e-12)


def test_a_promise_is_never_rounded_up_to_certainty():
    assert delivery.delivery([{"a": 1e-9}, {"b": 1e-9}]).value < 1
    assert nines.floored(0.99899999) == "0.99899"


@pytest.mark.parametrize("strategy", ["auto", "shared-genetic", "subchain-matching", "reach-greedy"])
def test_the_engine_agrees_with_enumeration(strategy):
    compared = 0
    for seed in range(40):
        scenario = awkward(seed, chains=3)
        plan = first_plan(scenario) if strategy == "auto" else solve(placed_by(scenario, strategy))
        if weighted := states(scenario, plan, most=8):
            usual, worst = enumerated(scenario, plan, weighted)
            for name in usual:
                chain, compared = plan.chains[name], compared + 1
                figure = 1 if chain.availability is None else chain.availability
                assert figure <= worst[name] + 1e-12, seed
                if chain.availability_exact:
                    assert figure == pytest.approx(usual[name], abs=1e-12), seed
    assert compared >= 10


def frail(scenario):
    """Failures common enough to see in a short simulation, with very unlike repair times."""
    network = scenario.network
    nodes = {name: replace(node, availability=0.99, mttr=20) for name, node in network.nodes.items()}
    links = {name: replace(link, availability=0.99, mttr=6) for name, link in network.links.items()}
    storm = Region("storm", 0.01, dict.fromkeys(list(links)[:4], 0.6), {"houston": 0.3})
    functions = {
        name: replace(function, availability=0.99, mttr=2) for name, function in scenario.functions.items()
    }
    chains = {name: replace(chain, availability=None) for name, chain in scenario.chains.items()}
    return Scenario(Network(nodes, links, {"storm": storm}), functions, chains)


@pytest.mark.parametrize(
    ("strategy", "options"),
    [("auto", {}), ("auto", {"share_standbys": True}), ("shared-genetic", {"generations": 3})],
)
def test_the_engine_agrees_with_the_simulation_where_enumeration_cannot_go(strategy, options):
    scenario = placed_by(frail(on_network("nsfnet", 6, 3)), strategy, **options)
    plan = first_plan(scenario) if strategy == "auto" else solve(scenario)
    simulation = Simulation(scenario, plan)
    hours = 2500 / simulation.work_an_hour
    tallies = [simulation.run(hours, [number]) for number in range(48)]
    assert all(chain.availability_exact for chain in plan.chains.values()) == (not options)
    for name, chain in plan.chains.items():
        seen = simulation.estimate(name, tallies, hours, 0.9999)
        assert chain.availability <= seen.high < 1
        if chain.availability_exact:
            assert seen.low <= chain.availability
        else:
            assert 1 - chain.availability < 12 * (1 - seen.availability), "a bound, but a useless one"


def test_a_simulation_that_saw_no_outage_does_not_claim_certainty():
    scenario = diamond()
    simulation = Simulation(scenario, solve(scenario))
    seen = simulation.estimate("web", [simulation.run(50, [number]) for number in range(4)], 50, 0.99)
    assert (seen.outages, seen.availability) == (0, 1)
    assert seen.low < 0.99


def test_causes_are_ranked_by_the_downtime_that_they_cost():
    scenario = with_chain(diamond(), "web", through=("fw",))
    nodes = {**scenario.network.nodes, "west": Node("west", switch_availability=0.999)}
    scenario = replace(scenario, network=replace(scenario.network, nodes=nodes))
    ranked = causes(Routing(scenario, solve(scenario)))["web"]
    assert [cause.name.partition(":")[0] for cause in ranked] == [
        "switch",
        *["server"] * 2,
        *["instance"] * 2,
    ]
    assert ranked[0].downtime == pytest.approx(0.001 * (1 - (1 - 0.99 * 0.999) ** 2))
