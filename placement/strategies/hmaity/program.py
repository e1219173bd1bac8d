"""The whole ILP: hosting, and a flow for each leg of each track.

The paper has a variable for every link, leg and pair of servers. Flows between the placement variables
allow the same routes with a factor of |V|² fewer, and need no products. Numbers are the paper's equations.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from pulp import LpAffineExpression, LpVariable, lpSum

from placement.analysis.assess import Arc
from placement.model.elements import Element
from placement.model.paths import leg_cost
from placement.model.scenario import Objective
from placement.solvers.budget import Budget
from placement.solvers.milp import Model, Result
from placement.strategies.hmaity.hosting import Hosting
from placement.strategies.hmaity.problem import Layout, Problem, Scheme, Scope, Track
from placement.strategies.layered import Flow, Start, Stop, chosen


@dataclass(frozen=True)
class Outcome:
    """The best layout that a search found, if any, and what it proved."""

    layout: Layout | None
    bound: float  # on the objective; infinite when there is proved to be no solution
    optimal: bool = False


class Program:
    """The ILP. Building it raises TimeoutError if the budget runs out, as it may on a large network."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.network = problem, problem.scenario.network
        self.model = Model(problem.scheme.value, problem.scenario.placement.seed, budget)
        self.hosting = Hosting(problem, self.model)
        self.flows: dict[str, list[list[Flow]]] = {}
        self._first_owns: dict[tuple[str, Element], LpVariable] = {}  # whether a chain's first track has it
        self._loads: dict[Arc, list[LpAffineExpression | LpVariable]] = defaultdict(list)
        # Rates are counted in the largest, so that the solver's tolerances mean the same in any unit.
        self._unit = max((rate for scope in problem.scopes() for rate in scope.rates), default=0.0) or 1.0
        for scope in problem.scopes():
            self._route(scope)
        most = sum(scope.tracks * sum(scope.rates) for scope in problem.scopes())
        for (link, _), loads in self._loads.items():
            if (bandwidth := self.network.links[link].bandwidth) < most:
                self.model.add(lpSum(loads) <= bandwidth / self._unit)  # (7c)

    def _route(self, scope: Scope) -> None:
        chain, scheme, copies = scope.chain, self.problem.scheme, self.hosting.stages[scope.chain.name]
        tracks = self.flows[chain.name] = []
        for number in range(scope.tracks):
            stops: list[Stop] = [{chain.source: 1}, *copies[number % len(copies)], {chain.target: 1}]
            legs = zip(pairwise(stops), scope.arcs, strict=True)
            tracks.append([Flow(self.model, self.network, *ends, arcs) for ends, arcs in legs])  # (3c)-(5b)
        if scope.tracks == 2 and scheme is Scheme.END_TO_END:
            self._part_tracks(scope, tracks)
        elif scope.tracks == 2 and scheme is Scheme.VIRTUAL_LINK:
            self._part_legs(scope, tracks)
        if chain.max_delay is not None:
            for flows in tracks:
                self.model.add(lpSum(flow.delay() for flow in flows) <= scope.travel)  # (6a), (6b), (8c)
        for arc in dict.fromkeys(arc for arcs in scope.arcs for arc in arcs):
            loads = [
                LpAffineExpression(
                    [
                        (f.uses[arc], r / self._unit)
                        for f, r in zip(flows, scope.rates, strict=True)
                        if arc in f.uses
                    ]
                )
                for flows in tracks
            ]
            if scheme is Scheme.VIRTUAL_NODE and len(loads) == 2:
                larger = self.model.real()  # (9c) would reserve nothing for the backup
                for load in loads:
                    self.model.add(load <= larger)
                loads = [larger]
            self._loads[arc] += loads

    def _part_tracks(self, scope: Scope, tracks: list[list[Flow]]) -> None:
        """Each switch but the two ends, and each link that joins those, belongs to one track (3g)."""
        name, ends = scope.chain.name, (scope.chain.source, scope.chain.target)
        for node in dict.fromkeys(node for arcs in scope.arcs for _, node in arcs if node not in ends):
            first = self._first_owns[name, Element.switch(node)] = self.model.binary()
            for number, owns in enumerate((first, 1 - first)):
                self.model.add(self.hosting.holds(name, number, node) <= owns)
                for flow in tracks[number]:
                    self.model.add(flow.visits(node) <= owns)
        for link in self.network.between(*ends):
            first = self._first_owns[name, Element.link(link.name)] = self.model.binary()
            for flows, owns in zip(tracks, (first, 1 - first), strict=True):
                for flow in flows:
                    self.model.add(flow.on_link(link.name) <= owns)

    def _part_legs(self, scope: Scope, tracks: list[list[Flow]]) -> None:
        """A leg's two ways share no link (3g). The second is the slower, so its track is the worst case."""
        for first, second, arcs in zip(*tracks, scope.arcs, strict=True):
            for link in dict.fromkeys(link for link, _ in arcs):
                self.model.add(first.on_link(link) + second.on_link(link) <= 1)
            if scope.chain.max_delay is not None:
                self.model.add(first.delay() <= second.delay())

    def pin(self, layout: Layout) -> None:
        """Keep every function on its server, leaving only the routes to choose."""
        for variable, value in self.hosting.start(layout).items():
            self.model.add(variable == value)

    def solve(
        self, objective: Objective | None, budget: Budget, known: Layout | None = None, bound: float = 0.0
    ) -> Outcome:
        """Minimise an objective that is at least `bound`, or with None find any solution."""
        start = None if known is None else self._start(known)
        goal, scale = self._goal(objective, start, known)
        result = self.model.minimise(goal, budget, start=start, bound=bound / scale, first=objective is None)
        if result.status == "infeasible":
            return Outcome(None, math.inf)
        layout = self._layout(result) if result.found else None
        return Outcome(layout, result.bound * scale, result.status == "optimal")

    def _goal(
        self, objective: Objective | None, start: Start | None, known: Layout | None
    ) -> tuple[LpAffineExpression | LpVariable, float]:
        """What to minimise, and how much of the objective one unit of that is."""
        if objective in ("cpu", "nodes"):
            return self.hosting.objective(), 1.0
        if objective != "load":  # short routes also lead the search for a first solution
            return lpSum(load for loads in self._loads.values() for load in loads), self._unit
        widths = {self.network.links[link].bandwidth for link, _ in self._loads} or {1.0}
        step = self._common_rate() if len(widths) == 1 else None
        scale = (step or self._unit) / max(widths)
        peak = self.model.integer() if step else self.model.real()  # (12a)
        for (link, _), loads in self._loads.items():
            width = scale * self.network.links[link].bandwidth / self._unit
            self.model.add(lpSum(loads) <= peak * width)  # (12b)
        if step and start is not None and known is not None:
            start[peak] = round(self.problem.usage(known).cost().load / scale)
        return peak, scale

    def _common_rate(self) -> float | None:
        """A rate of which every leg's is a small multiple. Loads are then whole numbers, which prunes."""
        parts = [rate / self._unit for scope in self.problem.scopes() for rate in scope.rates]
        steps = math.lcm(*(Fraction(part).limit_denominator(1000).denominator for part in parts))
        whole = steps <= 1000 and all(abs(part * steps - round(part * steps)) < 1e-9 for part in parts)
        return self._unit / steps if whole else None

    def _start(self, layout: Layout) -> Start:
        start = self.hosting.start(layout)
        for name, tracks in layout.items():
            sides = [track.legs for track in self.hosting.ordered(tracks)]
            if self.problem.scheme is Scheme.VIRTUAL_LINK:
                pairs = zip(*sides, strict=True)
                ranked = (sorted(pair, key=lambda leg: leg_cost(self.network, leg)) for pair in pairs)
                sides = list(zip(*ranked, strict=True))
            for flows, legs in zip(self.flows[name], sides, strict=True):
                for flow, leg in zip(flows, legs, strict=True):
                    start |= flow.taking(leg)
            owned = [(name, Element.switch(node)) for leg in sides[0] for node in leg.nodes]
            owned += [(name, Element.link(link)) for leg in sides[0] for link in leg.links]
            start |= {self._first_owns[key]: 1 for key in owned if key in self._first_owns}
        return start

    def _layout(self, result: Result) -> Layout:
        return {
            name: tuple(
                Track(tuple(chosen(f.start, result) for f in flows[1:]), tuple(f.leg(result) for f in flows))
                for flows in tracks
            )
            for name, tracks in self.flows.items()
        }
