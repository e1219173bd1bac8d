"""`backstop bench`."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from backstop.benchmarks.row import Effort
from backstop.output import JsonFlag, print_json, print_table, tell, write_csv
from topologies.errors import InputError

# Each is a module of `backstop.benchmarks` whose `rows(effort)` yields its results.
NAMES = (
    "failover",
    "stock",
    "healing",
    "hitless",
    "state",
    "shapes",
    "scale",
    "api",
    "trace",
    "placement",
    "planner",
    "online",
    "readers",
)
_COLUMNS = ("case", "unit", "ours", "baseline", "baseline_name", "ratio")


def bench(
    name: Annotated[str, typer.Argument(help=", ".join(NAMES))],
    quick: Annotated[bool, typer.Option("--quick", help="A small run, to see that it works.")] = False,
    trials: Annotated[int | None, typer.Option(min=1, help="Trials for each case.")] = None,
    only: Annotated[str, typer.Option(help="Only the cases whose names begin with this.")] = "",
    csv: Annotated[Path | None, typer.Option(help="Also write the rows to this file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a benchmark beside its baseline. Those that start a network need root.

    Example: backstop bench planner --quick
    """
    if name not in NAMES:
        raise InputError(f"there is no benchmark {name!r}; choose from {', '.join(NAMES)}")
    rows = []
    for row in import_module(f"backstop.benchmarks.{name}").rows(Effort(quick, trials, only)):
        tell(f"{row.case}: {row.ours} {row.unit}; {row.baseline_name}: {row.baseline}")
        rows.append(row.as_json())
    if not rows:
        raise InputError(f"--only: no case of {name} begins with {only!r}")
    if as_json:
        print_json(rows)
    else:
        details = [", ".join(f"{key} {row[key]}" for key in row if key not in _COLUMNS) for row in rows]
        cells = ([*(row[key] for key in _COLUMNS), more] for row, more in zip(rows, details, strict=True))
        print_table([*(key.replace("_", " ") for key in _COLUMNS), "details"], cells, beneath=["details"])
    if csv:
        write_csv(csv, rows)
