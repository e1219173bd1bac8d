"""`backstop run`."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import typer

from backstop.commands._shared.planning import (
    PlanOption,
    SeedOption,
    TimeLimitOption,
    plan_for,
    scenario_to_plan,
    strategies_named,
)
from backstop.harness.checks import check_outputs
from backstop.harness.lab_options import (
    AllowCommands,
    Bandwidth,
    Bfd,
    CsvFile,
    Datapath,
    DatapathOption,
    Delay,
    FailOption,
    NoStateSync,
    Recovery,
    Repeat,
    SummaryCsvFile,
    Traffic,
    TrafficOption,
    lab_options,
)
from backstop.output import JsonFlag, ScenarioFile, tell
from backstop.reports import PlotsFolder, ReportFile, run_report
from topologies.errors import InputError


def run(
    file: ScenarioFile,
    fail: FailOption = None,
    repeat: Repeat = 1,
    recovery: Annotated[
        list[str] | None,
        typer.Option(
            metavar="|".join(Recovery), help="Who acts first; else in-switch. Give several to compare."
        ),
    ] = None,
    stop_controller: Annotated[
        bool, typer.Option("--stop-controller", help="Freeze the controller before each failure.")
    ] = False,
    traffic: TrafficOption = Traffic.UDP,
    saved: PlanOption = None,
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="In place of the scenario's, or FILE.py:FUNCTION. Give several to compare."
        ),
    ] = None,
    time_limit: TimeLimitOption = None,
    seed: SeedOption = None,
    bfd: Bfd = None,
    bandwidth: Bandwidth = False,
    delay: Delay = False,
    no_state_sync: NoStateSync = False,
    allow_commands: AllowCommands = False,
    datapath: DatapathOption = Datapath.AUTO,
    csv: CsvFile = None,
    summary_csv: SummaryCsvFile = None,
    report: ReportFile = None,
    plots: PlotsFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a lab and its controller, break something, and measure what the chains' traffic suffers.

    With several --recovery or --strategy, their trials take turns. If such a sweep is interrupted, the same
    command goes on where it stopped.

    Example: backstop run mininet_scenarios/scenarios/diamond.yaml --fail switch:upper
    """
    recoveries = _recoveries(recovery or [Recovery.IN_SWITCH.value])
    first, *others = strategies_named(strategy) or [""]
    scenario = scenario_to_plan(file, first or None, None, time_limit, seed, deployable=True)

    from backstop.harness.trials import check_specs, specs_to_try

    check_specs(fail or [], scenario)
    check_outputs({"--csv": csv, "--summary-csv": summary_csv}, {"scenario": file})
    if saved and (strategy or (time_limit, seed) != (None, None)):
        raise InputError("--plan: a saved plan cannot take --strategy, --time-limit or --seed")
    options = lab_options(scenario, bfd, bandwidth, delay, no_state_sync, allow_commands, datapath)

    from backstop.harness.campaign import Campaign, Setting
    from backstop.harness.results import all_well, publish

    campaign = Campaign(file, scenario, options, traffic.value, stop_controller)
    variants = [replace(scenario, placement=replace(scenario.placement, strategy=name)) for name in others]
    plans = [plan_for(each, file, saved, None) for each in (scenario, *variants)]
    tried = [specs_to_try(fail or [], scenario, plan, tell) for plan in plans]
    settings = [
        Setting(name, plan, specs) for plan, specs in zip(plans, tried, strict=True) for name in recoveries
    ]
    with campaign.run(settings, repeat) as result:
        publish(result, as_json, csv, summary_csv)
        run_report(report, scenario, plans[0], result, source=file, plots=plots)
    raise typer.Exit(0 if all_well(result) else 1)


def _recoveries(given: list[str]) -> list[str]:
    """The names in a repeated `--recovery`, or joined by commas, each once."""
    names = [name.strip().lower() for text in given for name in text.split(",")]
    for name in names:
        if name not in list(Recovery):
            raise InputError(f"--recovery: expected one of {', '.join(Recovery)}, found {name!r}")
    return list(dict.fromkeys(names))
