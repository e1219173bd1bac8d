"""How soon the live page shows a failure, in a real browser."""

from __future__ import annotations

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from backstop.benchmarks.row import Row, median_row
from backstop.harness.deployment import Deployment
from backstop.harness.testbed import PATIENCE
from topologies.errors import InputError

MAP = "document.getElementById('map')._cyreg.cy"
BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
# The page notes the time itself, at the first frame with a failure on the map, so asking it adds nothing.
_WATCH = f"""() => {{
  window.shownAt = null;
  const look = () =>
    {MAP}.$('.failed').length ? (window.shownAt = Date.now()) : requestAnimationFrame(look);
  look();
}}"""


class NoBrowser(InputError):
    """Playwright or Chromium is not installed."""


@contextmanager
def opened(url: str) -> Iterator[Any]:
    """The live page in headless Chromium at 1280×720, once it has drawn a chain."""
    executable = next(
        filter(None, map(shutil.which, ("chromium", "google-chrome", "chromium-browser"))), None
    )
    if not executable or not find_spec("playwright"):
        raise NoBrowser("this needs Chromium and the Python package playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=BROWSER_FLAGS)
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.goto(url, timeout=1000 * PATIENCE)
        until(page, f"{MAP}.$('.link.active').length")
        yield page


def until(page: Any, expression: str, seconds: float = 60) -> Any:
    """The first true value of a JavaScript expression. The page forbids the eval in `wait_for_function`."""
    deadline = time.monotonic() + seconds
    while not (value := page.evaluate(expression)):
        if time.monotonic() > deadline:
            raise InputError(f"the page did not show what was expected in {seconds:g} s: {expression}")
        time.sleep(0.1)
    return value


def delay(live: Deployment, failure: str, trials: int) -> Row:
    """From the order to cut a link until the map shows it, beside the time until the controller knows."""
    try:
        with opened(live.url) as page:
            shown, noticed = zip(*live.trials([failure] * trials, _watch, page=page), strict=True)
    except NoBrowser as missing:
        return Row("ms", None, None, "the controller's notice", {"not_measured": str(missing)})
    return median_row("ms", shown, noticed, "the controller's notice")


def _watch(live: Deployment, failure: str, page: Any) -> tuple[float, float]:
    live.settle()
    until(page, f"{MAP}.$('.failed').empty()")
    page.evaluate(_WATCH)
    seen, start = live.last_event(), time.time()
    live.lab.fail(failure)
    shown = until(page, "window.shownAt") - start * 1000
    live.wait_until(lambda status: status["down"], "aware of the failure")
    down = next(event for event in live.events(seen) if event["kind"] == "down")
    return shown, (down["time"] - start) * 1000
