"""The paper's networks and chains. Its drawings of the networks are not in the text, so they are rebuilt."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import replace

from placement.model.paths import distances_from
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.strategies.shared.layout import Layout, Standby
from placement.strategies.shared.problem import Problem
from topologies.network import Link, Network, Node

PUBLISHED_SECONDS = {"shared-milp": 238.922, "shared-genetic": 0.639}
TARGET = 0.98

_FUNCTIONS = {f"f{number}": Function(f"f{number}") for number in range(1, 5)}
# The routes of Table V imply the first eleven links; the last three make up the paper's fourteen.
_LINKS = ("12", "15", "16", "23", "25", "37", "38", "47", "56", "67", "78", "34", "35", "48")
_CHAINS = (
    ("8", "5", "321", 2, 50),
    ("1", "3", "213", 4, 50),
    ("1", "8", "231", 2, 60),
    ("3", "5", "132", 4, 60),
)


def _servers(count: int, size: int, draw: random.Random) -> list[Node]:
    return [Node(str(number), size, round(draw.uniform(0.9, 0.96), 4)) for number in range(1, count + 1)]


def eight_nodes(seed: int) -> Scenario:
    """Section VI's small case, with one draw of the servers' reliabilities."""
    network = Network.of(
        _servers(8, 4, random.Random(seed)), [Link(ends[0], ends[1], 20, 10) for ends in _LINKS]
    )
    chains = [
        Chain(f"s{number}", source, target, tuple(f"f{digit}" for digit in through), rate, delay, TARGET)
        for number, (source, target, through, rate, delay) in enumerate(_CHAINS, 1)
    ]
    return Scenario(network, _FUNCTIONS, {chain.name: chain for chain in chains})


def twenty_nodes(seed: int, count: int) -> Scenario:
    """A 4 × 5 torus, with four times the paper's capacities: its 80 places cannot hold 30 chains of three."""
    draw = random.Random(seed)
    pairs = [(at, other) for at in range(20) for other in (at // 5 * 5 + (at + 1) % 5, (at + 5) % 20)]
    network = Network.of(_servers(20, 16, draw), [Link(str(a + 1), str(b + 1), 80, 10) for a, b in pairs])
    chains = {}
    for name in (f"s{number}" for number in range(1, count + 1)):
        source, target = draw.sample(list(network.nodes), 2)
        direct = distances_from(network, source)[target]
        through = tuple(draw.sample(list(_FUNCTIONS), 3))
        chains[name] = Chain(name, source, target, through, draw.choice((2, 4)), direct + 40, TARGET)
    return Scenario(network, _FUNCTIONS, chains)


def for_scheme(scenario: Scenario, scheme: str, seconds: float) -> Scenario:
    """Set up one of our strategies, or `none`: the paper's NP, the least bandwidth with no target."""
    if scheme != "none":
        return replace(scenario, placement=Placement(scheme, time_limit=seconds))
    chains = {name: replace(chain, availability=0.0) for name, chain in scenario.chains.items()}
    return replace(scenario, chains=chains, placement=Placement("shared-genetic", "bandwidth", seconds))


def worked_example() -> dict[str, Sequence[float]]:
    """Section III: the reliability of its two chains under each kind of protection."""
    reliabilities = {"1": 0.94, "2": 0.96, "3": 0.92, "4": 0.94, "6": 0.96, "7": 0.92, "8": 0.94}
    nodes = [Node(name, 4, reliability) for name, reliability in reliabilities.items()]
    network = Network.of(nodes, [Link("4", name) for name in reliabilities if name != "4"])
    chains = [Chain("s1", "1", "3", ("f4", "f2", "f3")), Chain("s2", "6", "8", ("f1", "f3"))]
    problem = Problem(Scenario(network, _FUNCTIONS, {chain.name: chain for chain in chains}))
    requests, found = list(problem.requests.values()), {}
    for scheme, standbys in (("none", ""), ("dedicated", "48"), ("shared", "44")):
        layout = Layout(problem)
        for request, servers in zip(requests, ("123", "67"), strict=True):
            for stage, server in zip(request.stages, servers, strict=True):
                layout.place(stage, server)
        for request, server in zip(requests, standbys, strict=False):
            layout.join(request.stages[-1], Standby("f3", server))
        found[scheme] = [layout.reliability(request) for request in requests]
    return dict(found)
