"""Shared protection on 8 nodes: the time to prove the least CPU, and how near the genetic algorithm comes."""

from __future__ import annotations

import time
from collections.abc import Iterator
from statistics import fmean, median

from backstop.benchmarks.planner.hard import refused
from backstop.benchmarks.row import Effort, Row
from backstop.studies.reproductions.ghazizadeh.cases import PUBLISHED_SECONDS, eight_nodes, for_scheme
from placement.model.scenario import Scenario
from placement.solve import solve
from placement.solvers.admission import only
from placement.solvers.budget import Budget
from placement.strategies.shared.milp.program import Program
from placement.strategies.shared.problem import Problem

_SECONDS = 10.0
_DRAWS = 10  # of the servers' reliabilities, which the paper does not list


def rows(effort: Effort) -> Iterator[Row]:
    if not effort.wants("shared"):
        return
    cases = [eight_nodes(draw) for draw in range(effort.trials or (1 if effort.quick else _DRAWS))]
    if effort.quick:
        cases = [only(case, [case.chains["s1"]]) for case in cases]
    exact, genetic = (
        [solve(for_scheme(case, name, _SECONDS)) for case in cases] for name in PUBLISHED_SECONDS
    )
    if effort.wants(name := "shared milp 8 nodes"):
        seconds, proved = _plain(cases[0])
        details = {
            "status": exact[0].status,
            "baseline_capped": not proved,
            "published_s_other_machine": PUBLISHED_SECONDS["shared-milp"],
        }
        yield Row(
            name, "s", round(exact[0].seconds, 2), round(seconds, 2), "one program, no warm start", details
        )
    if effort.wants(name := "shared milp median"):
        ours, theirs = (round(median(plan.seconds for plan in plans), 2) for plans in (exact, genetic))
        details = {
            "draws": len(cases),
            "proved": sum(plan.status == "optimal" for plan in exact),
            "worst_s": round(max(plan.seconds for plan in exact), 2),
            "worst_gap": round(max(plan.gap or 0 for plan in exact), 3),
        }
        yield Row(name, "s", ours, theirs, "genetic algorithm", details)
    if effort.wants(name := "shared genetic cpu"):
        bounds = [plan.bound or plan.cost.cpu for plan in exact]
        worst = max(plan.cost.cpu / bound for plan, bound in zip(genetic, bounds, strict=True))
        mean = round(fmean(plan.cost.cpu for plan in genetic), 2)
        details = {
            "worst_ratio": round(worst, 3),
            "refused": sum(map(refused, genetic)),
            "baseline_refused": sum(map(refused, exact)),
        }
        yield Row(name, "cpu", mean, round(fmean(bounds), 2), "the MILP's bound", details)


def _plain(scenario: Scenario) -> tuple[float, bool]:
    """The same constraints with a slot for each stage, and the solver left to find the number of standbys."""
    started = time.perf_counter()
    slots = {
        function: len(scenario.chains) for chain in scenario.chains.values() for function in chain.through
    }
    program = Program(Problem(scenario), slots, lenient=False)
    result, _ = program.minimise(program.cost(), Budget.of(_SECONDS))
    return time.perf_counter() - started, result.status == "optimal"
