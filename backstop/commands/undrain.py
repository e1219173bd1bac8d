"""`backstop undrain`."""

from __future__ import annotations

from backstop.commands._shared.changes import DryRun, api_path, print_effects
from backstop.commands.drain import Element
from backstop.harness.api_client import UrlOption, change
from backstop.output import JsonFlag, say


def undrain(
    element: Element, dry_run: DryRun = False, url: UrlOption = None, as_json: JsonFlag = False
) -> None:
    """Let a drained link, switch, server or machine be used again.

    Example: backstop undrain link:lincoln,champaign
    """
    answer = change(url, "POST", api_path("undrain", None, dry_run), {"element": element}, as_json)
    if dry_run:
        say(f"{element} would be used again.")
    else:
        say(f"{element} may be used again. Still drained: {' '.join(answer['drained']) or 'nothing'}")
    print_effects(answer)
