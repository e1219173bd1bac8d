"""`backstop rules`."""

from __future__ import annotations

from itertools import groupby
from typing import Annotated

import typer

from backstop.commands._shared.inspection import SavedPlan, ScenarioOption, ask, compiled
from backstop.harness.api_client import UrlOption, api_path
from backstop.output import JsonFlag, print_json, say


def rules(
    switch: Annotated[str, typer.Argument(metavar="SWITCH", help="The switch's name.")],
    chain: Annotated[str | None, typer.Option(metavar="NAME", help="Only this chain's rules.")] = None,
    scenario: ScenarioOption = None,
    saved: SavedPlan = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a switch's rules, each with its chain, stage, purpose and cookie.

    Example: backstop rules branch --scenario mininet_scenarios/scenarios/diamond.yaml
    """
    if scenario:
        from controller.verifier.explain import explain_switch

        answer = explain_switch(*compiled(scenario, saved), switch)
    else:
        answer = ask(url, saved, api_path("switches", switch))
    if chain is not None:
        answer["rules"] = [rule for rule in answer["rules"] if chain in rule["chains"]]
    if as_json:
        print_json(answer)
        return
    if not answer["rules"]:
        say(f"{switch} has no rules{'' if chain is None else f' for a chain named {chain}'}")
    for (number, name), table in groupby(answer["rules"], lambda rule: (rule["table"], rule["table_name"])):
        say(f"Table {number}, {name}", "bold")
        for rule in table:
            whose = [*rule["chains"], *([f"stage {rule['stage']}"] if rule["stage"] else [])]
            count = "" if rule["packets"] is None else f" ({rule['packets']} packets)"
            say(f"  {', '.join(whose)}{': ' if whose else ''}{rule['purpose']}{count}")
            cookie = f"cookie {rule['cookie']}, " if rule.get("cookie") else ""
            say(f"    {cookie}priority {rule['priority']}, {rule['match']} → {rule['actions']}", "dim")
