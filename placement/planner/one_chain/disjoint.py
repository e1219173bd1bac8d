"""The cheapest two paths that share no link or switch (Suurballe's method)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Set

import numpy as np
from scipy.sparse.csgraph import dijkstra

from placement.model.elements import Element
from placement.planner.model.graph import BARRED, Floats, Graph, adjacency

__all__ = ["DisjointPaths"]


class DisjointPaths:
    """Each switch is split into an entry and an exit, so that it becomes an edge which one path can take.

    Edges are numbered: the arcs, the switches, and then all of those again in reverse.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph, size = graph, len(graph.nodes)
        tail = np.concatenate((graph.tail + size, np.arange(size)))
        head = np.concatenate((graph.head, np.arange(size) + size))
        self._forward = len(tail)
        self._tail, self._head = np.concatenate((tail, head)), np.concatenate((head, tail))
        self._order, self._matrix = adjacency(self._tail, self._head, 2 * size)
        self._between: dict[tuple[int, int], list[int]] = defaultdict(list)
        for edge, ends in enumerate(zip(self._tail.tolist(), self._head.tolist(), strict=True)):
            self._between[ends].append(edge)

    def cheapest(
        self, weights: Floats, source: str, target: str, common: Set[str] = frozenset()
    ) -> tuple[float, list[list[int]]]:
        """The paths' weight and their arcs; infinity if there are no two. They may share what is in `common`.

        Each path pays half for a link in `common`, as a chain reserves a link once for both of its routes.
        """
        graph, size = self._graph, len(self._graph.nodes)
        if source == target:
            return 0.0, [[], []]
        twice = np.zeros(self._forward, dtype=bool)
        for element in map(Element, common):
            if element.kind == "link":
                twice[2 * graph.element[element] + np.arange(2)] = True
            elif element.kind == "switch":
                twice[len(graph.arcs) + graph.number[element.name]] = True
        base = np.concatenate((np.where(weights < BARRED, weights, math.inf), np.zeros(size))) / (1 + twice)
        costs = np.concatenate((base, np.full(self._forward, math.inf)))
        start, end = graph.number[source] + size, graph.number[target]
        distance, first = self._shortest(costs, start, end)
        if not first:
            return math.inf, []
        # The second path may run backwards along the first, which takes that part away from both.
        distance = np.minimum(distance, distance[end])
        costs = np.maximum(costs + distance[self._tail] - distance[self._head], 0.0)
        for edge in first:
            costs[edge], costs[edge + self._forward] = 0.0 if twice[edge] else math.inf, 0.0
        _, second = self._shortest(costs, start, end)
        if not second:
            return math.inf, []
        used = [edge for edge in first if edge + self._forward not in second]
        used += [edge for edge in second if edge < self._forward]
        leaving = defaultdict(list)
        for edge in used:
            leaving[self._tail[edge]].append(edge)
        paths: list[list[int]] = [[], []]
        for path in paths:
            node = start
            while node != end:
                edge = leaving[node].pop()
                node = self._head[edge]
                if edge < len(graph.arcs):
                    path.append(edge)
        return float(base[used].sum()), paths

    def _shortest(self, costs: Floats, start: int, end: int) -> tuple[Floats, list[int]]:
        self._matrix.data = costs[self._order]
        distance, before = dijkstra(self._matrix, indices=start, return_predecessors=True)
        edges, node = [], end
        while (previous := int(before[node])) >= 0:
            edges.append(min(self._between[previous, node], key=costs.__getitem__))
            node = previous
        return distance, edges
