"""The paper's two networks as scenarios. A unit of its bandwidth is 1 Mbit/s here."""

from __future__ import annotations

import random
from collections import defaultdict

import networkx as nx

from placement.model.scenario import Chain, Function, Placement, Scenario
from topologies.network import Link, Network, Node

FUNCTIONS = ("f1", "f2", "f3", "f4")

# Table I: each service's route, as nodes with the function that runs there, and its reliability.
PUBLISHED = {
    "reach-ilp": (
        ("15 14:f3 13:f3 9:f2 5:f2 1:f2 2:f4 6:f4 10 11:f1 7:f1 3:f1 2", 0.9936),
        ("5 6 7:f2 8:f2 4:f2 3:f1 2:f1 6:f4 10:f4 9:f3 13:f3 14:f3 15 16", 0.9907),
        ("5 1 2:f1 6:f1 10:f3 14:f3 13:f3 9:f2 5:f2 6 7:f4 11:f4 15:f4 14", 0.9924),
        ("8 7:f4 6:f4 10:f4 9:f2 5:f2 1:f2 2 3:f3 4:f3 8:f3 12:f1 11:f1 15 14:f1 13", 0.9949),
    ),
    "reach-greedy": (
        ("15 14:f3 13:f3 9:f2 5:f2 1:f2 2 6:f4 7:f4 11:f1 12:f1 8 4 3:f1 2", 0.9932),
        ("5 9:f2 5:f2 1:f2 2:f1 6:f1 7:f4 11:f4 15:f4 14:f3 13:f3 14 15 16", 0.9937),
        ("5 6:f1 2:f1 3:f3 4:f3 8:f3 7:f2 11 15:f2 11:f4 10:f4 9 13:f4 14", 0.9939),
        ("8 7:f4 11:f4 15:f2 11 12:f2 8:f3 4:f3 3:f3 2:f1 6:f1 5 9 13", 0.9903),
    ),
}
PUBLISHED_SECONDS = {"reach-ilp": 14028.0, "reach-greedy": 0.32}


def steps(route: str) -> list[tuple[str, str]]:
    """A published route's nodes, each with its function or an empty string."""
    return [step.partition(":")[::2] for step in route.split()]


def small_network(draw: int = 0) -> Scenario:
    """Table I's case. The grid, the services and what each server may run are read off its routes."""
    rng = random.Random(draw)
    runs: dict[str, set[str]] = defaultdict(set)
    for route, _ in (*PUBLISHED["reach-ilp"], *PUBLISHED["reach-greedy"]):
        for node, function in steps(route):
            runs[node] |= {function} - {""}
    nodes = [
        Node(name, rng.randint(10, 20), rng.uniform(0.9, 0.96), functions=tuple(sorted(runs[name])))
        for name in map(str, range(1, 17))
    ]
    pairs = [(n, n + 1) for n in range(1, 17) if n % 4] + [(n, n + 4) for n in range(1, 13)]
    links = [Link(str(a), str(b), rng.randint(10, 20)) for a, b in pairs]
    chains = {}
    for number, (route, _) in enumerate(PUBLISHED["reach-ilp"], 1):
        way = steps(route)
        through = tuple(dict.fromkeys(function for _, function in way if function))
        chains[f"ns{number}"] = Chain(f"ns{number}", way[0][0], way[-1][0], through, 2, availability=0.99)
    functions = {name: Function(name, cpu=2) for name in FUNCTIONS}
    return Scenario(Network.of(nodes, links), functions, chains, Placement("reach-ilp", "bandwidth"))


def large_network(
    draw: int, services: int = 20, target: float = 0.99, cpu: int | None = None, bandwidth: int | None = None
) -> Scenario:
    """The 40-node case, on a 5 × 8 grid. Without `cpu` or `bandwidth`, each is drawn from 20 to 40."""
    rng, grid = random.Random(draw), nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 8))
    nodes = []
    for number in grid:
        cores, runs = rng.randint(20, 40), tuple(rng.sample(FUNCTIONS, rng.randint(2, 3)))
        nodes.append(Node(str(number), cpu or cores, rng.uniform(0.9, 0.96), functions=runs))
    drawn = [(a, b, rng.randint(20, 40)) for a, b in grid.edges]
    links = [Link(str(a), str(b), bandwidth or width) for a, b, width in drawn]
    functions = {name: Function(name, cpu=rng.randint(2, 4)) for name in FUNCTIONS}
    chains = {}
    for name in (f"ns{number + 1}" for number in range(services)):
        (first, last), through = rng.sample(nodes, 2), tuple(rng.sample(FUNCTIONS, 4))
        chains[name] = Chain(name, first.name, last.name, through, 2, availability=target)
    return Scenario(Network.of(nodes, links), functions, chains, Placement("reach-greedy", "bandwidth"))
