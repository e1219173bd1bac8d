"""Choosing a chain's replicas first and its routes second.

A *layout* says how many replicas of each function run on each server. Over perfect links its availability is
a short sum over which servers are up, so thousands of layouts can be compared at once. This finds what adding
one route at a time misses: a tight packing, or the fewest replicas for a high target. Links can only lower
the figure, so it also proves that a target is out of reach.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement, islice

import numpy as np

from placement.model.elements import Element
from placement.model.scenario import Chain, Function
from placement.model.throughput import has_copies, too_busy
from placement.model.tolerance import ROUNDING, SLACK
from placement.planner.model.design import Design, Unit
from placement.planner.model.graph import BARRED, Floats, Ints
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.protect import Start, place, shortfall

__all__ = ["admit_by_layout", "cheaper_design", "out_of_reach"]

_MOST_REPLICAS = 7  # of one function; twice as many on a few servers
_FEW_SERVERS, _MOST_SERVERS = 4, 8  # in one search, whose work doubles with each server
_BEAM = 1 << 21  # numbers in the largest array of a search; partial layouts beyond it are dropped
_WORK_TO_ADMIT, _WORK_TO_SAVE = 2500, 1200


class _Sites:
    """The servers that a chain can use, and what the network lets it reach at best."""

    def __init__(self, ledger: Ledger, chain: Chain) -> None:
        graph, ends = ledger.graph, (chain.source, chain.target)
        self.ledger, self.chain = ledger, chain
        dead = np.array([not ledger.down.isdisjoint(crossed) for crossed in graph.crossed], dtype=bool)
        delays, before = graph.distances(np.where(dead, BARRED, graph.delay), ends)
        hops, _ = graph.distances(np.where(dead, BARRED, 1.0), ends)
        self.detour = hops.sum(axis=0)[graph.server_nodes]
        limit = math.inf if chain.max_delay is None else chain.max_delay
        limit -= sum(ledger.scenario.functions[name].delay for name in chain.through)
        self.usable = np.isfinite(self.detour) & (delays.sum(axis=0)[graph.server_nodes] <= limit + SLACK)
        self.usable &= np.array(
            [Element.server(name) not in ledger.down for name in graph.servers], dtype=bool
        )

        # An element that every path needs lies on the fastest path too.
        on_path, node = set(graph.at[chain.source]), graph.number[chain.target]
        while (previous := int(before[0, node])) >= 0:
            on_path.update(graph.crossed[graph.between[previous, node][0]])
            node = previous
        risks = graph.odds.risks(sorted(on_path))
        needed = [element for element in risks if graph.separates(element, *ends)]
        self.ceiling = math.prod(1 - risks[element] for element in needed)
        self.up = np.ones(len(graph.servers))
        for slot, name in enumerate(graph.servers):
            for element in (Element.server(name), Element.switch(name)):
                self.up[slot] *= 1 if element in needed else 1 - graph.odds.down.get(element, 0.0)

    def room(self, function: Function) -> Floats:
        return self.ledger.room(function) * self.usable

    def shortlists(self, functions: Sequence[Function], size: int) -> list[Ints]:
        """Sets of servers worth a search: the nearest, the cheapest, the most reliable and the emptiest."""
        rooms = np.array([self.room(function) for function in functions])
        slots = np.flatnonzero(rooms.any(axis=0))
        slots = slots[np.argsort(self.detour[slots], kind="stable")]
        found: dict[frozenset[int], Ints] = {}
        for key in (self.detour, self.ledger.graph.server_price, -self.up, -self.ledger.free[0]):
            ranked = slots[np.argsort(key[slots], kind="stable")].tolist()
            # A function that few servers can run must have those servers on the list.
            first = [slot for room in rooms for slot in [slot for slot in ranked if room[slot]][:2]]
            chosen = list(dict.fromkeys([*first, *ranked]))[: max(size, min(len(set(first)), _MOST_SERVERS))]
            found.setdefault(frozenset(chosen), np.array(chosen, dtype=int))
        return [chosen for chosen in found.values() if len(chosen)]


@cache
def _spreads(servers: int, replicas: int) -> Ints:
    """Every way to put so many replicas on so many servers, as rows of counts."""
    places = combinations_with_replacement(range(servers), replicas)
    return np.array([np.bincount(chosen, minlength=servers) for chosen in places])


class _Layouts:
    """The layouts of a chain on a few servers that would be up for a share `needed` of the time."""

    def __init__(
        self, sites: _Sites, functions: Sequence[Function], slots: Ints, needed: float, least_servers: int = 1
    ) -> None:
        self._ledger, self._functions, self._needed = sites.ledger, functions, needed - ROUNDING
        self.slots, self._least_servers = slots, least_servers
        self._alive = np.arange(1 << len(slots))[:, None] >> np.arange(len(slots)) & 1
        self._chances = np.where(self._alive, sites.up[slots], 1 - sites.up[slots]).prod(axis=1)
        self._rooms = [sites.room(function)[slots] for function in functions]
        self._prices = sites.ledger.graph.server_price[slots]
        self._known: dict[tuple[int, int], tuple[Ints, Floats, Floats]] = {}
        self._most = _MOST_REPLICAS * (2 if len(slots) <= _FEW_SERVERS else 1)
        self.complete = all(room.sum() <= self._most for room in self._rooms)  # no layout was left out

    def _working(self, stage: int, counts: Ints | Floats) -> Floats:
        """For each row of counts and each set of live servers, the chance that the stage works."""
        function, live = self._functions[stage], counts @ self._alive.T
        return np.ones(live.shape) if function.fail_open else 1 - (1 - function.availability) ** live

    def _choices(self, stage: int, replicas: int) -> tuple[Ints, Floats, Floats]:
        """The stage's rows of counts, their `_working`, and the most of that for each set of servers."""
        if (stage, replicas) not in self._known:
            counts = _spreads(len(self.slots), replicas)
            counts = counts[(counts <= self._rooms[stage]).all(axis=1)]
            counts = counts[np.count_nonzero(counts, axis=1) >= self._least_servers]
            working = self._working(stage, counts)
            enough = working @ self._chances >= self._needed
            self._known[stage, replicas] = (
                counts[enough],
                working[enough],
                working[enough].max(axis=0, initial=0),
            )
        return self._known[stage, replicas]

    def hopeless(self) -> bool:
        """Whether the target is missed even if every stage gets all the free room."""
        best = [self._working(stage, room[None])[0] for stage, room in enumerate(self._rooms)]
        return bool(np.prod(best, axis=0) @ self._chances < self._needed)

    def sizes(self) -> Iterator[tuple[float, tuple[int, ...]]]:
        """Numbers of replicas by stage that may fit, the cheapest first, each with its least cost."""
        if self.hopeless():
            return
        cpus = np.array([function.cpu for function in self._functions])
        most = [int(min(room.sum(), self._most)) for room in self._rooms]
        least = tuple(
            next((count for count in range(1, limit + 1) if len(self._choices(stage, count)[0])), 0)
            for stage, limit in enumerate(most)
        )
        free = self._ledger.free[0, self.slots].sum() + SLACK
        queue = [(float(cpus @ least), least, 0)] if all(least) else []
        while queue and queue[0][0] <= free:
            cpu, sizes, first = heapq.heappop(queue)
            yield cpu * self._prices.min(), sizes
            for stage in range(first, len(sizes)):
                if sizes[stage] < most[stage]:
                    grown = (*sizes[:stage], sizes[stage] + 1, *sizes[stage + 1 :])
                    heapq.heappush(queue, (cpu + cpus[stage], grown, stage))

    def of_size(self, sizes: Sequence[int], width: int) -> Iterator[tuple[float, list[Ints]]]:
        """Layouts with their costs: the cheapest first, and of those the most available. A beam search."""
        ledger, functions = self._ledger, self._functions
        stages = sorted(range(len(sizes)), key=lambda stage: -functions[stage].cpu)
        choices = [self._choices(stage, sizes[stage]) for stage in stages]
        states, free = self._chances[None], ledger.free[None, :, self.slots] + SLACK
        costs, picks = np.zeros(1), np.zeros((1, 0), dtype=int)
        for depth, (stage, (counts, working, _)) in enumerate(zip(stages, choices, strict=True)):
            most = max(1, min(width, _BEAM // max(len(self._chances), len(counts) * free[0].size)))
            self.complete &= len(states) <= most
            states, free = states[:most], free[:most]
            ledger.meter.spend(int(depth == 0) + len(states) * len(counts) // 4000)
            at_best = (states * np.prod([best for _, _, best in choices[depth + 1 :]], axis=0)) @ working.T
            old, new = np.nonzero(at_best >= self._needed)
            function = functions[stage]
            left = free[old] - ledger.demand(function, (function.cpu,))[:, None] * counts[new, None]
            cost = costs[old] + function.cpu * (counts @ self._prices)[new]
            fitting = np.flatnonzero((left >= 0).all(axis=(1, 2)))
            if not len(fitting):
                return
            ranks = np.lexsort((-at_best[old, new][fitting].round(12), cost[fitting].round(9)))
            kept = fitting[ranks[: width + 1]]
            states, free, costs = states[old[kept]] * working[new[kept]], left[kept], cost[kept]
            picks = np.column_stack((picks[old[kept]], new[kept]))
        for total, pick in zip(costs.tolist(), picks, strict=True):
            rows = {stage: choices[depth][0][pick[depth]] for depth, stage in enumerate(stages)}
            yield total, [rows[stage] for stage in range(len(sizes))]


def out_of_reach(empty: Ledger, chain: Chain) -> bool:
    """Whether it is proved that the chain cannot meet its target, even with the network to itself."""
    sites = _Sites(empty, chain)
    needed = (chain.availability or 0.0) / (sites.ceiling or ROUNDING)
    if needed > 1 + ROUNDING:
        return True
    # Leaving out a repeated or fail-open function can only raise the figure.
    functions = [empty.scenario.functions[name] for name in dict.fromkeys(chain.through)]
    functions = [function for function in functions if not function.fail_open]
    if chain.reduced_capacity:  # with enough small copies, software never fails
        functions = [replace(function, availability=1.0) for function in functions]
    for function in functions:
        serving = sites.up * (1 - (1 - function.availability) ** sites.room(function))
        if 1 - np.prod(1 - serving) < needed - ROUNDING:
            return True
    slots = np.flatnonzero(np.any([sites.room(function) for function in functions], axis=0))
    if not functions or not 0 < len(slots) <= _MOST_SERVERS:
        return False
    layouts, limit = _Layouts(sites, functions, slots, needed), empty.meter.work + _WORK_TO_ADMIT
    if layouts.hopeless():
        return True
    for _, sizes in layouts.sizes():
        if not layouts.complete or empty.meter.work > limit or next(layouts.of_size(sizes, 4096), None):
            return False
    return layouts.complete


def _routed(ledger: Ledger, chain: Chain, style: Style, slots: Ints, layout: Sequence[Ints]) -> Design | None:
    """Routes over the layout's replicas that meet the chain's target, if they can be found."""
    stages = [
        [
            Unit(function, ledger.graph.servers[slot], ledger.new_element(), (function.cpu,), function.delay)
            for slot in np.repeat(slots, counts)
        ]
        for function, counts in zip(_functions(ledger, chain, style), layout, strict=True)
    ]
    style = replace(style, links_first=False, best_effort=True)
    held = ledger.hold(unit for units in stages for unit in units)
    try:
        design = place(ledger, chain, style, Start(layout=stages))
    finally:
        ledger.release(held)
    return design if design and not shortfall(ledger, design) else None


def _functions(ledger: Ledger, chain: Chain, style: Style) -> list[Function]:
    return [ledger.scenario.functions[name] for name in style.order or chain.through]


def _in_turn(sizes: Iterator[Iterator[tuple[float, list[Ints]]]]) -> Iterator[list[Ints] | None]:
    """One layout of each size before a second of any, as a larger one may be far easier to route.

    None stands for a size that has no more, so that the caller can stop between any two searches.
    """
    waiting: deque[Iterator[tuple[float, list[Ints]]]] = deque()
    while layouts := next(sizes, None) or (waiting.popleft() if waiting else None):
        _, layout = next(layouts, (0.0, None))
        if layout:
            waiting.append(layouts)
        yield layout


def admit_by_layout(ledger: Ledger, chain: Chain, style: Style) -> bool:
    """Put the chain in the ledger, on any layout that works. Far slower than `admit`, but it misses less."""
    functions, sites = _functions(ledger, chain, style), _Sites(ledger, chain)
    needed = (chain.availability or 0.0) / (sites.ceiling or ROUNDING)
    if (
        not functions
        or too_busy(ledger.scenario, chain)
        or has_copies(ledger.scenario, chain)
        or place(ledger, replace(chain, through=(), availability=None, bandwidth=0.0), style) is None
    ):
        return False
    shortlists = sites.shortlists(functions, _MOST_SERVERS)
    for slots in shortlists:
        layouts, limit = (
            _Layouts(sites, functions, slots, needed),
            ledger.meter.work + _WORK_TO_ADMIT // len(shortlists),
        )
        for layout in _in_turn(layouts.of_size(size, 1024) for _, size in layouts.sizes()):
            if layout and (design := _routed(ledger, chain, style, slots, layout)):
                ledger.add(design)
                return True
            if ledger.meter.work > limit:
                break
    return False


def cheaper_design(
    ledger: Ledger, chain: Chain, style: Style, cost: float, exposed: int
) -> tuple[Design | None, bool]:
    """A design of new instances whose priced CPU is below `cost`, with at most `exposed` fatal elements.

    Also returns whether a still cheaper layout was seen, for which no routes were found.
    """
    functions, best, missed = _functions(ledger, chain, style), None, math.inf
    sites = _Sites(ledger, chain)
    needed = (chain.availability or 0.0) / (sites.ceiling or ROUNDING)
    limit = ledger.meter.work + _WORK_TO_SAVE
    searches = [
        _Layouts(sites, functions, slots, needed, 2 if style.protect and len(slots) > 1 else 1)
        for slots in sites.shortlists(functions, _FEW_SERVERS if sites.usable.sum() > 6 else 6)
    ]
    every = (
        [(least, size, number) for least, size in islice(found.sizes(), 200)]
        for number, found in enumerate(searches)
    )
    for least, size, number in heapq.merge(*every):
        if least >= cost - SLACK or ledger.meter.work > limit:
            break
        for price, layout in islice(searches[number].of_size(size, 64), 2):
            if price >= cost - SLACK:
                break
            design = _routed(ledger, chain, style, searches[number].slots, layout)
            if design and (not style.protect or len(design.fatal) <= exposed):
                best, cost = design, price
            else:
                missed = min(missed, price)
    return best, missed < cost - SLACK
