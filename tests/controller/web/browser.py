"""The page in headless Chromium. BACKSTOP_SCREENSHOTS names a folder in which to keep pictures of it."""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect

from backstop.benchmarks.api.page import MAP
from tests.support import wait_for

PATIENCE_MS = 60_000
DESK, PHONE = {"width": 1280, "height": 720}, {"width": 375, "height": 667}
expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def opened(browser, url, refusals=(), viewport=DESK):
    """A page that must throw nothing, log nothing, and ask no other server.

    The browser logs each request that fails. `refusals` has words of those that the test brings about.
    """
    problems, origin = [], url.partition("#")[0]

    def logged(line):
        if not ("Failed to load" in line.text and any(words in line.text for words in refusals)):
            problems.append(f"{line.text} {line.location['url']}")

    with browser.new_page(viewport=viewport) as page:
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("console", logged)
        page.on("request", lambda request: request.url.startswith(origin) or problems.append(request.url))
        page.goto(url)
        try:
            wait_for(lambda: problems or drawn(page, ".switch"), "the map")
            yield page
        finally:
            assert problems == []


def drawn(page, selector):
    return set(page.evaluate(f"selector => {MAP}.$(selector).map(it => it.id())", selector))


def click(page, element):
    middle = "it => (it.isEdge() ? it.renderedMidpoint() : it.renderedPosition())"
    where = f"id => {MAP}.$id(id).map({middle})[0]"
    page.locator("#map").click(position=page.evaluate(where, element))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def shows(page, selector, elements):
    wait_for(lambda: drawn(page, selector) == set(elements), f"{selector} to be {elements}")


def keep(page, name):
    if folder := os.environ.get("BACKSTOP_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png")
