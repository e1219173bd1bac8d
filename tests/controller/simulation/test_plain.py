"""Traffic that no chain claims, with the controller stopped."""

from itertools import combinations, permutations

import pytest

from tests.controller.simulation import packets
from tests.controller.simulation.world import RING, THREE_WAYS, World

FIVE = {"west,a": 1, "a,b": 1, "b,east": 1, "east,c": 1, "c,west": 1}
CHORDS = FIVE | {"a,c": 5, "b,d": 1, "d,east": 3, "d,e": 1, "e,f": 1, "f,d": 1}


def joined(links, start):
    reached = {start}
    for _ in links:
        reached |= {node for link in links if reached & set(link.split(",")) for node in link.split(",")}
    return reached


def traces(world):
    for sender, receiver in permutations(world.fabric.hosts.values(), 2):
        yield sender, receiver, world.fabric.trace(sender, packets.tcp(sender, receiver, 40000, 9))


def assert_delivered(world, working):
    for sender, receiver, trace in traces(world):
        start, end = (host.ports[0].switch for host in (sender, receiver))
        has_way = start.runs and end.name in joined(working, start.name)
        arrived = [(host, packet["eth_dst"]) for host, packet, _ in trace.delivered]
        assert not trace.looped
        assert arrived == [(receiver, receiver.mac)] * has_way, trace.path


@pytest.mark.parametrize("links", [RING, THREE_WAYS, FIVE, CHORDS], ids=["four", "three", "five", "chords"])
def test_any_one_failure_is_survived_where_a_way_is_left_and_no_two_make_a_loop(links):
    with World(links, chains={}).settle() as world:
        world.kill_controller()
        for name in links:
            world.set_link(name, silent=True)
            world.run(0.1)
            assert_delivered(world, links.keys() - {name})
            world.set_link(name, silent=False)
        for node in world.fabric.switches:
            world.set_switch(node, frozen=True)
            world.run(0.1)
            assert_delivered(world, [name for name in links if node not in name.split(",")])
            world.set_switch(node, frozen=False)
        for pair in combinations(links, 2):
            for name in links:
                world.set_link(name, carrier=name not in pair)
            world.run(0.1)
            assert not any(trace.looped for *_, trace in traces(world))


def test_a_cut_needs_no_bfd():
    with World(FIVE, chains={}, bfd=False).settle() as world:
        world.kill_controller()
        world.set_link("a,b", carrier=False)
        assert_delivered(world, FIVE.keys() - {"a,b"})
