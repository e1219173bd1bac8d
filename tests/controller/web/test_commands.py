"""The commands that talk to a running controller."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import pytest

from backstop.commands.chain import list_chains, show
from backstop.harness.api_client import Client
from tests.support import backstop, wait_for

ADD = ("chain", "add", "web", "--from", "west", "--to", "east", "--through", "fw,tm")


@pytest.fixture
def command(served):
    environment = os.environ | {"BACKSTOP_CONTROL_SOCKET": str(served.control)}
    return lambda *arguments, **more: backstop(*arguments, env=environment | more)


def test_status_finds_the_users_own_controller(command):
    done = command("status", COLUMNS="200")
    assert done.returncode == 0
    assert done.stdout.splitlines()[2].split()[:7] == ["web", "protected", "west", ">", "north", ">", "east"]


def test_a_chain_is_changed_from_options(command, served):
    done = command(*ADD, "--replace", "--dry-run", "--max-delay", "50", "--match", "protocol=tcp,dst_port=25")
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "web would run on west > north > east")
    [change] = served.controller.changes
    [chain] = change["put"]
    assert (chain["match"]["dst_port"], chain["max_delay"], change["dry_run"]) == (25, 50, True)


def test_a_chain_without_evidence_fails_status(command, served, monkeypatch):
    monkeypatch.setitem(served.controller.chain, "state", "unknown")
    wait_for(lambda: "unknown" in served.api.get("/api/status").text)
    done = command("status")
    assert done.returncode == 1
    assert re.search(r"web +unknown .* 0.4 s ago +2.5%", done.stdout)


def test_a_chain_that_is_not_in_the_plan_is_said_to_wait(command):
    done = command("chain", "add", "later", *ADD[3:])
    assert done.returncode == 0
    assert done.stdout.startswith("later is stored, but not running: its hosts are not found yet")


def test_one_field_changes_and_the_rest_stay(command, served):
    assert command("chain", "set", "web", "--match", "protocol=udp", "--unset", "max-delay").returncode == 0
    [chain] = served.controller.changes[0]["put"]
    assert (chain["match"]["protocol"], chain["bandwidth"], chain["through"]) == ("udp", 10, ["fw", "tm"])


def test_a_firewall_gets_its_rules_from_options(command, served):
    assert "fw has no rules, so it passes everything" in command("function", "list").stdout
    rules = ("--rule", "accept,src=10.0.0.1", "--rule", "drop,protocol=tcp,dst_port=23")
    done = command("function", "set", "fw", *rules)
    assert "- action=drop protocol=tcp dst_port=23" in done.stdout and "no rules" not in done.stdout
    assert [rule["action"] for rule in served.controller.changes[0]["put"]["rules"]] == ["accept", "drop"]


def test_a_nat_gets_its_address_from_an_option(command, served):
    done = command("function", "add", "nat", "--address", "192.168.7.200")
    assert "address: 192.168.7.200" in done.stdout
    assert served.controller.changes[0]["put"]["address"].startswith("192.168.7.200")


def test_a_match_key_that_is_given_twice_is_refused(command, served):
    done = command("chain", "set", "web", "--match", "protocol=tcp,dst_port=80", "--match", "dst_port=443")
    assert (done.returncode, served.controller.changes) == (2, [])


def test_list_has_a_row_for_each_chain(command, served):
    _, row = command("chain", "list").stdout.splitlines()
    assert row.split()[:6] == ["web", "protected", "west", "east", "fw,", "tm"]
    assert json.loads(command("chain", "list", "--json").stdout) == served.api.get("/api/chains").json()


def test_an_availability_that_is_not_known_is_said_to_be_so(monkeypatch, served, capsys):
    views = served.api.get("/api/chains").json()
    views["web"]["plan"]["availability"] = None
    monkeypatch.setattr(Client, "request", lambda _, __, path, **___: views.get(path[12:], views))
    list_chains(served.url)
    show("web", served.url)
    assert capsys.readouterr().out.count("not known") == 2


def test_show_gives_what_the_instances_run(command):
    lines = [line.strip() for line in command("chain", "show", "web").stdout.splitlines()]
    assert {"fw-2 at south: standby", "- action=drop protocol=tcp dst_port=23-25", "loss: 2.5%"} <= set(lines)


def test_reload_names_the_chains_that_override_the_file(command):
    assert "web: a change made at run time overrides the file" in command("reload").stdout


def test_events_are_followed_until_ctrl_c(served):
    after = str(len(served.controller.events))
    arguments = [
        sys.executable,
        "-m",
        "backstop",
        "events",
        "--follow",
        "--after",
        after,
        "--url",
        served.url,
    ]
    with subprocess.Popen(
        arguments,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        try:
            for kind in ("drift", "lossy"):
                served.controller.happen(kind)
                assert process.stdout.readline().split()[1] == kind
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def test_a_refusal_is_status_1_with_one_document(command, served):
    served.controller.refusal = "it has no other way"
    done = command("drain", "server:north", "--json")
    assert (done.returncode, json.loads(done.stdout)) == (1, {"error": "it has no other way"})


def test_bad_input_is_status_2(command):
    done = command("chain", "remove", "a/b?c")
    assert (done.returncode, done.stderr) == (2, "there is no chain 'a/b?c'\n")


def test_anothers_controller_needs_its_token(command, served, tmp_path):
    elsewhere = {"BACKSTOP_CONTROL_SOCKET": str(tmp_path / "none.sock")}
    done = command("undrain", "server:north", "--url", served.url.partition("#")[0], **elsewhere)
    assert (done.returncode, served.controller.changes) == (2, [])
    assert "BACKSTOP_TOKEN" in done.stderr
    assert command("undrain", "server:north", "--url", served.url, **elsewhere).returncode == 0
    assert served.controller.changes == [{"op": "undrain", "element": "server:north"}]


def test_no_controller_is_one_line(command):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = command("status", BACKSTOP_URL=f"127.0.0.1:{unused.getsockname()[1]}")
    [line] = done.stderr.splitlines()
    assert done.returncode == 2
    assert line.startswith("no controller answers")


def test_an_availability_that_is_not_known_is_said_so(command, served, monkeypatch):
    controller = served.controller
    web = replace(controller.plan.chains["web"], availability=None)
    monkeypatch.setattr(controller, "plan", replace(controller.plan, chains={"web": web}))
    monkeypatch.setitem(controller.chain, "availability", None)
    wait_for(lambda: "backstop_chain_availability{" not in served.api.get("/metrics").text)
    assert "not known" in command("status", COLUMNS="200").stdout
    assert "availability not known" in command(*ADD, "--replace", "--dry-run").stdout
