"""`backstop experiment`."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.commands._shared.planning import StrategiesOption, strategies_named
from backstop.harness.checks import check_outputs
from backstop.output import JsonFlag, print_json, print_table, say, tell, write_csv
from backstop.reports import checked_folder
from backstop.sweep import JobsOption, SchedulerOption, Sweep, open_sweep
from placement.analysis.availability.nines import floored
from placement.registry import BUILT_IN
from topologies import quantities
from topologies.errors import InputError

if TYPE_CHECKING:
    from backstop.studies.experiments.file import Experiment
    from backstop.studies.experiments.online import Result, Run

_PERCENTAGES = {
    "acceptance": "accepted",
    "target_met": "on target",
    "cpu_utilisation": "CPU",
    "bandwidth_utilisation": "links",
}


def experiment(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The experiment.")],
    strategy: StrategiesOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the summary as CSV.")] = None,
    runs_csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write every run as CSV.")
    ] = None,
    requests_csv: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write every request and its verdict, as CSV to replay."),
    ] = None,
    plots: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write plots as PDF, SVG and PNG.", callback=checked_folder),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Only save one moment, as a scenario and a plan.", callback=checked_folder
        ),
    ] = None,
    run: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The run to save; else the first.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="The moment to save, such as 500h; else the run's end.")
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate chains that arrive and leave while the network fails, over a sweep of settings.

    Example: backstop experiment docs/examples/online.yaml --csv summary.csv --plots plots
    """
    # SciPy is slow to import, and --help loads this module.
    from backstop.studies.experiments.file import VERSION, load_experiment
    from backstop.studies.experiments.requests import request_rows
    from backstop.studies.experiments.summary import CONFIDENCE, run_row, summarise

    given = {"--csv": csv, "--runs-csv": runs_csv, "--requests-csv": requests_csv}
    if save and (any(given.values()) or plots):
        raise InputError(f"--save plays only one run, so it cannot go with {', '.join(given)} or --plots")
    if not save and (run or at is not None):
        raise InputError("--run and --at choose the moment for --save DIR; add that")
    loaded = load_experiment(file, strategies_named(strategy))
    if save:
        _save(loaded, file, save, run or 1, at, jobs, scheduler, as_json)
        return
    check_outputs(given, {"experiment": file, "file of requests": loaded.requests})
    for note in dict.fromkeys(
        f"{run.topology}: {note}" for run in loaded.runs for note in run.scenario.network.assumptions
    ):
        tell(f"assumed for {note}")
    with open_sweep(jobs, scheduler) as sweep:  # results that cannot be written stay on record
        played = _play([replace(run, keeps_outcomes=bool(requests_csv)) for run in loaded.runs], sweep)
        runs = [run_row(run, result) for run, result in played]
        summary = summarise(runs)
        if as_json:
            print_json({"version": VERSION, "confidence": CONFIDENCE, "summary": summary, "runs": runs})
        else:
            _print(summary, runs, CONFIDENCE)
        requests = [row for run, result in played for row in request_rows(run, result)]
        for path, rows in ((csv, summary), (runs_csv, runs), (requests_csv, requests)):
            if path:
                write_csv(path, rows)
        if plots:
            from backstop.studies.experiments.plots import write_plots

            write_plots(plots, summary)
    if any(row["error"] for row in summary):
        raise typer.Exit(1)


def _play(runs: Sequence[Run], sweep: Sweep) -> list[tuple[Run, Result]]:
    from backstop.studies.experiments.online import Result, play

    results = sweep.map(
        play,
        runs,
        "runs",
        lost=lambda _: Result(error="its process died, perhaps out of memory"),
        reusable=lambda run: run.scenario.placement.strategy in BUILT_IN,
    )
    return list(zip(runs, results, strict=True))


def _save(
    loaded: Experiment,
    file: Path,
    folder: Path,
    number: int,
    at: str | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    from backstop.studies.experiments.online import moment_of
    from backstop.studies.experiments.snapshot import FILES, save_moment

    try:
        wanted = None if at is None else quantities.hours(at)
    except ValueError as error:
        raise InputError(f"--at: {error}") from None
    if number > len(loaded.runs):
        raise InputError(f"--run: the runs of {file} are numbered 1 to {len(loaded.runs)}")
    scenario, plan = (folder / name for name in FILES)
    for path in (scenario, plan):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already; remove it, or choose another folder")
    run = loaded.runs[number - 1]
    with open_sweep(jobs, scheduler) as sweep:
        [(hour, moment)] = sweep.map(partial(moment_of, wanted), [run], "runs", reusable=lambda _: False)
    save_moment(folder, moment, loaded.documents[run.topology], file.parent)
    chains = len(moment.plan.chains)
    if as_json:
        saved = {"scenario": str(scenario), "plan": str(plan)}
        print_json({"run": number, "hour": hour, "chains": chains, "down": moment.down, **saved})
        return
    say(f"Saved run {number} at hour {hour:g}. Chains running: {chains}. Next:")
    fail = ["--fail", "+".join(moment.down)] if moment.down else []
    say("  sudo $(command -v backstop) " + shlex.join(["run", str(scenario), "--plan", str(plan), *fail]))


def _print(
    summary: Sequence[Mapping[str, Any]], runs: Sequence[Mapping[str, Any]], confidence: float
) -> None:
    from backstop.studies.experiments.summary import SETTINGS

    shown = [key for key in SETTINGS if key in ("strategy", "load") or len({row[key] for row in summary}) > 1]
    seeds = len(runs) // len(summary)
    columns = ["runs", *shown, *(f"{name} %" for name in _PERCENTAGES.values())]
    print_table(
        [*columns, "revenue/cost", "availability", "computed", "ms"],
        (
            [
                f"{number * seeds + 1}" + f"-{(number + 1) * seeds}" * (seeds > 1),
                *(row[key] for key in shown),
                *(_with_interval(row, key, 100, 1) for key in _PERCENTAGES),
                _with_interval(row, "revenue_over_cost", 1, 2),
                _achieved(row),
                floored(row["computed_availability"]),
                _with_interval(row, "ms_per_arrival", 1, 1),
            ]
            for number, row in enumerate(summary)
        ),
    )
    if seeds > 1:
        say(f"\nMeans over {seeds} seeds. ± and ≥ give the {confidence:.0%} confidence interval.")
    else:
        say("\nOne seed gives no confidence intervals; list several under `sweep`, as in `seed: 1-5`.")
    remarks = ((row["strategy"], row[key]) for row in summary for key in ("error", "note") if row[key])
    for strategy, remark in dict(reversed(list(remarks))).items():
        say(f"{strategy}: {remark}")


def _achieved(row: Mapping[str, Any]) -> str | None:
    """Near 1 the interval is not symmetric, so only its low end is shown."""
    mean, low = row["availability"], row["availability_low"]
    return None if mean is None else floored(mean) + ("" if low is None else f" (≥ {floored(low)})")


def _with_interval(row: Mapping[str, Any], figure: str, scale: int, digits: int) -> str | None:
    mean, low, high = row[figure], row[f"{figure}_low"], row[f"{figure}_high"]
    if mean is None:
        return None
    spread = "" if low is None else f" ±{scale * max(mean - low, high - mean):.{digits}f}"
    return f"{scale * mean:.{digits}f}{spread}"
