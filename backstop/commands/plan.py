"""`backstop plan`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from backstop.commands._shared.planning import (
    ObjectiveOption,
    SeedOption,
    StrategyOption,
    TimeLimitOption,
    scenario_to_plan,
    showing_progress,
)
from backstop.harness.checks import check_outputs
from backstop.output import JsonFlag, ScenarioFile, print_json, print_table, say, write_text
from backstop.reports import PlotsFolder, ReportFile, plan_report
from placement.analysis.availability.deployed import Cause, causes
from placement.analysis.availability.nines import MINUTES_A_YEAR, floored
from placement.model.elements import Element
from placement.model.plan import ChainPlan, Plan
from placement.model.plan_file import plan_to_json
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.solve import solve

_MOST_CAUSES = 8


def plan(
    file: ScenarioFile,
    strategy: StrategyOption = None,
    objective: ObjectiveOption = None,
    time_limit: TimeLimitOption = None,
    seed: SeedOption = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Rank the causes of each chain's downtime.")
    ] = False,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the plan, as JSON.")] = None,
    report: ReportFile = None,
    plots: PlotsFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Place the chains, and say what each is promised. Ctrl-C keeps the best plan so far.

    Example: backstop plan mininet_scenarios/scenarios/demo.yaml --explain
    """
    scenario = scenario_to_plan(file, strategy, objective, time_limit, seed)
    check_outputs({"--output": output}, {"scenario": file})
    with showing_progress():
        result = solve(scenario)
    ranked = causes(Routing(scenario, result)) if explain else {}
    if as_json:
        print_json(_document(scenario, result, ranked))
    else:
        _print(scenario, result, ranked)
    if output:
        write_text(output, json.dumps(_document(scenario, result, ranked), indent=2) + "\n")
    plan_report(report, scenario, result, source=file, plots=plots)
    if not all(chain.admitted for chain in result.chains.values()):
        raise typer.Exit(1)


def _document(scenario: Scenario, result: Plan, ranked: dict[str, list[Cause]]) -> dict[str, Any]:
    document = plan_to_json(result)
    for name, placed in result.chains.items():
        entry = document["chains"][name]
        entry["below_target"] = placed.misses(scenario.chains[name].availability)
        if name in ranked:
            entry["downtime_causes"] = [
                {"cause": cause.name, "minutes_a_year": cause.downtime * MINUTES_A_YEAR}
                for cause in ranked[name]
            ]
    return document


def _print(scenario: Scenario, result: Plan, ranked: dict[str, list[Cause]]) -> None:
    cost = result.cost
    proof = f", within {result.gap:.1%} of the best possible" if result.gap else ""
    say(f"{result.strategy}: {result.status} in {result.seconds:.2f} s{proof}", "bold")
    say(
        f"{cost.cpu:.10g} CPU, {cost.nodes} server{'s' * (cost.nodes != 1)}, {cost.bandwidth:.10g} Mbit/s "
        f"reserved, fullest link {cost.load:.1%}"
    )
    for what, price in (("CPU", cost.priced_cpu), ("bandwidth", cost.priced_bandwidth)):
        if price is not None:
            say(f"at the scenario's prices, the {what} costs {price:.10g}")
    for name, placed in result.chains.items():
        say()
        if not placed.admitted:
            say(f"{name}: refused: {placed.reason}", "bold red")
            continue
        _print_chain(result, scenario.chains[name], placed)
        if name in ranked:
            _print_causes(result, ranked[name])
    if result.notes or scenario.network.assumptions:
        say()
    for note in result.notes:
        say(f"note: {note}")
    for assumption in scenario.network.assumptions:
        say(f"assumed: {assumption}")


def _availability(chain: Chain, placed: ChainPlan) -> str:
    target = "" if chain.availability is None else f"target {chain.availability:.15g}; "
    if placed.availability is None:
        return f"not known ({target}one of its routes needs nothing with an `availability` or `mtbf`)"
    at_least, at_most = ("", "") if placed.availability_exact else ("at least ", "at most ")
    downtime = f"{at_most}{(1 - placed.availability) * MINUTES_A_YEAR:,.1f} minutes down a year"
    bound = "" if placed.availability_exact else "a lower bound; "
    return f"{at_least}{floored(placed.availability)} ({bound}{target}{downtime})"


def _print_chain(result: Plan, chain: Chain, placed: ChainPlan) -> None:
    say(f"{chain.name}: availability {_availability(chain, placed)}", "bold")
    if placed.model_availability is not None:
        say(f"  by the paper's formula: {floored(placed.model_availability)}")
    if placed.misses(chain.availability):
        verdict = "is" if placed.availability_exact else "may be"
        say(
            f"  warning: {result.strategy} admits it, but as deployed it {verdict} below its target", "yellow"
        )
    copies = {name for number in placed.lanes for name in placed.routes[number].instances}
    for stage in placed.stages:
        instances = ((name, result.instances[name]) for name in stage)
        listed = (
            f"{name} on {instance.node}{' (shared)' * instance.shared}{' (active)' * (name in copies)}"
            for name, instance in instances
        )
        say(f"  {result.instances[stage[0]].function}: {', '.join(listed)}")
    say(f"  path: {' > '.join(placed.routes[0].path)} ({placed.delay_ms:.4g} ms)")
    for path in list(dict.fromkeys(placed.routes[number].path for number in placed.lanes))[1:]:
        say(f"  and at the same time: {' > '.join(path)}")
    backups = list(dict.fromkeys(route.path for route in placed.backups))
    for path in backups[:3]:
        say(f"  {'and at the same time' if chain.hitless else 'backup'}: {' > '.join(path)}")
    if backups:
        more = f"{len(backups) - 3} more backup paths; " if len(backups) > 3 else ""
        say(f"  {more}the slowest route takes {placed.worst_delay_ms:.4g} ms")
    say(f"  single points of failure: {' '.join(placed.unprotected) or 'none'}")
    for note in placed.notes:
        say(f"  note: {note}")


def _print_causes(result: Plan, ranked: list[Cause]) -> None:
    def described(cause: str) -> str:
        instance = result.instances.get(Element(cause).name) if Element(cause).kind == "instance" else None
        return f"{cause} on {instance.node}" if instance else cause

    if not ranked:
        say("  no cause of downtime is known")
        return
    rows = [
        (described(cause.name), float(f"{cause.downtime * MINUTES_A_YEAR:.4g}"))
        for cause in ranked[:_MOST_CAUSES]
    ]
    print_table(["cause of downtime", "minutes a year saved if it never failed"], rows)
    if len(ranked) > _MOST_CAUSES:
        say(f"  and {len(ranked) - _MOST_CAUSES} smaller causes, which --json lists")
