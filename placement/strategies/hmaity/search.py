"""From heuristic to proof. Each step runs only if the cheaper ones before it have left a gap."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from pulp import lpSum

from placement.model.scenario import Objective
from placement.model.tolerance import SLACK, TOLERANCE
from placement.solvers.budget import Budget
from placement.solvers.milp import Model
from placement.strategies.hmaity.bounds import least_bandwidth, least_load, least_servers, least_value
from placement.strategies.hmaity.hosting import Hosting
from placement.strategies.hmaity.local_search import LocalSearch
from placement.strategies.hmaity.problem import Layout, Problem
from placement.strategies.hmaity.program import Outcome, Program

_SERVER_SETS = 8  # sets of servers to try one by one before the whole ILP is run


def run_program(
    problem: Problem,
    objective: Objective | None,
    budget: Budget,
    known: Layout | None = None,
    bound: float = 0.0,
) -> Outcome:
    if _plainly_impossible(problem):
        return Outcome(None, math.inf)
    try:
        return Program(problem, budget.share(0.6)).solve(objective, budget, known, bound)
    except TimeoutError:
        return Outcome(None, bound)


def _plainly_impossible(problem: Problem) -> bool:
    too_few_hosts = any(
        len(hosts) < problem.scheme.copies for scope in problem.scopes() for hosts in scope.hosts
    )
    return too_few_hosts or least_servers(problem) == math.inf or least_load(problem) > 1 + TOLERANCE


def any_layout(problem: Problem, budget: Budget, known: Layout) -> Outcome:
    """Some layout for all the chains, if possible by adding to a known one for a few of them."""
    search, several = LocalSearch(problem, known), len(problem.scenario.chains) > 1
    added = len(problem.scenario.chains) - len(known)
    if (added == 1 or not _plainly_impossible(problem)) and search.complete():
        return Outcome(search.layout, 0.0)
    if _plainly_impossible(problem):
        return Outcome(None, math.inf)
    missing = [chain for name, chain in problem.scenario.chains.items() if name not in search.layout]
    if several and not budget.left:
        return Outcome(None, 0.0)
    if several and any_layout(problem.alone(missing[0]), budget.share(0.3), {}).bound == math.inf:
        return Outcome(None, math.inf)
    if several and search.restart(6, budget.share(0.3)):
        return Outcome(search.layout, 0.0)
    if several and (hosting := _hosting(problem, budget.share(0.3))):
        overfull = hosting.model.minimise(0, budget.share(0.3)).status == "infeasible"
    else:
        overfull = False
    return Outcome(None, math.inf) if overfull else run_program(problem, None, budget)


def _hosting(problem: Problem, budget: Budget) -> Hosting | None:
    title = f"{problem.scheme.value}, choosing servers"
    try:
        return Hosting(problem, Model(title, problem.scenario.placement.seed, budget))
    except TimeoutError:
        return None


class Optimiser:
    """Improves a layout and its lower bound until the two meet."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.objective = problem, problem.scenario.placement.objective
        self.layout, self.value, self.bound = layout, problem.value(layout), 0.0

    @property
    def proved(self) -> bool:
        return self.value <= self.bound * (1 + SLACK)

    def run(self, budget: Budget) -> None:
        with suppress(TimeoutError):
            self.bound = least_value(self.problem)
            if budget.left:
                self._run(budget)

    def _run(self, budget: Budget) -> None:
        search = budget.share(0.9)
        self._offer(LocalSearch(self.problem, self.layout).descend(self.bound, search.share(0.5)))
        heuristic = self.layout
        if not self.proved and search.left and self.objective in ("cpu", "nodes"):
            self._choose_servers(search.share(0.6))
        if not self.proved and search.left and self.objective == "bandwidth":
            self._take_chains_apart(search.share(0.7))
        if not self.proved and search.left:
            outcome = run_program(self.problem, self.objective, search, self.layout, self.bound)
            self._offer(outcome.layout)
            if outcome.layout is not None:
                self.bound = self.value if outcome.optimal else max(self.bound, outcome.bound)
        if self.layout is not heuristic and self.objective in ("cpu", "nodes"):
            self._shorten_routes(budget.share(0.5))
        self._offer(LocalSearch(self.problem, self.layout).tidy(budget), ties=True)

    def _shorten_routes(self, budget: Budget) -> None:
        """A solver that counts servers or CPU takes any routes that fit. Keep its servers, and route anew."""
        with suppress(TimeoutError):
            program = Program(self.problem, budget)
            program.pin(self.layout)
            self._offer(program.solve("bandwidth", budget, self.layout).layout, ties=True)

    def _offer(self, layout: Layout | None, ties: bool = False) -> None:
        if layout is not None and ((value := self.problem.value(layout)) < self.value or ties):
            self.layout, self.value = layout, value

    def _choose_servers(self, budget: Budget) -> None:
        """Let the placement half propose servers, and see whether the chains can be routed over them."""
        if (hosting := _hosting(self.problem, budget.share(0.5))) is None:
            return
        model = hosting.model
        for _ in range(_SERVER_SETS):
            start = hosting.start(self.layout)
            result = model.minimise(hosting.objective(), budget.share(0.6), start=start, bound=self.bound)
            self.bound = max(self.bound, round(result.bound, 6))
            if self.proved or result.objective >= self.value - TOLERANCE:
                return
            servers = frozenset(node for node, used in hosting.in_use() if result[used])
            narrowed = replace(self.problem, servers=servers)
            outcome = any_layout(narrowed, budget.share(0.5), {})
            self._offer(outcome.layout)
            if outcome.layout is not None and self.objective == "cpu" and not self.proved:
                self._offer(run_program(narrowed, "cpu", budget, outcome.layout, self.bound).layout)
            if outcome.bound < math.inf:
                return
            model.add(lpSum(used for node, used in hosting.in_use() if node not in servers) >= 1)

    def _take_chains_apart(self, budget: Budget) -> None:
        """Solve each chain alone. That bounds its bandwidth, and is optimal if the answers fit together."""
        layout, bound = dict(self.layout), 0.0
        for name, chain in self.problem.scenario.chains.items():
            alone, own = self.problem.alone(chain), {name: self.layout[name]}
            least = least_bandwidth(self.problem, self.problem.scope(name))
            if alone.value(own) > least and budget.left:
                outcome = run_program(alone, "bandwidth", budget.share(0.5), own, least)
                if outcome.layout is not None:
                    least = alone.value(outcome.layout) if outcome.optimal else outcome.bound
                    others = self.problem.usage({other: layout[other] for other in layout if other != name})
                    if others.admits(self.problem.claim(name, outcome.layout[name])):
                        layout[name] = outcome.layout[name]
            bound += least
        self._offer(layout)
        self.bound = max(self.bound, bound)
