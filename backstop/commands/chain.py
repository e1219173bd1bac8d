"""`backstop chain`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from backstop.commands._shared.changes import (
    DryRun,
    api_path,
    conditions,
    in_words,
    items,
    print_effects,
    print_settings,
    print_warnings,
    with_unset,
)
from backstop.harness.api_client import Client, UrlOption, change
from backstop.output import JsonFlag, ago, percent, print_json, print_table, say
from placement.analysis.availability.nines import floored

chain = typer.Typer(
    help="Add, list, show, change and remove chains.\n\nExample: backstop chain show web",
    no_args_is_help=True,
)

_END = "a switch, a host's name, an address, a prefix or any"
_FROM = typer.Option("--from", metavar="END", help=f"Where its traffic enters: {_END}.")
_TO = typer.Option("--to", metavar="END", help="Where its traffic leaves.")
_THROUGH = typer.Option("--through", metavar="F1,F2", help="Its functions, in order.")
Name = Annotated[str, typer.Argument(help="The chain's name.")]
Via = Annotated[
    str | None, typer.Option(metavar="ROUTER", help="The router to an end, if there are several.")
]
Bandwidth = Annotated[str | None, typer.Option(help="Such as 10Mbit/s.")]
MaxDelay = Annotated[str | None, typer.Option(help="One way, such as 50ms.")]
Availability = Annotated[str | None, typer.Option(help="The target, such as 0.999.")]
Match = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE,...", help="Such as protocol=tcp,dst_port=80-443.")
]
Priority = Annotated[int | None, typer.Option(help="The higher wins traffic that two chains match.")]
Protection = Annotated[str | None, typer.Option(help="standby, or hitless: two routes at once.")]
Yes = Annotated[bool, typer.Option("--yes", help="Make it even if it leaves an end with no known host.")]


@chain.command()
def add(
    name: Name,
    source: Annotated[str, _FROM],
    target: Annotated[str, _TO],
    through: Annotated[list[str], _THROUGH],
    via: Via = None,
    bandwidth: Bandwidth = None,
    max_delay: MaxDelay = None,
    availability: Availability = None,
    match: Match = None,
    priority: Priority = None,
    protection: Protection = None,
    replace: Annotated[bool, typer.Option("--replace", help="Replace the chain if it exists.")] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Place a new chain and steer its traffic, leaving the others alone.

    Example: backstop chain add mail --from houston --to ithaca --through firewall,monitor
    """
    fields = _fields(
        source, target, through, via, bandwidth, max_delay, availability, match, priority, protection
    )
    method, path = (
        ("PUT", _edit_path(name, dry_run, yes)) if replace else ("POST", api_path("chains", None, dry_run))
    )
    _print_change(name, change(url, method, path, {"name": name, **fields}, as_json))


@chain.command("list")
def list_chains(url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """List the chains, one row each: their ends, functions and states.

    Example: backstop chain list
    """
    views = Client(url).request("GET", api_path("chains"))
    if as_json:
        return print_json(views)
    if not views:
        return say("No chains yet. `backstop chain add` adds one.")
    columns = ("chain", "state", "from", "to", "through", "match", "protection", "availability")
    print_table(columns, (_row(name, view) for name, view in views.items()), beneath=("through", "match"))
    states = {name: view["status"] for name, view in views.items() if view["status"]}
    for name, now in states.items():
        if now["state"] == "down":
            say(f"{name}: {now['reason']}")
    print_warnings(states.values())


def _row(name: str, view: dict[str, Any]) -> list[object]:
    asked, now, placed = view["definition"], view["status"], view["plan"]
    return [
        name,
        now["state"] if now else "not deployed",
        *(in_words(asked.get(key, "")) or None for key in ("from", "to", "through", "match")),
        asked.get("protection", "standby"),
        floored(placed["availability"]) if placed and placed["admitted"] else None,
    ]


@chain.command()
def show(name: Name, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Show a chain's definition, state and routes, and the settings that its instances really run.

    Example: backstop chain show web
    """
    view = Client(url).request("GET", api_path("chains", name), with_token=True)
    if as_json:
        return print_json(view)
    now, placed = view["status"], view["plan"]
    state = f"{now['state']}: {now['reason']}" if now and now["reason"] else now and now["state"]
    say(f"{name} is {state or 'not deployed yet'}", "bold")
    if now:
        say(f"  confirmed: {ago(now.get('confirmed_ms_ago')) or 'never'}")
        say(f"  loss: {percent(now.get('loss')) or 'not measured'}")
        say(f"  {now['packets']} packets, {now['failovers']} failovers")
        print_warnings([now])
    say("Definition", "bold")
    print_settings(view["definition"], "  ")
    if placed and placed["admitted"]:
        say("Routes", "bold")
        _print_routes(now or {}, placed)
        _print_promise(placed)
        say(f"  placed by: {placed['strategy'] or 'not recorded'}")
    if instances := view.get("instances"):
        say("Instances", "bold")
        for instance_name, instance in instances.items():
            say(f"  {instance_name} at {instance['node']}: {instance['role']}")
            print_settings(instance["settings"] or {"settings": "not reported"}, "    ")


@chain.command("set")
def set_fields(
    name: Name,
    source: Annotated[str | None, _FROM] = None,
    target: Annotated[str | None, _TO] = None,
    through: Annotated[list[str] | None, _THROUGH] = None,
    via: Via = None,
    bandwidth: Bandwidth = None,
    max_delay: MaxDelay = None,
    availability: Availability = None,
    match: Match = None,
    priority: Priority = None,
    protection: Protection = None,
    unset: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD,...", help="Back to the default, such as max-delay or match.dst_port."),
    ] = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Change some fields of a chain, and keep the rest.

    --match changes only the keys that it names.

    Example: backstop chain set mail --bandwidth 20Mbit/s
    """
    fields = _fields(
        source, target, through, via, bandwidth, max_delay, availability, match, priority, protection
    )
    fields = with_unset(fields, unset or [], "--bandwidth 20Mbit/s")
    _print_change(name, change(url, "PATCH", _edit_path(name, dry_run, yes), fields, as_json))


@chain.command()
def remove(name: Name, dry_run: DryRun = False, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Remove a chain, and stop the instances that only it used.

    Example: backstop chain remove mail
    """
    answer = change(url, "DELETE", api_path("chains", name, dry_run), None, as_json)
    say(f"{name} {'would be' if dry_run else 'is'} removed.")
    print_effects(answer)


def _fields(
    source: str | None,
    target: str | None,
    through: list[str] | None,
    via: str | None,
    bandwidth: str | None,
    max_delay: str | None,
    availability: str | None,
    match: list[str] | None,
    priority: int | None,
    protection: str | None,
) -> dict[str, Any]:
    """The options that were given, under the keys of a scenario file."""
    fields = {
        "from": source,
        "to": target,
        "through": items(through) if through else None,
        "via": via,
        "bandwidth": bandwidth,
        "max_delay": max_delay,
        "availability": availability,
        "match": conditions("--match", items(match)) if match else None,
        "priority": priority,
        "protection": protection,
    }
    return {key: value for key, value in fields.items() if value is not None}


def _print_change(name: str, answer: dict[str, Any]) -> None:
    placed, dry_run = answer["plan"]["chains"].get(name), answer["dry_run"]
    if not placed or not placed["admitted"]:
        why = placed["reason"] if placed else "its hosts are not found yet; it starts when they are"
        say(f"{name} {'would be' if dry_run else 'is'} stored, but not running: {why}")
    else:
        say(f"{name} {'would run' if dry_run else 'runs'} on {' > '.join(placed['path'])}")
        say(f"  instances: {', '.join(' or '.join(stage) for stage in placed['stages']) or 'none'}")
        _print_promise(placed)
    print_effects(answer)


def _print_routes(now: dict[str, Any], placed: dict[str, Any]) -> None:
    if both := now.get("routes"):
        for route in both:
            say(f"  in use: {' > '.join(route['path'])}, loss {percent(route['loss']) or 'not measured'}")
        return
    for lane in now.get("lanes", ()):
        way = f"{' > '.join(lane['path'])}, through {', '.join(lane['instances'])}"
        say(f"  {lane['share']:.0%} of its connections: {way if lane['path'] else 'lost'}")
    if now.get("path") and "lanes" not in now:
        say(f"  in use: {' > '.join(now['path'])}")
    say(f"  primary: {' > '.join(placed['path'])}")
    for path in placed["backup_paths"]:
        say(f"  backup: {' > '.join(path)}")


def _print_promise(placed: dict[str, Any]) -> None:
    say(f"  availability {floored(placed['availability'])}, delay {placed['delay_ms']:.4g} ms")
    for note in placed["notes"]:
        say(f"  {note}")


def _edit_path(name: str, dry_run: bool, yes: bool) -> str:
    return api_path("chains", name, dry_run) + ("?confirm=true" if yes and not dry_run else "")
