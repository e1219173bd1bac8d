"""The live page in headless Chromium."""

import os
import re
import shutil
from contextlib import ExitStack, contextmanager
from importlib.resources import files

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.controller.web.support import NASTY, deployed, scripted, web_process
from tests.support import wait_for

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MAP = "document.getElementById('map')._cyreg.cy"
PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@contextmanager
def opened(browser, url):
    """A page that must throw nothing, break no rule of its security policy, and ask no other server."""
    problems, origin = [], url.partition("#")[0]
    with browser.new_page(viewport={"width": 1280, "height": 720}) as page:
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("console", lambda line: "Failed to load" in line.text or problems.append(line.text))
        page.on("request", lambda request: request.url.startswith(origin) or problems.append(request.url))
        page.goto(url)
        expect(page.locator(".chain .state")).to_have_text("✓ protected")
        wait_for(lambda: drawn(page, ".instance.active"), "the map")
        yield page
    assert problems == []


def drawn(page, selector):
    return set(page.evaluate(f"selector => {MAP}.$(selector).map(each => each.id())", selector))


def click(page, element):
    middle = "it => (it.isEdge() ? it.renderedMidpoint() : it.renderedPosition())"
    where = f"id => {MAP}.$id(id).map({middle})[0]"
    page.locator("#map").click(position=page.evaluate(where, element))


@pytest.fixture(scope="module")
def lab():
    with deployed(files("mininet_scenarios") / "scenarios" / "diamond.yaml", bfd_ms=300) as both:
        yield both


@pytest.mark.lab
def test_a_click_fails_a_link_and_the_traffic_is_seen_to_move(browser, lab):
    deployment, url = lab
    upper, lower = ({f"link:branch,{way}", f"link:{way},centre"} for way in ("upper", "lower"))
    with opened(browser, url) as page:
        assert "token" not in page.url
        assert (drawn(page, ".link.active"), drawn(page, ".link.backup")) == (upper, lower)
        expect(page.locator("#traffic-source")).to_contain_text("probes")
        expect(page.locator("#trace .rate")).to_have_text(re.compile(r"^[1-9]"))

        click(page, "link:upper,centre")
        wait_for(lambda: drawn(page, ".link.active") == lower, "the backup to be drawn")
        assert deployment.lab.status()["failed"] == ["link:upper,centre"]
        assert drawn(page, ".failed") == {"link:upper,centre"}
        expect(page.locator("#events .kind-failover b").first).to_have_text(re.compile(r"^[\d.]+ ms$"))

        click(page, "link:upper,centre")
        wait_for(lambda: drawn(page, ".link.active") == upper, "the primary to be drawn")
        deployment.settle()

        # Only BFD notices a hang, so this is sure to lose probes.
        page.select_option("#target", "hang:office,1")
        page.get_by_role("button", name="Fail", exact=True).click()
        expect(page.locator("#trace .gap text", has_text=re.compile(r"^\d{3,} ms$")).first).to_be_visible()
        expect(page.locator("#events .outage").first).to_contain_text("office is back")
        [hung] = deployment.lab.status()["broken"]["hang:office,1"]
        deployment.settle()
        instances = {
            hung,
            *(f"instance:{name}" for stage in deployment.plan().chains["office"].stages for name in stage),
        }
        wait_for(lambda: drawn(page, ".instance") == instances, "the new plan to be drawn")
        assert drawn(page, ".instance.failed") == {hung}
        click(page, hung)
        wait_for(lambda: not deployment.lab.status()["failed"], "the repair")
        assert re.search(
            r'backstop_recovery_seconds_count\{by="switch"\} [1-9]',
            page.request.get(f"{page.url}metrics").text(),
        )
    deployment.settle()


@pytest.mark.lab
def test_the_keyboard_alone_fails_and_repairs_a_switch(browser, lab):
    deployment, url = lab
    with opened(browser, url) as page:
        expect(page.locator("#controls")).to_be_visible()
        for _ in range(4):  # the menu, its two buttons, the map
            page.keyboard.press("Tab")
        page.keyboard.press("ArrowRight")
        expect(page.locator("#pointed")).to_contain_text("switch branch")
        page.keyboard.press("Enter")
        expect(page.locator(".chain .state")).to_have_text("✕ down")
        expect(page.locator("#pointed")).to_contain_text("to repair")
        page.keyboard.press("Enter")
        expect(page.locator(".chain .state")).to_have_text("✓ protected")
        page.keyboard.press("ArrowRight")
        expect(page.locator("#pointed")).to_contain_text("link branch – ")
    deployment.settle()


@pytest.mark.lab
def test_without_the_token_the_page_only_shows(browser, lab):
    deployment, url = lab
    with opened(browser, url.partition("#")[0] + "#token=stale") as page:
        page.get_by_role("button", name="Fail", exact=True).click()
        expect(page.locator("#problem")).to_contain_text("token")
        expect(page.locator("#controls")).to_be_hidden()
    assert deployment.lab.status()["failed"] == []


def test_names_stay_text_and_a_lost_controller_is_announced(browser, tmp_path):
    control = tmp_path / "c.sock"
    with ExitStack() as controller_life, web_process(control) as url:
        controller = controller_life.enter_context(scripted(control, NASTY))
        controller.happen("notice", text=NASTY)
        with opened(browser, url) as page:
            expect(page.locator(".chain .name")).to_have_text(NASTY)
            expect(page.locator("#events")).to_contain_text(NASTY)
            expect(page.locator("#read-only")).to_contain_text("the lab is not running")
            assert page.locator("main img").count() == 0
            controller_life.close()
            expect(page.locator("#summary")).to_contain_text("out of date")
