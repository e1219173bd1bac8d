"""The routing part of the integer program: a flow for each leg, its delay and the bandwidth it reserves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise, product

from pulp import lpSum

from placement.analysis.assess import Arc
from placement.model.tolerance import SLACK
from placement.solvers.milp import Result
from placement.strategies.layered import Flow, all_arcs
from placement.strategies.shared.layout import Layout
from placement.strategies.shared.milp.sites import Member, Sites, Term
from placement.strategies.shared.problem import Request
from placement.strategies.shared.wiring import Wiring


class Flows:
    """Equations 6 to 16, 21, 22 and 24, with legs between the standbys of neighbouring stages too."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.model, self.network = sites, sites.model, sites.problem.scenario.network
        self.flows: dict[tuple[Member, Member], Flow] = {}
        self._parts: dict[Arc, list[Term]] = defaultdict(list)
        self._held: dict[object, Term] = {}
        for request in sites.problem.requests.values():
            for at, (before, after) in enumerate(pairwise(sites.stops[request.name])):
                for a, b in product(before, after):
                    self.flows[a, b] = self._flow(a, b, request.rates[at])
            self._reserve(request)
            if request.travel < float("inf"):  # (24)
                self.model.add(self._heaviest(request, lambda _, flow: flow.delay()) <= request.travel)
        self.reserved = {arc: lpSum(parts) for arc, parts in self._parts.items()}  # (21)
        for arc in self.reserved:
            self._fit(arc)

    def _flow(self, a: Member, b: Member, rate: float) -> Flow:
        """Equations 6 to 16: one unit from stop to stop if the route may make both, and else none."""
        model = self.model
        both = model.real(0, 1)
        model.add(both >= a.present + b.present - 1)
        start, end = ({node: model.real(0, 1) for node in member.at} for member in (a, b))
        for shares, member in ((start, a), (end, b)):
            model.add(lpSum(shares.values()) == both)
            for node, share in shares.items():
                model.add(share <= member.at[node])
        wide = [arc for arc in all_arcs(self.network) if self.network.links[arc[0]].bandwidth + SLACK >= rate]
        return Flow(model, self.network, start, end, wide)

    def _reserve(self, request: Request) -> None:
        stops, rates = self.sites.stops[request.name], request.rates
        for at, (before, after) in enumerate(pairwise(stops)):
            for arc, on in self.flows[before[0], after[0]].uses.items():
                self._parts[arc].append(rates[at] * on)
        for at, stage in enumerate(request.stages):
            one_at_a_time = self.sites.problem.scenario.functions[stage.function].max_chains == 1
            for slot in self.sites.slots:
                if member := slot.users.get(stage):
                    out = self.flows[member, stops[at + 2][0]].uses
                    for into in (self.flows[before, member].uses for before in stops[at]):
                        for arc in into | out:
                            held = self._holding(slot if one_at_a_time else member, arc)
                            self.model.add(
                                held >= rates[at] * into.get(arc, 0) + rates[at + 1] * out.get(arc, 0)
                            )

    def _holding(self, holder: object, arc: Arc) -> Term:
        if (holder, arc) not in self._held:
            self._held[holder, arc] = self.model.real()
            self._parts[arc].append(self._held[holder, arc])
        return self._held[holder, arc]

    def _heaviest(self, request: Request, weight: Callable[[int, Flow], Term]) -> Term:
        """At least the total `weight` of the legs of each of a chain's routes."""
        stops = self.sites.stops[request.name]
        most: dict[Member, Term] = {stops[0][0]: 0}
        for at, (before, after) in enumerate(pairwise(stops)):
            for b in after:
                most[b] = self.model.real()
                for a in before:
                    self.model.add(most[b] >= most[a] + weight(at, self.flows[a, b]))
        return most[stops[-1][0]]

    def _fit(self, arc: Arc) -> None:
        """The paper's reservation fits (22), or every chain's heaviest route does, as in `Wiring`."""
        requests, room = self.sites.problem.requests.values(), self.network.links[arc[0]].bandwidth
        if (most := sum(sum(request.rates) for request in requests)) <= room:
            return
        by_route = self.model.binary()
        spare = 1 + 2 * self.sites.problem.options.max_standbys  # a leg is reserved by two stages' standbys
        self.model.add(self.reserved[arc] <= room + spare * most * by_route)
        self.model.add(
            lpSum(self._peak(request, arc) for request in requests) <= room + most * (1 - by_route)
        )

    def _peak(self, request: Request, arc: Arc) -> Term:
        return self._heaviest(request, lambda at, flow: request.rates[at] * flow.uses.get(arc, 0))

    def load(self) -> Term:
        """The fullest link's share."""
        load = self.model.real()
        for (link, _), reserved in self.reserved.items():
            self.model.add(reserved <= self.network.links[link].bandwidth * load)
        return load

    def wiring(self, layout: Layout, result: Result) -> Wiring:
        wiring = Wiring(layout)
        for request in layout.chains.values():
            legs = {}
            for at, (before, after) in enumerate(pairwise(self.sites.stops[request.name])):
                for a, b in product(before, after):
                    if result[a.present] and result[b.present]:
                        leg = self.flows[a, b].leg(result)
                        legs[at, leg.nodes[0], leg.nodes[-1]] = leg
            wiring.adopt(request, legs)
        return wiring
