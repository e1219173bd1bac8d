"""A running network is taken over from released controllers and agents, which come from git's history."""

import io
import json
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from backstop.harness.sandbox import Program
from tests.machine import absent
from tests.stock import pings, stock, wait_state

pytestmark = pytest.mark.lab

SCENARIOS = Path("mininet_scenarios/scenarios")
BFD = "bfd:enable=true bfd:min_tx=200 bfd:min_rx=200 bfd:bfd_remote_dst_mac=00:23:20:00:00:01"
RING = """
from mininet.topo import Topo

class Ring(Topo):
    def build(self):
        for number in (1, 2, 3, 4):
            self.addLink(self.addHost(f"h{number}"), self.addSwitch(f"s{number}"))
        for number in (1, 2, 3, 4):
            self.addLink(f"s{number}", f"s{number % 4 + 1}")

topos = {"ring": Ring}
"""
EVERY_KIND = """
version: 1
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  nat: {kind: nat}
  meter: {kind: monitor}
  limit: {kind: shaper, rate: 20Mbit/s}
  ids: {kind: ids, signatures: [{name: worm, content: EVIL, action: drop}]}
  own: {kind: command, attach: routed, command: [sh, -c, "echo ready; exec sleep 999"]}
chains:
  long: {from: 10.0.0.1, to: 10.0.0.3, through: [fw, meter, limit, ids, nat]}
  twice: {from: 10.0.0.2, to: 10.0.0.4, through: [fw, nat], protection: hitless}
  own: {from: 10.0.0.1, to: 10.0.0.2, through: [own]}
"""
# The server echoes. The client makes one connection, and prints a line for each echo until it is broken.
ECHO = """
import socket, socketserver, sys, time

class Echo(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            self.wfile.write(line)

if len(sys.argv) == 1:
    socketserver.ThreadingTCPServer(("", 7), Echo).serve_forever()
while (connection := socket.socket()).connect_ex((sys.argv[1], 7)):
    time.sleep(0.1)
while connection.send(b"\\n") and connection.recv(1):
    print(flush=True)
    time.sleep(0.05)
"""


def export(release, folder):
    archive = subprocess.run(["git", "archive", release], capture_output=True, check=False)
    if archive.returncode:
        absent(f"this checkout lacks commit {release}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)


@pytest.mark.parametrize("release", ["676a7ae", "ca1cf4b"])
def test_an_upgrade_replaces_the_rules_and_loses_no_packet(tmp_path, release):
    export(release, tmp_path / "released")
    for name in ("own_network.py", "own_network.yaml"):
        shutil.copy(tmp_path / "released" / SCENARIOS / name, tmp_path)
    settings = {"BACKSTOP_SCENARIO": "own_network.yaml", "BACKSTOP_HTTP": "off"}
    with stock(tmp_path) as machine:
        machine.mn.start("--custom", "own_network.py", "--topo", "own")
        for interface in set(re.findall(r"s\d-eth(?:[23]|1[01])\b", machine.mn("intfs"))):
            machine.run("ovs-vsctl", "set", "Interface", interface, *BFD.split())
        machine.until(lambda: "Forwarding: false" not in machine.run("ovs-appctl", "bfd/show").stdout, "BFD")
        released = Program(
            machine, "released", sys.executable, "-P", "-m", "controller.launcher", "controller.app"
        )
        released.start(env={**settings, "PYTHONPATH": str(tmp_path / "released")})
        old = wait_state(machine, "office")
        assert (old["recovery"], "cause" in old["chains"]["office"]) == ("in-switch", False)
        machine.mn("h1 ping -q -i0.01 -w100 10.0.0.3 > pings.txt &")
        released.kill()
        machine.controller.start(env=settings)
        new = wait_state(machine, "office")
        machine.mn("h1 kill -INT %1; wait")
        assert "resuming from the stored state" in machine.controller.log()
        assert (new["chains"]["office"]["path"], new["errors"]) == (old["chains"]["office"]["path"], 0)
        assert machine.ask_controller("audit")["differences"] == []
        sent, received = map(
            int,
            re.search(r"(\d+) packets transmitted, (\d+) rec", (tmp_path / "pings.txt").read_text()).groups(),
        )
        assert sent > 50 and sent - received <= 1  # the last may be on its way


def test_the_instances_of_a_released_agent_keep_their_connections_and_can_be_changed(tmp_path):
    def carry_on(*hosts):
        logs = [tmp_path / f"{host}.txt" for host in hosts]
        sizes = {log: log.stat().st_size if log.exists() else 0 for log in logs}
        machine.until(
            lambda: all(log.stat().st_size > size + 5 for log, size in sizes.items()), "more echoes", 30
        )

    def settle():
        return [wait_state(machine, chain) for chain in ("long", "twice", "own")][-1]

    def processes():
        record = json.loads(machine.path("/run/backstop/agent-6653.json").read_text())
        return {entry["request"]["name"]: pid for pid, entry in record["sections"]["instances"].items()}

    def counted():
        flows = (flow for stats in machine.ask_agent("stats").values() for flow in stats.get("flows", ()))
        return sum(flow["packets"] for flow in flows if flow["protocol"] == "icmp")

    export("ca1cf4b", tmp_path / "released")
    for name, text in (("ring.py", RING), ("kinds.yaml", EVERY_KIND), ("echo.py", ECHO)):
        (tmp_path / name).write_text(text)
    settings, options = {"BACKSTOP_SCENARIO": "kinds.yaml"}, ("--allow-commands", "--bfd", 300)
    python = ("env", f"PYTHONPATH={tmp_path / 'released'}", sys.executable, "-P", "-m")
    with stock(tmp_path) as machine:
        controller = Program(machine, "released", *python, "controller.launcher", "controller.app")
        agent = Program(machine, "released-agent", *python, "backstop", "agent")
        machine.mn.start("--custom", "ring.py", "--topo", "ring")
        for server in ("h3", "h4"):
            machine.mn(f"{server} ip route add default dev {server}-eth0; python3 echo.py &")
        agent.start(*options)
        controller.start(env=settings)
        settle()
        machine.mn("h1 python3 echo.py h3 > h1.txt &")
        machine.mn("h2 python3 echo.py h4 > h2.txt &")
        carry_on("h1", "h2")
        assert pings(machine, "h1", "h3")
        before, pinged = processes(), counted()

        agent.kill()
        controller.kill()
        machine.agent.start(*options)
        machine.until(lambda: machine.ask_agent("status"), "the agent")
        carry_on("h1", "h2")
        assert counted() >= pinged > 0
        machine.controller.start(env=settings)
        assert settle()["errors"] == 0
        carry_on("h1", "h2")
        assert pings(machine, "h1", "h2") and pings(machine, "h1", "h3") and pings(machine, "h2", "h4")

        changed = EVERY_KIND.replace("protocol: tcp, dst_port: 23", "protocol: icmp, dst: 10.0.0.4/32")
        changed = changed.replace("20Mbit/s", "10Mbit/s").replace("EVIL", "WORM")
        changed = changed.replace("[fw, meter, limit,", "[fw, limit, meter,")  # each gets new path labels
        changed += "  more: {from: 10.0.0.4, to: 10.0.0.3, through: [fw, meter, limit, ids, nat]}\n"
        (tmp_path / "kinds.yaml").write_text(changed)
        assert machine.backstop("reload").returncode == 0
        wait_state(machine, "more")
        assert settle()["errors"] == 0
        carry_on("h1", "h2")
        assert pings(machine, "h4", "h3") and not pings(machine, "h2", "h4", seconds=1)
        after = processes()
        restarted = {name for name, pid in before.items() if after.get(name) != pid}
        assert all(name.startswith("own") for name in restarted), restarted  # a user's program needs a guard
