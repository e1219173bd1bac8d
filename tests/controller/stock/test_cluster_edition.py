"""Mininet's own cluster edition, unchanged, on three machines. Its links between them are SSH tunnels."""

import pytest

from backstop.harness.machines import CONTROLLER, Machines
from tests.stock import pings, wait_state
from vnf_agent.prerequisites import datapath

pytestmark = [pytest.mark.lab, pytest.mark.needs("sshd", "ssh")]

SCRIPT = """
from functools import partial
from mininet.cli import CLI
from mininet.examples.cluster import MininetCluster, RemoteOVSSwitch
from mininet.node import RemoteController
from mininet.topo import Topo

topo = Topo()
for number, server in enumerate(["localhost", "m2", "m3"], 1):
    topo.addSwitch(f"s{{number}}", server=server, datapath="{datapath}")
    topo.addLink(topo.addHost(f"h{{number}}", server=server), f"s{{number}}")
for ends in (("s1", "s2"), ("s2", "s3"), ("s1", "s3")):
    topo.addLink(*ends)
controller = partial(RemoteController, ip="{controller}", port=6653)
net = MininetCluster(topo=topo, servers=["localhost", "m2", "m3"], controller=controller)
net.start()
CLI(net)
"""
# Everybody here is root already, and the real sudo would need this machine's own settings.
SUDO = """#!/bin/sh
while :; do case $1 in -E) shift ;; -u) shift 2 ;; *) exec "$@" ;; esac; done
"""
SCENARIO = """
topology: {nodes: {s1: {cpu: 0}}}
chains:
  web: {from: h1, to: h2, through: [firewall]}
"""


def test_a_chain_crosses_its_tunnels_and_survives_the_loss_of_one(tmp_path):
    with Machines(tmp_path, {}) as machines:
        for machine in map(machines.__getitem__, ("m1", "m2", "m3")):
            (machine.folder / "sudo").write_text(SUDO)
            machine.run("sh", "-ec", "mount -t tmpfs none /usr/local/sbin; install sudo /usr/local/sbin")
            machine.environment["PATH"] += ":/usr/local/sbin"
        m1, kind = machines["m1"], "kernel" if datapath() == "kernel" else "user"
        (m1.folder / "network.py").write_text(SCRIPT.format(datapath=kind, controller=CONTROLLER))
        machines.start(SCENARIO, "--bfd", 400)
        m1.mn.start_script("python3", "network.py")
        m1.wait_status(
            lambda now: (now["links"], now["recovery"], now["down"]) == (3, "in-switch", []), "BFD"
        )
        assert wait_state(m1, "web")["chains"]["web"]["path"] == ["s1", "s2"]
        nodes = m1.ask_controller("scenario")["network"]["nodes"]
        assert [nodes[name]["machine"] for name in ("s2", "s3")] == ["m2", "m3"]
        assert pings(m1, "h1", "10.0.0.2")
        m1.controller.kill()
        m1.ask_agent("fail", spec="silent-link:s1,s2")
        assert pings(m1, "h1", "10.0.0.2")
