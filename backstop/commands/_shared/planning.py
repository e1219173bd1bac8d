"""What the commands that make a plan have in common."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from backstop.output import tell
from placement.model.classifiers import overlaps
from placement.model.plan import Plan
from placement.model.scenario import Objective, Scenario
from placement.registry import resolve
from placement.scenario_file import load_scenario, require_network
from topologies.errors import InputError

__all__ = [
    "ObjectiveOption",
    "PlanOption",
    "SeedOption",
    "StrategiesOption",
    "StrategyOption",
    "TimeLimitOption",
    "plan_for",
    "scenario_to_plan",
    "showing_progress",
    "strategies_named",
]

StrategyOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="In place of the scenario's; FILE.py:FUNCTION for your own."),
]
StrategiesOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", help="Only these; repeat it, or join with commas. FILE.py:FUNCTION for your own."
    ),
]
ObjectiveOption = Annotated[
    str | None, typer.Option(metavar="|".join(get_args(Objective)), help="What to minimise.")
]
PlanOption = Annotated[
    Path | None, typer.Option("--plan", metavar="FILE", help="Saved by `backstop plan`, instead of solving.")
]
TimeLimitOption = Annotated[float | None, typer.Option(metavar="SECONDS", help="How long to search.")]
SeedOption = Annotated[int | None, typer.Option(min=0, help="For the strategy's random choices.")]

_MOST_WARNINGS = 5


def scenario_to_plan(
    file: Path,
    strategy: str | None = None,
    objective: str | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    *,
    deployable: bool = False,
) -> Scenario:
    """The scenario in a file, with the command line's choices in place of its own."""
    if objective is not None and objective not in get_args(Objective):
        raise InputError(f"--objective: expected one of {', '.join(get_args(Objective))}, not {objective!r}")
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"--time-limit: expected a number of seconds above 0, not {time_limit:g}")
    strategy = None if strategy is None else resolve(strategy)
    scenario = load_scenario(file, deployable=deployable)
    require_network(scenario, file)
    clashes = overlaps(scenario)
    for _, message in clashes[:_MOST_WARNINGS]:
        tell(f"warning: {message}")
    if len(clashes) > _MOST_WARNINGS:
        tell(f"warning: and {len(clashes) - _MOST_WARNINGS} more overlaps")
    chosen: dict[str, Any] = {
        "strategy": strategy,
        "objective": objective,
        "time_limit": time_limit,
        "seed": seed,
    }
    given = {key: value for key, value in chosen.items() if value is not None}
    return replace(scenario, placement=replace(scenario.placement, **given))


def strategies_named(given: Sequence[str] | None) -> list[str]:
    """The names in a repeated `--strategy`, each once. A FILE.py:FUNCTION among them is loaded."""
    names = [name.strip() for text in given or () for name in text.split(",") if name.strip()]
    if given and not names:
        raise InputError("--strategy: expected a name")
    return list(dict.fromkeys(map(resolve, names)))


class _Progress(logging.Handler):
    """Shows the solvers' progress messages on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within this, long solves report on standard error."""
    logger, handler = logging.getLogger("backstop.progress"), _Progress()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def plan_for(scenario: Scenario, file: Path, saved: Path | None, strategy: str | None) -> Plan:
    """The saved plan, checked against the scenario and with its figures worked out again; else a new one."""
    from placement.analysis.assess import assess
    from placement.analysis.checker import check
    from placement.model.plan_file import load_plan
    from placement.solve import solve

    if saved is None:
        with showing_progress():
            return solve(scenario)
    if strategy:
        raise InputError("give either --plan or --strategy, not both")
    plan = load_plan(saved)
    if problems := check(scenario, plan):
        raise InputError(f"{saved}: does not fit {file}: {'; '.join(problems[:5])}")
    return assess(scenario, plan)
