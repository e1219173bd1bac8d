"""`backstop compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from backstop.commands._shared.planning import (
    ObjectiveOption,
    SeedOption,
    StrategiesOption,
    scenario_to_plan,
    strategies_named,
)
from backstop.harness.checks import check_outputs
from backstop.output import JsonFlag, ScenarioFile, print_json, print_table, say, write_csv
from backstop.reports import PlotsFolder, ReportFile, compare_report
from backstop.studies.comparison import compare_strategies
from backstop.sweep import JobsOption, SchedulerOption, open_sweep
from placement.analysis.availability.nines import floored
from placement.registry import STRATEGIES

_COLUMNS = "strategy", "status", "chains", "CPU", "Mbit/s", "nodes", "delay", "availability", "survived", "s"
_LEGEND = (
    "Delay (ms, on the primary route) and availability are the worst admitted chain's; * marks a missed "
    "target. Survived: single failures of a link, switch, server or function that leave every admitted "
    "chain a route."
)


def compare(
    file: ScenarioFile,
    strategy: StrategiesOption = None,
    objective: ObjectiveOption = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="For each strategy.")] = None,
    seed: SeedOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the rows as CSV.")] = None,
    report: ReportFile = None,
    plots: PlotsFolder = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run strategies side by side on one scenario.

    Example: backstop compare scenario.yaml --strategy auto,end-to-end
    """
    names = strategies_named(strategy) or list(STRATEGIES)
    scenario = scenario_to_plan(file, None, objective, time_limit, seed)
    check_outputs({"--csv": csv}, {"scenario": file})
    with open_sweep(jobs, scheduler) as sweep:
        rows = compare_strategies(scenario, names, sweep)
    if as_json:
        print_json(rows)
    else:
        _print(rows)
    if csv:
        write_csv(csv, rows)
    compare_report(report, scenario, rows, source=file, plots=plots)
    if not any(row["status"] != "error" and row["admitted"] == row["chains"] for row in rows):
        raise typer.Exit(1)


def _print(rows: Sequence[Mapping[str, Any]]) -> None:
    print_table(_COLUMNS, map(_cells, rows))
    say(f"\n{_LEGEND}")
    by_reason: dict[str, list[str]] = {}
    for row in rows:
        if row["reason"]:
            by_reason.setdefault(row["reason"], []).append(row["strategy"])
    for reason, names in by_reason.items():
        say(f"\n{', '.join(names)}", "bold")
        say(f"  {reason}")


def _cells(row: Mapping[str, Any]) -> list[object]:
    placed = row["admitted"] > 0
    return [
        row["strategy"],
        row["status"] + (f" (gap {row['gap']:.0%})" if row["gap"] and row["gap"] >= 0.005 else ""),
        f"{row['admitted']}/{row['chains']}",
        row["cpu"],
        round(row["bandwidth"], 3) if placed else None,
        row["nodes"],
        round(row["delay_ms"], 2) if placed else None,
        _availability(row) if placed else None,
        f"{row['failures_survived']}/{row['failures']}" if placed else None,
        None if row["seconds"] is None else f"{row['seconds']:.2f}",
    ]


def _availability(row: Mapping[str, Any]) -> str:
    return (
        "≥" * (not row["availability_exact"]) + floored(row["availability"]) + "*" * (row["below_target"] > 0)
    )
