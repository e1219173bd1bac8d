"""Stock `mn --controller remote`, with its own Open vSwitch, in namespaces of its own."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.stock import stock, wait_state
from tests.support import wait_for
from vnf_agent.netns import Namespace
from vnf_agent.sockets import call

pytestmark = pytest.mark.lab

SCENARIOS = Path("mininet_scenarios/scenarios").absolute()
BFD_ON = re.search(r"ovs-vsctl set Interface.*", Path("docs/own-network.md").read_text())[0]
# Mininet tidies /tmp and kills by name when it meets an error, so it gets a /tmp and a /proc of its own.
MININET = """
set -e
mount -t tmpfs none /tmp
mount -t proc none /proc
ovsdb-tool create conf.db
ovsdb-server conf.db --remote=punix:db.sock --detach --no-chdir
ovs-vsctl --no-wait init
[ ! -e switch.key ] || ovs-vsctl --no-wait set-ssl "$PWD/switch.key" "$PWD/switch.crt" "$PWD/ca.crt"
ovs-vswitchd --detach --no-chdir
exec mn --custom own_network.py --topo own --switch ovs,datapath=user --controller "$1"
"""


def certificates(folder):
    def openssl(line):
        subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)

    new = "req -x509 -newkey rsa:2048 -nodes -days 1 -keyout {0}.key -out {0}.crt -subj /CN={0}"
    openssl(new.format("ca"))
    for name in ("controller", "switch"):
        openssl(new.format(name) + " -CA ca.crt -CAkey ca.key")
    return ["--ctl-privkey", "controller.key", "--ctl-cert", "controller.crt", "--ca-certs", "ca.crt"]


class Prompt:
    def __init__(self, process, log):
        self.process, self.log = process, log

    def __call__(self, line):
        """Type a line at Mininet's prompt, and return what it printed."""
        before = len(self.log.read_text())
        print(f"{line}\npy 'done' + '!'", file=self.process.stdin, flush=True)
        wait_for(lambda: "done!" in self.log.read_text()[before:] or self.process.poll() is not None, line)
        return self.log.read_text()[before:]


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory(dir="/run") as name:
        yield Path(name)


@pytest.mark.parametrize(
    ("tls", "framework", "bfd"), [(False, "", False), (True, "", True), (True, "os-ken", False)]
)
def test_appliances_in_stock_mininet_fail_over(folder, tls, framework, bfd):
    shutil.copy(SCENARIOS / "own_network.py", folder)
    scenario = (SCENARIOS / "own_network.yaml").read_text()
    (folder / "scenario.yaml").write_text(scenario.replace("    - {between: [s1, s2]}\n", ""))
    environment = {
        **os.environ,
        **dict.fromkeys(("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR", "HOME"), str(folder)),
        "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        "BACKSTOP_SCENARIO": "scenario.yaml",
        "BACKSTOP_CONTROL_SOCKET": str(folder / "c.sock"),
        "BACKSTOP_HTTP": "off",
        "BACKSTOP_FRAMEWORK": framework,
        "BACKSTOP_STATE": "state.json",
    }
    flags = certificates(folder) if tls else []
    remote = "remote,ip=127.0.0.1,port=6653" + ",protocol=ssl" * tls

    def status():
        try:
            found = call(folder / "c.sock", "status")
        except OSError:
            return None
        return found if found["settled"] else None

    with Namespace() as sandbox, (folder / "mn.log").open("w") as log:
        sandbox.ip("link set lo up")
        common = {"cwd": folder, "env": environment, "text": True}
        mininet = sandbox.spawn(
            "unshare", "-m", "sh", "-c", MININET, "sh", remote, stdin=-1, stdout=log, stderr=log, **common
        )
        prompt = Prompt(mininet, folder / "mn.log")
        assert "Starting CLI" in prompt("")  # the switches come first, this time
        for interface in re.findall(r"s\d-eth(?:[23]|1[01])\b", prompt("intfs")) if bfd else ():
            prompt(f"sh {BFD_ON.replace('s1-eth2', interface).replace('=100 ', '=200 ')}")
        sandbox.spawn(sys.executable, "-m", "controller.launcher", "controller.app", *flags, **common)
        found = wait_for(status, "the controller to settle")
        assert (found["recovery"], found["chains"]["office"]["state"]) == (
            "in-switch" if bfd else "controller",
            "protected",
        ), json.dumps(found)
        assert sum("set-fail-mode BRIDGE secure" in notice for notice in found["notices"]) == 1
        assert [notice for notice in found["notices"] if "fail mode" not in notice] == [
            *([] if bfd else ["the switches lack BFD: using controller recovery"]),
            "links that are not in the scenario, taken as 1 Gbit/s and 1 ms: s1,s2",
        ]
        assert sorted(host["ipv4"] for host in found["hosts"]) == ["10.0.0.1", "10.0.0.2", "10.0.0.3"]
        assert " 1 received" in prompt("h2 ping -c1 -w20 10.0.0.3")
        for wall, failure in (("wall1", "link wall1 s1 down"), ("wall2", "")):
            wait_for(
                lambda wall=wall: (
                    (now := status()) and ("s2" in now["chains"]["office"]["path"]) == (wall == "wall2")
                ),
                wall,
            )
            assert " 1 received" in prompt("h1 ping -c1 -w20 -M do -s 1472 10.0.0.3")
            prompt("h1 timeout 0.5 bash -c 'echo > /dev/tcp/10.0.0.3/23'")
            assert "packets 0 " not in prompt(f"{wall} nft list ruleset")
            prompt(failure)


def test_measure_sees_probes_cross_an_appliance_and_says_how_to_break_one(tmp_path):
    with stock(tmp_path) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": str(SCENARIOS / "own_network.yaml")})
        machine.agent.start("--bfd", 300)
        machine.mn.start("--custom", SCENARIOS / "own_network.py", "--topo", "own")
        machine.until(lambda: machine.ask_agent("status")["liveness"], "the agent")
        wall = 2 if "s2" in wait_state(machine, "office")["chains"]["office"]["path"] else 1
        by_url = ("--url", "127.0.0.1:8080")
        for words in (("measure", "--fail", "vnf:office,1"), ("fail", "hang:office,1", *by_url)):
            refused = machine.backstop(*words)
            assert (refused.returncode, f"firewall at s{wall} is an appliance" in refused.stderr) == (
                2,
                True,
            ), refused
        tried = machine.backstop("measure", "--fail", "survivable", "--json")
        assert tried.returncode == 0 and "vnf:office,1 is not tried" in tried.stderr, tried.stderr
        assert {trial["failure"][:4] for trial in json.loads(tried.stdout)["trials"]} == {"link"}
        wait_state(machine, "office")
        watch = machine.program("watch", "measure", "--json", *by_url)
        watch.start()
        machine.until(lambda: "watching office" in watch.log() or not watch.running, "the probes")
        machine.mn(f"link wall{wall} s{wall} down")
        machine.until(lambda: "outage of" in watch.log() or not watch.running, "the outage")
        assert watch.stop() == 0, watch.log()
        office = json.loads(watch.log()[watch.log().index("{") :])["trials"][0]["chains"]["office"]
        assert (office["recovered"], office["bypassed"]) == (True, 0)
