"""`backstop trace`."""

from __future__ import annotations

import random
from collections import Counter
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from backstop.commands._shared.inspection import SavedPlan, ScenarioOption, ask, compiled
from backstop.harness.api_client import UrlOption
from backstop.output import JsonFlag, print_json, say
from topologies.errors import InputError
from vnf_agent.sockets import call, lab_socket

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
    live: Annotated[
        bool, typer.Option("--live", help="Send a real packet too, and confirm each hop.")
    ] = False,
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
    if live and (scenario or fail):
        raise InputError(
            "--live: a real packet crosses the network as it is, so leave out --scenario and --fail"
        )
    if scenario:
        from controller.verifier.trace import trace as follow

        answer = follow(*compiled(scenario, saved), source=source, target=target, **packet)
    else:
        answer = ask(url, saved, f"/api/trace?{urlencode({'from': source, 'to': target, **packet})}")
    if live:
        _confirm(answer)
    if as_json:
        print_json(answer)
    else:
        _print(answer)
    if live and not answer["live"]["confirmed"]:
        raise typer.Exit(1)


def _confirm(answer: dict[str, Any]) -> None:
    """Have the agent send the packet, and mark each step that it can observe as `confirmed` or not."""
    packet = answer["packet"]
    flow = {key: packet[key] for key in ("protocol", "src", "dst", "vlan")} | {
        "ip_version": 6 if ":" in packet["src"] else 4,
        "src_port": packet["src_port"] or random.randint(1, 0xFFFF),  # a ping's identifier
        "dst_port": packet["dst_port"] or 1,
    }
    # The way after a choice among copies or back ends cannot be foretold.
    steps, backends = answer["steps"], packet.get("backends", [])
    choice = next((number for number, step in enumerate(steps) if step.get("chooses")), len(steps))
    watched = [step for step in steps[: choice + 1] if "in_port" in step]
    places = [(step["node"], step["in_port"]) for step in watched]
    try:
        macs = packet["src_mac"], packet["dst_mac"]
        observed = call(lab_socket(), "witness", flow=flow, places=places, macs=macs, backends=backends)
    except OSError as error:
        raise InputError(
            f"--live: no agent or lab answers at {lab_socket()} ({error.strerror or error}); "
            "start `sudo backstop agent`"
        ) from None
    expected: Counter[tuple[str, int]] = Counter()
    for step, place, count in zip(watched, places, observed["seen"], strict=True):
        passes = step.get("passes", True)
        expected[place] += passes
        step["confirmed"] = count >= expected[place] if passes else count == expected[place]
    answer["steps"][-1]["confirmed"] = observed["delivered"] == answer["delivered"]
    confirmed = all(step.get("confirmed", True) for step in answer["steps"])
    answer["live"] = {"confirmed": confirmed, "delivered": observed["delivered"]}


def _print(answer: dict[str, Any]) -> None:
    for step in answer["steps"]:
        mark = {None: "", True: " [confirmed]", False: " [NOT CONFIRMED]"}[step.get("confirmed")]
        style = "red" if step.get("confirmed") is False else _STYLES.get(step["kind"], "")
        say("  " * (step["kind"] in _INDENTED) + step["text"] + mark, style)
    if answer["path"]:
        say(f"Path: {' → '.join(answer['path'])}. Functions: {', '.join(answer['functions']) or 'none'}.")
    if live := answer.get("live"):
        outcome = "arrived" if live["delivered"] else "did not arrive"
        say(f"The packet {outcome}, {'as traced' if live['confirmed'] else 'and differs from the trace'}.")
