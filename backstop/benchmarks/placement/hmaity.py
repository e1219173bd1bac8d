"""The 20 cases of Hmaity's Table 5, beside a plain layered-flow ILP given to the same solver."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product

from backstop.benchmarks.placement.plain import plain_ilp
from backstop.benchmarks.row import Row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.studies.reproductions.hmaity.cases import PUBLISHED_SECONDS, SCHEMES, verdict
from backstop.studies.reproductions.hmaity.cases import Case as Problem
from placement.registry import strategy
from placement.solve import solve
from placement.solvers.budget import Budget

_BASELINE_SECONDS = 10.0
_BASELINE = "plain layered-flow ILP"


def cases(effort: Effort) -> Iterator[Case]:
    """One draw of ends and compression for each trial."""
    traffics, problems = effort.size(list(PUBLISHED_SECONDS), quick=["web"]), []
    for draw, traffic, scheme in product(range(effort.count(1)), traffics, SCHEMES):
        problems.append(Problem(traffic, scheme, draw, chains=effort.size(5, quick=1)))
        yield Case(f"hmaity {traffic} {scheme}" + (f" draw {draw}" if draw else ""), _measure, problems[-1])
    for name, merge in (("median", statistics.median), ("slowest", max), ("total", sum)):
        yield Case(f"hmaity {name}", _merged, problems, merge)


def _merged(problems: Sequence[Problem], merge: Callable[[list[float]], float]) -> Row:
    rows = list(map(_measure, problems))
    capped = sum(row.details["baseline_capped"] for row in rows)
    details = {
        "cases": len(rows),
        "proved": sum(row.details["result"] in ("optimal", "infeasible") for row in rows),
        "baseline_capped": capped,
        "ratio_is_upper_bound": capped > 0,
    }
    ours, baseline = (merge([getattr(row, key) for row in rows]) for key in ("ours", "baseline"))
    return Row("s", round(ours, 3), round(baseline, 3), _BASELINE, details)


@cache  # the merged rows use each result again
def _measure(case: Problem) -> Row:
    scenario = case.scenario()
    strategy(case.scheme)  # imported before the clock starts
    plan = solve(scenario)
    seconds, plain = timed(plain_ilp, scenario, Budget.of(_BASELINE_SECONDS))
    result, finished = verdict(plan), plain.status in ("optimal", "infeasible")
    nodes = plan.cost.nodes if result in ("optimal", "feasible") else None
    details = {
        "result": result,
        "nodes": nodes,
        "baseline_capped": not finished,
        "baseline_agrees": nodes == (plain.objective if plain.found else None) if finished else None,
        "published_s_other_machine": PUBLISHED_SECONDS[case.traffic][SCHEMES.index(case.scheme)],
    }
    return Row("s", round(plan.seconds, 3), round(seconds, 3), _BASELINE, details)
