"""Shortest paths through a network, as legs. Parallel links give different paths.

A `Cost` prices one direction of a link, given the link and the node that traffic leaves; infinity bars it.
Of two paths that cost the same, the one with fewer links wins, and then the one with less delay.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator

from placement.model.plan import Leg
from topologies.network import Link, Network

__all__ = [
    "Cost",
    "by_delay",
    "by_hops",
    "distances_from",
    "leg_cost",
    "legs_between",
    "legs_from",
    "shortest_leg",
]

Cost = Callable[[Link, str], float]


def by_delay(link: Link, _leaving: str) -> float:
    return link.delay


def by_hops(_link: Link, _leaving: str) -> float:
    return 1.0


def leg_cost(network: Network, leg: Leg, cost: Cost = by_delay) -> float:
    return sum(cost(network.links[link], node) for link, node in zip(leg.links, leg.nodes, strict=False))


def legs_from(network: Network, source: str, cost: Cost = by_delay) -> Iterator[tuple[float, Leg]]:
    """The cheapest leg to each node within reach, with its cost, nearest first (Dijkstra)."""
    done: set[str] = set()
    queue: list[tuple[float, int, float, tuple[str, ...], tuple[str, ...]]] = [(0.0, 0, 0.0, (source,), ())]
    while queue:
        total, hops, delay, nodes, links = heapq.heappop(queue)
        if (node := nodes[-1]) in done:
            continue
        done.add(node)
        yield total, Leg(nodes, links)
        for link in network.adjacent[node]:
            if (onward := link.other(node)) not in done and (price := cost(link, node)) < math.inf:
                step = (total + price, hops + 1, delay + link.delay, (*nodes, onward), (*links, link.name))
                heapq.heappush(queue, step)


def distances_from(network: Network, source: str, cost: Cost = by_delay) -> dict[str, float]:
    return {leg.nodes[-1]: total for total, leg in legs_from(network, source, cost)}


def shortest_leg(network: Network, source: str, target: str, cost: Cost = by_delay) -> Leg | None:
    """Find the cheapest path between two switches.

    Args:
        network: A scenario's `network`.
        source: The first switch.
        target: The last switch.
        cost: The price of a link, given the link and the switch that traffic leaves. Infinity bars the link.
            The default is its delay.

    Returns:
        The path as a leg, or None if there is none.

    Example:
        >>> import backstop
        >>> network = backstop.load_scenario("mininet_scenarios/scenarios/diamond.yaml").network
        >>> backstop.shortest_leg(network, "branch", "centre").nodes
        ('branch', 'upper', 'centre')
    """
    return next((leg for _, leg in legs_from(network, source, cost) if leg.nodes[-1] == target), None)


def legs_between(network: Network, source: str, target: str, cost: Cost = by_delay) -> Iterator[Leg]:
    """Every loop-free leg, cheapest first (Yen). Take the first k with `itertools.islice`."""
    first = shortest_leg(network, source, target, cost)
    queue = [(0.0, 0, first.nodes, first.links, 0)] if first else []
    taken: dict[tuple[str, ...], set[str]] = {}  # by the links so far: the links that earlier legs took next
    while queue:
        *_, nodes, links, fork = heapq.heappop(queue)
        yield Leg(nodes, links)
        for at in range(fork, len(links)):
            barred = taken.setdefault(links[:at], set())
            barred.add(links[at])
            if rest := shortest_leg(network, nodes[at], target, _without(cost, barred, set(nodes[:at]))):
                leg = Leg(nodes[:at] + rest.nodes, links[:at] + rest.links)
                heapq.heappush(
                    queue, (leg_cost(network, leg, cost), len(leg.links), leg.nodes, leg.links, at)
                )


def _without(cost: Cost, links: set[str], nodes: set[str]) -> Cost:
    return lambda link, node: (
        math.inf if link.name in links or link.other(node) in nodes else cost(link, node)
    )
