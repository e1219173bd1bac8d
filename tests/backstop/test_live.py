"""The Python API for running networks, as a user's script and a user's tests would call it."""

import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest

import backstop
from backstop.harness.attached import Attached
from tests.stock import stock
from vnf_agent.prerequisites import datapath
from vnf_agent.sockets import JsonServer

ROOT = Path(__file__).parents[2]
DIAMOND = ROOT / "mininet_scenarios/scenarios/diamond.yaml"


def in_a_thread(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


@pytest.mark.parametrize(
    "call",
    [
        lambda: backstop.attach("net"),
        lambda: backstop.attach(None, functions=["fw"]),
        lambda: backstop.lab("no-such-file.yaml"),
        lambda: backstop.lab(7),
        lambda: backstop.lab(DIAMOND, recovery="luck"),
        lambda: backstop.lab(DIAMOND, bfd="fast"),
        lambda: backstop.connect("ftp://"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(call):
    with pytest.raises(backstop.InputError):
        call()


def test_the_readme_shows_the_example_and_it_fits_in_15_lines():
    example = (ROOT / "docs/examples/outage.py").read_text()
    assert example in (ROOT / "README.md").read_text() and len(example.splitlines()) <= 15


@pytest.mark.lab
@pytest.mark.needs("mn")
def test_a_users_script_works_in_a_thread_under_an_event_loop_and_leaves_nothing(tmp_path):
    kind = "kernel" if datapath() == "kernel" else "user"
    with stock(tmp_path) as machine:
        script = Path(__file__).with_name("own_script.py")
        done = machine.run("env", f"PYTHONPATH={ROOT}", sys.executable, script, kind, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.lab
def test_a_lab_runs_without_a_with_block_as_in_a_notebook_and_says_when_it_is_closed(tmp_path):
    live = backstop.lab(DIAMOND, bfd=200)
    try:
        assert live.wait("office")["state"] == "protected"
        # Another network's agent is where this controller's is looked for.
        other = JsonServer(tmp_path / "other.sock", lambda *_: {"lab": "another"}, in_a_thread, "busy")
        other.start()
        with closing(other), pytest.raises(backstop.InputError, match="serves another controller"):
            Attached(tmp_path / "other.sock", None, live.url).fail("switch:upper")
        assert Attached(live.agent_socket, None, live.url).stats()
    finally:
        live.close()
    live.close()
    for call in (live.status, live.repair, live.stats, lambda: live.remove_chain("office")):
        with pytest.raises(backstop.InputError, match="has been closed"):
            call()


@pytest.mark.lab
@pytest.mark.needs("suricata")
def test_suricata_drops_and_reports_inline_and_so_does_its_standby():
    with backstop.lab(ROOT / "docs/examples/suricata/scenario.yaml", bfd=200, allow_commands=True) as live:

        def answered(word):
            ping = ("ping", "-c1", "-W2", "-p", word.encode().hex(), live.lab.host("centre").ipv4)
            return " 1 received" in live.lab.run("branch", *ping, check=False)

        def check_and_name(state):
            [instance] = live.wait("office", state)["instances"]
            assert answered("good") and not answered("evil")
            assert "Forbidden word in a ping" in live.stats(instance)["output"]
            return instance

        live.wait("office", "protected")
        [trial] = live.measure("vnf:office,1", traffic="tcp")["trials"]
        office = trial["chains"]["office"]
        assert office["recovered"] and office["connections"] and not office["connections_broken"]
        live.remove_chain("office")
        live.add_chain("office", {"from": "branch", "to": "centre", "through": ["ips"]})
        live.set_chain("office", {"priority": 5})
        assert live.discovered().chains["office"].priority == 5
        with pytest.raises(backstop.InputError, match="colour"):
            live.set_chain("office", {"colour": None})
        primary = check_and_name("protected")
        live.fail("vnf:office,1")
        assert check_and_name("degraded") != primary
