"""The live page, before a real lab or a scripted controller."""

import re
from contextlib import ExitStack
from dataclasses import replace
from importlib.resources import files
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from placement.model.scenario import Discovery
from tests.controller.web.browser import click, drawn, keep, opened, press, shows
from tests.controller.web.support import (
    NASTY,
    ScriptedLab,
    deployed,
    planned_grid,
    scripted,
    serving,
    web_process,
)
from tests.support import wait_for
from topologies.network import Network

NORTH, SOUTH = ({f"link:west,{way}", f"link:{way},east"} for way in ("north", "south"))


def hosts_at(nodes):
    return [
        {"node": node, "port": 9, "mac": f"02:00:00:00:00:{number:02x}", "ipv4": f"10.0.0.{number}"}
        | {"addresses": [f"10.0.0.{number}"], "name": f"h{node[1:]}" if number < 9 else None}
        for number, node in enumerate(nodes, 1)
    ]


@pytest.fixture
def staged(tmp_path):
    """The real web process, between a scripted controller and a scripted lab."""
    control, socket, lab = tmp_path / "c.sock", tmp_path / "lab.sock", ScriptedLab()
    with (
        scripted(control) as controller,
        serving(socket, lab.operations()) as start,
        web_process(control, "--lab", socket) as url,
    ):
        start()
        yield SimpleNamespace(controller=controller, lab=lab, url=url)


@pytest.mark.lab
def test_a_real_failure_is_made_from_the_page_and_stepped_through(browser):
    upper, lower = ({f"link:branch,{way}", f"link:{way},centre"} for way in ("upper", "lower"))
    scenario = files("mininet_scenarios") / "scenarios" / "diamond.yaml"
    with deployed(scenario, bfd_ms=300) as (deployment, url), opened(browser, url) as page:
        assert "token" not in page.url
        assert (drawn(page, ".link.active"), drawn(page, ".link.backup")) == (upper, lower)
        expect(page.locator("#trace .rate")).to_have_text(re.compile(r"^[1-9]"))

        click(page, "switch:upper")
        expect(page.locator(".rules").first).to_contain_text("office")
        keep(page, "real-switch")
        click(page, "instance:firewall-1")
        expect(page.locator("#panel")).to_contain_text("kindfirewall")
        keep(page, "real-instance")
        press(page, "Trace a packet")
        expect(page.locator("#panel h3").first).to_have_text("✓ Delivered, in chain office")
        keep(page, "real-trace")
        # The recorded detour must be the one that a trace through the switches' tables gives.
        detour = deployment.call("trace", source="branch", target="centre", fail="link:upper,centre")["path"]
        press(page, "Back to live")

        click(page, "link:upper,centre")
        expect(page.locator("#panel tr")).to_have_count(3)
        press(page, "Fail")
        shows(page, ".link.active", lower)
        assert deployment.lab.status()["failed"] == ["link:upper,centre"]
        expect(page.locator("#events .kind-failover b").first).to_have_text(re.compile(r"^[\d.]+ ms$"))
        press(page, "Step through the failure")
        shows(page, ".link.active", upper)
        expect(page.locator(".steps")).to_contain_text(f"along {' › '.join(detour)}.")
        page.get_by_role("button", name="The move.").click()
        shows(page, ".link.active", lower)
        keep(page, "real-replay")
        press(page, "Back to live")
        press(page, "Repair all")
        shows(page, ".link.active", upper)
        deployment.settle()

        # Only BFD notices a hang, so this is sure to lose probes.
        instance = min(drawn(page, ".instance.active"))
        click(page, instance)
        press(page, "Hang")
        expect(page.locator("#trace .gap text", has_text=re.compile(r"^\d{3,} ms$")).first).to_be_visible()
        expect(page.locator("#events .outage").first).to_contain_text("office is back")
        shows(page, ".instance.failed", [instance])
        page.get_by_role("button", name="Repair hang").click()
        wait_for(lambda: not deployment.lab.status()["failed"], "the repair")
        metrics = page.request.get(f"{page.url}metrics").text()
        assert re.search(r'backstop_recovery_seconds_count\{by="switch"\} [1-9]', metrics)


def test_a_chain_shows_who_placed_it_its_notes_and_an_unknown_availability(browser, staged):
    plan = staged.controller.plan
    web = replace(plan.chains["web"], availability=None, strategy="dedicated", notes=(NASTY,))
    staged.controller.plan = replace(plan, chains={"web": web})
    staged.controller.status["generation"] += 1
    with opened(browser, staged.url) as page:
        expect(page.locator(".chain")).to_contain_text("availability not known")
        page.locator(".chain").click()
        expect(page.locator("#panel")).to_contain_text(f"Placed bydedicatedNote{NASTY}")
        click(page, "link:west,south")
        expect(page.locator("#panel")).to_contain_text("availability not known")


def test_a_click_inspects_and_only_a_button_breaks(browser, staged):
    with opened(browser, staged.url) as page:
        panel = page.locator("#panel")
        expect(page.locator(".chain")).to_contain_text("confirmed 0.4 s ago · 2.5 % lost")
        expect(page.locator("#trace .lane")).to_have_text("webnot probed")
        click(page, "instance:fw-1")
        expect(panel).to_contain_text("drop, protocol=tcp, dst_port=23-25")
        click(page, "switch:north")
        expect(panel.locator(".rules").first).to_contain_text(
            "web, stage 1: send on to fw-141 packetscookie 0x5eb"
        )
        expect(panel.locator("td")).to_have_text(["1", "west", "12", "34", "0"])
        expect(panel).to_contain_text("Nowweb")
        keep(page, "switch")
        assert staged.lab.broken == {}

        def offers(label, spec):
            press(page, label)
            wait_for(lambda: list(staged.lab.broken) == [spec], spec)
            panel.get_by_role("button", name="Repair").click()
            wait_for(lambda: not staged.lab.broken, "the repair")

        offers("Freeze", "freeze:north")
        offers("Delete rules", "rules:north")
        click(page, "link:west,south")
        expect(panel).to_contain_text("NownoneIn reserveweb")
        offers("Lose 5 %", "loss:west,south,5%")
        offers("Black hole", "blackhole:west,south")

        page.locator("#map").focus()
        page.keyboard.press("ArrowUp")
        pointed = page.locator("#pointed").inner_text()
        page.keyboard.press("Enter")
        expect(page.locator("#panel-title")).to_have_text(re.split(r" at |[:.]", pointed)[0])

        page.goto(staged.url.partition("#")[0] + "#token=stale")
        expect(page.locator("#read-only")).to_contain_text("View only")
        click(page, "switch:north")
        for name in ("Fail", "Drain…", "Add a chain"):
            expect(page.get_by_role("button", name=name, exact=True)).to_be_disabled()
        expect(page.get_by_role("button", name="Trace a packet")).to_be_enabled()


def test_changes_are_previewed_and_a_packet_is_traced(browser, staged):
    controller, plan = staged.controller, staged.controller.plan

    def asked(count):
        wait_for(lambda: len(controller.changes) == count, "the request")
        return controller.changes[-1]

    with opened(browser, staged.url, refusals=["422"]) as page:
        southern = replace(plan.chains["web"], routes=plan.chains["web"].routes[::-1])
        controller.answer = replace(plan, chains={**plan.chains, "mail": southern})
        press(page, "Add a chain")
        typed = {"name": "mail", "from": "west", "to": "east", "through": "fw, tm"}
        for name, text in (typed | {"match": "protocol=tcp, dst_port=25"}).items():
            page.fill(f"#panel [name={name}]", text)
        press(page, "Preview")
        shows(page, ".link.active", SOUTH)
        keep(page, "preview")
        assert asked(1)["dry_run"]
        press(page, "Add")
        assert (asked(2)["dry_run"], asked(2)["put"][0]["match"]["dst_port"]) == (False, 25)
        shows(page, ".link.active", NORTH)

        page.locator(".chain").click()
        keep(page, "chain")
        press(page, "Edit…")
        page.fill("[name=priority]", "7")
        controller.refusal = "no room for it"
        press(page, "Save")
        expect(page.locator("#panel-problem")).to_have_text("no room for it")
        controller.refusal = None
        press(page, "Save")
        [chain] = asked(3)["put"]
        assert (chain["priority"], chain["bandwidth"]) == (7, 10)
        expect(page.locator("#panel")).to_be_hidden()

        click(page, "switch:north")
        press(page, "Drain…")
        shows(page, ".link.active", SOUTH)
        assert asked(4) == {"op": "drain", "element": "switch:north", "dry_run": True}
        press(page, "Drain")
        assert asked(5) == {"op": "drain", "element": "switch:north"}

        page.locator(".chain").click()
        press(page, "Remove…")
        press(page, "Remove")
        assert (asked(7)["remove"], asked(7)["dry_run"]) == (["web"], False)

        press(page, "Trace a packet")
        expect(page.locator("#panel h3").first).to_have_text("✓ Delivered, in chain web")
        page.fill("[name=fail]", "link:north,west")
        press(page, "Trace")
        shows(page, ".link.active", SOUTH)
        press(page, re.compile("south sends it on"))
        shows(page, ".selected", ["switch:south"])
        keep(page, "trace")
        assert (drawn(page, ".failed"), staged.lab.broken) == ({"link:west,north"}, {})


def test_a_chain_that_goes_down_comes_into_sight_and_a_drop_gives_its_reason_first(browser, staged):
    controller = staged.controller
    controller.deploy(*planned_grid(4, 40))
    with opened(browser, staged.url) as page:
        page.locator(".chain").last.click()
        controller.status["chains"]["chain-20"] |= {"state": "down", "reason": "switch:s2x2 is down"}
        expect(page.locator(".chain", has_text="switch:s2x2 is down")).to_be_in_viewport()
        controller.dropped = "fw-1 drops it, by its second rule."
        press(page, "Trace a packet")
        expect(page.locator("#panel h3 + .warning")).to_have_text(controller.dropped)


def test_a_late_sender_is_not_drawn_as_loss(browser, staged):
    with opened(browser, staged.url) as page:
        staged.lab.counts = (20, 20)  # a twentieth of what the interval would give
        expect(page.locator("#trace .rate")).to_have_text("100 %")
        staged.lab.counts = (40, 10)
        expect(page.locator("#trace .rate")).to_have_text("25 %")


def test_among_200_chains_those_in_trouble_come_first(browser, staged):
    controller = staged.controller
    scenario, plan = planned_grid(10, 200)
    controller.status["hosts"] = hosts_at(scenario.network.nodes)
    controller.deploy(replace(scenario, discovery=Discovery()), plan)
    with opened(browser, staged.url) as page:
        for name, state in {"chain-150": "degraded", "chain-170": "unknown", "chain-190": "down"}.items():
            controller.status["chains"][name] |= {"state": state, "reason": "switch:s5x5 is down"}
        controller.status["down"] = ["switch:s5x5"]
        expect(page.locator("#summary")).to_contain_text("✕ 1 down · ? 1 unknown · ▲ 1 degraded · 198 of 200")
        assert page.locator(".chain .name").all_inner_texts()[:3] == ["chain-190", "chain-170", "chain-150"]
        expect(page.locator("header")).to_have_css("background-color", "rgb(184, 38, 27)")
        keep(page, "large")
        page.keyboard.press("/")
        page.keyboard.type("s7x3")
        keep(page, "search")
        page.keyboard.press("Enter")
        shows(page, ".selected", ["switch:s7x3"])
        assert page.evaluate("document.documentElement.scrollHeight <= innerHeight")


def test_a_discovered_network_is_drawn_as_it_is_found(browser, staged):
    controller = staged.controller
    scenario, plan = planned_grid(3, 1)
    scenario = replace(scenario, discovery=Discovery())
    with opened(browser, staged.url) as page:
        empty = replace(scenario, network=Network({}, {}), chains={})
        controller.deploy(empty, replace(plan, instances={}, chains={}))
        expect(page.locator("#summary")).to_have_text("Waiting for a switch to connect")
        shows(page, ".switch", [])
        controller.status["hosts"] = hosts_at([*scenario.network.nodes, "s1x1", *["s3x3"] * 5])
        controller.deploy(scenario, plan)
        wait_for(lambda: len(drawn(page, ".host")) == 10, "nine hosts, and one chip for the six at s3x3")
        click(page, "host:02:00:00:00:00:02")
        expect(page.locator("#panel")).to_contain_text("host h1x2")
        expect(page.locator("#panel")).to_contain_text("10.0.0.2")
        keep(page, "discovered")


def test_names_stay_text_and_all_is_stale_while_the_controller_is_lost(browser, tmp_path):
    control = tmp_path / "c.sock"
    with ExitStack() as controller_life, web_process(control) as url:
        controller = controller_life.enter_context(scripted(control, NASTY))
        controller.happen("notice", text=NASTY)
        with opened(browser, url, refusals=["503"]) as page:
            expect(page.locator(".chain .name")).to_have_text(NASTY)
            expect(page.locator("#events")).to_contain_text(NASTY)
            expect(page.locator("#read-only")).to_contain_text("the lab is not running")
            page.locator(".chain").click()
            expect(page.locator("#panel-title")).to_have_text(f"chain {NASTY}")
            assert page.locator("main img").count() == 0
            controller_life.close()
            expect(page.locator("#summary")).to_contain_text(re.compile(r"Stale: .* [2-9] s out of date"))
            expect(page.locator(".chain")).to_contain_text(re.compile(r"stalewas protected \d+ s ago$"))
            expect(page.locator("#panel")).not_to_contain_text("confirmed")
            expect(page.locator("#add")).to_be_disabled()
            keep(page, "stale")
            controller_life.enter_context(scripted(control, NASTY))
            expect(page.locator(".chain .state")).to_have_text("✓ protected")
