"""`backstop reload`."""

from __future__ import annotations

from backstop.harness.api_client import UrlOption, change
from backstop.output import JsonFlag, say


def reload(url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Make a running controller read its scenario file again.

    If the file is bad, nothing changes. A chain that was changed at run time keeps that change, and is named.

    Example: backstop reload
    """
    now = change(url, "POST", "/api/reload", None, as_json)
    say("Reloaded.")
    for name in (*now["overridden"], *now["overridden_functions"]):
        say(f"{name}: a change made at run time overrides the file.", "yellow")
    for name, chain in now["chains"].items():
        if chain["state"] == "down":
            say(f"{name} is down: {chain['reason']}", "red")
