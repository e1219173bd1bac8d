"""`backstop label`."""

from __future__ import annotations

from typing import Annotated

import typer

from backstop.commands._shared.inspection import SavedPlan, ScenarioOption, ask, compiled
from backstop.harness.api_client import UrlOption, api_path
from backstop.output import JsonFlag, print_json, say


def label(
    address: Annotated[str, typer.Argument(metavar="MAC", help="A MAC address from a captured frame.")],
    scenario: ScenarioOption = None,
    saved: SavedPlan = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Say which chain, stage or hop a MAC address stands for.

    Example: backstop label 06:fe:e5:87:9c:0f --scenario mininet_scenarios/scenarios/diamond.yaml
    """
    if scenario:
        from controller.verifier.explain import explain_label

        answer = explain_label(*compiled(scenario, saved), address)
    else:
        answer = ask(url, saved, api_path("labels", address))
    if as_json:
        print_json(answer)
    else:
        say(f"{answer['label']}  {answer['text']}")
    if answer["kind"] is None:
        raise typer.Exit(1)
