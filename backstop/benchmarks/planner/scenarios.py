"""The scenarios that the planner is measured on. Each is a function of its seed."""

from __future__ import annotations

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise

import networkx as nx

from placement.model.scenario import Chain, Function, Objective, Placement, Scenario
from topologies import load_topology
from topologies.network import Link, Network, Node

__all__ = [
    "few_servers",
    "lone_chain",
    "on_network",
    "planted",
    "small_with_targets",
    "small_without_targets",
]

TARGET = 0.9995  # above any one server, so that no method meets it without a second


def on_network(source: str, chains: int, length: int, cpu: float = 64, seed: int = 0) -> Scenario:
    """Random chains of six functions, with a server at every node."""
    chance, found = random.Random(seed), load_topology(source)
    network = Network.of(
        [
            replace(node, cpu=cpu, availability=0.999, switch_availability=0.99999)
            for node in found.nodes.values()
        ],
        [replace(link, bandwidth=10_000, availability=0.9999) for link in found.links.values()],
    )
    functions = {f"f{n}": Function(f"f{n}", cpu=1 + n % 3, availability=0.999) for n in range(6)}
    # Behind a single link, a chain would be measuring that link and not its protection.
    ends = [name for name, links in network.adjacent.items() if len(links) > 1]
    wanted = {}
    for name in (f"c{number}" for number in range(chains)):
        a, b = chance.sample(ends, 2)
        wanted[name] = Chain(
            name, a, b, tuple(chance.sample(list(functions), length)), 10, availability=TARGET
        )
    return Scenario(network, functions, wanted)


def _ring_with_chords(chance: random.Random, nodes: list[Node], chords: int) -> Network:
    names = [node.name for node in nodes]
    chance.shuffle(names)
    ring = list(zip(names, names[1:] + names[:1], strict=True))
    across = [pair for pair in combinations(names, 2) if pair not in ring and pair[::-1] not in ring]
    return Network.of(nodes, [Link(a, b, 100) for a, b in ring + chance.sample(across, chords)])


def _chains(chance: random.Random, network: Network, functions: list[str], length: int) -> list[Chain]:
    ends = [chance.sample(list(network.nodes), 2) for _ in range(3)]
    return [
        Chain(f"c{number}", a, b, tuple(chance.sample(functions, length)), chance.choice((10, 20, 30)))
        for number, (a, b) in enumerate(ends)
    ]


def small_without_targets(objective: Objective, seed: int) -> Scenario:
    """Three chains of two functions on seven nodes, to survive every single failure. Servers are tight."""
    chance = random.Random(seed)
    nodes = [Node(f"n{number}", chance.choice((4, 6, 8)) if number < 5 else 0) for number in range(7)]
    network = _ring_with_chords(chance, nodes, 4)
    functions = {
        name: Function(name, cpu=chance.randint(1, 2), max_chains=chance.randint(1, 2)) for name in "abc"
    }
    chains = {chain.name: chain for chain in _chains(chance, network, list(functions), 2)}
    return Scenario(
        network, functions, chains, Placement(objective=objective, options={"share_standbys": False})
    )


def small_with_targets(seed: int) -> Scenario:
    """Three chains of three functions on four unlike servers, with targets that two replicas may miss."""
    chance = random.Random(seed)
    ups = (0.99, 0.995, 0.999, 0.9995)
    nodes = [Node(f"n{number}", chance.choice((10, 14, 18)), chance.choice(ups)) for number in range(4)]
    network = _ring_with_chords(chance, [*nodes, Node("n4"), Node("n5")], 3)
    network = replace(
        network, links={name: replace(link, bandwidth=1e4) for name, link in network.links.items()}
    )
    functions = {
        name: Function(name, cpu=chance.randint(1, 3), availability=chance.choice((0.98, 0.995, 0.999)))
        for name in "abcd"
    }
    chains = _chains(chance, network, list(functions), 3)
    targets = (0.999, 0.9995, 0.9999, 0.99999)
    return Scenario(
        network, functions, {c.name: replace(c, availability=chance.choice(targets)) for c in chains}
    )


def lone_chain(seed: int) -> Scenario:
    """One chain and two to four small, unlike servers, each joined to both ends by perfect links."""
    chance = random.Random(seed)
    ups = (0.99, 0.999, 0.9999)
    servers = [
        Node(f"n{number}", chance.randint(1, 5), chance.choice(ups)) for number in range(chance.randint(2, 4))
    ]
    links = [Link(end, server.name) for server in servers for end in "st"]
    names = "abc"[: chance.randint(2, 3)]
    functions = {
        name: Function(name, cpu=chance.randint(1, 2), availability=chance.choice(ups)) for name in names
    }
    chain = Chain(
        "c", "s", "t", tuple(names), availability=chance.choice((0.985, 0.995, 0.9995, 0.9999, 0.99999))
    )
    return Scenario(Network.of([Node("s"), Node("t"), *servers], links), functions, {"c": chain})


def _functions(availability: float, max_chains: int = 1) -> dict[str, Function]:
    return {
        f"f{number}": Function(f"f{number}", cpu=cpu, availability=availability, max_chains=max_chains)
        for number, cpu in enumerate((1, 2, 2, 3, 4))
    }


def planted(source: str, chains: int, slack: float, seed: int) -> Scenario:
    """A scenario made from a plan: every capacity is what that plan uses, plus the share `slack`.

    In the plan, each chain has two disjoint paths, with a replica of each function somewhere along each.
    """
    chance, found, functions = random.Random(seed), load_topology(source), _functions(0.9995)
    graph = nx.Graph((link.a, link.b, {"delay": link.delay}) for link in found.links.values())
    cpu, carried = Counter[str](), Counter[tuple[str, str]]()
    wanted: dict[str, Chain] = {}
    while len(wanted) < chains:
        a, b = chance.sample(list(graph), 2)
        first = nx.shortest_path(graph, a, b, "delay")
        rest = nx.restricted_view(graph, first[1:-1], [])
        if len(first) < 3 or graph.has_edge(a, b) or not nx.has_path(rest, a, b):
            continue
        paths = first, nx.shortest_path(rest, a, b, "delay")
        through, rate = (
            tuple(chance.sample(list(functions), chance.randint(2, 4))),
            chance.choice((10, 20, 50, 100)),
        )
        for path in paths:
            carried.update(dict.fromkeys(pairwise(path), rate))
            for function, stop in zip(
                through, sorted(chance.choices(range(1, len(path) - 1), k=len(through))), strict=True
            ):
                cpu[path[stop]] += int(functions[function].cpu)
        name, delay = f"c{len(wanted)}", 1.1 * nx.path_weight(graph, paths[1], "delay")
        wanted[name] = Chain(name, a, b, through, rate, delay, 0.9999)
    nodes = [
        replace(node, cpu=int(cpu[name] * (1 + slack)), availability=0.999)
        for name, node in found.nodes.items()
    ]
    links = [
        replace(
            link,
            availability=0.9999,
            bandwidth=max(1, carried[link.a, link.b], carried[link.b, link.a]) * (1 + slack),
        )
        for link in found.links.values()
    ]
    return Scenario(Network.of(nodes, links), functions, wanted)


def few_servers(chains: int, target: float, max_chains: int = 1, seed: int = 0) -> Scenario:
    """Chains of four functions on germany50, with large servers at eight well-connected nodes."""
    chance, found, functions = (
        random.Random(seed),
        load_topology("sndlib/germany50"),
        _functions(0.999, max_chains),
    )
    sites = chance.sample([name for name, links in found.adjacent.items() if len(links) > 3], 8)
    network = Network.of(
        [
            replace(node, cpu=10_000 * (name in sites), availability=0.999)
            for name, node in found.nodes.items()
        ],
        [replace(link, bandwidth=100_000, availability=0.9999) for link in found.links.values()],
    )
    wanted = {}
    for name in (f"c{number}" for number in range(chains)):
        a, b = chance.sample(list(network.nodes), 2)
        through, rate = tuple(chance.sample(list(functions), 4)), chance.choice((10, 20, 50, 100))
        wanted[name] = Chain(name, a, b, through, rate, availability=target)
    return Scenario(network, functions, wanted)
