"""`backstop doctor`, and the refusals that come from the same trials."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import closing

import pytest

from placement.model.scenario import Function
from tests.mininet_scenarios.bare import DIAMOND
from tests.support import backstop
from vnf_agent import prerequisites
from vnf_agent.fabric import Fabric
from vnf_agent.instances import Instances
from vnf_agent.journal import Journal
from vnf_agent.netns import Namespace
from vnf_agent.requests import InstanceRequest

pytestmark = pytest.mark.lab
DOCTOR = (sys.executable, "-m", "backstop", "doctor", "--json")


@pytest.fixture
def like_wsl2(tmp_path, monkeypatch):
    """An `nft` that refuses the bridge family and `fwd`. tests/kernel really withholds a module."""
    nft = tmp_path / "nft"
    nft.write_text(
        f'#!/bin/sh\ncase "$*" in *bridge*|*fwd*) exit 1;; esac\nexec {shutil.which("nft")} "$@"\n'
    )
    nft.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(prerequisites, "_working", set())


def test_it_finds_a_taken_port_and_a_mininet_and_leaves_nothing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("d")
    with Namespace() as machine, closing(machine.socket(socket.AF_INET)) as controller:
        controller.bind(("127.0.0.1", 6653))
        controller.listen()
        machine.spawn("bash", "--norc", "-s", "mininet:h1", stdin=subprocess.PIPE)
        look = ("unshare", "--mount-proc", "sh", "-c", "ps -eo comm; ip -brief link; nft list ruleset")
        before = machine.run(*look)
        report = json.loads(
            machine.run("unshare", "--mount-proc", *DOCTOR, env=os.environ | {"TMPDIR": str(folder)})
        )
        assert machine.run(*look) == before and not list(folder.iterdir())
    assert set(report["can_run"].values()) == {True}
    notes = "\n".join(report["notes"])
    assert "Port 6653 is in use" in notes and "6633" not in notes
    assert re.findall(r"running: ([^,]+)", notes) == ["Mininet"]


def test_without_root_it_says_what_it_could_not_try():
    # The one capability lets it read a checkout in root's home.
    as_nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    as_nobody += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    done = subprocess.run([*as_nobody, *DOCTOR], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    checks = {check["name"]: check for check in json.loads(done.stdout)["checks"]}
    assert checks["programs"]["works"]
    assert checks["eBPF atomics"]["works"] is None and "sudo" in checks["eBPF atomics"]["cure"]


def test_without_the_programs_it_names_their_packages(tmp_path):
    done = backstop("doctor", env=os.environ | {"PATH": str(tmp_path)})
    assert done.returncode == 1 and "apt-get install openvswitch-switch mininet" in done.stdout


def test_doctor_and_the_lab_name_the_same_lacks(like_wsl2):
    done = backstop("doctor", "--json")
    assert done.returncode == 1
    assert [name for name, works in json.loads(done.stdout)["can_run"].items() if works] == [
        *("the lab", "ids", "command", "--delay")
    ]
    refused = backstop("run", DIAMOND)
    assert (refused.returncode, len(refused.stderr.splitlines())) == (2, 1)
    for option in ("CONFIG_NF_TABLES_BRIDGE", "CONFIG_NFT_FWD_NETDEV"):
        assert option in done.stdout and option in refused.stderr


def test_the_agent_refuses_such_a_function_with_the_cure(like_wsl2):
    instances = Instances(Fabric(Journal()), state_sync=False, allow_commands=False)
    answer = instances.deploy([InstanceRequest("tm-1", "tm", "s1", 1, Function("tm", "monitor"))])
    assert "CONFIG_NFT_FWD_NETDEV" in answer["failed"]["tm-1"]
