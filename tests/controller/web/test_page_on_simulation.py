"""The page and the commands, before the real controller on simulated switches."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from tests.controller.simulation.world import RING, THREE_WAYS, World, chain
from tests.controller.web.browser import PHONE, click, drawn, keep, opened, press, shows
from tests.controller.web.support import TABLES, client, serving, web_process
from tests.support import backstop, wait_for

_OPS = [
    "plan",
    "scenario",
    "instances",
    "failures",
    "failure",
    "change",
    "change_function",
    "drain",
    "undrain",
]


@contextmanager
def simulated(control, links=THREE_WAYS, chains=None, **options):
    """`do(function)` calls it with the world. One thread does all of that, for the world's greenlets."""
    with ThreadPoolExecutor(1) as thread:
        world = thread.submit(lambda: World(links, chains, **options).settle()).result()
        world.fabric.on_change = lambda *_: None  # the oracle is not told of changes that come by the API

        def do(function):
            return thread.submit(function, world).result()

        def call(op, **arguments):
            return do(lambda world: world.call(op, **arguments))

        operations = {op: partial(call, op) for op in _OPS} | {
            "status": lambda: do(lambda world: world.run(0.25) or world.status()),
            "events": lambda after: do(lambda world: world.events.after(after)),
            "tables": lambda node: TABLES,
        }
        with serving(control, operations) as start, web_process(control) as url, client(url) as api:
            start()
            environment = os.environ | {"BACKSTOP_URL": url, "COLUMNS": "200"}
            yield SimpleNamespace(do=do, url=url, api=api, command=partial(backstop, env=environment))
        do(World.kill_controller)


@pytest.fixture
def network(tmp_path):
    return partial(simulated, tmp_path / "c.sock")


def cut(*links):
    def act(world):
        for link in links:
            world.set_link(link, carrier=False)
        world.settle(1)

    return act


def edit_web(page):
    page.locator(".chain", has_text="web").click()
    press(page, "Edit…")


def test_a_failure_from_before_the_page_was_opened_is_stepped_through(browser, network):
    with network(RING) as net:
        net.do(cut("west,a"))
        net.do(cut("west,b"))
        net.do(cut("a,east"))
        reason = "link:west,b is down"
        assert f"web: {reason}" in net.command("status").stdout
        with opened(browser, net.url) as page:
            expect(page.locator(".chain .reason")).to_have_text(reason)
            expect(page.locator("#events")).to_contain_text(f"web is down: {reason}")
            page.locator("#events li", has_text="Failure of link west – a").get_by_role("button").click()
            expect(page.locator(".steps b")).to_contain_text(
                ["Before", "The failure", "The detour", "The move"]
            )
            shows(page, ".link.active", {"link:west,a", "link:a,east"})
            assert drawn(page, ".failed") == set()
            page.get_by_role("button", name="The move.").click()
            shows(page, ".link.active", {"link:west,b", "link:b,east"})
            assert drawn(page, ".failed") == {"link:west,a"}
            keep(page, "replay")


def test_what_has_gone_is_not_up_and_what_is_replaced_is_not_down(browser, network):
    with network() as net, opened(browser, net.url) as page:
        click(page, "instance:fw-1")
        net.do(lambda world: world.set_instance("fw-1", False))
        expect(page.locator("#panel")).to_contain_text("Statereplaced")
        told = net.command("status").stdout
        assert "Replaced: instance:fw-1" in told and "Down:" not in told
        click(page, "switch:c")
        net.do(lambda world: [world.set_switch(node, powered=False) for node in world.fabric.switches])
        expect(page.locator("#panel")).to_contain_text(re.compile("State(. not known|✕ failed)"))


def test_a_hitless_chain_is_on_both_routes_and_a_phone_shows_all_of_a_chain(browser, network):
    chains = {"web": chain(), "voice": chain(through=["fw"], port=5060, protection="hitless")}
    with network(chains=chains) as net, opened(browser, net.url, viewport=PHONE) as page:
        assert re.search(r"west > a > east and west > b > east \(hitless\)", net.command("status").stdout)
        page.locator(".chain", has_text="hitless").click()
        shows(page, ".link.active", {f"link:{name}" for name in RING})
        assert drawn(page, ".backup, .standby") == set()
        page.locator(".chain", has_text="web").click()
        expect(page.locator("#panel-title")).to_be_in_viewport()
        expect(page.locator("#panel")).to_contain_text(re.compile(r"fw-\d at b.*Backupwest › b › east"))
        keep(page, "phone-chain")
        for element in ("server:c", "link:west,c"):
            net.api.post("/api/drain", json={"element": element}).raise_for_status()
        net.do(cut("west,a"))
        expect(page.locator("#faults button")).to_have_count(3)
        for box in ("html", "#faults", "header"):
            assert page.locator(box).evaluate("box => box.scrollWidth <= box.clientWidth")
        page.evaluate("scrollTo(0, 0)")
        keep(page, "phone")


def test_copies_are_set_by_the_command_and_by_the_form_and_every_lane_is_shown(browser, network):
    with network(chains={"web": chain(through=["fw"])}) as net, opened(browser, net.url) as page:
        net.command("function", "set", "fw", "--copies", "3")
        assert net.command("chain", "show", "web").stdout.count("33% of its connections: west > ") == 3
        page.locator(".chain").click()
        shows(page, ".link.active", {f"link:{name}" for name in THREE_WAYS})
        expect(page.locator("#panel")).to_contain_text("33 % of connections")
        press(page, "Functions")
        press(page, "Edit function fw")
        page.fill("[name=copies]", "2")
        press(page, "Save")
        wait_for(lambda: len(net.api.get("/api/status").json()["chains"]["web"]["lanes"]) == 2)
        assert net.api.patch("/api/functions/fw", json={"copies": 17}).status_code == 400


def test_a_firewall_gets_a_rule_from_the_form(browser, network):
    with network() as net, opened(browser, net.url) as page:
        expect(page.locator(".chain")).to_contain_text("fw has no rules, so it passes everything")
        press(page, "Functions")
        expect(page.locator("#panel .warning")).to_contain_text("fw has no rules")
        keep(page, "functions")
        press(page, "Edit function fw")
        page.fill("[name=rules]", "drop, protocol=tcp, dst_port=23, dst_port=24")
        press(page, "Save")
        expect(page.locator("#panel-problem")).to_contain_text("dst_port is given twice")
        page.fill("[name=rules]", "accept, src=10.0.0.1\ndrop, protocol=tcp, dst_port=23")
        press(page, "Preview")
        expect(page.locator("#panel")).to_contain_text("Used byweb")
        keep(page, "function-form")
        press(page, "Save")
        expect(page.locator(".chain")).not_to_contain_text("no rules")
        running = net.api.get("/api/chains/web").json()["instances"]["fw-2"]["settings"]
        assert running["rules"][1] == {"action": "drop", "protocol": "tcp", "dst_port": 23}

        press(page, "Functions")
        press(page, "Add a function")
        page.select_option("[name=kind]", "nat")
        page.fill("[name=address]", "192.168.7.200")  # a field of another kind is not sent
        page.fill("[name=name]", "guard")
        page.select_option("[name=kind]", "ids")
        page.fill("[name=signatures]", "odd, text\ndrop,evil")
        press(page, "Add")
        expect(page.locator("#panel")).to_be_hidden()
        signatures = net.api.get("/api/functions/guard").json()["definition"]["signatures"]
        assert [(one["action"], one["content"]) for one in signatures] == [
            ("alert", "odd, text"),
            ("drop", "evil"),
        ]
        press(page, "Functions")
        press(page, "Remove function guard")
        press(page, "Remove")
        expect(page.locator("#panel")).to_be_hidden()
        assert net.api.get("/api/functions/guard").status_code == 404


def test_a_form_outlasts_a_click_and_somebody_elses_edit(browser, network):
    with network() as net, opened(browser, net.url, refusals=["412"]) as page:
        edit_web(page)
        page.fill("[name=priority]", "7")
        click(page, "switch:c")
        net.api.patch("/api/chains/web", json={"bandwidth": 5}).raise_for_status()
        press(page, "✎ Edit web · not saved")
        press(page, "Save")
        expect(page.locator(".conflict")).to_contain_text("bandwidth1 → 5")
        expect(page.locator("[name=priority]")).to_have_value("7")
        keep(page, "conflict")
        press(page, "Put my changes on top of theirs")
        press(page, "Save")
        expect(page.locator("#panel")).to_be_hidden()
        saved = net.api.get("/api/chains/web").json()["definition"]
        assert (saved["priority"], saved["bandwidth"]) == (7, 5)

        edit_web(page)
        page.fill("[name=priority]", "8")
        net.api.delete("/api/chains/web").raise_for_status()
        press(page, "Save")
        expect(page.locator(".conflict")).to_contain_text("removed it")
        assert net.api.get("/api/chains").json() == {}


def test_a_preview_says_what_is_lost_and_goes_when_it_is_out_of_date(browser, network):
    chains = {"web": chain("10.0.0.1", "10.0.0.3")}
    with network(RING, chains, discovered=True) as net, opened(browser, net.url, refusals=["422"]) as page:
        panel, uncovered = page.locator("#panel"), "web stops covering h3 (10.0.0.3)"
        mistyped = ("chain", "set", "web", "--to", "10.0.0.33")
        assert uncovered in net.command(*mistyped, "--dry-run").stdout
        refused = net.command(*mistyped)
        assert refused.returncode == 1 and "--yes" in refused.stderr

        click(page, "switch:b")
        press(page, "Drain…")
        expect(panel).to_contain_text("web loses its protection against")
        keep(page, "drain")
        press(page, "Drain")
        press(page, "switch b is drained · undrain")
        press(page, "Undrain")
        expect(page.locator("#faults")).to_contain_text("routes of web")  # a preview hides the chips too
        expect(page.locator("#faults .chip")).to_have_count(0)

        edit_web(page)
        page.fill("[name=to]", "10.0.0.33")
        for change in (lambda: page.fill("[name=priority]", "3"), lambda: net.do(cut("west,b"))):
            press(page, "Preview")
            expect(panel).to_contain_text(uncovered)
            keep(page, "uncovered")
            change()
            expect(panel).not_to_contain_text(uncovered)
        press(page, "Save")
        expect(page.locator("#panel-problem")).to_contain_text("covers no known host at 10.0.0.33")
        assert net.api.get("/api/chains/web").json()["definition"]["to"] == "10.0.0.3"
        press(page, "Save anyway")
        expect(page.locator(".chain")).to_contain_text("no host has been found at 10.0.0.33")


def test_a_chain_whose_function_is_gone_is_shown_changed_and_removed(browser, network):
    def restart_without_fw(world):
        for name, port in (("web", 80), ("mail", 25)):
            world.change(name, chain(port=port))
        del world.file["functions"]["fw"]
        world.restart_controller()
        world.fabric.on_change = lambda *_: None
        world.settle()

    with network(chains={}) as net:
        net.do(restart_without_fw)
        for words in (("status",), ("chain", "list"), ("chain", "show", "web")):
            done = net.command(*words)
            assert "there is no function 'fw'" in done.stdout and not done.stderr
        with opened(browser, net.url) as page:
            page.locator(".chain", has_text="web").click()
            expect(page.locator("#panel")).to_contain_text("there is no function 'fw'")
            press(page, "Edit…")
            page.fill("[name=through]", "tm")
            press(page, "Save")
            expect(page.locator(".chain", has_text="web")).to_contain_text("✓ protected")
            assert net.command("chain", "remove", "mail").returncode == 0
            expect(page.locator(".chain")).to_have_count(1)
