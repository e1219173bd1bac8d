"""What the commands that look at rules share: they compile a scenario file, or else ask the controller."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.harness.api_client import Client
from topologies.errors import InputError

if TYPE_CHECKING:
    from controller.model.rule_set import Tables
    from controller.model.wiring import Wiring
    from placement.model.plan import Plan
    from placement.model.scenario import Scenario

ScenarioOption = Annotated[
    Path | None,
    typer.Option("--scenario", metavar="FILE", help="Plan this file, and ask no controller. Needs no root."),
]
SavedPlan = Annotated[
    Path | None,
    typer.Option("--plan", metavar="FILE", help="With --scenario: a plan saved by `backstop plan`."),
]


def ask(url: str | None, saved: Path | None, path: str) -> Any:
    if saved:
        raise InputError("--plan: it needs --scenario, the file that the plan was made for")
    return Client(url).request("GET", path)


def compiled(file: Path, saved: Path | None) -> tuple[Scenario, Plan, Wiring, Tables]:
    """The scenario's plan and all its rules, on made-up port numbers."""
    # Imported here, so that asking a controller does not wait for the planner to load.
    from backstop.commands._shared.planning import plan_for, scenario_to_plan
    from controller.verifier.proof import compile_plan
    from placement.scenario_file import require_network

    scenario = scenario_to_plan(file, deployable=True)
    require_network(scenario, file)
    plan = plan_for(scenario, file, saved, None)
    compiler, tables = compile_plan(scenario, plan, plain=True)
    return scenario, plan, compiler.wiring, tables
