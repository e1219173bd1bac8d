"""Every paper's strategy keeps to its time limit, on a clock that counts function calls."""

import random
import sys
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import pytest

from placement.analysis.checker import check
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.registry import BUILT_IN, strategy
from placement.solve import solve
from placement.solvers import budget
from placement.solvers.admission import UNPROVED
from topologies.network import Link, Network, Node

PAPERS = [name for name in BUILT_IN if name != "auto"]
CALLS_A_SECOND = 250_000


@contextmanager
def counted_clock(monkeypatch):
    calls = 0

    def count(*_):
        nonlocal calls
        calls += 1

    def now():
        return calls / CALLS_A_SECOND

    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=now, process_time=now))
    sys.settrace(count)
    try:
        yield now
    finally:
        sys.settrace(None)


def grid(chains, cpu, bandwidth):
    draw, graph = random.Random(1), nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))
    nodes = [Node(str(number), cpu, 0.999) for number in graph]
    network = Network.of(nodes, [Link(str(a), str(b), bandwidth, 1) for a, b in graph.edges])
    functions = {name: Function(name, cpu=2, availability=0.99) for name in "abc"}
    wanted = [
        Chain(f"c{number}", *draw.sample(list(network.nodes), 2), tuple(draw.sample("abc", 2)), 10, 30, 0.99)
        for number in range(chains)
    ]
    return Scenario(network, functions, {chain.name: chain for chain in wanted})


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize(
    "scenario", [grid(1500, 10_000, 1e6), grid(60, 12, 100)], ids=["too many to reach", "overfull"]
)
def test_a_strategy_returns_in_time_with_what_it_has(monkeypatch, name, scenario):
    limit, method = 1.0, strategy(name)
    if name == "shared-milp":
        import placement.strategies.shared.milp  # noqa: F401 (importing must not count as work)
    scenario = replace(scenario, placement=Placement(name, time_limit=limit))
    with counted_clock(monkeypatch) as now:
        plan = method(scenario)
    assert now() <= 1.1 * limit + 1
    assert check(scenario, plan) == []
    reasons = [chain.reason for chain in plan.chains.values() if not chain.admitted]
    assert all(reasons) and 0 < len(reasons) < len(scenario.chains)
    if len(scenario.chains) > 1000:
        assert all(reason.startswith(UNPROVED) or "may exist" in reason for reason in reasons)
        assert plan.status == "feasible" and plan.gap != 0


@pytest.mark.parametrize("name", ["reach-greedy", "reach-ilp"])
def test_a_target_missed_for_lack_of_room_is_not_called_out_of_reach(name):
    """Either chain fits alone. The second finds room for one replica, and needs two."""
    nodes = [Node("a"), Node("b"), *(Node(server, 1, 0.9) for server in "xyz")]
    network = Network.of(nodes, [Link(end, server) for end in "ab" for server in "xyz"])
    chains = {key: Chain(key, "a", "b", ("f",), availability=0.98) for key in ("first", "second")}
    plan = solve(Scenario(network, {"f": Function("f")}, chains, Placement(name, time_limit=250)))
    assert plan.chains["second"].reason.startswith("no placement was found")
    assert plan.status == "feasible" and plan.gap != 0
