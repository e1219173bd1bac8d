from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.observe import frames
from controller.observe.bridges import Bridges
from controller.observe.hosts import Claim, Hosts
from controller.observe.links import Links
from controller.observe.neighbours import Neighbours
from controller.observe.switches import Switches
from controller.observe.topology import as_found, differences
from placement.scenario_file import default_scenario
from tests.support import diamond

A, B, C = (f"00:00:00:00:00:0{digit}" for digit in "abc")
WEST, EAST = ("west", 1), ("east", 1)


def cabled(*pairs):
    links = Links()
    for one, other in pairs:
        links.join(one, other)
    return links.peer


def test_the_network_is_what_was_found_and_the_differences_are_told():
    peer = cabled((WEST, ("north", 1)), (("north", 2), ("west", 2)), (("north", 3), ("s9", 1)))
    switches = {"west": 1, "north": 2, "east": 4, "s9": 9}
    found, ports = as_found(diamond(), switches, peer)
    assert ports == {"west,north": (1, 1), "north,west#2": (2, 2), "north,s9": (3, 1)}
    assert found.servers == ("north",)
    assert [text.partition(": ")[2] for text in differences(diamond().network, found, switches)] == [
        "south",
        "s9",
        "north,east; west,south; south,east",
        "north,west#2; north,s9",
    ]


def test_a_discovered_link_keeps_its_name_when_a_parallel_one_comes_and_only_served_switches_have_servers():
    switches, old, new = {"a": 7, "b": 2**63}, (("a", 5), ("b", 5)), (("a", 1), ("b", 1))
    first, ports = as_found(default_scenario(), switches, cabled(old), served={"b"})
    earlier = [(link, ports[name]) for name, link in first.links.items()]
    assert as_found(default_scenario(), switches, cabled(old, new), (), earlier)[1] == {
        "a,b": (5, 5),
        "a,b#2": (1, 1),
    }
    assert first.servers == ("b",)


def test_only_our_own_probes_make_links_and_recabling_replaces_them():
    links = Links()
    probe = links.probes(WEST, 1).lldp
    assert not links.heard(EAST, frames.link_probe(1, 1, b"guess"))
    assert links.heard(("west", 2), probe)
    assert (links.peer, links.bridges.groups) == ({}, [(WEST, ("west", 2))])
    links.heard(("north", 1), probe)
    links.heard(("south", 1), probe)
    assert links.peer == {WEST: ("south", 1), ("south", 1): WEST}


def test_what_drops_lldp_is_a_bridge_and_what_passes_it_is_a_link():
    links = Links()
    bridge, bfd, lldp = links.probes(EAST, 1)
    links.heard(WEST, bridge)
    links.heard(WEST, bfd)
    assert links.bridges.groups == [(EAST, WEST)]
    links.heard(WEST, lldp)
    assert (links.bridges.groups, links.without_bfd) == ([], {WEST})
    links.heard(WEST, lldp)
    assert not links.without_bfd


def test_only_the_ports_of_bridges_that_would_loop_are_blocked_and_an_open_one_stays_open():
    bridges, second = Bridges(), (("east", 2), ("west", 2))
    bridges.crossed(EAST, WEST)
    apart, joined = [["east"], ["west"]], [["east", "west"]]
    assert bridges.blocked(apart, bridges.of, set()) == set()
    assert bridges.blocked(joined, bridges.of, {WEST}) == {EAST}
    assert bridges.blocked(joined, [EAST], {WEST}) == {WEST}  # it has lost its carrier
    bridges.crossed(*second)
    assert bridges.blocked(apart, bridges.of, {EAST, WEST}) == {("west", 2)}


@pytest.mark.parametrize("can_hear", [True, False])
def test_a_bridge_is_forgotten_only_when_ports_that_could_hear_its_probes_do_not(can_hear):
    bridges = Bridges()
    bridges.crossed(EAST, WEST)
    for _ in range(20):
        bridges.expect(EAST, lambda port: can_hear or port == EAST)
    assert bool(bridges.of) != can_hear


class Lan:
    """`present` are the claims that hosts would still answer for."""

    def __init__(self, *present):
        self.hosts, self.present, self.now = Hosts(lambda _: True), set(present), 0.0
        for claim in present:
            self.hosts.learn(claim)

    def wait(self, seconds):
        for _ in range(round(4 * seconds)):
            self.now += 0.25
            for asked in list(self.hosts.due(self.now)):
                for claim in self.present:
                    if claim[:2] == asked[:2]:
                        self.hosts.learn(claim)
        return [(host.node, host.mac, host.ipv4) for host in self.hosts.attachments()]


FIRST = Claim("10.0.0.1", WEST, A)


@pytest.mark.parametrize(
    "impostor", [Claim("10.0.0.1", EAST, B), Claim("10.0.0.9", EAST, A), FIRST._replace(mac=B)]
)
def test_a_host_that_still_answers_keeps_its_addresses(impostor):
    lan = Lan(FIRST)
    lan.hosts.learn(impostor)
    assert lan.wait(10) == [("west", A, "10.0.0.1")]


@pytest.mark.parametrize(
    "now", [FIRST._replace(port=EAST), FIRST._replace(mac=B), Claim("10.0.0.1", EAST, B)]
)
def test_a_host_that_moves_or_changes_its_mac_address_is_followed_within_two_seconds(now):
    lan = Lan(FIRST)
    lan.present = {now}
    lan.hosts.learn(now)
    assert lan.wait(2) == [(now.port[0], now.mac, "10.0.0.1")]


def test_a_silent_host_with_a_new_mac_address_is_found_and_keeps_its_ipv6_address():
    lan = Lan(FIRST, FIRST._replace(address="fd00::1"))
    lan.present = {FIRST._replace(mac=B)}
    assert lan.wait(4) == [("west", B, "10.0.0.1")]
    assert lan.hosts.holder("fd00::1").mac == B


def test_an_address_that_a_host_has_given_up_is_forgotten():
    lan = Lan(FIRST)
    lan.present = {FIRST._replace(address="10.0.0.2")}
    lan.hosts.learn(*lan.present)
    assert lan.wait(10) == [("west", A, "10.0.0.2")]


@pytest.mark.parametrize("authority", [{"expected_at": "west"}, {"certain": True}])
def test_the_scenario_and_the_agent_outrank_an_earlier_claim(authority):
    lan = Lan(Claim("10.0.0.1", EAST, B))
    lan.hosts.learn(FIRST, **authority)
    assert lan.hosts.holder("10.0.0.1") == FIRST


def test_a_port_may_have_several_hosts():
    assert len(Lan(FIRST, Claim("10.0.0.7", WEST, C)).wait(10)) == 2


@pytest.mark.parametrize("tag", [None, 7])
@pytest.mark.parametrize(("asker", "asked"), [("10.0.0.1", "10.0.0.4"), ("fd00::1", "fd00::4")])
def test_an_answer_names_the_host_asked_for_and_our_own_questions_teach_nothing(asker, asked, tag):
    question = frames.Announcement(A, asker, asked, tag)
    assert frames.read(question.answer(B)).announcement == replace(
        question, mac=B, address=asked, asks_for=None
    )
    assert frames.read(frames.who_has(asked, tag)).announcement is None


@pytest.mark.parametrize("is_router", [False, True])
def test_an_advertisement_keeps_the_router_flag(is_router):
    answer = frames.Announcement(A, "fd00::1", "fd00::4").answer(B, is_router)
    for frame in (answer, frames.now_at("fd00::4", B, None, is_router)):
        assert frames.read(frame).announcement.is_router == is_router


def test_no_question_from_nobody_is_sent_for_an_address_that_a_host_is_testing():
    neighbours = Neighbours(Switches(), Hosts(lambda _: True), lambda _: None)
    rival = frames.who_has_from_nobody("10.0.0.9")
    assert rival not in neighbours.who_has("10.0.0.9", None, insist=False)
    probe = frames.arp.arp_ip(frames.arp.ARP_REQUEST, A, "0.0.0.0", "00:00:00:00:00:00", "10.0.0.9")
    neighbours.received(WEST, 0, frames.frame("ff:ff:ff:ff:ff:ff", A, 0x0806, probe), {})
    assert rival not in neighbours.who_has("10.0.0.9", None, insist=True)
    for _ in range(40):
        neighbours.renew()
    assert rival in neighbours.who_has("10.0.0.9", None, insist=True)


@given(st.binary(max_size=300), st.integers(0, 255))
def test_a_malformed_dhcp_request_keeps_its_length(rest, first):
    frame = bytes(12) + b"\x08\x00" + bytes([first]) + bytes(8) + b"\x11" + bytes(12) + b"\x00\x43" + rest
    assert len(frames.with_broadcast_reply(frame)) == len(frame)


@given(st.sampled_from(["10.0.0.1", "fd00::1"]), st.integers(0, 27))
def test_a_frame_cut_short_is_ignored(address, length):
    assert frames.read(frames.Announcement(A, address, address).answer(B)[:length]).announcement is None
