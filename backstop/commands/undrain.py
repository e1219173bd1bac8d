"""`backstop undrain`."""

from __future__ import annotations

from backstop.api_client import UrlOption, change
from backstop.commands.drain import Element
from backstop.output import JsonFlag, say


def undrain(element: Element, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Let a drained link, switch or server be used again.

    Example: backstop undrain link:lincoln,champaign
    """
    now = change(url, "POST", "/api/undrain", {"element": element}, as_json)
    say(f"{element} may be used again. Still drained: {' '.join(now['drained']) or 'nothing'}")
