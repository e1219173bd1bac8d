"""`backstop status`."""

from __future__ import annotations

from typing import Any

import typer

from backstop.commands._shared.changes import print_warnings
from backstop.harness.api_client import Client, UrlOption
from backstop.output import JsonFlag, ago, percent, print_json, print_table, say
from placement.analysis.availability.nines import floored

_COLUMNS = (
    *("chain", "state", "route", "instances"),
    *("confirmed", "loss", "availability", "failovers", "packets"),
)
_URGENCY = {"down": 0, "unknown": 1, "degraded": 2}


def status(url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Show a running controller's chains, those in trouble first.

    Exits with 1 if a chain is down or unknown, if the first rules are not installed yet, or if every switch
    has gone.

    Example: backstop status
    """
    now = Client(url).request("GET", "/api/status")
    if as_json:
        print_json(now)
    else:
        _print(now)
    gone = now["switches"] and not any(switch["connected"] for switch in now["switches"].values())
    failing = any(chain["state"] in ("down", "unknown") for chain in now["chains"].values())
    if now["role"] == "leader" and (not now["ready"] or gone or failing):
        raise typer.Exit(1)


def _print(now: dict[str, Any]) -> None:
    connected = sum(switch["connected"] for switch in now["switches"].values())
    state = "standby" if now["role"] == "standby" else "ready" if now["ready"] else "not ready"
    say(
        f"Controller {state}: {connected} of {len(now['switches'])} switches, {now['links']} links, "
        f"{len(now.get('hosts', ()))} hosts, {now['recovery']} recovery."
    )
    chains = sorted(now["chains"].items(), key=lambda pair: _URGENCY.get(pair[1]["state"], len(_URGENCY)))
    if chains:
        print_table(_COLUMNS, (_row(name, chain) for name, chain in chains), beneath=("route", "instances"))
    elif now["role"] == "leader":
        say("No chains yet. `backstop chain add` adds one.")
    for name, chain in chains:
        if chain["reason"]:
            say(f"{name}: {chain['reason']}")
        for route in chain.get("routes", ()):
            say(f"{name} loses {percent(route['loss']) or 'an unknown share'} on {' > '.join(route['path'])}")
    print_warnings(now["chains"].values())
    elements = now | {"down": [element for element in now["down"] if element not in now["replaced"]]}
    for what in ("down", "replaced", "lossy", "drained"):
        if elements[what]:
            say(f"{what.capitalize()}: {' '.join(elements[what])}")
    for notice in now["notices"]:
        say(notice)


def _row(name: str, chain: dict[str, Any]) -> tuple[object, ...]:
    both = chain.get("routes", ())
    ways = both or chain.get("lanes") or [chain]
    route = " and ".join(dict.fromkeys(" > ".join(way["path"]) for way in ways if way["path"]))
    route += " (hitless)" if both else " (backup)" if route and not chain["on_primary"] else ""
    instances = dict.fromkeys(instance for way in ways for instance in way["instances"])
    return (
        *(name, chain["state"], route or None, " ".join(instances) or None),
        *(ago(chain.get("confirmed_ms_ago")), percent(chain.get("loss"))),
        *(floored(chain["availability"]), chain["failovers"], chain["packets"]),
    )
