"""`status`, `chain`, `drain` and `undrain`."""

import json
import os
import socket

import pytest

from tests.support import backstop

ADD = ("chain", "add", "web", "--from", "west", "--to", "east", "--through", "fw,tm")


@pytest.fixture
def command(served):
    environment = os.environ | {"BACKSTOP_CONTROL_SOCKET": str(served.control)}
    return lambda *arguments, **more: backstop(*arguments, env=environment | more)


def test_status_finds_the_users_own_controller(command):
    done = command("status")
    assert done.returncode == 0
    assert done.stdout.splitlines()[2].split()[:7] == ["web", "protected", "west", ">", "north", ">", "east"]


def test_a_chain_is_changed_from_options(command, served):
    done = command(*ADD, "--replace", "--dry-run", "--max-delay", "50", "--match", "protocol=tcp,dst_port=25")
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "web would run on west > north > east")
    [change] = served.controller.changes
    [chain] = change["put"]
    assert (chain["match"]["dst_port"], chain["max_delay"], change["dry_run"]) == (25, 50, True)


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
