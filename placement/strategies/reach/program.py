"""The ILP that Algorithm 1 solves at each step: the least bandwidth for given numbers of replicas.

The paper has one flow for each function, which lets a loop apart from the route pick up replicas. Here
each replica has a leg of its own, so there are no products and no such loops. Numbers are its equations.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice, pairwise

from pulp import LpAffineExpression, LpVariable, lpSum

from placement.analysis.assess import Arc
from placement.model.scenario import Scenario
from placement.solvers.budget import Budget
from placement.solvers.milp import Model, Result
from placement.strategies.layered import Flow, Instances, Start, Stop, all_arcs, chosen
from placement.strategies.reach.series import Series, Service, Shape
from placement.strategies.usage import Request


@dataclass(frozen=True)
class Answer:
    """The best series routes that the ILP found, if any, and its bound."""

    placed: Mapping[Service, Series] | None
    bound: float  # on the series bandwidth; infinite when there is proved to be no solution


class Program:
    """Raises TimeoutError if the budget runs out while it is being built."""

    def __init__(self, scenario: Scenario, shapes: Mapping[Service, Shape], budget: Budget) -> None:
        self.scenario, self.shapes = scenario, shapes
        self.model = Model("reach-ilp", scenario.placement.seed, budget)
        self._unit = max(rate for service in shapes for rate in service.rates) or 1.0
        self._requests: dict[Request, list[LpVariable]] = defaultdict(list)
        self._loads: dict[Arc, list[tuple[LpVariable, float]]] = defaultdict(list)
        self._stops: dict[Service, list[dict[str, LpVariable]]] = {}
        self._flows = {service: self._route(service, shape) for service, shape in shapes.items()}
        self._instances = Instances(self.model, scenario, self._requests)  # (20)
        for (link, _), loads in self._loads.items():
            if sum(rate for _, rate in loads) > (room := scenario.network.links[link].bandwidth / self._unit):
                self.model.add(LpAffineExpression(loads) <= room)  # (21)

    def _route(self, service: Service, shape: Shape) -> list[Flow]:
        model, chain, network = self.model, service.chain, self.scenario.network
        stops = self._stops[service] = [
            {
                node: model.binary()
                for node in service.hosts[stage]
                if node not in service.barred(shape, position)
            }
            for position, stage in enumerate(shape.stops)
        ]
        exclusive: dict[tuple[int, str], list[LpVariable]] = defaultdict(list)
        for stage, stop in zip(shape.stops, stops, strict=True):
            model.add(lpSum(stop.values()) == 1)  # (2), (3), (17)
            for node, here in stop.items():
                self._requests[node, chain.through[stage]].append(here)
                exclusive[0 if shape.apart else stage, node].append(here)
        for group in exclusive.values():
            model.add(lpSum(group) <= 1)  # (12)
        ends: list[Stop] = [{chain.source: 1}, *stops, {chain.target: 1}]
        flows = [Flow(model, network, *pair, all_arcs(network)) for pair in pairwise(ends)]  # (4), (6), (18)
        for flow, (before, after) in zip(flows[1:], pairwise(shape.stops), strict=False):
            for node in flow.start if shape.apart or before == after else ():
                # The next replica is elsewhere. Without this the relaxation would not move at all.
                model.add(lpSum(flow.leaving[node]) >= flow.start[node])
        for flow, rate in zip(flows, service.leg_rates(shape), strict=True):
            for arc, used in flow.uses.items():
                self._loads[arc].append((used, rate / self._unit))
        if chain.max_delay is not None and set(shape.counts) <= {1}:
            model.add(lpSum(flow.delay() for flow in flows) <= service.travel)
        elif chain.max_delay is not None:
            self._limit_delay(service, shape)
        return flows

    def _limit_delay(self, service: Service, shape: Shape) -> None:
        """Every combination of replicas must be in time, by the quickest ways between them."""
        places = [[service.chain.source], *service.hosts]
        steps = [
            max(service.delay(a, b) for a in before for b in after) for before, after in pairwise(places)
        ]
        slowest = sum(steps) + max(service.hosts[-1].values())
        if slowest <= service.travel:
            return
        earlier: dict[str, tuple[LpVariable | float, LpAffineExpression | int]] = {
            service.chain.source: (0, 1)
        }
        stops = iter(self._stops[service])
        for hosts, count in zip(service.hosts, shape.counts, strict=True):
            own = list(islice(stops, count))
            now = {
                node: (self.model.real(0, slowest), lpSum(stop.get(node, 0) for stop in own))
                for node in hosts
            }
            for node, (arrival, used) in now.items():
                for before, (left, was_used) in earlier.items():
                    self.model.add(
                        arrival >= left + service.delay(before, node) - 2 * slowest * (1 - was_used)
                    )
                self.model.add(arrival + hosts[node] <= service.travel + 2 * slowest * (1 - used))
            earlier = dict(now)

    def solve(self, budget: Budget, known: Mapping[Service, Series] | None, bound: float) -> Answer:
        goal = LpAffineExpression([load for loads in self._loads.values() for load in loads])  # (1)
        start = self._start(known) if known else None
        result = self.model.minimise(goal, budget, start=start, bound=bound / self._unit)
        if result.status == "infeasible":
            return Answer(None, math.inf)
        placed = {service: self._series(service, result) for service in self.shapes} if result.found else None
        return Answer(placed, result.bound * self._unit)

    def _start(self, known: Mapping[Service, Series]) -> Start:
        requests = [
            request for service, series in known.items() for request in service.requests(series.replicas)
        ]
        start = self._instances.serving(requests)
        for service, series in known.items():
            for stop, leg in zip(self._stops[service], series.legs, strict=False):
                start[stop[leg.nodes[-1]]] = 1
            for flow, leg in zip(self._flows[service], series.legs, strict=True):
                start |= flow.taking(leg)
        return start

    def _series(self, service: Service, result: Result) -> Series:
        hosts = (chosen(stop, result) for stop in self._stops[service])
        replicas = tuple(tuple(islice(hosts, count)) for count in self.shapes[service].counts)
        return Series(replicas, tuple(flow.leg(result) for flow in self._flows[service]))
