"""`backstop drain`."""

from __future__ import annotations

from typing import Annotated

import typer

from backstop.api_client import UrlOption, change
from backstop.output import JsonFlag, say

Element = Annotated[str, typer.Argument(help="link:A,B, switch:A or server:A.")]


def drain(element: Element, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Move traffic off a link, switch or server, for maintenance.

    Example: backstop drain link:lincoln,champaign
    """
    now = change(url, "POST", "/api/drain", {"element": element}, as_json)
    say(f"Drained: {' '.join(now['drained'])}")
