"""`backstop drain`."""

from __future__ import annotations

from typing import Annotated

import typer

from backstop.commands._shared.changes import DryRun, api_path, print_effects
from backstop.harness.api_client import UrlOption, change
from backstop.output import JsonFlag, say

Element = Annotated[str, typer.Argument(help="link:A,B, switch:A, server:A or machine:NAME.")]


def drain(
    element: Element, dry_run: DryRun = False, url: UrlOption = None, as_json: JsonFlag = False
) -> None:
    """Move traffic off a link, switch, server or machine, for maintenance.

    Example: backstop drain link:lincoln,champaign
    """
    answer = change(url, "POST", api_path("drain", None, dry_run), {"element": element}, as_json)
    say(f"{element} would be drained." if dry_run else f"Drained: {' '.join(answer['drained'])}")
    print_effects(answer)
