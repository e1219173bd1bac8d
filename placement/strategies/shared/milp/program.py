"""The whole integer program for a given number of slots, and the loop that keeps its answers exact."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from pulp import lpSum

from placement.solvers.budget import Budget
from placement.solvers.milp import Model, Result
from placement.strategies.shared.design import Design, cost_weights
from placement.strategies.shared.milp.delays import limit_delay
from placement.strategies.shared.milp.flows import Flows
from placement.strategies.shared.milp.reliability import MOST_USER_GROUPS, Reliability
from placement.strategies.shared.milp.sites import Sites, Term
from placement.strategies.shared.problem import Problem

_MOST_VARIABLES = 60_000  # beyond this, HiGHS does not finish the first relaxation within a usual time limit


class TooLarge(Exception):
    """The program would be too large to be of use."""


class Program:
    """Routing variables join only if the objective needs them, or once a solution has overfilled a link.

    Building it raises TimeoutError when the budget runs out.
    """

    def __init__(
        self, problem: Problem, slots: Mapping[str, int], budget: Budget | None = None, *, lenient: bool
    ) -> None:
        self.problem, self.slots, self._budget = problem, slots, budget
        requests, servers = problem.requests.values(), len(problem.scenario.network.servers)
        members = sum(slots.get(stage.function, 0) for request in requests for stage in request.stages)
        groups = min(MOST_USER_GROUPS, servers * 2**servers) * any(request.goal for request in requests)
        if 3 * members * servers + groups * sum(slots.values()) > _MOST_VARIABLES:
            raise TooLarge
        self.model = Model("shared protection", problem.scenario.placement.seed, budget)
        self.sites = Sites(self.model, problem, slots, lenient)
        self.reliability = Reliability(self.sites)
        for request in requests:
            if request.travel < float("inf"):
                limit_delay(self.sites, request)
        self._routed, self.model.building = False, None

    @cached_property
    def flows(self) -> Flows:
        legs = sum(len(a) * len(b) for stops in self.sites.stops.values() for a, b in pairwise(stops))
        if 2 * legs * len(self.problem.scenario.network.links) > _MOST_VARIABLES:
            raise TooLarge
        self.model.building = self._budget
        flows = Flows(self.sites)
        self._routed, self.model.building = True, None
        return flows

    def cost(self) -> Term:
        terms: dict[str, Callable[[], Term]] = {
            "cpu": self.sites.cpu,
            "standby cpu": lambda: self.sites.cpu(standby_only=True),
            "nodes": self.sites.servers,
            "bandwidth": lambda: lpSum(self.flows.reserved.values()),
            "load": lambda: self.flows.load(),
        }
        return lpSum(weight * terms[name]() for name, weight in cost_weights(self.problem).items() if weight)

    def minimise(self, objective: Term, budget: Budget, **options: Any) -> tuple[Result, Design | None]:
        """Solve until the answer holds by the formula itself and fits the links, or there is none."""
        bound = options.pop("bound", 0.0)
        while True:
            result = self.model.minimise(objective, budget, bound=bound, **options)
            if not result.found:
                return result, None
            bound, layout = result.bound, self.sites.layout(result)
            if short := [request for request in layout.chains.values() if not layout.on_target(request)]:
                self.sites.exclude(result)
                for request in short:
                    for stage in request.stages:
                        self.reliability.add_tangent(stage, layout.loss(stage))
            elif self._routed:
                return result, Design(self.flows.wiring(layout, result))
            else:
                try:
                    if not (design := Design.of(layout)).missing:
                        return result, design
                    _ = self.flows
                except (TooLarge, TimeoutError):
                    return replace(result, status="unknown"), None
