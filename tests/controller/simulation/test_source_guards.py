"""With many chains, a switch holds only the guards for the addresses that it has seen."""

from dataclasses import replace

import pytest

from controller.rules import guards
from controller.rules.pipeline import GUARD, PLAIN, SOURCE_GUARD
from tests.controller.simulation import packets
from tests.controller.simulation.world import World, chain


@pytest.fixture
def world():
    chains = {f"c{port}": chain(through=["fw"], port=port) for port in (22, 25, 80)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(guards, "FEW", 10)
        with World(chains=chains).settle() as world:
            yield world


def held(world, node, priority):
    keys = world.fabric.switches[node].tables.rules
    return [
        key
        for key in keys
        if key[:2] == (PLAIN, priority) and not dict(key[2]).keys() & {"eth_dst", "metadata"}
    ]


def routed_at_b(world, port):
    """Where a packet from west's host to east's ends, if the host at b passes it on."""
    hosts = world.fabric.hosts
    router = replace(hosts["h4"], address=hosts["h1"].address)
    return world.fabric.trace(router, packets.tcp(router, hosts["h3"], 40000, port))


def test_one_rule_stands_for_all_the_guards_of_a_distant_address(world):
    assert (len(held(world, "b", SOURCE_GUARD)), held(world, "b", GUARD)) == (
        4,
        [],
    )  # two hosts, IPv4 and IPv6
    assert (len(held(world, "west", GUARD)), held(world, "west", SOURCE_GUARD)) == (30, [])
    assert routed_at_b(world, 80).delivered == []


def send_a_stray(world):
    [(switch, table, packet)] = routed_at_b(world, 9).stopped
    switch.channel.packet_in(table, packet["in_port"], packets.rewritten(bytes(60), packet), 1)


def test_a_source_guard_stays_while_a_full_table_refuses_the_exact_guards(world):
    world.fabric.switches["b"].tables.is_full = True
    send_a_stray(world)
    world.run(1)
    world.set_link("west,a", carrier=False)  # its new rules are refused too, so the controller makes room
    world.run(20)
    assert routed_at_b(world, 80).delivered == []


def test_a_stray_packet_gets_its_switch_all_the_guards_and_they_outlast_a_restart(world):
    send_a_stray(world)
    for _ in range(2):
        world.settle()
        assert (held(world, "b", SOURCE_GUARD), len(held(world, "c", SOURCE_GUARD))) == ([], 4)
        assert [host.name for host, *_ in routed_at_b(world, 9).delivered] == ["h3"]
        assert routed_at_b(world, 80).delivered == []
        world.restart_controller()
