"""`backstop function`."""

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
from backstop.output import JsonFlag, print_json, print_table, say
from topologies.errors import InputError

function = typer.Typer(
    help="Add, list, show, change and remove built-in functions.\n\nExample: backstop function list",
    no_args_is_help=True,
)

Name = Annotated[str, typer.Argument(help="The function's name.")]
Kind = Annotated[str | None, typer.Option(help="firewall, nat, balancer, ids, monitor or shaper.")]
Policy = Annotated[str | None, typer.Option(help="A firewall's verdict if no rule matches: accept or drop.")]
Rules = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ACTION,KEY=VALUE,...",
        help="A firewall's rule, such as drop,protocol=tcp,dst_port=23. Repeat it; the first match decides.",
    ),
]
Signatures = Annotated[
    list[str] | None,
    typer.Option(metavar="[drop,]TEXT", help="Text for an ids to alert on, or to drop. It may be repeated."),
]
Rate = Annotated[str | None, typer.Option(help="A shaper's bandwidth, such as 10Mbit/s.")]
Address = Annotated[str | None, typer.Option(help="A balancer's address, or a NAT's outside one or prefix.")]
Backends = Annotated[
    list[str] | None, typer.Option(metavar="HOST,...", help="A balancer's back ends, by name or address.")
]
Copies = Annotated[int | None, typer.Option(help="How many instances share each chain's connections.")]


@function.command()
def add(
    name: Name,
    kind: Kind = None,
    policy: Policy = None,
    rule: Rules = None,
    signature: Signatures = None,
    rate: Rate = None,
    address: Address = None,
    backends: Backends = None,
    copies: Copies = None,
    dry_run: DryRun = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Add a function for chains to use. One that is named as a kind needs no --kind.

    Example: backstop function add no-telnet --kind firewall --rule drop,protocol=tcp,dst_port=23
    """
    body = {"name": name, **_fields(kind, policy, rule, signature, rate, address, backends, copies)}
    _print_change(name, "added", change(url, "POST", api_path("functions", None, dry_run), body, as_json))


@function.command("list")
def list_functions(url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """List the functions, one row each: their kinds, settings and chains.

    Example: backstop function list
    """
    views = Client(url).request("GET", api_path("functions"), with_token=True)
    if as_json:
        return print_json(views)
    if not views:
        return say("No functions yet. `backstop function add` adds one.")
    print_table(("function", "kind", "settings", "chains"), (_row(*pair) for pair in views.items()))
    print_warnings(views.values())


def _row(name: str, view: dict[str, Any]) -> list[object]:
    shown = {key: value for key, value in view["definition"].items() if key != "kind"}
    counted = {key: len(value) if isinstance(value, list) else value for key, value in shown.items()}
    return [name, view["definition"]["kind"], in_words(counted) or None, in_words(view["chains"]) or None]


@function.command()
def show(name: Name, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Show a function's settings, and the chains that use it.

    Example: backstop function show no-telnet
    """
    view = Client(url).request("GET", api_path("functions", name), with_token=True)
    if as_json:
        return print_json(view)
    say(f"{name} is used by {in_words(view['chains']) or 'no chain'}", "bold")
    print_settings(view["definition"], "  ")
    print_warnings([view])


@function.command("set")
def set_fields(
    name: Name,
    kind: Kind = None,
    policy: Policy = None,
    rule: Rules = None,
    signature: Signatures = None,
    rate: Rate = None,
    address: Address = None,
    backends: Backends = None,
    copies: Copies = None,
    unset: Annotated[
        list[str] | None, typer.Option(metavar="FIELD,...", help="Back to the default, such as rules.")
    ] = None,
    dry_run: DryRun = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Change some settings of a function, also in its running instances, and keep the rest.

    The rules that are given replace all the old ones, and so do the signatures and the back ends.

    Example: backstop function set no-telnet --policy drop --rule accept,protocol=tcp,dst_port=443
    """
    fields = with_unset(
        _fields(kind, policy, rule, signature, rate, address, backends, copies), unset or [], "--policy drop"
    )
    _print_change(
        name, "changed", change(url, "PATCH", api_path("functions", name, dry_run), fields, as_json)
    )


@function.command()
def remove(name: Name, dry_run: DryRun = False, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Remove a function that no chain uses.

    Example: backstop function remove no-telnet
    """
    _print_change(name, "removed", change(url, "DELETE", api_path("functions", name, dry_run), None, as_json))


def _fields(
    kind: str | None,
    policy: str | None,
    rules: list[str] | None,
    signatures: list[str] | None,
    rate: str | None,
    address: str | None,
    backends: list[str] | None,
    copies: int | None,
) -> dict[str, Any]:
    """The options that were given, under the keys of a scenario file."""
    fields = {
        "kind": kind,
        "policy": policy,
        "rules": [_rule(text) for text in rules] if rules else None,
        "signatures": [_signature(text) for text in signatures] if signatures else None,
        "rate": rate,
        "address": address,
        "backends": items(backends) if backends else None,
        "copies": copies,
    }
    return {key: value for key, value in fields.items() if value is not None}


def _rule(text: str) -> dict[str, str | int]:
    action, *match = items([text]) or [""]
    if not action or "=" in action:
        raise InputError(f"--rule: expected accept or drop first, as in drop,protocol=icmp; found {text!r}")
    return conditions("--rule", [f"action={action}", *match])


def _signature(text: str) -> dict[str, str]:
    action, comma, content = text.partition(",")
    return (
        {"action": action, "content": content} if comma and action in ("alert", "drop") else {"content": text}
    )


def _print_change(name: str, done: str, answer: dict[str, Any]) -> None:
    say(f"{name} {'would be' if answer['dry_run'] else 'is'} {done}.")
    if view := answer.get("function"):
        print_settings(view["definition"], "  ")
        print_warnings([view])
    print_effects(answer)
