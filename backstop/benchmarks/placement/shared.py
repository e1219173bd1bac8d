"""Shared protection on 8 nodes: the time to prove the least CPU, and how near the genetic algorithm comes."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import fmean, median

from backstop.benchmarks.planner.hard import refused
from backstop.benchmarks.row import Row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.studies.reproductions.ghazizadeh.cases import PUBLISHED_SECONDS, eight_nodes, for_scheme
from placement.model.scenario import Scenario
from placement.solve import solve
from placement.solvers.admission import only
from placement.solvers.budget import Budget
from placement.strategies.shared.milp.program import Program
from placement.strategies.shared.problem import Problem

_SECONDS = 10.0
_DRAWS = 10  # of the servers' reliabilities, which the paper does not list


def cases(effort: Effort) -> Iterator[Case]:
    yield Case("shared ", _measure, effort.count(_DRAWS), effort.quick)


def _measure(draws: int, quick: bool) -> Iterator[Row]:
    scenarios = [eight_nodes(draw) for draw in range(draws)]
    if quick:
        scenarios = [only(scenario, [scenario.chains["s1"]]) for scenario in scenarios]
    exact, genetic = (
        [solve(for_scheme(scenario, name, _SECONDS)) for scenario in scenarios] for name in PUBLISHED_SECONDS
    )
    seconds, proved = timed(_plain, scenarios[0])
    details = {
        "status": exact[0].status,
        "baseline_capped": not proved,
        "published_s_other_machine": PUBLISHED_SECONDS["shared-milp"],
    }
    ours, theirs = round(exact[0].seconds, 2), round(seconds, 2)
    yield Row("s", ours, theirs, "one program, no warm start", details, "milp 8 nodes")

    ours, theirs = (round(median(plan.seconds for plan in plans), 2) for plans in (exact, genetic))
    details = {
        "draws": draws,
        "proved": sum(plan.status == "optimal" for plan in exact),
        "worst_s": round(max(plan.seconds for plan in exact), 2),
        "worst_gap": round(max(plan.gap or 0 for plan in exact), 3),
    }
    yield Row("s", ours, theirs, "genetic algorithm", details, "milp median")

    costs, bounds = [plan.cost.cpu for plan in genetic], [plan.bound or plan.cost.cpu for plan in exact]
    details = {
        "worst_ratio": round(max(cost / bound for cost, bound in zip(costs, bounds, strict=True)), 3),
        "refused": sum(map(refused, genetic)),
        "baseline_refused": sum(map(refused, exact)),
    }
    yield Row(
        "cpu", round(fmean(costs), 2), round(fmean(bounds), 2), "the MILP's bound", details, "genetic cpu"
    )


def _plain(scenario: Scenario) -> bool:
    """Whether the solver proves an optimum with a slot for each stage, and no hint about the standbys."""
    slots = {
        function: len(scenario.chains) for chain in scenario.chains.values() for function in chain.through
    }
    program = Program(Problem(scenario), slots, lenient=False)
    result, _ = program.minimise(program.cost(), Budget.of(_SECONDS))
    return result.status == "optimal"
