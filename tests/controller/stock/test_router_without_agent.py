"""A router between a chain's two hosts, where no agent reads their routes."""

import pytest

from tests.stock import pings, stock

pytestmark = [pytest.mark.lab, pytest.mark.needs("nft")]

SCRIPT = """
from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import RemoteController

net = Mininet(controller=RemoteController)
net.addController("c0")
router = net.addHost("r1", ip="10.0.1.1/24")
switches = [net.addSwitch(f"s{number}", datapath="user") for number in (1, 2)]
for number, switch in enumerate(switches, 1):
    host = net.addHost(f"h{number}", ip=f"10.0.{number}.9/24", defaultRoute=f"via 10.0.{number}.1")
    net.addLink(host, switch)
    net.addLink(router, switch, params1={"ip": f"10.0.{number}.1/24"})
net.addLink(*switches)
net.start()
router.cmd("sysctl -w net.ipv4.ip_forward=1")
CLI(net)
net.stop()
"""


def test_the_controller_asks_the_hosts_for_their_routes_and_the_router_is_not_skipped(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "scenario.yaml").write_text("chains: {c: {from: 10.0.1.9, to: 10.0.2.9, through: []}}")
    with stock(tmp_path) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml"})
        machine.mn.start_script("python3", "script.py")
        assert "ttl=63" in machine.until(
            lambda: (said := machine.mn("h1 ping -c1 -w2 10.0.2.9")) and "ttl=" in said and said, "a reply"
        )
        machine.wait_status(lambda now: now["chains"]["c"]["packets"], "the chain to count the ping")
        machine.mn("r1 sysctl -w net.ipv4.ip_forward=0")
        assert not pings(machine, "h1", "10.0.2.9", 1)
