"""Planning hitless chains."""

import random
from dataclasses import replace

import networkx as nx
import pytest

from placement.analysis.checker import check
from placement.analysis.simulation import Simulation
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.planner.incremental import replan
from placement.scenario_file import load_scenario
from placement.solve import solve
from topologies.network import Link, Network, Node

THREE_WAYS = {"s,a": 1, "a,t": 1, "s,b": 2, "b,t": 2, "s,c": 30, "c,t": 30}
FUNCTIONS = {"fw": Function("fw", "firewall"), "tm": Function("tm")}


def scenario(links=THREE_WAYS, node=None, bandwidth=100, functions=FUNCTIONS, **chain):
    pairs = {tuple(name.split(",")): delay for name, delay in links.items()}
    names = dict.fromkeys(name for pair in pairs for name in pair)
    network = Network.of(
        [Node(name, 0 if name in "st" else 8, **(node or {})) for name in names],
        [Link(*pair, delay=delay, bandwidth=bandwidth) for pair, delay in pairs.items()],
    )
    wanted = Chain("c", "s", "t", ("fw", "tm"), protection="hitless")
    return Scenario(network, functions, {"c": replace(wanted, **chain)})


def paths(plan):
    return ["".join(route.path) for route in plan.chains["c"].routes]


@pytest.mark.parametrize("seed", range(40))
def test_two_routes_are_found_exactly_where_two_disjoint_paths_exist(seed):
    draw = random.Random(seed)
    graph = nx.connected_watts_strogatz_graph(draw.randint(6, 12), 2, 0.3, seed=seed)
    graph.add_edges_from(draw.sample(list(graph), 2) for _ in range(draw.randint(0, 4)))
    source, target = draw.choice(sorted(nx.non_edges(graph)))
    names = {node: f"n{node}" for node in graph} | {source: "s", target: "t"}
    plan = solve(scenario({f"{names[a]},{names[b]}": draw.randint(1, 4) for a, b in graph.edges}))
    placed = plan.chains["c"]
    assert placed.admitted == (nx.node_connectivity(graph, source, target) > 1), placed.reason
    if placed.admitted:
        first, second = (set(route.path) for route in placed.routes)
        assert first & second == {"s", "t"}
    else:
        assert "every path from s to t has" in placed.reason


def test_the_shortest_path_is_given_up_where_it_blocks_the_second_route():
    trap = {"s,a": 1, "a,b": 1, "b,t": 1, "a,x": 5, "x,y": 5, "y,t": 5, "s,p": 5, "p,q": 5, "q,b": 5}
    assert sorted(paths(solve(scenario(trap)))) == ["saxyt", "spqbt"]


def test_the_difference_in_delay_is_bounded_and_a_refusal_names_the_bound_that_fits():
    far = {name: delay for name, delay in THREE_WAYS.items() if "b" not in name}
    assert "fits with max_delay_difference 58 ms" in solve(scenario(far)).chains["c"].reason
    assert paths(solve(scenario(far, max_delay_difference=58))) == ["sat", "sct"]


def test_both_routes_are_reserved_in_full_even_where_backups_share_bandwidth():
    one = scenario({"s,a": 1, "a,t": 1, "s,b": 1, "b,t": 1, "s,c": 1, "c,t": 1}, bandwidth=10, through=())
    chains = {name: replace(one.chains["c"], name=name, bandwidth=10) for name in "cd"}
    sharing = replace(one, chains=chains, placement=Placement(options={"share_bandwidth": True}))
    plan = solve(sharing)
    assert (sum(chain.admitted for chain in plan.chains.values()), plan.cost.bandwidth) == (1, 40)
    standby = {name: replace(chain, protection="standby") for name, chain in chains.items()}
    assert all(chain.admitted for chain in solve(replace(sharing, chains=standby)).chains.values())


def test_each_merge_point_counts_as_much_as_its_switch():
    case = scenario(node={"switch_availability": 0.99, "availability": 0.9})
    plan = solve(case)
    placed, route = plan.chains["c"], 0.99 * 0.9
    assert placed.availability == pytest.approx(0.99**4 * (1 - (1 - route) ** 2))
    assert set(placed.unprotected) == {"switch:s", "switch:t", "instance:c-merge-s", "instance:c-merge-t"}
    simulation = Simulation(case, plan)
    estimate = simulation.estimate("c", [simulation.run(50_000, [seed]) for seed in range(8)], 50_000, 0.999)
    assert placed.availability / 0.99 > estimate.high > placed.availability > estimate.low
    assert not solve(scenario(node={"switch_availability": 0.99}, availability=0.97)).chains["c"].admitted


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (Function("tm", "shaper", rate=1), "is a shaper"),
        (Function("tm", fail_open=True), "is fail_open"),
        (Function("tm", fail_open=True, tap=True), "is a tap"),
    ],
)
@pytest.mark.parametrize("strategy", ["auto", "end-to-end"])
def test_functions_that_would_treat_the_two_copies_differently_are_refused(function, cause, strategy):
    case = replace(scenario(functions=FUNCTIONS | {"tm": function}), placement=Placement(strategy))
    assert cause in solve(case).chains["c"].reason


def test_a_papers_plan_runs_hitless_only_if_it_has_two_disjoint_routes():
    case = load_scenario("mininet_scenarios/scenarios/hitless.yaml")
    paired = solve(replace(case, placement=Placement("end-to-end")))
    assert len(paired.chains["hitless"].routes) == 2
    alone = solve(replace(case, placement=Placement("unprotected")))
    assert "needs two routes" in alone.chains["hitless"].reason
    assert len(alone.instances) == 2 and alone.chains["standby"].admitted


def test_a_lost_route_is_replaced_and_the_other_is_kept():
    case = scenario(max_delay_difference=60)
    plan = solve(case)
    living = plan.chains["c"].routes[1]
    after = replan(case, plan, ["c"], down={"switch:a"}, active={"c": living})
    assert (after.chains["c"].routes[0], paths(after), check(case, after)) == (living, ["sbt", "sct"], [])
    last = replan(case, after, ["c"], down={"switch:a", "switch:c"}, active={"c": living})
    assert (last.chains["c"].routes[0], check(case, last)) == (living, [])
    assert "switch:b" in last.chains["c"].unprotected


def test_the_checker_refuses_two_routes_through_one_instance():
    case = scenario()
    plan = solve(case)
    twice = replace(plan.chains["c"], routes=plan.chains["c"].routes[:1] * 2)
    assert "instances of its own" in check(case, replace(plan, chains={"c": twice}))[0]
