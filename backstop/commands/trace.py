"""`backstop trace`."""

from __future__ import annotations

from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from backstop.api_client import UrlOption
from backstop.inspection import SavedPlan, ScenarioOption, ask, compiled
from backstop.output import JsonFlag, print_json, say

_INDENTED = ("rule", "group", "output", "function")
_STYLES = {"switch": "bold", "function": "cyan", "delivered": "green", "dropped": "red", "failure": "yellow"}


def trace(
    source: Annotated[str, typer.Argument(metavar="FROM", help="A host's name or address, or a node.")],
    target: Annotated[str, typer.Argument(metavar="TO", help="The same, for the receiver.")],
    protocol: Annotated[
        str | None, typer.Option(metavar="tcp|udp|icmp", help="Else icmp, or tcp if there is a port.")
    ] = None,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="The destination port; else 80.")] = None,
    vlan: Annotated[int | None, typer.Option(min=1, max=4094, help="Else the frame has no tag.")] = None,
    fail: Annotated[
        list[str] | None, typer.Option(metavar="SPEC", help="Suppose this has failed. Nothing is broken.")
    ] = None,
    scenario: ScenarioOption = None,
    saved: SavedPlan = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Follow a packet through chains, switches and functions, in words.

    Example: backstop trace branch centre --scenario mininet_scenarios/scenarios/diamond.yaml
    """
    given = {"protocol": protocol, "port": port, "vlan": vlan, "fail": "+".join(fail or ()) or None}
    packet: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if scenario:
        from controller.verifier.trace import trace as follow

        answer = follow(*compiled(scenario, saved), source=source, target=target, **packet)
    else:
        answer = ask(url, saved, f"/api/trace?{urlencode({'from': source, 'to': target, **packet})}")
    if as_json:
        print_json(answer)
        return
    for step in answer["steps"]:
        say("  " * (step["kind"] in _INDENTED) + step["text"], _STYLES.get(step["kind"], ""))
    if answer["path"]:
        say(f"Path: {' → '.join(answer['path'])}. Functions: {', '.join(answer['functions']) or 'none'}.")
