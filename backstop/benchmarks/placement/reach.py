"""REACH's 16-node case, beside the same loop with one ILP for all chains at each step and no warm start."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from backstop.benchmarks.row import Row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.studies.reproductions.qu.cases import PUBLISHED_SECONDS, small_network
from placement.model.scenario import Scenario
from placement.solve import solve
from placement.solvers.admission import only
from placement.solvers.budget import Budget
from placement.strategies.reach.growth import Growth, replicate
from placement.strategies.reach.program import Program
from placement.strategies.reach.series import Series, Service, Shape

_SECONDS = 30.0


def cases(effort: Effort) -> Iterator[Case]:
    for draw in range(effort.count(1)):
        yield Case("reach 16 nodes" + (f" draw {draw}" if draw else ""), _measure, draw, effort.quick)


def _measure(draw: int, quick: bool) -> Row:
    scenario = small_network(draw)
    scenario = replace(scenario, placement=replace(scenario.placement, time_limit=_SECONDS))
    if quick:
        scenario = only(scenario, [scenario.chains["ns1"]])
    plan, budget = solve(scenario), Budget.of(_SECONDS)
    seconds, _ = timed(_jointly, scenario, budget)
    details = {
        "admitted": sum(chain.admitted for chain in plan.chains.values()),
        "chains": len(plan.chains),
        "baseline_capped": not budget.left,
        "published_s_other_machine": PUBLISHED_SECONDS["reach-ilp"],
    }
    return Row("s", round(plan.seconds, 3), round(seconds, 3), "one ILP for all chains", details)


def _jointly(scenario: Scenario, budget: Budget) -> None:
    def place(shapes: Mapping[Service, Shape]) -> Mapping[Service, Series] | None:
        return Program(scenario, shapes, budget).solve(budget, None, 0.0).placed

    with suppress(TimeoutError):
        replicate([Growth(Service(scenario, chain)) for chain in scenario.chains.values()], place)
