"""A network as arrays, and the layered graph in which a route through a chain is a shortest path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import count, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from placement.analysis.availability.odds import Odds
from placement.model.elements import Element, machines_of
from placement.model.plan import Leg
from topologies.network import Network

__all__ = ["BARRED", "Floats", "Graph", "Ints", "Layers", "adjacency", "cheap_within_delay"]

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
BARRED = 1e30  # finite, so that zero times it is zero
_REACH = 1e20


def adjacency(tail: Ints, head: Ints, size: int) -> tuple[Ints, csr_array]:
    """A matrix of these edges for SciPy, and the order in which its `data` takes their weights."""
    order = np.argsort(tail, kind="stable")
    starts = np.searchsorted(tail[order], np.arange(size + 1)).astype(np.int32)
    # Built from its three arrays, the matrix keeps parallel links apart and does not add them up.
    return order, csr_array((np.ones(len(tail)), head[order].astype(np.int32), starts), shape=(size, size))


class Graph:
    """Link `n` is the arcs `2n` and `2n + 1`. Elements are numbered: links, switches, then servers.

    A machine has no number. To price or bar it is to price or bar all of its switches.
    """

    def __init__(self, network: Network) -> None:
        self.odds = Odds(network)
        self.nodes = list(network.nodes)
        self.number = {name: number for number, name in enumerate(self.nodes)}
        self.servers = list(network.servers)
        self.slot = {name: slot for slot, name in enumerate(self.servers)}
        self.server_nodes = np.array([self.number[name] for name in self.servers], dtype=int)
        links = list(network.links.values())
        self.arcs = [(link.name, a, b) for link in links for a, b in ((link.a, link.b), (link.b, link.a))]
        self.arc = {(link, tail): number for number, (link, tail, _) in enumerate(self.arcs)}
        self.tail = np.array([self.number[tail] for _, tail, _ in self.arcs], dtype=int)
        self.head = np.array([self.number[head] for _, _, head in self.arcs], dtype=int)
        self.arc_delays = [link.delay for link in links for _ in range(2)]
        self.delay = np.array(self.arc_delays, dtype=float)
        self.bandwidth = np.array([link.bandwidth for link in links], dtype=float).repeat(2)
        self.arc_price = np.array([link.price for link in links], dtype=float).repeat(2)
        self.server_price = np.array([network.nodes[name].price for name in self.servers], dtype=float)
        self.links_priced = bool((self.arc_price != 1).any())
        self.servers_priced = bool((self.server_price != 1).any())

        self.elements: list[str] = [Element.link(link.name) for link in links]
        self.elements += [Element.switch(name) for name in self.nodes]
        self.elements += [Element.server(name) for name in self.servers]
        self.element = {name: number for number, name in enumerate(self.elements)}
        self.arc_link = np.arange(len(self.arcs)) // 2
        self.arc_switch = len(links) + self.head
        self.first_server = len(links) + len(self.nodes)
        self.at: dict[str, tuple[str, ...]] = {name: (Element.switch(name),) for name in self.nodes}
        self.machines: dict[str, list[int]] = {}  # the element numbers of each machine's switches
        for name, machine in machines_of(network).items():
            self.at[name] += (machine,)  # a route that passes a node needs its switch and its machine
            self.machines.setdefault(machine, []).append(self.element[Element.switch(name)])
        self.crossed = [(Element.link(link), *self.at[head]) for link, _, head in self.arcs]
        self.unit_numbers = count()  # so that designs can move between the ledgers of one network
        self._layers: dict[int, Layers] = {}
        self._parts: dict[str, NDArray[np.int32]] = {}

    @cached_property
    def risk(self) -> Floats:
        """The chance that each element is down, disasters included."""
        risk = np.array([self.odds.down.get(element, 0.0) for element in self.elements])
        for machine, switches in self.machines.items():
            risk[switches] += self.odds.down.get(machine, 0.0)
        for disaster in self.odds.disasters:
            for element, chance in disaster.fails.items():
                risk[self.element[element]] += disaster.probability * chance
        return risk

    @cached_property
    def between(self) -> dict[tuple[int, int], list[int]]:
        found: dict[tuple[int, int], list[int]] = {}
        for arc, ends in enumerate(zip(self.tail.tolist(), self.head.tolist(), strict=True)):
            found.setdefault(ends, []).append(arc)
        return found

    def layers(self, stages: int) -> Layers:
        if stages not in self._layers:
            self._layers[stages] = Layers(self, stages)
        return self._layers[stages]

    def distances(self, weights: Floats, ends: Sequence[str]) -> tuple[Floats, NDArray[np.int32]]:
        """From each of `ends`, the distance to every node and the node before it. Arcs have `weights`."""
        order, matrix = self._adjacency
        matrix.data = weights[order]
        starts = [self.number[end] for end in ends]
        return dijkstra(matrix, indices=starts, return_predecessors=True, limit=_REACH)

    @cached_property
    def _adjacency(self) -> tuple[Ints, csr_array]:
        return adjacency(self.tail, self.head, len(self.nodes))

    def ends(self, source: str, target: str) -> set[str]:
        """The switches and machines of two nodes, which every path between them needs."""
        return {*self.at[source], *self.at[target]}

    def leg(self, start: str, arcs: Sequence[int]) -> Leg:
        return Leg((start, *(self.arcs[arc][2] for arc in arcs)), tuple(self.arcs[arc][0] for arc in arcs))

    def separates(self, element: str, source: str, target: str) -> bool:
        """Whether every path between two nodes needs the element."""
        number = self.element.get(element, self.first_server)
        if number >= self.first_server and element not in self.machines:
            return False
        if element in self.ends(source, target):
            return True
        if element not in self._parts:
            kept = (self.arc_link != number) & ~np.isin(self.arc_switch, self.machines.get(element, number))
            kept &= kept[np.arange(len(kept)) ^ 1]
            size = len(self.nodes)
            rest = csr_array((np.ones(kept.sum()), (self.tail[kept], self.head[kept])), shape=(size, size))
            self._parts[element] = connected_components(rest, directed=False)[1]
        part = self._parts[element]
        return bool(part[self.number[source]] != part[self.number[target]])


class Layers:
    """One copy of the network for each leg of a chain.

    A *run* takes traffic from one layer to a later one at a server, which runs the stages between. Edges are
    numbered: each layer's arcs, then each run's servers.
    """

    def __init__(self, graph: Graph, stages: int) -> None:
        self._graph, self._stages = graph, stages
        size = len(graph.nodes)
        self.runs = [(first, end) for first in range(stages) for end in range(first + 1, stages + 1)]
        self._run = {run: number for number, run in enumerate(self.runs)}
        self.spans = np.zeros((len(self.runs), stages))
        for number, (first, end) in enumerate(self.runs):
            self.spans[number, first:end] = 1
        self.first_run = (stages + 1) * len(graph.arcs)
        tails = [graph.tail + layer * size for layer in range(stages + 1)]
        heads = [graph.head + layer * size for layer in range(stages + 1)]
        tail = np.concatenate(tails + [graph.server_nodes + first * size for first, _ in self.runs])
        head = np.concatenate(heads + [graph.server_nodes + end * size for _, end in self.runs])
        self._order, self._matrix = adjacency(tail, head, (stages + 1) * size)

    def shortest(self, weights: Floats, source: str, target: str) -> list[int] | None:
        """The edges of the lightest path from the source in the first layer to the target in the last."""
        graph, size = self._graph, len(self._graph.nodes)
        start, end = graph.number[source], graph.number[target] + self._stages * size
        self._matrix.data = weights[self._order]
        distance, before = dijkstra(self._matrix, indices=start, return_predecessors=True, limit=_REACH)
        if distance[end] > _REACH:
            return None
        path = [end]
        while path[-1] != start:
            path.append(int(before[path[-1]]))
        edges = []
        for (layer, tail), (next_layer, head) in pairwise(divmod(vertex, size) for vertex in reversed(path)):
            if layer == next_layer:
                parallel = [layer * len(graph.arcs) + arc for arc in graph.between[tail, head]]
                edges.append(min(parallel, key=weights.__getitem__))
            else:
                run = self._run[layer, next_layer]
                edges.append(self.first_run + run * len(graph.servers) + graph.slot[graph.nodes[tail]])
        return edges

    def delays(self, stages: Floats) -> Floats:
        """Each edge's delay, given each stage's at each server."""
        return np.concatenate((*[self._graph.delay] * (self._stages + 1), (self.spans @ stages).ravel()))

    def split(self, edges: Sequence[int]) -> tuple[list[int], list[list[int]]]:
        """A path as the server of each stage and the arcs of each leg."""
        slots: list[int] = []
        legs: list[list[int]] = [[] for _ in range(self._stages + 1)]
        for edge in edges:
            if edge < self.first_run:
                layer, arc = divmod(edge, len(self._graph.arcs))
                legs[layer].append(arc)
            else:
                run, slot = divmod(edge - self.first_run, len(self._graph.servers))
                slots += [slot] * (self.runs[run][1] - self.runs[run][0])
        return slots, legs


def cheap_within_delay(
    shortest: Callable[[Floats], list[int] | None], prices: Floats, delays: Floats, limit: float
) -> list[int] | None:
    """A cheap path within a delay, by Lagrangian relaxation. It finds one if there is any."""
    cheap = shortest(prices)
    if cheap is None or delays[cheap].sum() <= limit:
        return cheap
    fast = shortest(np.where(prices < BARRED, delays + 1e-13 * np.log1p(prices), BARRED))
    if fast is None or delays[fast].sum() > limit:
        return None
    for _ in range(5):
        rate = (prices[fast].sum() - prices[cheap].sum()) / (delays[cheap].sum() - delays[fast].sum())
        between = shortest(prices + max(rate, 0.0) * delays)
        if between is None or between in (fast, cheap):
            break
        if delays[between].sum() <= limit:
            fast = between
        else:
            cheap = between
    return fast
