"""Switches that share a machine fail together."""

import random
from dataclasses import replace

import networkx as nx
import pytest

from controller.verifier.proof import compile_plan, verify
from placement.analysis.checker import check
from placement.analysis.simulation import Simulation
from placement.model.elements import parts_of
from placement.model.failures import parse_failures
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.planner.incremental import replan
from placement.scenario_file import load_scenario
from placement.solve import solve
from topologies.errors import InputError
from topologies.network import Link, Network, Node

ENDS = {"switch:s", "switch:t", "machine:edge"}


def three_ways(machines=("near", "near", "far"), **chain):
    """From s to t through a, b or c. The way through c is the slowest."""
    nodes = [Node(end, machine=machines[0] and "edge") for end in "st"]
    nodes += [Node(name, 8, machine=machine) for name, machine in zip("abc", machines, strict=True)]
    links = [
        Link(end, name, delay=delay) for name, delay in zip("abc", (1, 2, 9), strict=True) for end in "st"
    ]
    wanted = replace(Chain("web", "s", "t", ("fw",)), **chain)
    return Scenario(Network.of(nodes, links), {"fw": Function("fw", "firewall")}, {"web": wanted})


def fatal(unprotected):
    return {failure for failure in unprotected if "-merge-" not in failure}


def servers(plan):
    return sorted(instance.node for instance in plan.instances.values())


@pytest.mark.parametrize("protection", ["standby", "hitless"])
def test_the_standby_is_on_another_machine(protection):
    assert servers(solve(three_ways((None, None, None), protection=protection))) == ["a", "b"]
    scenario = three_ways(protection=protection)
    plan = solve(scenario)
    assert servers(plan) == ["a", "c"]
    assert fatal(plan.chains["web"].unprotected) == ENDS
    verdict = verify(*compile_plan(scenario, plan))
    assert not verdict.violations
    assert fatal(verdict.unprotected["web"]) == ENDS


@pytest.mark.parametrize("protection", ["standby", "hitless"])
def test_the_plan_says_which_machine_it_could_not_avoid(protection):
    scenario = three_ways(max_delay=10, protection=protection)
    plan = solve(scenario)
    assert servers(plan) == ["a", "b"]
    assert fatal(plan.chains["web"].unprotected) == {*ENDS, "machine:near"}
    assert plan.chains["web"].notes == ("no backup avoids machine near: if it fails, the chain stops",)
    assert "machine:near" in verify(*compile_plan(scenario, plan)).unprotected["web"]


def test_one_machine_for_the_whole_network_changes_nothing():
    assert solve(three_ways(("edge",) * 3)).chains == solve(three_ways((None,) * 3)).chains


def test_a_replan_leaves_a_machine_that_is_down():
    scenario = three_ways()
    assert set(servers(replan(scenario, solve(scenario), ["web"], down={"machine:near"}))) == {"c"}


def test_a_machine_is_named_in_a_file_and_counts_once(tmp_path):
    file = tmp_path / "machines.yaml"
    file.write_text("""
topology:
  node_defaults: {machine_availability: 90%}
  nodes: {s: {machine: m1}, t: {machine: m1}, a: {cpu: 1, machine: m2}, b: {cpu: 1, machine: 3}}
  links: [[s, a], [a, t], [s, b], [b, t]]
chains:
  web: {from: s, to: t, through: [firewall]}
""")
    scenario = load_scenario(file)
    assert solve(scenario).chains["web"].availability == pytest.approx(0.9 * (1 - 0.1**2))
    simulation = Simulation(scenario, solve(scenario))
    seen = simulation.estimate("web", [simulation.run(5000, [run]) for run in range(16)], 5000, 0.999)
    assert 0.9 * 0.9 < seen.low < 0.9 * (1 - 0.1**2) < seen.high
    (failure,) = parse_failures("machine:m2", scenario)
    assert parts_of(scenario.network, failure.element) == ("switch:a", "server:a")
    with pytest.raises(InputError, match="there is no machine 'm9'"):
        parse_failures("machine:m9", scenario)


@pytest.mark.parametrize("seed", range(12))
def test_chains_survive_every_machine_that_the_network_lets_them(seed):
    draw = random.Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(12, 4, 0.3, seed=seed), "n{}".format)
    nodes = [Node(name, 16, machine=f"m{draw.randrange(4)}") for name in graph]
    network = Network.of(nodes, [Link(a, b) for a, b in graph.edges])
    chains = {name: Chain(name, *draw.sample(list(graph), 2), ("fw",)) for name in "xyz"}
    placement = Placement(options={"share_standbys": seed % 2 == 0, "share_bandwidth": seed % 3 == 0})
    scenario = Scenario(network, {"fw": Function("fw")}, chains, placement)
    plan = solve(scenario)
    assert not check(scenario, plan)
    verdict = verify(*compile_plan(scenario, plan))
    assert not verdict.violations
    for machine, members in network.machines.items():
        rest = graph.subgraph(set(graph) - set(members))
        moves = Routing(scenario, plan).moves(set(parts_of(network, f"machine:{machine}")))
        for name, chain in chains.items():
            ends = chain.source, chain.target
            joined = set(ends) <= set(rest) and nx.has_path(rest, *ends)
            assert (moves.get(name, 0) is not None) == joined
            assert (f"machine:{machine}" not in plan.chains[name].unprotected) == joined
            assert (f"machine:{machine}" not in verdict.unprotected[name]) == joined


def test_a_hitless_chain_between_two_machines_is_refused():
    """Its far merge point would take every packet for an old one, by its own machine's time since boot."""
    scenario = three_ways(protection="hitless")
    nodes = {**scenario.network.nodes, "t": Node("t", machine="other")}
    plan = solve(replace(scenario, network=replace(scenario.network, nodes=nodes)))
    assert "need one clock" in plan.chains["web"].reason
