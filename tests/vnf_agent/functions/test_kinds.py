"""Each kind by itself, on crafted frames."""

import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import mininet_scenarios
from placement.model.addressing import PathLabel
from placement.model.scenario import FirewallRule, Function, Match, Signature
from tests.support import wait_for
from tests.vnf_agent.functions.rig import ACK, ADDRESSES, ONE, SYN, TWO, Packet
from vnf_agent.functions import Origin, StateSync
from vnf_agent.netns import CommandError

pytestmark = pytest.mark.lab

EXAMPLE = Path(mininet_scenarios.__file__).parent / "scenarios" / "ping_filter.py"
FIREWALL, NAT = Function("f", "firewall"), Function("f", "nat")
IDS = Function("f", "ids", signatures=(Signature("worm", "EVIL", "drop"), Signature("odd", "café")))
EVERY_KIND = [
    FIREWALL,
    NAT,
    IDS,
    Function("f", "monitor"),
    Function("f", "shaper", rate=100_000),
    Function("f", "command", command=(sys.executable, str(EXAMPLE), "{in}", "{out}", "9000")),
]
BFD = Packet(src="169.254.1.1", dst="169.254.1.0", dst_port=3784, path_label=PathLabel(5), payload=bytes(24))


def started(rig, function):
    made = rig(function)
    if function.kind == "command":
        wait_for(lambda: "ready" in made.stats()["output"])
    return made


@pytest.mark.parametrize("function", EVERY_KIND, ids=lambda function: function.kind)
def test_labels_full_frames_and_fragments_survive_both_ways(rig, function, one_core):
    made = started(rig, function)
    for version, (source, target, _) in ADDRESSES.items():
        public = {4: ONE.nat_ipv4, 6: ONE.nat_ipv6}[version] if function is NAT else source
        full = {4: 1472, 6: 1452}[version]
        for protocol, size in [("udp", 9), ("udp", full), ("udp", 4000), ("icmp", full), ("icmp", 4000)]:
            packet = Packet(protocol, source, target, payload=b"x" * size)
            assert made.send(packet) == packet.but(src=public)
            assert made.send(packet.but(src=public).reply()) == packet.reply()
        probe = Packet("tcp", source, target, flags=SYN, payload=b"probe")
        for _ in range(5):
            assert made.send(made.send(probe).reply(flags=SYN | ACK)) == probe.reply(flags=SYN | ACK)
    for port in made.ports:
        port.setblocking(False)
        with pytest.raises(BlockingIOError):  # it has said nothing of its own
            port.recv(65536)


@pytest.mark.parametrize(
    "function",
    [
        Function("f", "firewall", policy="drop"),
        NAT,
        Function("f", "ids", signatures=(Signature("any", "\0", "drop"),)),
    ],
    ids=lambda function: function.kind,
)
def test_bfd_and_neighbour_discovery_pass_whatever_the_policy(rig, function):
    made = rig(function)
    for forward in (True, False):
        bfd = bytes.fromhex("002320000001") + next(BFD.frames())[6:]
        echo = next(Packet("icmp", "fd00::1", "fd00::2", payload=bytes(16), forward=forward).frames())
        for frame in (bfd, echo[:54] + b"\x87" + echo[55:], echo[:54] + b"\x88" + echo[55:]):
            made.ports[not forward].send(frame)
            assert made.ports[forward].recv(65536) == frame
    assert not made.stats().get("connections")


def test_the_first_matching_rule_decides_a_new_connection(rig):
    rules = (
        FirewallRule("drop", Match(src="10.0.0.3/32", ip_version=4)),
        FirewallRule("drop", Match("udp", src_port=0)),
        FirewallRule("accept", Match("udp", dst_port=80)),
        FirewallRule("accept", Match("icmp", dst="fd00::/64", ip_version=6)),
    )
    made = rig(Function("f", "firewall", rules=rules, policy="drop"))
    six = Packet(src="fd00::1", dst="fd00::2")
    for packet in (Packet(), six, six.but(protocol="icmp")):
        assert made.send(packet) == packet
        assert made.send(packet.reply()) == packet.reply()
    refused = [
        Packet(src="10.0.0.3"),
        Packet(src_port=0),
        Packet(dst_port=81),
        Packet("icmp"),
        Packet("tcp", flags=SYN),
        Packet(src_port=9).reply(),
        Packet(path_label=TWO).reply(),  # only the other chain has opened this one
    ]
    assert [made.send(packet) for packet in refused] == [None] * len(refused)
    assert made.stats() == {"connections": 3, "dropped": len(refused)}


@pytest.mark.parametrize("function", [FIREWALL, NAT], ids=["firewall", "nat"])
def test_no_connection_is_picked_up_in_mid_stream_or_from_another_chain(rig, function):
    made = rig(function)
    assert made.send(Packet("tcp", flags=ACK)) is None
    segment, seen = made.connect(Packet())
    assert seen
    assert made.send(segment.but(path_label=TWO)) is None
    assert made.send(Packet(path_label=PathLabel(5))) is None
    made.send(Packet(path_label=TWO))
    made.running.set_path_labels([ONE.number, 5])
    assert made.stats()["connections"] == 1
    assert made.send(segment) == seen
    assert made.send(Packet(path_label=PathLabel(5)))
    assert made.send(Packet(path_label=TWO)) is None


@pytest.mark.parametrize("version", [4, 6])
def test_a_nat_changes_a_port_that_is_taken_and_lets_nothing_else_in(rig, version):
    made = rig(NAT)
    source, target, neighbour = ADDRESSES[version]
    first, second = Packet(src=source, dst=target), Packet(src=neighbour, dst=target)
    one, other = made.send(first), made.send(second)
    assert one.src == other.src != source
    assert one.src_port != other.src_port
    assert [made.send(one.reply()), made.send(other.reply())] == [first.reply(), second.reply()]
    assert made.send(one.reply(src_port=81)) is None
    assert made.send(first.reply(src_port=81)) is None
    assert made.send(first.but(path_label=TWO)).src in (TWO.nat_ipv4, TWO.nat_ipv6)


@pytest.mark.parametrize("version", [4, 6])
def test_a_nat_gives_out_only_the_ports_of_a_lane(rig, version):
    made, stage = rig(NAT), Origin(1, ONE.number)
    made.running.set_path_labels({ONE.number: stage, TWO.number: stage._replace(ports=(2000, 2002))})
    source, target, _ = ADDRESSES[version]
    sent = [made.send(Packet(src=source, dst=target, src_port=port, path_label=TWO)) for port in range(7, 11)]
    assert sent.pop() is None
    assert sorted(packet.src_port for packet in sent) == [2000, 2001, 2002]
    whole = made.send(Packet(src=source, dst=target))
    assert (whole.src, whole.src_port) == (sent[0].src, 40000)


def test_the_monitor_counts_each_flow_of_each_chain(rig):
    made = rig(Function("f", "monitor"))
    udp, ping = Packet(payload=bytes(100)), Packet("icmp", "fd00::1", "fd00::2", path_label=TWO)
    for packet in (udp, udp, udp.reply(), ping, BFD, Packet(dst_port=7, payload=bytes(2000))):
        made.send(packet)
    assert [tuple(flow.values()) for flow in made.stats()["flows"]] == [
        ("one", "forward", "udp", "10.0.0.1", 40000, "10.0.0.2", 7, 1, 1468),
        ("one", "forward", "udp", "10.0.0.1", None, "10.0.0.2", None, 1, 580),
        ("one", "forward", "udp", "10.0.0.1", 40000, "10.0.0.2", 80, 2, 256),
        ("one", "reply", "udp", "10.0.0.2", 80, "10.0.0.1", 40000, 1, 128),
        ("two", "forward", "icmp", "fd00::1", None, "fd00::2", None, 1, 48),
    ]


def test_a_full_monitor_still_accounts_for_every_packet(rig, monkeypatch):
    monkeypatch.setattr("vnf_agent.functions.monitor._LIMITS", "flags dynamic; size 1")
    made = rig(Function("f", "monitor"))
    for packet in (Packet(), Packet(dst_port=7), Packet(dst="10.0.0.3")):
        assert made.send(packet) == packet
    stats = made.stats()
    assert {(flow["dst_port"], flow["packets"]) for flow in stats["flows"]} == {(80, 1), (None, 1)}
    assert stats["uncounted"] == 1


def test_the_ids_alerts_and_drops(rig):
    made = rig(IDS)
    assert made.send(Packet(payload=b"an EVIL thing")) is None
    odd = Packet(src="fd00::1", dst="fd00::2", payload="un café".encode(), path_label=TWO).reply()
    assert made.send(odd) == made.send(odd) == odd
    made.running.close()
    assert [tuple(alert.values()) for alert in made.stats()["alerts"]] == [
        ("one", "forward", "worm", "drop", "10.0.0.1", "10.0.0.2", 1),
        ("two", "reply", "odd", "alert", "fd00::2", "fd00::1", 2),
    ]


def test_a_flood_fills_only_its_own_chains_queue_in_the_shaper(rig):
    made = rig(Function("f", "shaper", rate=0.0004), path_labels=[ONE])  # 50 bytes a second, after the burst
    made.running.set_path_labels([ONE.number, TWO.number])
    big = Packet(payload=bytes(1472))
    assert 2 <= len(made.exchange([*big.frames()] * 50)) <= 8
    assert made.stats()["dropped"] >= 30
    for packet in (big.but(path_label=TWO), big.reply(), BFD):
        assert made.send(packet) == packet
    made.running.set_path_labels([TWO.number])
    assert "1:1 " not in made.inside.run("tc", "class", "show", "dev", "first")


def test_a_command_gets_its_interfaces_and_no_shell(rig):
    script = "import os, sys; print(sys.argv[1:], os.environ['BACKSTOP_OUT']); sys.exit(0)"
    made = rig(Function("f", "command", command=(sys.executable, "-c", script, "{in}", "$HOME; {x}")))
    expected = {"exit_status": 0, "output": "['first', '$HOME; {x}'] second\n"}
    wait_for(lambda: made.stats() == expected)
    with pytest.raises(CommandError, match="cannot run 'no-such-program': No such file"):
        rig(Function("f", "command", command=("no-such-program",)))


@pytest.mark.parametrize("function", EVERY_KIND, ids=lambda function: function.kind)
def test_tagged_frames_keep_their_tag_and_labelled_arp_passes_uncounted(rig, function, one_core):
    made = started(rig, function)
    for source, target, _ in ADDRESSES.values():
        for size in (9, 4000):
            packet = Packet("udp", source, target, payload=b"x" * size, vlan=7)
            seen = made.send(packet)
            assert (seen.src != source) == (function is NAT)
            assert made.send(seen.reply()) == packet.reply()
        assert made.send(Packet(payload=b"x" * 4000))  # this clears the kernel's tag: see `one_core`
    for tag in ("", "81000007"):
        arp = bytes.fromhex("020000000099" + ONE.mac(True).replace(":", "") + tag + "0806") + bytes(range(46))
        assert made.exchange([arp]) == [arp]
    assert not made.stats().get("dropped")
    if function.kind == "monitor":
        assert {flow["src"] for flow in made.stats()["flows"]} == {
            "10.0.0.1",
            "10.0.0.2",
            "fd00::1",
            "fd00::2",
        }


def test_tagged_frames_are_filtered_and_rules_take_vlans_and_port_ranges(rig):
    rules = (
        FirewallRule("drop", Match("udp", dst_port=23)),
        FirewallRule("drop", Match("udp", dst_port=80, dst_port_last=1024, vlan=7)),
    )
    made = rig(Function("f", "firewall", rules=rules))
    passes = {(7, 23): False, (None, 23): False, (7, 79): True, (7, 80): False, (7, 1024): False}
    passes |= {(7, 1025): True, (8, 80): True, (None, 80): True}
    assert {key: bool(made.send(Packet(vlan=key[0], dst_port=key[1]))) for key in passes} == passes
    assert made.stats()["dropped"] == 4
    assert rig(IDS).send(Packet(payload=b"EVIL", vlan=7)) is None
    shaper = rig(Function("f", "shaper", rate=0.0004))
    assert len(shaper.exchange([*Packet(payload=bytes(1400), vlan=7).frames()] * 50)) <= 8


def test_new_rules_stop_the_open_connections_that_they_forbid_and_no_others(rig):
    made = rig(FIREWALL)
    (kept, _), (cut, _) = made.connect(Packet(dst_port=80)), made.connect(Packet(dst_port=23))
    only_web = replace(FIREWALL, rules=(FirewallRule("accept", Match("tcp", dst_port=80)),), policy="drop")
    assert made.running.redefine(only_web)
    assert [made.send(packet) for packet in (kept, kept.reply(), cut, cut.reply())] == [
        kept,
        kept.reply(),
        None,
        None,
    ]
    assert not made.running.redefine(NAT)


def test_an_ids_and_a_shaper_take_new_settings_while_they_run(rig):
    made = rig(IDS)
    assert made.send(Packet(payload=b"EVIL")) is None
    assert made.running.redefine(replace(IDS, signatures=(Signature("new", "BAD", "drop"),)))
    wait_for(lambda: made.send(Packet(payload=b"BAD")) is None)
    assert made.send(Packet(payload=b"EVIL"))
    assert [alert["signature"] for alert in made.stats()["alerts"]] == ["worm", "new"]
    shaper = rig(Function("f", "shaper", rate=100_000))
    assert shaper.running.redefine(Function("f", "shaper", rate=8))
    assert "rate 8Mbit" in shaper.inside.run("tc", "class", "show", "dev", "first")


@pytest.mark.parametrize("function", [FIREWALL, NAT], ids=["firewall", "nat"])
def test_a_path_label_inherits_connections_and_a_new_standby_gets_them(rig, function):
    with closing(StateSync()) as sync:
        primary, origin = rig(function, [ONE], sync), Origin(ONE.number, ONE.number)
        segment, seen = primary.connect(Packet())
        primary.running.set_path_labels({ONE.number: origin, TWO.number: origin})
        assert (primary.send(segment), primary.send(segment.but(path_label=TWO))) == (
            seen,
            seen.but(path_label=TWO),
        )
        primary.running.set_path_labels({TWO.number: origin})
        standby = rig(function, [], sync)
        standby.running.set_path_labels({TWO.number: origin})
        sync.copy_now()
        for made in (primary, standby):
            assert made.send(seen.reply(path_label=TWO)) == segment.reply(path_label=TWO)
            assert made.send(Packet(path_label=TWO)).src == seen.src
            assert made.send(segment) is None


@pytest.mark.parametrize(
    ("function", "passes"), [(FIREWALL, True), (replace(FIREWALL, policy="drop"), False), (NAT, False)]
)
def test_a_firewalls_rules_judge_an_error_about_a_connection_that_it_does_not_carry(rig, function, passes):
    made = rig(function)
    for (source, target, _), at, kind in zip(ADDRESSES.values(), (34, 54), (b"\3\4", b"\2\0"), strict=True):
        quoted = next(Packet("udp", target, source).frames())[14:]
        echo = next(Packet("icmp", source, target, payload=quoted).frames())
        assert bool(made.exchange([echo[:at] + kind + echo[at + 2 :]])) == passes
