"""The 20 cases of Hmaity's Table 5, beside a plain layered-flow ILP given to the same solver."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from itertools import product

from backstop.benchmarks.placement.plain import plain_ilp
from backstop.benchmarks.row import Effort, Row
from backstop.studies.reproductions.hmaity.cases import PUBLISHED_SECONDS, SCHEMES, Case, verdict
from placement.registry import strategy
from placement.solve import solve
from placement.solvers.budget import Budget

_BASELINE_SECONDS = 10.0
_BASELINE = "plain layered-flow ILP"


def rows(effort: Effort) -> Iterator[Row]:
    """One draw of ends and compression for each trial."""
    traffics = ["web"] if effort.quick else PUBLISHED_SECONDS
    done = []
    for draw, traffic, scheme in product(range(effort.trials or 1), traffics, SCHEMES):
        name = f"hmaity {traffic} {scheme}" + (f" draw {draw}" if draw else "")
        if effort.wants(name):
            done.append(_measure(name, Case(traffic, scheme, draw, chains=1 if effort.quick else 5)))
            yield done[-1]
    if len(done) < 2:
        return
    capped = sum(row.details["baseline_capped"] for row in done)
    details = {
        "cases": len(done),
        "proved": sum(row.details["result"] in ("optimal", "infeasible") for row in done),
        "baseline_capped": capped,
        "ratio_is_upper_bound": capped > 0,
    }
    for name, merge in (("median", statistics.median), ("slowest", max), ("total", sum)):
        ours, baseline = (merge([getattr(row, key) for row in done]) for key in ("ours", "baseline"))
        yield Row(f"hmaity {name}", "s", round(ours, 3), round(baseline, 3), _BASELINE, details)


def _measure(name: str, case: Case) -> Row:
    scenario = case.scenario()
    strategy(case.scheme)  # imported before the clock starts
    plan = solve(scenario)
    started = time.perf_counter()
    plain = plain_ilp(scenario, Budget.of(_BASELINE_SECONDS))
    seconds = time.perf_counter() - started
    result, finished = verdict(plan), plain.status in ("optimal", "infeasible")
    nodes = plan.cost.nodes if result in ("optimal", "feasible") else None
    details = {
        "result": result,
        "nodes": nodes,
        "baseline_capped": not finished,
        "baseline_agrees": nodes == (plain.objective if plain.found else None) if finished else None,
        "published_s_other_machine": PUBLISHED_SECONDS[case.traffic][SCHEMES.index(case.scheme)],
    }
    return Row(name, "s", round(plan.seconds, 3), round(seconds, 3), _BASELINE, details)
