"""`backstop bench`."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Effort, run
from backstop.harness.checks import check_outputs
from backstop.output import JsonFlag, print_json, print_table, tell, write_csv
from topologies.errors import InputError

# Each is a module of `backstop.benchmarks` whose `cases(effort)` yields what to measure.
NAMES = (
    "failover",
    "stock",
    "healing",
    "hitless",
    "state",
    "shapes",
    "copies",
    "machines",
    "scale",
    "memory",
    "api",
    "trace",
    "placement",
    "planner",
    "online",
    "readers",
)
_COLUMNS = ("case", "unit", "ours", "baseline", "baseline_name", "ratio")
_NO_END = "no end"


def bench(
    name: Annotated[str, typer.Argument(help=", ".join(NAMES))],
    quick: Annotated[bool, typer.Option("--quick", help="A small run, to see that it works.")] = False,
    trials: Annotated[int | None, typer.Option(min=1, help="Trials for each case.")] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Only the cases whose names begin with this. It may be repeated.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write the rows to this file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a benchmark beside its baseline. Those that start a network need root.

    A step that fails ends it with an error, after the rows that were finished.

    Example: backstop bench planner --quick
    """
    if name not in NAMES:
        raise InputError(f"there is no benchmark {name!r}; choose from {', '.join(NAMES)}")
    check_outputs({"--csv": csv}, {})
    effort = Effort(quick, trials, tuple(only or [""]))
    rows: list[Row] = []
    try:
        for row in run(import_module(f"backstop.benchmarks.{name}").cases, effort):
            tell("{case}: {ours} {unit}; {baseline_name}: {baseline}".format_map(row.as_json(_NO_END)))
            rows.append(row)
    finally:
        if rows:
            _publish(rows, csv, as_json)
    if not rows:
        raise InputError(f"--only: no case of {name} begins with {' or '.join(map(repr, effort.only))}")


def _publish(rows: list[Row], csv: Path | None, as_json: bool) -> None:
    if as_json:
        print_json([row.as_json() for row in rows])
    else:
        shown = [row.as_json(_NO_END) for row in rows]
        details = [", ".join(f"{key} {row[key]}" for key in row if key not in _COLUMNS) for row in shown]
        cells = ([*(row[key] for key in _COLUMNS), more] for row, more in zip(shown, details, strict=True))
        print_table([*(key.replace("_", " ") for key in _COLUMNS), "details"], cells, beneath=["details"])
    if csv:
        write_csv(csv, [row.as_json() for row in rows])
