"""`auto` where placement is hard: scarce capacity, high targets, sharing and prices."""

import math
import os
import random
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from backstop.benchmarks.planner import optimum
from backstop.benchmarks.planner.hard import placed
from backstop.benchmarks.planner.scenarios import few_servers, lone_chain, on_network, planted
from placement.analysis.assess import reserved
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Scenario
from placement.planner import run
from placement.planner.incremental import replan
from placement.planner.model.convert import Writer
from placement.planner.model.graph import Graph
from placement.planner.model.ledger import Ledger, Meter
from placement.planner.model.style import Style
from placement.planner.one_chain.choose import admit
from placement.planner.one_chain.disjoint import DisjointPaths
from placement.planner.one_chain.layouts import admit_by_layout, out_of_reach
from placement.scenario_file import load_scenario
from placement.solve import solve
from placement.solvers.budget import Budget
from placement.solvers.highs import SolverError
from tests.placement.planner.cases import awkward, first_plan, placed_by, with_chain
from tests.placement.planner.test_auto import crowded, with_links, with_nodes
from tests.support import diamond
from topologies.network import Link, Network, Node


@pytest.fixture(autouse=True)
def few_local_moves(monkeypatch):
    """These tests are about the other steps, which then have more to do."""
    monkeypatch.setattr(run, "_LOCAL_WORK", 20)


def refused(plan):
    return [name for name, chain in plan.chains.items() if not chain.admitted]


def fan(servers, functions, target):
    links = [Link(end, server.name) for server in servers for end in "st"]
    named = {function.name: function for function in functions}
    chain = Chain("c", "s", "t", tuple(named), availability=target)
    return Scenario(Network.of([Node("s"), Node("t"), *servers], links), named, {"c": chain})


@pytest.mark.parametrize(
    ("servers", "functions", "target", "cpu", "availability"),
    [
        (
            [("x", 1, 0.99), ("y", 1, 0.9999), ("z", 1, 0.999)],
            [("a", 1, 0.999), ("b", 1, 0.9999)],
            0.9995,
            3,
            0.999778,
        ),
        (
            [("x", 4, 0.9999), ("y", 3, 0.999)],
            [("a", 1, 0.9999), ("b", 2, 0.99), ("c", 2, 0.99)],
            0.985,
            7,
            0.988713,
        ),
    ],
)
def test_a_lone_chain_that_fits_in_only_one_way_is_admitted(servers, functions, target, cpu, availability):
    kinds = [Function(name, cpu=cores, availability=up) for name, cores, up in functions]
    scenario = fan([Node(*server) for server in servers], kinds, target)
    for plan in (solve(scenario), replan(scenario, solve(replace(scenario, chains={})), ["c"])):
        assert (plan.cost.cpu, plan.chains["c"].availability) == (cpu, pytest.approx(availability, abs=1e-6))


def test_layouts_admit_exactly_the_lone_chains_that_fit_and_rule_out_nearly_all_others():
    proved = []
    for seed in range(80):
        scenario = lone_chain(seed)
        chain = scenario.chains["c"]
        fits = optimum.best_availability(scenario) >= chain.availability
        proof = out_of_reach(Ledger(scenario, None), chain)
        assert not (fits and proof), seed
        proved += [] if fits else [proof]
        assert admit_by_layout(Ledger(scenario, None), chain, Style("cpu")) == fits, seed
    assert sum(proved) > 0.8 * len(proved) > 10


def test_a_chain_that_is_only_crowded_out_is_not_called_out_of_reach():
    scenario = with_nodes(diamond(availability=0.999), north={"cpu": 5}, south={"cpu": 5})
    scenario = replace(scenario, chains={name: replace(scenario.chains["web"], name=name) for name in "ab"})
    plan = solve(scenario)
    (name,) = refused(plan)
    assert "out of reach" not in plan.chains[name].reason
    assert "found" in plan.chains[name].reason


def test_the_gap_is_zero_only_when_a_refusal_is_proved():
    proved = solve(crowded("abc", 3))
    assert (len(refused(proved)), proved.gap) == (1, 0)
    assert "no plan admits more than 2 of the 3 chains" in proved.notes
    unproved = first_plan(planted("sndlib/polska", 5, 0, 0))
    assert refused(unproved) and unproved.gap > 0
    assert unproved.bound == unproved.cost.cpu


@pytest.mark.parametrize(("chains", "slack", "seed"), [(5, 0, 0), (5, 0, 1), (5, 0, 2), (30, 0.1, 0)])
def test_every_chain_of_a_planted_plan_is_admitted(chains, slack, seed):
    scenario = planted("sndlib/polska", chains, slack, seed)
    assert refused(first_plan(scenario))
    assert solve(scenario).status == "optimal"


def test_the_joint_search_repeats_itself():
    scenario = planted("sndlib/polska", 5, 0, 1)
    assert replace(solve(scenario), seconds=0) == replace(solve(scenario), seconds=0)


def test_a_five_nines_batch_is_no_dearer_than_its_chains_one_by_one():
    scenario = few_servers(4, 0.99999)
    alone = [solve(replace(scenario, chains={name: chain})) for name, chain in scenario.chains.items()]
    plan = solve(scenario)
    assert not refused(plan)
    assert plan.cost.cpu <= sum(own.cost.cpu for own in alone) < first_plan(scenario).cost.cpu


@pytest.mark.parametrize(
    "freedom", [{"share_standbys": True}, {"share_bandwidth": True}, {"survive_single_failures": False}]
)
def test_more_freedom_never_gives_a_worse_plan(freedom, monkeypatch):
    monkeypatch.setattr(run, "_JOINT_WORK", 100)

    def rank(scenario):
        plan = solve(scenario)
        priorities = sorted((scenario.chains[name].priority for name in refused(plan)), reverse=True)
        return priorities, plan.cost.of(scenario.placement.objective)

    for seed in range(12):
        strict = placed_by(awkward(seed, roomy=True), share_standbys=False)
        assert rank(placed_by(strict, **{"share_standbys": False, **freedom})) <= rank(strict), seed


def test_progress_gives_no_bound_above_the_one_that_is_proved(monkeypatch):
    monkeypatch.setattr(run, "_JOINT_WORK", 100)
    reports = []
    monkeypatch.setattr(Budget, "report", lambda _, __, state: reports.append(state))
    plan = solve(placed_by(awkward(5, roomy=True), share_bandwidth=True))
    bounds = [float(state.rpartition(" ")[2]) for state in reports if "at least" in state]
    assert max(bounds) <= plan.bound + 1e-3


def test_backups_that_no_failure_needs_together_share_a_link():
    servers = [Node(name, 8) for name in ("a", "b", "spare")]
    links = [Link(end, server.name, 10) for server in servers for end in "st"]
    chains = {name: Chain(name, "s", "t", ("f",), 10, availability=0.9999) for name in "xy"}
    scenario = Scenario(Network.of([Node("s"), Node("t"), *servers], links), {"f": Function("f")}, chains)
    scenario = with_links(scenario, {name: {"availability": 0.999} for name in scenario.network.links})
    assert len(refused(solve(scenario))) == 1
    sharing = placed_by(scenario, share_bandwidth=True)
    first = solve(replace(sharing, chains={"x": chains["x"]}))
    for plan in (solve(sharing), replan(sharing, first, ["y"])):
        assert (refused(plan), plan.shared_bandwidth, plan.cost.bandwidth) == ([], True, 60)


def test_the_ledger_reserves_shared_bandwidth_as_the_checker_does():
    for seed in range(40):
        scenario = placed_by(awkward(seed), share_bandwidth=True)
        ledger = Ledger(scenario, None, share_bandwidth=True)
        for chain in scenario.chains.values():
            admit(ledger, chain, Style("bandwidth"))
        writer = Writer(ledger)
        chains = {name: writer.chain(design) for name, design in ledger.designs.items()}
        plan = Plan("auto", "feasible", writer.instances({}), chains, shared_bandwidth=True)
        expected = np.zeros(len(ledger.reserved))
        for arc, rate in reserved(Routing(scenario, plan)).items():
            expected[ledger.graph.arc[arc]] = rate
        assert ledger.reserved == pytest.approx(expected), seed


def test_prices_choose_the_servers_and_the_links():
    servers = [Node(name, 8, price=price) for name, price in (("a", 9), ("b", 2), ("c", 3))]
    scenario = with_chain(fan(servers, [Function("f", cpu=2)], None), "c", bandwidth=10)
    scenario = with_links(scenario, {"s,b": {"price": 7}})
    plan = solve(scenario)
    assert {instance.node for instance in plan.instances.values()} == {"b", "c"}
    assert (plan.status, plan.cost.cpu, plan.cost.priced_cpu, plan.bound) == ("optimal", 4, 10, 10)
    plan = placed(scenario, objective="bandwidth")
    assert {instance.node for instance in plan.instances.values()} == {"a", "c"}
    assert (plan.status, plan.cost.priced_bandwidth) == ("optimal", 40)


@pytest.mark.parametrize("objective", ["bandwidth", "load"])
def test_the_bound_is_true_and_near_the_optimum(objective):
    scenario, chance = on_network("sndlib/polska", 8, 2, 1000), random.Random(1)
    chains = {name: replace(c, bandwidth=chance.choice((10, 50, 100))) for name, c in scenario.chains.items()}
    scenario = replace(scenario, chains=chains, placement=replace(scenario.placement, objective=objective))
    best = optimum.disjoint_paths(scenario)
    assert 0.95 * best <= solve(scenario).bound <= best + 1e-9


def test_the_cheapest_disjoint_paths_are_those_of_enumeration():
    for seed in range(25):
        shape, chance = nx.gnm_random_graph(7, 11, seed), random.Random(seed)
        links = [Link(str(a), str(b), delay=chance.randint(0, 5)) for a, b in shape.edges]
        graph = Graph(Network.of([Node(str(node)) for node in shape], links))
        nx.set_edge_attributes(
            shape, dict(zip(shape.edges, (link.delay for link in links), strict=True)), "w"
        )
        pairs = combinations(nx.all_simple_paths(shape, 0, 1), 2)
        apart = (pair for pair in pairs if set(pair[0]) & set(pair[1]) == {0, 1})
        best = min(
            (sum(nx.path_weight(shape, path, "w") for path in pair) for pair in apart), default=math.inf
        )
        assert DisjointPaths(graph).cheapest(graph.delay, "0", "1")[0] == best, seed


def test_a_search_cut_short_anywhere_leaves_a_valid_plan(monkeypatch):
    scenario, spend = planted("sndlib/polska", 5, 0, 0), Meter.spend
    scenario = replace(scenario, placement=replace(scenario.placement, time_limit=1e6))
    for moment in (40, 150, 300, 450, 600, 900):
        late = []

        def spend_until_late(meter, work=1, late=late, moment=moment):
            late += [True] * (meter.work > moment)
            spend(meter, work)

        with monkeypatch.context() as patch:
            patch.setattr(Meter, "spend", spend_until_late)
            patch.setattr(Budget, "left", property(lambda _, late=late: 0.0 if late else 1e6))
            assert len(refused(solve(scenario))) <= len(refused(first_plan(scenario)))


def test_a_failure_of_the_solver_keeps_the_plan_so_far(monkeypatch):
    def fail(*_):
        raise SolverError("HiGHS failed")

    monkeypatch.setattr("placement.planner.all_chains.master.run_highs", fail)
    plan = solve(planted("sndlib/polska", 5, 0, 0))
    assert plan.status == "feasible"
    assert "the search ended early: HiGHS failed" in plan.notes


@pytest.mark.skipif("BACKSTOP_CASES" not in os.environ, reason="BACKSTOP_CASES names no folder")
@pytest.mark.parametrize(
    ("name", "cpu"), [("four-chains-polska", 64), ("five-nines-batch", 680), ("sharing-costs-more", 63)]
)
def test_known_plans_are_matched(name, cpu):
    plan = solve(load_scenario(Path(os.environ["BACKSTOP_CASES"]) / "planner" / f"{name}.yaml"))
    assert not refused(plan)
    assert plan.cost.cpu <= cpu
