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
import selectors, socket
selector = selectors.DefaultSelector()
for port in (80, 23):
    selector.register(socket.create_server(("", port)), selectors.EVENT_READ)
while True:
    for key, _ in selector.select():
        connection, (address, _) = key.fileobj.accept()
        connection.sendall(address.encode())
        connection.close()
"""
ASK = """
import socket, sys
connection = socket.create_connection((sys.argv[1], int(sys.argv[2])), float(sys.argv[3]))
print("seen as", connection.recv(99).decode())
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
