"""Which packets a chain claims on a declared network, with real packets."""

import re
import sys

import pytest

from tests.controller.live import deploy, pings
from tests.support import wait_for

pytestmark = pytest.mark.lab

SCENARIO = """
topology:
  node_defaults: {cpu: 4}
  nodes:
    s1: {hosts: [10.0.0.1, 10.0.0.11]}
    s2: {}
    s3: {hosts: [10.0.0.3, 192.168.7.3]}
  links: [[s1, s2], [s2, s3], [s1, s3]]
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: icmp}, {action: drop, protocol: udp, dst_port: 23}]}
chains:
  office: {from: s1, to: s3, through: [fw], match: {src: 10.0.0.11}}
  all: {from: s2, to: s3, through: [fw]}
  tagged: {from: s1, to: s2, through: [fw], match: {vlan: 7}}
"""
SEND = """
import socket, struct, sys
interface, mac, tag, source, target, port = sys.argv[1:]
header = struct.pack("!BxH4xBB2x4s4s", 0x45, 28, 64, 17, socket.inet_aton(source), socket.inet_aton(target))
checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
packet = header[:10] + checksum.to_bytes(2, "big") + header[12:] + struct.pack("!4H", 4000, int(port), 8, 0)
vlan = f"8100{int(tag):04x}" if int(tag) else ""
sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
sender.bind((interface, 0))
sender.send(bytes.fromhex(mac.replace(":", "") + "020000000077" + vlan + "0800") + packet)
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("claims"), SCENARIO) as deployment:
        yield deployment.lab


def passes_telnet(sender, receiver, *, mac=None, tag=0, source=None):
    """Whether UDP to port 23 arrives. A datagram to port 5000 follows it, and shows when to stop waiting."""
    hook = f"type filter hook ingress device {receiver.interface} priority 0"
    table = (
        f"table netdev seen {{ chain ports {{ {hook}; udp dport 23 counter; udp dport 5000 counter; }}; }}"
    )
    receiver.namespace.run("nft", "-f", "-", input=f"table netdev seen\ndelete table netdev seen\n{table}\n")

    def counts():
        return re.findall(r"packets (\d+)", receiver.namespace.run("nft", "list", "table", "netdev", "seen"))

    for port, to, address in (
        (23, mac or receiver.mac, source or sender.ipv4),
        (5000, receiver.mac, sender.ipv4),
    ):
        sender.namespace.run(
            sys.executable, "-c", SEND, sender.interface, to, tag, address, receiver.ipv4, port
        )
    wait_for(lambda: counts()[1] != "0", "the datagram to port 5000")
    return counts()[0] != "0"


def test_a_second_host_that_the_match_names_is_filtered_and_the_first_is_not(lab):
    first, second = lab.hosts["s1"]
    assert not passes_telnet(second, lab.host("s3"))
    assert not pings(second, "10.0.0.3", tries=1)
    assert pings(first, "10.0.0.3")


def test_tagged_frames_are_filtered_and_a_vlan_can_be_matched(lab):
    assert not passes_telnet(lab.host("s2"), lab.host("s3"), tag=9)
    assert [passes_telnet(lab.host("s1"), lab.host("s2"), tag=tag) for tag in (7, 8, 0)] == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("mac", ["ff:ff:ff:ff:ff:ff", "02:00:00:00:00:99"])
def test_a_chain_between_nodes_cannot_be_evaded_by_another_mac_address(lab, mac):
    assert not passes_telnet(lab.host("s2"), lab.host("s3"), mac=mac)
    assert passes_telnet(lab.host("s1"), lab.host("s3"), mac=mac)


def test_nor_from_another_port(lab):
    assert not passes_telnet(lab.host("s1"), lab.host("s3"), source=lab.host("s2").ipv4)


def test_a_source_guard_stops_a_stray_packet_and_then_gives_way_to_exact_guards(tmp_path):
    ranges = "{protocol: udp, src_port: 3001-4999, dst_port: 1-1022}"  # hundreds of guards
    text = (
        SCENARIO.partition("chains:")[0]
        + f"chains: {{wide: {{from: s2, to: s3, through: [fw], match: {ranges}}}}}"
    )
    with deploy(tmp_path, text) as deployment:
        lab = deployment.lab
        stray, source, target = map(lab.host, ("s1", "s2", "s3"))

        def source_guards():
            return lab.switches["s1"].ofctl("dump-flows", "table=2").count("priority=150,")

        assert source_guards() == 4  # 10.0.0.2/31 and its IPv6 equal, each with a twin
        assert not passes_telnet(stray, target, source=source.ipv4)
        wait_for(lambda: not source_guards(), "the exact guards")
        assert not passes_telnet(stray, target, source=source.ipv4)
        wait_for(lambda: passes_telnet(stray, source, source=target.ipv4), "a packet that no chain claims")
        assert deployment.call("audit")["differences"] == []
