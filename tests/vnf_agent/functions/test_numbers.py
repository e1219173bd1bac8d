"""A hitless chain's packets keep their numbers through each kind of function, and others are left alone."""

import socket

import pytest

from placement.model.scenario import FirewallRule, Function, Match, Signature
from tests.vnf_agent.functions.rig import ADDRESSES, ONE, TWO, Packet
from vnf_agent.functions.running import Origin

pytestmark = pytest.mark.lab

NUMBER = bytes.fromhex("0e4280010203")
FUNCTIONS = {
    "firewall": Function("fw", "firewall", rules=(FirewallRule("accept", Match(vlan=7)),)),
    "nat": Function("nat", "nat"),
    "ids": Function("ids", "ids", signatures=(Signature("worm", "WORM", "drop"),)),
    "monitor": Function("tm", "monitor"),
}


def shared_with_a_hitless_chain(rig, kind):
    made = rig(FUNCTIONS[kind])
    made.running.set_path_labels(
        {label.number: Origin(label.number, label.number, label is ONE) for label in (ONE, TWO)}
    )
    return made


def send_numbered(instance, packet):
    frames = [frame[6:12] + NUMBER + frame[12:] for frame in packet.frames()]
    passed = instance.exchange(frames, packet.forward)
    assert {frame[:12] for frame in passed} == {frames[0][:12]}
    return packet.as_seen_in([frame[:6] * 2 + frame[12:] for frame in passed])


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_the_number_and_the_label_leave_as_they_came(rig, one_core, kind):
    instance = shared_with_a_hitless_chain(rig, kind)
    packets = [
        Packet(
            "udp", *ADDRESSES[version][:2], src_port=4000 + size + (vlan or 0), payload=bytes(size), vlan=vlan
        )
        for vlan in (None, 7)
        for version in (4, 6)
        for size in (10, 4000)
    ]
    for packet in packets:
        seen = send_numbered(instance, packet)
        assert (seen.src != packet.src) == (kind == "nat")
        assert send_numbered(instance, seen.reply()) == packet.reply()


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_another_chains_packet_is_not_taken_for_a_numbered_one(rig, kind):
    instance, packet = shared_with_a_hitless_chain(rig, kind), Packet(path_label=TWO)
    instance.ports[0].setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 6)
    [frame] = packet.frames()
    [passed] = instance.exchange([NUMBER + frame[6:]])
    assert passed[:12] == NUMBER + frame[6:12]


@pytest.mark.parametrize("version", [4, 6])
def test_two_nats_choose_the_same_port_for_a_host_whose_own_is_taken(rig, version):
    source, target, neighbour = ADDRESSES[version]
    packets = [Packet(src=source, dst=target), Packet(src=neighbour, dst=target)]
    nats = [shared_with_a_hitless_chain(rig, "nat") for _ in range(2)]
    one, other = ([send_numbered(nat, packet).src_port for packet in packets] for nat in nats)
    assert one == other and one[0] == packets[0].src_port != one[1]


def test_an_ids_follows_a_stream_whose_packets_have_different_numbers(rig):
    instance = shared_with_a_hitless_chain(rig, "ids")
    halves = [Packet("tcp", payload=b"WO"), Packet("tcp", sequence=3, payload=b"RM")]
    frames = [
        frame[6:12] + NUMBER[:5] + bytes([count]) + frame[12:]
        for count, half in enumerate(halves)
        for frame in half.frames()
    ]
    assert instance.exchange(frames) == frames[:1]
    assert [alert["chain"] for alert in instance.stats()["alerts"]] == ["one"]
