"""A router between a chain's two hosts, first with no agent to read their routes, and then with one."""

import signal

import pytest

from tests.controller.stock.test_own_script import SEND, arrivals, arrives, count_arrivals, send
from tests.stock import pings, stock, wait_state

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
    host.cmd("nft 'add table ip t; add chain ip t in { type filter hook input priority 0; policy drop; }'")
    net.addLink(router, switch, params1={"ip": f"10.0.{number}.1/24"})
net.addLink(*switches)
net.start()
router.cmd("sysctl -w net.ipv4.ip_forward=1")
CLI(net)
net.stop()
"""
SCENARIO = """
functions: {fw: {kind: firewall, rules: [{action: drop, protocol: udp, dst_port: 23}]}}
chains: {c: {from: 10.0.1.9, to: 10.0.2.9, through: []}}
"""


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("between")
    for name, text in (("script.py", SCRIPT), ("scenario.yaml", SCENARIO), ("send.py", SEND)):
        (folder / name).write_text(text)
    with stock(folder) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml"})
        machine.mn.start_script("python3", "script.py")
        yield machine


def test_the_controller_asks_the_hosts_for_their_routes_and_the_router_is_not_skipped(machine):
    assert "has not shown its route" in wait_state(machine, "c", "unknown")["chains"]["c"]["reason"]
    machine.mn("h1 nft add rule ip t in ip protocol icmp accept")  # so only the ping is answered
    machine.mn("h2 nft flush ruleset")
    assert "ttl=63" in machine.until(
        lambda: (said := machine.mn("h1 ping -c1 -w2 10.0.2.9")) and "ttl=" in said and said, "a reply"
    )
    wait_state(machine, "c", "unprotected")
    machine.wait_status(lambda now: now["chains"]["c"]["packets"], "the chain to count the ping")
    machine.mn("r1 sysctl -w net.ipv4.ip_forward=0")
    assert not pings(machine, "h1", "10.0.2.9", 1)


def test_a_new_address_beyond_a_router_that_masquerades_is_never_unfiltered(machine):
    machine.mn("r1 sysctl -w net.ipv4.ip_forward=1")
    machine.mn("r1 nft 'add table ip t; add chain ip t out { type nat hook postrouting priority 100; }'")
    machine.mn("r1 nft add rule ip t out oifname r1-eth1 masquerade")
    machine.agent.start("--bfd", 300)
    machine.wait_status(lambda now: all(host["name"] for host in now["hosts"]), "the hosts' names")
    assert (
        machine.backstop("chain", "set", "c", "--from", "h1", "--to", "h2", "--through", "fw").returncode == 0
    )
    count_arrivals(machine, "h2")
    arrives(machine, "h1", "10.0.2.9", "h2")
    machine.controller.signal(signal.SIGSTOP)  # so that the address stays unlearned
    try:
        machine.mn("h2 ip address add 10.0.2.77/24 dev h2-eth0")
        mac = machine.mn("h2 cat /sys/class/net/h2-eth0/address").split()[-1]
        machine.mn("r1 ip neighbour add 10.0.2.77 dev r1-eth1 lladdr " + mac)
        send(machine, "h1", "10.0.2.77", 23)
        arrives(machine, "h1", "10.0.2.9", "h2")
    finally:
        machine.controller.signal(signal.SIGCONT)
    machine.until(lambda: pings(machine, "h1", "10.0.2.77", 1), "the new address to work")
    send(machine, "h1", "10.0.2.77", 23)
    arrives(machine, "h1", "10.0.2.77", "h2")
    assert not arrivals(machine, "h2").get(23)
