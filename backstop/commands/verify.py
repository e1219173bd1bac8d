"""`backstop verify`."""

from __future__ import annotations

import time
from dataclasses import asdict
from typing import Annotated

import typer

from backstop.commands._shared.planning import (
    PlanOption,
    SeedOption,
    StrategyOption,
    TimeLimitOption,
    plan_for,
    scenario_to_plan,
)
from backstop.output import JsonFlag, ScenarioFile, print_json, say
from controller.model.flows import all_groups
from controller.verifier.proof import compile_plan
from controller.verifier.proof import verify as prove
from placement.scenario_file import require_network

_MOST_LISTED = 20


def verify(
    file: ScenarioFile,
    failures: Annotated[int, typer.Option(min=1, max=2, help="1 for single failures, 2 for pairs too.")] = 1,
    saved: PlanOption = None,
    strategy: StrategyOption = None,
    time_limit: TimeLimitOption = None,
    seed: SeedOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Compile the plan, and prove its rules against every single failure.

    Example: backstop verify office.yaml --failures 2
    """
    scenario = scenario_to_plan(file, strategy, None, time_limit, seed, deployable=True)
    require_network(scenario, file)
    placed = plan_for(scenario, file, saved, strategy)
    started = time.perf_counter()
    compiler, tables = compile_plan(scenario, placed)
    verdict = prove(compiler, tables, depth=failures)
    seconds = time.perf_counter() - started
    refused = {name: chain.reason for name, chain in placed.chains.items() if not chain.admitted}
    sizes = {
        node: {"rules": len(rules), "groups": len(all_groups(list(rules.values())))}
        for node, rules in tables.items()
    }
    if as_json:
        proved = {key: value for key, value in asdict(verdict).items() if key != "watched"}
        print_json({**proved, "refused": refused, "switches": sizes, "seconds": round(seconds, 3)})
    else:
        found = f"{len(verdict.violations)} violations" if verdict.violations else "no violation"
        say(f"{len(placed.chains)} chains, {verdict.failures} failures, {seconds:.2f} s: {found}", "bold")
        for violation in verdict.violations[:_MOST_LISTED]:
            say(f"  {violation}", "red")
        for name, lost in verdict.unprotected.items():
            more = f" and {len(lost) - _MOST_LISTED} more" if len(lost) > _MOST_LISTED else ""
            say(f"{name}: unprotected: {' '.join(lost[:_MOST_LISTED]) or 'nothing'}{more}")
            say(f"  its slowest detour takes {verdict.worst_delay_ms.get(name, 0):.4g} ms")
        for name in verdict.shadowed:
            say(f"{name}: not verified: chains of higher priority take its traffic", "red")
        for name, reason in refused.items():
            say(f"{name}: refused, so its traffic is dropped: {reason}", "red")
        most = {what: max(size[what] for size in sizes.values()) for what in ("rules", "groups")}
        say(f"at most {most['rules']} rules and {most['groups']} groups on a switch, plain forwarding apart")
    if verdict.violations or refused or verdict.shadowed:
        raise typer.Exit(1)
