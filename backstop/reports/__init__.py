"""Results as one self-contained HTML file, and their plots as PDF, SVG and PNG.

Each function writes the page to `path` and the plots into the folder `plots`; either may be None.
`_content` decides what a report says, `_charts` and `_maps` draw it, and `_publish` writes the files.
`plotting` has the style and the saving of plots, for the whole project.

`map` is the network with the plan's routes. `chains` shows where the first eight chains' functions run and
stand by. `cost-availability` has each chain's CPU and availability with and without backups, or in a
comparison each strategy's cost against its worst chain. `outages` has each outage and their distribution by
kind of failure, and `timeline` the packets delivered around the six worst. `summary` and `distribution` are
the width of a paper's column, and `_paper` draws them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.harness.checks import check_outputs
from topologies.errors import InputError

if TYPE_CHECKING:
    from placement.model.plan import Plan
    from placement.model.scenario import Scenario

__all__ = ["PlotsFolder", "ReportFile", "checked_folder", "compare_report", "plan_report", "run_report"]


def _checked_file(path: Path | None) -> Path | None:
    """Refuse a bad path before the work starts, so that no result is lost."""
    check_outputs({"--report": path}, {})
    if path and path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report: {path}: will not overwrite a file that is not named .html")
    return path


def checked_folder(path: Path | None, option: typer.CallbackParam) -> Path | None:
    """The callback of an option that names a folder to write into."""
    if path and not (path.is_dir() if path.exists() else path.parent.is_dir()):
        raise InputError(
            f"{option.opts[0]}: {path}: expected a folder, or a new name in a folder that exists"
        )
    return path


ReportFile = Annotated[
    Path | None,
    typer.Option("--report", metavar="FILE.html", help="Also write a report.", callback=_checked_file),
]
PlotsFolder = Annotated[
    Path | None,
    typer.Option(
        "--plots", metavar="DIR", help="Also write plots as PDF, SVG and PNG.", callback=checked_folder
    ),
]


def plan_report(
    path: Path | None, scenario: Scenario, plan: Plan, *, source: str | Path, plots: Path | None = None
) -> None:
    _report("plan", path, plots, Path(source), scenario, plan)


def compare_report(
    path: Path | None,
    scenario: Scenario,
    rows: Sequence[Mapping[str, Any]],
    *,
    source: str | Path,
    plots: Path | None = None,
) -> None:
    """`rows` is what `backstop compare --json` prints."""
    _report("compare", path, plots, Path(source), scenario, rows)


def run_report(
    path: Path | None,
    scenario: Scenario,
    plan: Plan,
    result: Mapping[str, Any],
    *,
    source: str | Path,
    plots: Path | None = None,
) -> None:
    """`result` is what `backstop run --json` prints."""
    _report("run", path, plots, Path(source), scenario, plan, result)


def _report(
    command: str, path: Path | None, plots: Path | None, source: Path, scenario: Scenario, *results: Any
) -> None:
    if path or plots:
        from backstop.reports._publish import publish  # matplotlib takes half a second to import

        publish(command, path, plots, source, scenario, *results)
