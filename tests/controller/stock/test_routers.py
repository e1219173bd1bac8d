"""Chains through routers and NATs, on a user's script. Ordinary sockets say what arrives, and from where."""

import re
import shutil
from pathlib import Path

import pytest

from tests.stock import pings, stock, wait_state

pytestmark = [pytest.mark.lab, pytest.mark.needs("iptables")]

SCENARIO = """
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  nat: {}
chains:
  out: {from: 10.0.1.0/24, to: any, through: [fw, nat]}
"""
SERVE = """
import selectors, socket, sys
selector = selectors.DefaultSelector()
for port in (80, 23):
    selector.register(socket.create_server(("", port)), selectors.EVENT_READ)
while True:
    for key, _ in selector.select():
        connection, (address, _) = key.fileobj.accept()
        connection.sendall(f"{address} ".encode() * int([*sys.argv, 1][1]))
        connection.close()
"""
ASK = """
import socket, sys
connection = socket.create_connection((sys.argv[1], int(sys.argv[2])), float(sys.argv[3]))
print("seen as", *set(connection.makefile().read().split()))
"""
SERVERS = {"www": "198.51.100.7", "partner": "203.0.113.7", "outside": "192.0.2.7", "lab": "10.0.2.10"}
NAT = "10.0.1.254"


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("routers")
    shutil.copy(Path(__file__).with_name("routers.py"), folder)
    for name, text in (("scenario.yaml", SCENARIO), ("serve.py", SERVE), ("ask.py", ASK)):
        (folder / name).write_text(text)
    with stock(folder) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml"})
        machine.mn.start_script("python3", "routers.py")
        for host in (*SERVERS, "printer"):
            machine.mn(f"{host} python3 serve.py &")
        machine.mn("pc2 python3 serve.py 2000 &")
        machine.mn("pc1 ping -c1 -w1 10.0.1.4")  # the machine's kernel answers this on pc1's own port
        machine.agent.start("--bfd", 200)
        wait_state(machine, "out")
        yield machine


def seen_as(machine, host, address, port=80, seconds=20):
    found = re.search(r"seen as ([\d.]+)", machine.mn(f"{host} python3 ask.py {address} {port} {seconds}"))
    return found and found[1]


@pytest.mark.parametrize(
    ("server", "source"), [("www", NAT), ("partner", "203.0.113.1"), ("outside", "192.0.2.1"), ("lab", NAT)]
)
def test_a_packet_crosses_the_chain_and_then_the_router_that_it_was_sent_to(machine, server, source):
    assert [seen_as(machine, host, SERVERS[server]) for host in ("pc1", "pc2")] == [source, source]
    assert seen_as(machine, "pc1", SERVERS[server], 23, 0.5) is None
    assert "ttl=63" in machine.mn(f"pc2 ping -c1 -w10 {SERVERS[server]}")


def test_traffic_inside_the_office_is_left_alone(machine):
    assert seen_as(machine, "pc1", "10.0.1.50", 23) == "10.0.1.11"
    assert pings(machine, "pc1", "10.0.1.1")


def test_a_live_trace_leads_beyond_a_router(machine):
    traced = machine.backstop("trace", "pc1", SERVERS["www"], "--port", 80, "--live")
    assert traced.returncode == 0 and "The packet arrived, as traced" in traced.stdout, traced


def test_a_routers_error_about_a_reply_is_translated_by_the_nat(machine):
    """The reply is too big for the router's far side, and the error comes from no end of the chain."""
    ends = ("--from", SERVERS["www"], "--to", "pc2", "--via", "gw", "--priority", 9)
    assert machine.backstop("chain", "add", "in", *ends, "--through", "fw,nat").returncode == 0
    wait_state(machine, "in")
    machine.mn("gw ip route add 198.51.100.7 dev gw-eth1 mtu 1300")
    assert seen_as(machine, "www", "10.0.1.12") == "10.0.1.253"
    assert "mtu 1300" in machine.mn("pc2 ip route get 10.0.1.253")
    assert machine.backstop("chain", "remove", "in").returncode == 0


def test_a_chain_to_the_router_takes_what_it_forwards_only_by_priority(machine):
    add = ("chain", "add", "own", "--from", "pc1", "--to", "gw", "--through", "fw")
    assert "give one chain a higher priority" in machine.backstop(*add).stderr
    assert machine.backstop(*add, "--priority", 9).returncode == 0
    wait_state(machine, "own")
    assert [seen_as(machine, host, SERVERS["www"]) for host in ("pc1", "pc2")] == ["10.0.1.11", NAT]
    assert machine.backstop("chain", "remove", "own").returncode == 0


def test_via_names_a_router_and_the_state_names_the_hosts_that_use_another(machine):
    machine.mn("pc2 ip route replace default via 10.0.1.2")
    assert "name one router with `via`" in wait_state(machine, "out", "down")["chains"]["out"]["reason"]
    done = machine.backstop("chain", "set", "out", "--via", "gw")
    assert done.returncode == 0, done
    reason = wait_state(machine, "out", "degraded")["chains"]["out"]["reason"]
    assert "pc2 sends to the router 10.0.1.2, and those frames are dropped" in reason
    assert seen_as(machine, "pc1", SERVERS["www"]) == NAT
    machine.mn("pc2 ip route replace default via 10.0.1.1")
    wait_state(machine, "out")
    assert seen_as(machine, "pc2", SERVERS["www"]) == NAT


def test_a_gateway_takes_another_mac_address(machine):
    machine.mn("gw ip link set gw-eth0 address 02:00:00:00:00:99")
    assert pings(machine, "pc1", SERVERS["www"])
    assert seen_as(machine, "pc1", SERVERS["www"]) == NAT


def test_the_nat_gives_way_to_a_host_that_takes_its_address(machine):
    machine.mn(f"printer ip address add {NAT}/24 dev printer-eth0")
    machine.wait_status(
        lambda status: status["settled"] and any(NAT in host["addresses"] for host in status["hosts"]),
        "the printer's new address",
        30,
    )
    assert pings(machine, "pc1", SERVERS["www"])
    assert seen_as(machine, "pc1", SERVERS["www"]) == "10.0.1.253"
    assert seen_as(machine, "pc1", NAT, 23) == "10.0.1.11"
    assert wait_state(machine, "out")["errors"] == 0


def test_the_agent_puts_back_the_settings_that_it_has_changed(machine):
    def settings():
        fragments = re.findall(r"frag size: (\d+)", machine.mn("sh ovs-appctl dpctl/ipf-get-status"))
        return [*fragments, re.search(r"= (\d)", machine.mn("sh sysctl net.ipv4.conf.s1-eth3.arp_ignore"))[1]]

    assert settings() == ["400", "400", "1"]
    machine.agent.stop()
    assert settings() == ["1200", "1280", "0"]
