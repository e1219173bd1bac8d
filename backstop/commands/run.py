"""`backstop run`."""

from __future__ import annotations

import time
from enum import StrEnum
from typing import Annotated

import typer

from backstop.lab_options import (
    AllowCommands,
    Bandwidth,
    Bfd,
    CsvFile,
    Datapath,
    DatapathOption,
    Delay,
    FailOption,
    NoStateSync,
    Repeat,
    Traffic,
    TrafficOption,
    check_csv,
    lab_options,
)
from backstop.output import JsonFlag, ScenarioFile, print_json, tell, write_csv
from backstop.planning import (
    PlanOption,
    SeedOption,
    StrategyOption,
    TimeLimitOption,
    plan_for,
    scenario_to_plan,
)
from backstop.reports import PlotsFolder, ReportFile, run_report
from placement.scenario_file import require_network
from topologies.errors import InputError


class Recovery(StrEnum):
    """Who acts first on a failure."""

    IN_SWITCH = "in-switch"
    CONTROLLER = "controller"
    REACTIVE = "reactive"


def run(
    file: ScenarioFile,
    fail: FailOption = None,
    repeat: Repeat = 1,
    recovery: Annotated[
        Recovery, typer.Option(case_sensitive=False, help="Who acts first.")
    ] = Recovery.IN_SWITCH,
    stop_controller: Annotated[
        bool, typer.Option("--stop-controller", help="Freeze the controller before each failure.")
    ] = False,
    traffic: TrafficOption = Traffic.UDP,
    saved: PlanOption = None,
    strategy: StrategyOption = None,
    time_limit: TimeLimitOption = None,
    seed: SeedOption = None,
    bfd: Bfd = None,
    bandwidth: Bandwidth = False,
    delay: Delay = False,
    no_state_sync: NoStateSync = False,
    allow_commands: AllowCommands = False,
    datapath: DatapathOption = Datapath.AUTO,
    csv: CsvFile = None,
    report: ReportFile = None,
    plots: PlotsFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a lab and its controller, break something, and measure what the chains' traffic suffers.

    Example: backstop run mininet_scenarios/scenarios/diamond.yaml --fail switch:upper
    """
    scenario = scenario_to_plan(file, strategy, None, time_limit, seed, deployable=True)
    require_network(scenario, file)

    from backstop.harness.trials import check_specs, specs_to_try

    check_specs(fail or [], scenario)
    check_csv(csv, file)
    if saved and (strategy, time_limit, seed) != (None, None, None):
        raise InputError("--plan: a saved plan cannot take --strategy, --time-limit or --seed")
    options = lab_options(scenario, bfd, bandwidth, delay, no_state_sync, allow_commands, datapath)

    from backstop.harness.deployment import Deployment
    from backstop.results import all_well, csv_rows, new_result, print_result

    started = time.monotonic()
    placed = plan_for(scenario, file, saved, strategy)
    specs = [spec for spec in specs_to_try(fail or [], scenario, placed, tell) for _ in range(repeat)]
    result = new_result(placed, recovery.value, traffic.value, stop_controller)
    stopped: BaseException | None = None
    if specs:
        tell(f"starting {len(scenario.network.nodes)} switches and the controller")
        with Deployment(file, recovery.value, plan=placed, **options) as deployment:
            result |= {
                "lab": deployment.lab.conditions(),
                "start_seconds": round(time.monotonic() - started, 1),
            }
            try:
                for number, spec in enumerate(specs, 1):
                    tell(f"trial {number} of {len(specs)}: {spec or 'no failure'}")
                    deployment.repair()
                    trial = deployment.trial(
                        spec, stop_controller=stop_controller, traffic=traffic.value, repair=False
                    )
                    result["trials"].append(trial)
                result["functions"] = deployment.lab.instances.stats()
            except (KeyboardInterrupt, InputError) as error:
                if not result["trials"]:
                    raise
                stopped = error  # the trials so far are worth having
    (print_json if as_json else print_result)(result)
    if csv:
        write_csv(csv, list(csv_rows(result)))
    run_report(report, scenario, placed, result, source=file, plots=plots)
    raise stopped or typer.Exit(0 if all_well(result) else 1)
