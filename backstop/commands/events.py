"""`backstop events`."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from typing import Annotated, Any

import typer

from backstop.harness.api_client import Client, UrlOption
from backstop.output import JsonFlag, print_json, say


def events(
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on printing until Ctrl-C.")] = False,
    after: Annotated[int, typer.Option(min=0, metavar="ID", help="Only events with a greater id.")] = 0,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what has happened to a running controller, oldest first.

    With both --follow and --json, each event is one line of JSON.

    Example: backstop events
    """
    client = Client(url)
    if follow:
        with suppress(KeyboardInterrupt):
            for event in client.stream(f"/api/events/stream?after={after}"):
                if as_json:
                    print(json.dumps(event), flush=True)
                else:
                    _print(event)
    elif as_json:
        print_json(client.request("GET", f"/api/events?after={after}"))
    else:
        for event in client.request("GET", f"/api/events?after={after}"):
            _print(event)


def _print(event: dict[str, Any]) -> None:
    clock = time.strftime("%H:%M:%S", time.localtime(event["time"]))
    say(f"{clock}.{int(event['time'] % 1 * 1000):03}  {event['kind']:<8}  {event['text']}")
