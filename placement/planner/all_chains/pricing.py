"""A chain's cheapest design when every link and server has a price.

Most chains need just two routes with nothing in common. For those, a stock of paths is priced all at once,
with the best places for the functions along each. Other chains go to the general search, which is slower.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design, ServicePath, Unit
from placement.planner.model.graph import BARRED, Floats
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.choose import best_design
from placement.planner.one_chain.disjoint import DisjointPaths
from placement.planner.one_chain.protect import shortfall

__all__ = ["Pricer"]

_MOST_PATHS = 96
_DETOURS = 12  # servers to send a path through, each time that the stock is widened

_Path = tuple[int, ...]  # arcs from the source to the target
_Placed = tuple[_Path, tuple[int, ...]]  # with the number of arcs before each function


class Pricer:
    """Finds designs for one chain that fit the `empty` network and meet the chain's target."""

    def __init__(
        self, empty: Ledger, chain: Chain, style: Style, disjoint: DisjointPaths, random: np.random.Generator
    ) -> None:
        self._ledger, self._graph, self.chain, self._style = empty, empty.graph, chain, style
        self._disjoint, self._random = disjoint, random
        self.functions = [empty.scenario.functions[name] for name in chain.through]
        self.layers = empty.graph.layers(len(self.functions))
        self.demands = np.array([empty.demand(function, (function.cpu,)) for function in self.functions])
        self.demands = self.demands.reshape(len(self.functions), len(empty.resources))
        hosts = np.array([empty.hosts(function.name) for function in self.functions], dtype=bool)
        hosts = hosts.reshape(len(self.functions), len(empty.graph.servers))
        too_large = ((self.layers.spans @ self.demands)[:, :, None] > empty.capacity + SLACK).any(axis=1)
        self._barred_runs = np.where(too_large | (self.layers.spans @ ~hosts > 0), BARRED, 0.0)
        self._hosts = empty.graph.server_nodes[hosts.any(axis=0)]
        least = chain.bandwidth * math.prod(min(1.0, function.compression) for function in self.functions)
        self._barred_arcs = np.where(empty.bandwidth + SLACK < least, BARRED, 0.0)
        self._travel = math.inf if chain.max_delay is None else chain.max_delay + SLACK
        self._travel -= sum(function.delay for function in self.functions)
        self._slot_of = np.full(len(self._graph.nodes), -1)
        self._slot_of[self._graph.server_nodes] = np.arange(len(self._graph.servers))
        self._paths: dict[_Path, None] = {}  # the least recently used comes first
        self._stock: list[_Path] = []
        self._designs: dict[tuple[_Placed, ...], Design | None] = {}
        self._misses = 0  # how often the stock gave no design, less how often it gave one

    def widen(self, arc_prices: Floats) -> None:
        """Add paths that are cheap at these prices, and some that trade price for delay."""
        graph, chain = self._graph, self.chain
        self._ledger.meter.spend(4)
        prices = arc_prices / (arc_prices.mean() or 1.0) if len(arc_prices) else arc_prices
        delays = graph.delay / (graph.delay.mean() or 1.0) if len(arc_prices) else arc_prices
        noise = self._random.random(len(graph.arcs) // 2).repeat(2)
        blends = [
            prices + 1e-4 * (1 + delays),
            prices * self._random.random() + delays * (0.5 + noise) + 1e-4,
        ]
        if not self._paths:
            blends.append(delays + 1e-4)
        for weights in (blend + self._barred_arcs for blend in blends):
            paths = self._disjoint.cheapest(weights, chain.source, chain.target)[1]
            self._add([*self._detours(weights), *paths])

    def learn(self, design: Design) -> None:
        """Add the paths of a design that was found in another way."""
        self._add([[arc for leg in route.legs for arc in leg] for route in design.routes[:4]])

    def _add(self, paths: Sequence[Sequence[int]]) -> None:
        delays = self._graph.arc_delays
        for path in map(tuple, paths):
            if sum(delays[arc] for arc in path) <= self._travel:
                if self._paths.pop(path, True):
                    self._stock = []
                self._paths[path] = None
        for path in list(self._paths)[:-_MOST_PATHS]:
            del self._paths[path]

    def _detours(self, weights: Floats) -> Iterator[list[int]]:
        """The cheapest paths through a few servers, some near and some picked at random."""
        graph, chain = self._graph, self.chain
        outward, before = graph.distances(weights, [chain.source])
        inward, after = graph.distances(weights[np.arange(len(weights)) ^ 1], [chain.target])
        length = outward[0] + inward[0]
        nodes = self._hosts if self.functions else np.arange(len(graph.nodes))
        nodes = nodes[np.isfinite(length[nodes])]
        nodes = nodes[np.argsort(length[nodes] * (1 + 0.5 * self._random.random(len(nodes))), kind="stable")]
        back, onward, weight = before[0].tolist(), after[0].tolist(), weights.tolist()
        for middle in nodes[:_DETOURS].tolist():
            path, node = [], middle
            while back[node] >= 0:
                path.append(min(graph.between[back[node], node], key=weight.__getitem__))
                node = back[node]
            path, node = path[::-1], middle
            while onward[node] >= 0:
                path.append(min(graph.between[node, onward[node]], key=weight.__getitem__))
                node = onward[node]
            yield path

    def _index(self) -> None:
        """The stock as arrays: each path's arcs and servers, and how much each two paths have in common."""
        graph, self._stock = self._graph, list(self._paths)
        source, target = graph.number[self.chain.source], graph.number[self.chain.target]
        longest = max(map(len, self._stock))
        self._arcs = np.array([path + (-1,) * (longest - len(path)) for path in self._stock], dtype=int)
        nodes = np.column_stack((np.full(len(self._stock), source), np.append(graph.head, -1)[self._arcs]))
        self._slots = np.append(self._slot_of, -1)[nodes]
        again = np.tril(nodes[:, :, None] == nodes[:, None, :], -1).any(axis=2)
        self._slots[again] = -1  # a server is offered once, or two visits could overfill it
        uses = np.zeros((len(self._stock), len(graph.elements) + 1), dtype=np.float32)
        rows = np.arange(len(self._stock))[:, None]
        for elements in (graph.arc_link, graph.arc_switch):
            uses[rows, np.append(elements, -1)[self._arcs]] = 1
        uses[:, [-1, len(graph.arcs) // 2 + source, len(graph.arcs) // 2 + target]] = 0
        ends = graph.ends(self.chain.source, self.chain.target)
        machines = (switches for machine, switches in graph.machines.items() if machine not in ends)
        uses = np.column_stack((uses, *(uses[:, switches].max(axis=1) for switches in machines)))
        self._common = (uses @ uses.T).astype(np.int16)

    def designs(
        self, arc_prices: Floats, stage_prices: Floats, run_prices: Floats | float = 0.0
    ) -> list[Design]:
        """Cheap designs: a protected one, and one with a single route if that meets the target.

        The prices are for the whole chain on each arc, for each stage at each server, and a surcharge for
        each run (see `Layers`) at each server.
        """
        found: list[Design] = []
        if self._paths and self._misses < 4:
            self._ledger.meter.spend()
            runs = self.layers.spans @ stage_prices + run_prices + self._barred_runs
            found = self._from_stock(arc_prices + self._barred_arcs, runs)
        if found:
            self._misses -= 1
            return found
        self._misses += 1
        scale = (
            10 / (arc_prices.mean() + stage_prices.sum() / max(stage_prices.size, 1) or 1.0)
            if len(arc_prices)
            else 1.0
        )
        style = replace(
            self._style,
            tolls=(scale * arc_prices, scale * stage_prices),
            links_first=False,
            noise=0.5,
            seed=int(self._random.integers(1 << 32)),
        )
        design = best_design(self._ledger, self.chain, style)
        return [design] if design and not shortfall(self._ledger, design) else []

    def _from_stock(self, arc_prices: Floats, runs: Floats) -> list[Design]:
        if self.chain.hitless:
            return []  # these pairs may overlap, and their delays are not compared
        if not self._stock:
            self._index()
        graph, stages = self._graph, len(self.functions)
        # steps[side, server, i, j]: the price of running stages i to j - 1 there. The last server is "none".
        steps = np.full((2, len(graph.servers) + 1, stages + 1, stages + 1), BARRED)
        steps[:, :, range(stages + 1), range(stages + 1)] = 0.0
        for (first, end), prices in zip(self.layers.runs, runs, strict=True):
            steps[:, :-1, first, end] = prices
        # Both paths pass the servers at the chain's ends, and only one of the two may use each.
        ends = {self.chain.source: 1, self.chain.target: int(self._random.integers(2))}
        for end_node, side in ends.items():
            if end_node in graph.slot and self._style.protect:
                steps[side, graph.slot[end_node]] = steps[side, -1]
        # done[position][side, path, j]: the least price of the path with j stages run before that position.
        done = [np.full((2, len(self._stock), stages + 1), BARRED)]
        done[0][:, :, 0] = np.append(arc_prices, 0.0)[self._arcs].sum(axis=1)
        for slots in self._slots.T:
            done.append((done[-1][..., None] + steps[:, slots]).min(axis=2))
        totals = done[-1][:, :, -1]

        def placed(side: int, number: int) -> _Placed:
            stops, end = [0] * stages, stages
            for position in reversed(range(self._slots.shape[1])):
                if not end:
                    break
                before = done[position][side, number] + steps[side, self._slots[number, position], :, end]
                first = int(before.argmin())
                stops[first:end], end = [position] * (end - first), first
            path = self._stock[number]
            self._paths[path] = self._paths.pop(path)
            return path, tuple(stops)

        pairs = totals[0][:, None] + totals[1]
        fewest = self._common.min(initial=1 << 14, where=pairs < BARRED)
        one, other = divmod(int(np.where(self._common > fewest, math.inf, pairs).argmin()), len(pairs))
        candidates: list[tuple[_Placed, ...]] = []
        if pairs[one, other] < BARRED:
            candidates.append(tuple(sorted({placed(0, one), placed(1, other)})))
        side, number = divmod(int(totals.argmin()), len(self._stock))
        if totals[side, number] < BARRED and self._one_route_may_do:
            candidates.append((placed(side, number),))
        return [design for routes in candidates if (design := self._design(routes))]

    @cached_property
    def _one_route_may_do(self) -> bool:
        """Whether a single route might meet the target."""
        closed = [function.availability for function in self.functions if not function.fail_open]
        nodes = self._ledger.scenario.network.nodes
        server = (
            max((nodes[name].availability for name in self._graph.servers), default=1.0) if closed else 1.0
        )
        return server * math.prod(closed) >= (self.chain.availability or 0.0)

    def _design(self, routes: tuple[_Placed, ...]) -> Design | None:
        if routes not in self._designs:
            paths = sorted(map(self._route, routes), key=lambda route: route.delay)
            design = Design(self.chain, tuple(paths))
            self._designs[routes] = None if shortfall(self._ledger, design) else design
        return self._designs[routes]

    def _route(self, placed: _Placed) -> ServicePath:
        graph, (path, stops) = self._graph, placed
        nodes = [graph.arcs[path[stop - 1]][2] if stop else self.chain.source for stop in stops]
        units = [
            Unit(function, node, self._ledger.new_element(), (function.cpu,), function.delay)
            for function, node in zip(self.functions, nodes, strict=True)
        ]
        legs = [path[start:end] for start, end in pairwise((0, *stops, len(path)))]
        return ServicePath(graph, self.chain, units, legs)
