import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.observe import frames
from controller.observe.hosts import Hosts
from controller.observe.links import Links, as_found, differences
from placement.model.addressing import Host
from tests.support import diamond

A, B, C = (f"00:00:00:00:00:0{digit}" for digit in "abc")
WEST, EAST = Host("west", "10.0.0.1"), Host("east", "10.0.0.4")


def test_the_network_is_what_was_found_and_the_differences_are_told():
    links, declared = Links(), diamond().network
    for one, other in ((("west", 1), ("north", 1)), (("north", 2), ("west", 2)), (("north", 3), ("s9", 1))):
        links.join(one, other)
    switches = {"west": 1, "north": 2, "east": 4, "s9": 9}
    found, ports = as_found(declared, switches, links.peer)
    assert ports == {"west,north": (1, 1), "north,west#2": (2, 2), "north,s9": (3, 1)}
    assert found.servers == ("north",)
    assert [text.partition(": ")[2] for text in differences(declared, found, switches)] == [
        "south",
        "s9",
        "north,east; west,south; south,east",
        "north,west#2; north,s9",
    ]


def test_only_our_own_probes_make_links_and_recabling_replaces_them():
    links = Links()
    _, probe = links.probes(("west", 1), 1)
    assert not links.heard(("east", 1), frames.link_probe(1, 1, b"guess"))
    assert links.heard(("west", 2), probe)
    assert links.peer == {}
    links.heard(("north", 1), probe)
    links.heard(("south", 1), probe)
    assert links.peer == {("west", 1): ("south", 1), ("south", 1): ("west", 1)}


def test_a_host_cannot_take_the_addresses_of_another():
    hosts = Hosts(lambda _: True)
    hosts.learn(("west", 1), A, "10.0.0.1", [WEST])
    hosts.learn(("east", 1), B, "10.0.0.1", [EAST])
    hosts.learn(("east", 1), A, "10.0.0.9", [EAST])
    hosts.learn(("west", 1), C, "10.0.0.7", [WEST])
    assert list(hosts.at) == [("west", 1)]
    assert [hosts.mac_of(each) for each in ("10.0.0.1", "fd00::1", "10.0.0.7")] == [A, A, None]


def test_the_host_that_the_scenario_expects_outranks_an_earlier_claim():
    hosts = Hosts(lambda _: True)
    hosts.learn(("east", 1), B, "10.0.0.1", [EAST])
    hosts.learn(("west", 1), A, "10.0.0.1", [WEST])
    assert hosts.mac_of("10.0.0.1") == A


def test_a_host_that_may_be_a_chains_end_gets_no_plain_forwarding_until_that_is_known():
    hosts = Hosts(lambda _: True)
    hosts.learn(("west", 1), A, "10.0.0.1", [WEST])
    hosts.learn(("east", 1), B, "fe80::b", [EAST])
    assert [host.mac for host in hosts.served([WEST, EAST])] == [A]
    hosts.learn(("east", 1), B, "10.0.0.4", [EAST])
    assert {host.mac for host in hosts.served([WEST, EAST])} == {A, B}


@pytest.mark.parametrize(("asker", "asked"), [("10.0.0.1", "10.0.0.4"), ("fd00::1", "fd00::4")])
def test_an_answer_names_the_host_asked_for_and_our_own_questions_teach_nothing(asker, asked):
    assert frames.read_greeting(frames.Greeting(A, asker, asked).answer(B)) == frames.Greeting(B, asked, None)
    assert frames.read_greeting(frames.who_has(asked)) is None


@given(st.sampled_from(["10.0.0.1", "fd00::1"]), st.integers(0, 27))
def test_a_frame_cut_short_is_ignored(address, length):
    assert frames.read_greeting(frames.Greeting(A, address, address).answer(B)[:length]) is None
