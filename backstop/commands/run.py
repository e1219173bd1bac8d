"""`backstop run`."""

from __future__ import annotations

import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backstop.lab_options import (
    AllowCommands,
    Bandwidth,
    Bfd,
    Datapath,
    DatapathOption,
    Delay,
    NoStateSync,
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
from placement.model.failures import parse_failures
from placement.scenario_file import require_network
from topologies.errors import InputError

if TYPE_CHECKING:
    from placement.model.plan import Plan
    from placement.model.scenario import Scenario

_SETS = ("all", "survivable")


class Recovery(StrEnum):
    IN_SWITCH = "in-switch"
    CONTROLLER = "controller"
    REACTIVE = "reactive"


class Traffic(StrEnum):
    UDP = "udp"
    TCP = "tcp"


def run(
    file: ScenarioFile,
    fail: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SPEC",
            help="One trial: link:A,B, silent-link:A,B, switch:A, server:A, vnf:CHAIN,N, hang:CHAIN,N, "
            "region:NAME or controller, joined by + if at once. Or all, or survivable, for many.",
        ),
    ] = None,
    repeat: Annotated[int, typer.Option(metavar="N", min=1, help="Trials of each failure.")] = 1,
    recovery: Annotated[
        Recovery, typer.Option(case_sensitive=False, help="Who acts first.")
    ] = Recovery.IN_SWITCH,
    stop_controller: Annotated[
        bool, typer.Option("--stop-controller", help="Freeze the controller before each failure.")
    ] = False,
    traffic: Annotated[
        Traffic, typer.Option(case_sensitive=False, help="tcp adds real connections to the probes.")
    ] = Traffic.UDP,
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
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a row a chain and trial.")
    ] = None,
    report: ReportFile = None,
    plots: PlotsFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a lab and its controller, break something, and measure what the chains' traffic suffers."""
    scenario = scenario_to_plan(file, strategy, None, time_limit, seed, deployable=True)
    require_network(scenario, file)
    for given in fail or ():
        if given.lower() not in _SETS:
            parse_failures(given, scenario)
    if csv and (csv.is_dir() or not csv.parent.is_dir() or (csv.exists() and csv.samefile(file))):
        raise InputError(f"--csv: {csv}: expected a file other than the scenario, in a folder that exists")
    if saved and (strategy, time_limit, seed) != (None, None, None):
        raise InputError("--plan: a saved plan cannot take --strategy, --time-limit or --seed")
    options = lab_options(scenario, bfd, bandwidth, delay, no_state_sync, allow_commands, datapath)

    from backstop.harness.deployment import Deployment
    from backstop.results import all_well, csv_rows, new_result, print_result

    started = time.monotonic()
    placed = plan_for(scenario, file, saved, strategy)
    specs = [spec for spec in _specs(fail or [], scenario, placed) for _ in range(repeat)]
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


def _specs(given: list[str], scenario: Scenario, plan: Plan) -> list[str | None]:
    """The trials to run. None is steady traffic."""
    from backstop.harness.trials import single_failures

    if not any(chain.admitted for chain in plan.chains.values()):
        tell("no chain is admitted, so there is nothing to measure")
        return []
    specs: list[str | None] = []
    for spec in given:
        if spec.lower() in _SETS:
            specs += single_failures(scenario, plan, survivable=spec.lower() == "survivable")
            continue
        failures = parse_failures(spec, scenario)
        if unknown := [
            each.name for each in failures if each.kind == "instance" and each.name not in plan.instances
        ]:
            raise InputError(f"failure {spec!r}: the plan has no instance {unknown[0]!r}")
        if any(each.stage and not plan.chains[each.name].admitted for each in failures):
            tell(f"{spec} is not tried, since its chain is refused")
        else:
            specs.append(spec)
    return specs or [None]
