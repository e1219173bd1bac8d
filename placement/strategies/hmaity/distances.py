"""Pairs of disjoint legs, and lower bounds on the delay between two stops of a chain."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice, product

from placement.model.paths import (
    Cost,
    by_delay,
    distances_from,
    leg_cost,
    legs_between,
    shortest_leg,
)
from placement.model.plan import Leg
from placement.solvers.budget import Budget
from topologies.network import Network

SMALL = 30  # up to this many nodes, work for every pair of them pays off
_TRIES = 40


def disjoint_pairs(
    network: Network, a: str, b: str, cost: Cost = by_delay, *, by_node: bool = False
) -> Iterator[tuple[Leg, Leg | None]]:
    """Each leg, cheapest first, with the cheapest that shares no link (or inner node) with it."""
    for leg in legs_between(network, a, b, cost):
        yield leg, shortest_leg(network, a, b, _apart(leg, cost, by_node))


def _apart(leg: Leg, cost: Cost, by_node: bool) -> Cost:
    links, nodes = set(leg.links), set(leg.nodes[1:-1] if by_node else ())
    return lambda link, node: math.inf if link.name in links or node in nodes else cost(link, node)


def slower_of_pair(network: Network, a: str, b: str, *, by_node: bool = False) -> float:
    """A lower bound on the delay of the slower of two disjoint legs. Exact if `_TRIES` suffice."""
    best = math.inf
    for tried, (leg, backup) in enumerate(islice(disjoint_pairs(network, a, b, by_node=by_node), _TRIES), 1):
        delay = leg_cost(network, leg)
        if delay >= best or tried == _TRIES:
            return min(best, delay)
        if backup is not None:
            best = min(best, max(delay, leg_cost(network, backup)))
    return best


class Distances:
    """The least worst-case delay from one stop to another, whatever stops lie between them."""

    def __init__(self, network: Network, paired: bool, budget: Budget | None = None) -> None:
        self._budget = budget or Budget()
        self._network, self._paired = network, paired and len(network.nodes) <= SMALL
        self._from: dict[str, dict[str, float]] = {}

    def __call__(self, a: str, b: str) -> float:
        if a not in self._from:
            if self._paired:
                self._from, self._paired = self._all_paired(), False
            if a not in self._from:
                self._from[a] = distances_from(self._network, a)
        return self._from[a].get(b, math.inf)

    def _all_paired(self) -> dict[str, dict[str, float]]:
        """The bounds for all pairs of nodes. Empty if time runs out; single legs then give weaker ones."""
        nodes = list(self._network.nodes)
        table = {node: {node: 0.0} for node in nodes}
        for index, a in enumerate(nodes):
            for b in nodes[:index]:
                if not self._budget.left:
                    return {}
                table[a][b] = table[b][a] = slower_of_pair(self._network, a, b)
        # Two legs may share links, so stopping on the way can be quicker than going straight.
        for via, a, b in product(nodes, repeat=3):
            table[a][b] = min(table[a][b], table[a][via] + table[via][b])
        return table
