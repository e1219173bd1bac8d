"""One step of Algorithm 1, solved exactly. Only capacity ties chains together, so each goes alone first."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress

from placement.model.paths import leg_cost
from placement.model.scenario import Scenario
from placement.solvers.budget import Budget
from placement.strategies.reach.greedy import nearest_first
from placement.strategies.reach.program import Answer, Program
from placement.strategies.reach.series import Series, Service, Shape
from placement.strategies.usage import Usage


class Exact:
    """Places chains of given shapes by ILP. It remembers each chain's answers from earlier steps."""

    def __init__(self, scenario: Scenario, budget: Budget) -> None:
        self.scenario, self.budget = scenario, budget
        self.bound = 0.0  # on the series bandwidth of the last answer
        self.unproved_refusal = False  # whether a search ended with no place and no proof
        self._alone: dict[tuple[Service, Shape], Answer] = {}

    def __call__(self, shapes: Mapping[Service, Shape]) -> Mapping[Service, Series | None] | None:
        step = self.budget.share(0.3)  # more steps may follow
        fresh = [pair for pair in shapes.items() if pair not in self._alone]
        for done, (service, shape) in enumerate(fresh):
            self._alone[service, shape] = self._solve(
                {service: shape}, step.share(1 / (len(fresh) - done)), 0.0
            )
        answers = {service: self._alone[service, shape] for service, shape in shapes.items()}
        alone = {service: answer.placed[service] for service, answer in answers.items() if answer.placed}
        self.bound = sum(answer.bound for answer in answers.values())
        if len(alone) < len(shapes) or self._in_turn(shapes, alone) == alone:
            return {service: alone.get(service) for service in shapes}
        together = self._solve(shapes, self.budget.share(0.4), self.bound, alone)
        self.bound = together.bound
        return together.placed

    def _solve(
        self,
        shapes: Mapping[Service, Shape],
        budget: Budget,
        bound: float,
        alone: Mapping[Service, Series] | None = None,
    ) -> Answer:
        self.budget.check()
        known = self._in_turn(shapes, alone or {}) or self._in_turn(shapes, {})
        answer = Answer(None, bound)
        with suppress(TimeoutError):
            answer = Program(self.scenario, shapes, budget).solve(budget, known, bound)
        self.unproved_refusal |= not (answer.placed or known) and answer.bound < math.inf
        return Answer(answer.placed or known, answer.bound)

    def _in_turn(
        self, shapes: Mapping[Service, Shape], preferred: Mapping[Service, Series]
    ) -> dict[Service, Series] | None:
        """Each chain where it is preferred if that still fits, and else where Algorithm 2 puts it."""
        usage, placed = Usage(self.scenario), {}
        for service, shape in shapes.items():
            self.budget.check()
            series = preferred.get(service)
            if series is None or not usage.admits(service.claim(series)):
                series = nearest_first(service, shape, usage)
            if series is None or (set(shape.counts) <= {1} and self._delay(series) > service.travel):
                return None
            placed[service] = series
            usage.take(service.claim(series))
        return placed

    def _delay(self, series: Series) -> float:
        return sum(leg_cost(self.scenario.network, leg) for leg in series.legs)
