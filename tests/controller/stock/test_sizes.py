"""Path MTU discovery over a backup that is narrower than the primary, and fragments. See narrow.py."""

import re
import shutil
from pathlib import Path

import pytest

from tests.stock import pings, stock, wait_state

pytestmark = pytest.mark.lab

SCENARIO = """
functions: {fw: {kind: firewall}, nat: {}, closed: {kind: firewall, policy: drop}}
chains:
  web: {from: h1, to: h2, through: [fw, nat]}
  shut: {from: h2, to: h3, through: [closed], match: {protocol: udp, dst_port: 23}}
"""
ECHO = """
import socket, socketserver, threading
class Stream(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(self.rfile.read())
class Datagram(socketserver.DatagramRequestHandler, Stream):
    pass
socketserver.TCPServer.address_family = socket.AF_INET6
socketserver.UDPServer.max_packet_size = 65535
for port in (23, 53):
    threading.Thread(target=socketserver.UDPServer(("::", port), Datagram).serve_forever).start()
socketserver.ThreadingTCPServer(("::", 80), Stream).serve_forever()
"""
SEND = """
import socket, sys
address, port, size, seconds = sys.argv[1], *map(int, sys.argv[2:])
client = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, 1 if port == 80 else 2)
client.settimeout(seconds)
client.connect((address, port))
client.sendall(bytes(size))
if port == 80:
    client.shutdown(socket.SHUT_WR)
print("echoed", len(client.makefile("rb", 1 << 16).read(size)))
"""
CHAINED, PLAIN = ("10.0.0.2", "2001:db8::2"), ("10.0.0.3", "2001:db8::3")


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sizes")
    shutil.copy(Path(__file__).with_name("narrow.py"), folder)
    for name, text in (("scenario.yaml", SCENARIO), ("echo.py", ECHO), ("send.py", SEND)):
        (folder / name).write_text(text)
    with stock(folder) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml", "BACKSTOP_HOLD_DOWN": "0.3"})
        machine.mn.start_script("python3", "narrow.py")
        for host in ("h2", "h3"):
            machine.mn(f"{host} python3 echo.py &")
        machine.agent.start("--bfd", 300)
        wait_state(machine, "web")
        yield machine


def echoes(machine, host, address, port, size, seconds=20):
    return f"echoed {size}" in machine.mn(f"{host} python3 send.py {address} {port} {size} {seconds}")


def forget_sizes(machine):
    for host in ("h1", "h2", "h3"):
        machine.mn(f"{host} ip route flush cache; ip -6 route flush cache")


def ping(machine, address, size):
    return machine.mn(f"h1 ping -M do -c1 -w10 -s {size - (48 if ':' in address else 28)} {address}")


def full_size_passes(machine):
    for address in (*CHAINED, *PLAIN):
        assert pings(machine, "h1", address)
        assert " 1 received" in ping(machine, address, 1500)
        assert "mtu" not in machine.mn(f"h1 ip route get {address}")


def test_senders_learn_the_mtu_of_a_backup_and_only_while_it_is_in_use(machine):
    full_size_passes(machine)
    machine.mn("link s1 s2 down")
    machine.wait_status(lambda now: now["settled"] and "link:s1,s2" in now["down"], "the backup")
    for address in (*CHAINED, *PLAIN):
        assert re.search("mtu ?= ?1400", ping(machine, address, 1401))
        assert " 1 received" in ping(machine, address, 1400)
        forget_sizes(machine)
        assert echoes(machine, "h1", address, 80, 100_000)
    assert machine.ask_controller("audit")["differences"] == []
    machine.mn("link s1 s2 up")
    machine.wait_status(lambda now: now["settled"] and now["chains"]["web"]["on_primary"], "the primary")
    forget_sizes(machine)
    full_size_passes(machine)


@pytest.mark.parametrize("address", PLAIN)
def test_the_largest_datagram_goes_where_its_ports_send_it(machine, address):
    assert pings(machine, "h2", address)
    assert echoes(machine, "h2", address, 53, 65_507)
    assert not echoes(machine, "h2", address, 23, 65_507, 1)


def test_small_fragments_go_where_their_ports_send_them(machine):
    machine.mn("h2 ip route add 10.0.0.3 dev h2-eth0 mtu 576")
    assert pings(machine, "h2", "10.0.0.3")
    assert echoes(machine, "h2", "10.0.0.3", 53, 3000)
    assert not echoes(machine, "h2", "10.0.0.3", 23, 3000, 1)


def test_nobody_answers_for_a_nat_across_a_partition(machine):
    def is_answered():
        machine.mn("h3 ip neighbour flush all; ping -c1 -w1 10.0.0.254")
        return "lladdr" in machine.mn("h3 ip neighbour show 10.0.0.254")

    machine.until(is_answered, "an answer for the NAT's address")
    for far in ("s2", "s3"):
        machine.mn(f"link s1 {far} down")
    wait_state(machine, "web", "down")
    assert not is_answered()
