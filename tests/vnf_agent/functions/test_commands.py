"""When a user's program gets traffic: only between being ready and ending."""

import os
import signal
from dataclasses import replace

import psutil
import pytest

from mininet_scenarios.lab import Lab
from placement.model.scenario import Function
from placement.scenario_file import load_scenario
from tests.mininet_scenarios.bare import pair
from tests.support import wait_for
from vnf_agent.functions import command
from vnf_agent.requests import InstanceRequest

pytestmark = pytest.mark.lab

CHAIN = "nft 'add table ip mine; add chain ip mine f { type filter hook forward priority 0; }'"
RULE = "nft add rule ip mine f udp dport 23 drop"
LISTEN = "python3 -c 'import socket, signal; s = socket.create_server((\"\", 80)); signal.pause()'"


@pytest.fixture(scope="module")
def shared():
    with Lab(pair(), (), bfd_ms=0, allow_commands=True) as lab:
        yield lab


@pytest.fixture
def lab(shared):
    yield shared
    shared.stop(list(shared.instances.running))


def router(script):
    return Function("f", "command", command=("sh", "-c", script), attach="routed")


def deploy(lab, function):
    return lab.deploy([InstanceRequest("f", "f", "b", lab.switches["b"].datapath_id, function)])["failed"]


def has_carrier(lab):
    return set(lab.instances.running["f"].ports) <= lab.switches["b"].live_ports()


def guard(lab):
    return lab.instances.running["f"].program._kind.helper


@pytest.mark.parametrize("sign", ["echo ready", "exit 0", RULE, LISTEN])
def test_a_program_gets_no_traffic_until_it_is_ready(lab, tmp_path, monkeypatch, sign):
    monkeypatch.setattr(command, "_SET_UP", 1)
    os.mkfifo(tmp_path / "go")
    failed = deploy(lab, router(f"{CHAIN}; cat {tmp_path}/go; {sign}; sleep 999"))
    assert "print the line `ready`" in failed["f"] and not has_carrier(lab)
    assert lab.status()["notices"] == [f"instance f: {failed['f']}"]
    (tmp_path / "go").write_text("")
    wait_for(lambda: has_carrier(lab), "the instance to be plugged in")
    assert lab.status()["notices"] == []


def test_a_change_to_a_program_that_is_never_ready_is_undone(lab, monkeypatch):
    assert deploy(lab, router("true")) == {}
    monkeypatch.setattr(command, "_SET_UP", 1)
    assert "not seen to be ready" in deploy(lab, router("sleep 999"))["f"]
    assert lab.instances.running["f"].definition == router("true")
    wait_for(lambda: has_carrier(lab), "the old program")


def test_a_file_with_a_mistake_costs_only_the_first_instance(lab, tmp_path):
    def deploy_both(script):
        (tmp_path / "run.sh").write_text(script)
        function = Function("f", "command", command=("sh", f"{tmp_path}/run.sh"), tap=True, fail_open=True)
        function, dpid = replace(function, digests=(script,)), lab.switches["b"].datapath_id
        return lab.deploy([InstanceRequest(name, "f", "b", dpid, function) for name in "ef"])["failed"]

    assert deploy_both("true") == {}
    standby = guard(lab)
    assert deploy_both("echo typo; false") == dict.fromkeys("ef", "'sh' did not start: typo")
    assert guard(lab) == standby and has_carrier(lab)


def test_a_program_that_stops_tidily_is_unplugged_too(lab, tmp_path):
    os.mkfifo(tmp_path / "stop")
    assert deploy(lab, router(f"{CHAIN}; {RULE}; cat {tmp_path}/stop; nft flush ruleset")) == {}
    (tmp_path / "stop").write_text("")
    wait_for(lambda: not has_carrier(lab) and lab.status()["notices"], "the instance to be unplugged")
    assert lab.instances.stats()["f"]["exit_status"] == 0


@pytest.mark.parametrize("function", [router("echo ready; sleep 999"), Function("f", "ids")])
def test_a_killed_helper_is_started_again_and_a_killed_namespace_can_be_asked_for_again(lab, function):
    assert deploy(lab, function) == {}
    first = guard(lab)
    os.kill(first, signal.SIGKILL)
    wait_for(lambda: guard(lab) != first and has_carrier(lab), "a new helper")
    assert psutil.Process(guard(lab)).status() != psutil.STATUS_ZOMBIE
    os.kill(lab.instances.running["f"].namespace.pid, signal.SIGKILL)
    wait_for(lambda: not lab.status()["instances"], "the instance to be missed")
    assert deploy(lab, function) == {} and has_carrier(lab)


def test_a_changed_input_restarts_a_program_and_its_own_log_does_not(lab, tmp_path):
    (tmp_path / "scenario.yaml").write_text(
        "functions: {f: {kind: command, attach: routed, command: [sh, ./run.sh, ./rules, ./log]}}"
    )
    (tmp_path / "run.sh").write_text('exec 3>>"$2"; echo more >&3; cat "$1"; echo ready; sleep 999')
    (tmp_path / "log").write_text("old\n")

    def reload(rules):
        (tmp_path / "rules").write_text(rules)
        function = load_scenario(tmp_path / "scenario.yaml").functions["f"]
        assert deploy(lab, function) == {} and repr(function) == repr(replace(function, digests=()))
        return guard(lab), lab.instances.stats()["f"]["output"]

    (tmp_path / "rules").write_text("one\n")
    stored = replace(load_scenario(tmp_path / "scenario.yaml").functions["f"], digests=())
    assert deploy(lab, stored) == {}
    assert (guard(lab), "one\nready\n") == reload("one\n") == reload("one\n")
    assert reload("two\n")[1] == "two\nready\n"
