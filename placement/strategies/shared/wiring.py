"""The legs between a layout's instances, and the bandwidth that they reserve."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice, pairwise

from placement.analysis.assess import Arc
from placement.model.paths import leg_cost, shortest_leg
from placement.model.plan import Leg
from placement.model.tolerance import SLACK
from placement.strategies.shared.layout import Layout
from placement.strategies.shared.problem import Request
from placement.strategies.usage import arcs_of
from topologies.network import Link

Hop = tuple[int, str, str]  # a leg's number, and the nodes that it joins
Legs = dict[Hop, Leg]
Load = dict[Arc, float]


class Wiring:
    """A leg from each instance of a stage to each of the next, for the chains that were wired.

    A link has room if the paper's reservation fits (equation 22), or if it could carry every chain's
    heaviest route at once. Either is at least what the link carries after any single failure.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.network = layout, layout.problem.scenario.network
        self.legs: dict[str, Legs] = {}
        self.reserved: Load = {}
        self._held: dict[Hashable, Load] = {}
        self._peaks: dict[Arc, tuple[int, float]] = {}  # how many chains are counted so far, and their sum

    def wire(self, request: Request) -> bool:
        """Give a chain the shortest legs that have room and keep to its delay, if there are any."""
        stops = self.layout.stops(request)
        hops = [(at, a, b) for at, pair in enumerate(pairwise(stops)) for a in pair[0] for b in pair[1]]
        for tree in (request.paths.shortest, request.paths.fastest):
            legs = {hop: tree(hop[1]).legs[hop[2]] for hop in hops}
            if self._in_time(request, stops, legs):
                break
        barred: dict[Hop, set[Arc]] = {}
        while full := self._overflow(request, legs, asked := self._asked(request, legs)):
            if self.layout.problem.budget.overdue or not self._divert(request, legs, full, barred):
                return False
        if barred and not self._in_time(request, stops, legs):
            return False
        self._hold(request, legs, asked)
        return True

    def adopt(self, request: Request, legs: Legs) -> None:
        """Take legs that are known to fit."""
        self._hold(request, legs, self._asked(request, legs))

    def _hold(self, request: Request, legs: Legs, asked: Mapping[Hashable, Load]) -> None:
        self.legs[request.name] = legs
        for arc, more in self._extra(asked).items():
            self.reserved[arc] = self.reserved.get(arc, 0.0) + more
        for holder, load in asked.items():
            held = self._held.setdefault(holder, {})
            for arc, rate in load.items():
                held[arc] = max(held.get(arc, 0.0), rate)

    def _in_time(self, request: Request, stops: Sequence[Sequence[str]], legs: Legs) -> bool:
        if request.travel == math.inf:
            return True
        return (
            _heaviest(stops, {hop: leg_cost(self.network, leg) for hop, leg in legs.items()})
            <= request.travel
        )

    def _asked(self, request: Request, legs: Legs) -> dict[Hashable, Load]:
        """Equation 21: the load of the primary route, and of the legs into and out of each standby."""
        layout, rates = self.layout, request.rates
        stops = layout.stops(request)
        asked: dict[Hashable, Load] = {request.name: {}}
        for at, (before, after) in enumerate(pairwise(stops)):
            _add(asked[request.name], arcs_of(legs[at, before[0], after[0]]), rates[at])
        for at, stage in enumerate(request.stages):
            one_at_a_time = layout.problem.scenario.functions[stage.function].max_chains == 1
            for standby in layout.standbys[stage]:
                load = {arc: rates[at] for node in stops[at] for arc in arcs_of(legs[at, node, standby.node])}
                _add(load, arcs_of(legs[at + 1, standby.node, stops[at + 2][0]]), rates[at + 1])
                asked[standby if one_at_a_time else (standby, stage)] = load
        return asked

    def _extra(self, asked: Mapping[Hashable, Load]) -> Load:
        extra: Load = {}
        for holder, load in asked.items():
            held = self._held.get(holder, {})
            for arc, rate in load.items():
                if (more := rate - held.get(arc, 0.0)) > 0:
                    extra[arc] = extra.get(arc, 0.0) + more
        return extra

    def _overflow(self, request: Request, legs: Legs, asked: Mapping[Hashable, Load]) -> Arc | None:
        extra = self._extra(asked)
        for arc in dict.fromkeys(arc for load in asked.values() for arc in load):
            room = self.network.links[arc[0]].bandwidth + SLACK
            overbooked = self.reserved.get(arc, 0.0) + extra.get(arc, 0.0) > room
            if overbooked and self._peak_of_all(arc) + self._peak(request, legs, arc) > room:
                return arc
        return None

    def _peak_of_all(self, arc: Arc) -> float:
        """The load on an arc if every wired chain took its heaviest route."""
        counted, total = self._peaks.get(arc, (0, 0.0))
        for name, legs in islice(self.legs.items(), counted, None):
            total += self._peak(self.layout.chains[name], legs, arc)
        self._peaks[arc] = len(self.legs), total
        return total

    def _peak(self, request: Request, legs: Legs, arc: Arc) -> float:
        """The most that any one route of a chain puts on an arc."""
        link = arc[0]
        load = {
            hop: request.rates[hop[0]]
            for hop, leg in legs.items()
            if link in leg.links and arc in arcs_of(leg)
        }
        return _heaviest(self.layout.stops(request), load) if load else 0.0

    def _divert(self, request: Request, legs: Legs, full: Arc, barred: dict[Hop, set[Arc]]) -> bool:
        """Move one leg off a full arc, the primary route's last."""
        for hop in reversed([hop for hop, leg in legs.items() if full in arcs_of(leg)]):
            avoid = barred.get(hop, set()) | {full}

            def cost(link: Link, leaving: str, avoid: set[Arc] = avoid, at: int = hop[0]) -> float:
                if (link.name, leaving) in avoid or link.bandwidth + SLACK < request.rates[at]:
                    return math.inf
                fill = self.reserved.get((link.name, leaving), 0.0) / link.bandwidth
                return 1 + fill**2 if request.travel == math.inf else link.delay

            if leg := shortest_leg(self.network, hop[1], hop[2], cost):
                legs[hop], barred[hop] = leg, avoid
                return True
        return False


def _add(load: Load, arcs: Iterable[Arc], rate: float) -> None:
    for arc in arcs:
        load[arc] = load.get(arc, 0.0) + rate


def _heaviest(stops: Sequence[Sequence[str]], weight: Mapping[Hop, float]) -> float:
    """The greatest total over all ways of taking one node from each stop."""
    most = {stops[0][0]: 0.0}
    for at, nodes in enumerate(stops[1:]):
        most = {b: max([total + weight.get((at, a, b), 0.0) for a, total in most.items()]) for b in nodes}
    return most[stops[-1][0]]
