"""Copies that share a chain's load, on simulated switches."""

import pytest

from tests.controller.simulation.world import World, chain
from topologies.errors import InputError

CONNECTIONS = 40


def world_with(copies, through=("fw", "nat"), **settings):
    world = World(chains={"web": chain("h1", "h3", through)}, **settings)
    for name, number in copies.items():
        world.file["functions"][name] = world.file["functions"][name] | {"copies": number}
    return world


def ways(world):
    """The instances that each connection crosses. They must be the same in both directions."""
    trips = world.oracle.round_trips("web", CONNECTIONS)
    assert all(there and back and there == back[::-1] for there, back in trips)
    return [tuple(instance.name for instance in there) for there, _ in trips]


def reported(world):
    return {tuple(lane["instances"]) for lane in world.state()["lanes"]}


@pytest.mark.parametrize(
    "through", [("fw", "nat"), ("nat", "fw"), ("router", "nat", "fw"), ("nat", "router", "fw")]
)
def test_both_directions_cross_the_lanes_that_the_status_reports(through):
    with world_with({"fw": 3, "nat": 2, "router": 2}, through).settle() as world:
        assert set(ways(world)) == reported(world)
        assert [lane["share"] for lane in world.state()["lanes"]] == [0.333, 0.167, 0.166, 0.334]


@pytest.mark.parametrize(
    ("dead", "recovery"), [(0, "in-switch"), (1, "in-switch"), (0, "controller"), (2, "reactive")]
)
def test_only_a_dead_copys_connections_move(dead, recovery):
    with world_with({"fw": 3, "nat": 2}, recovery=recovery).settle() as world:
        before = ways(world)
        name = sorted({way[0] for way in before})[dead]
        world.set_instance(name, False)
        for seconds in (0, 0.05, 0.1, 0.1, 3):  # The switches act first, and the controller later.
            world.run(seconds)
            assert [old != new for old, new in zip(before, ways(world), strict=True)] == [
                name in old for old in before
            ]
        assert (world.settle().state()["state"], reported(world)) == ("protected", set(ways(world)))
        assert len({way[0] for way in ways(world)}) == 3
        world.repair()
        world.oracle.check_converged()
        assert ways(world) == before


def test_every_connection_is_delivered_while_the_number_of_copies_changes():
    with world_with({}).settle() as world:
        for number in (3, 2, 1):
            world.file["functions"]["nat"] = {"kind": "nat", "copies": number}
            call = world.begin("reload")
            while not call.answered:
                world.run(0.01)
                assert all(None not in trip for trip in world.oracle.round_trips("web", 4))
            assert len({way[1] for way in ways(world.settle())}) == number
            assert len(world.agent.instances) == 2 + number + 1


def test_more_copies_than_fit_are_refused_and_the_chain_goes_on():
    with world_with({"fw": 2}, ("fw", "nat", "fw", "nat")).settle() as world:
        before = ways(world)
        world.file["functions"]["fw"] = {"kind": "firewall", "copies": 16}
        world.file["functions"]["nat"] = {"kind": "nat", "copies": 16}
        with pytest.raises(InputError, match="chain web: the servers are too full"):
            world.call("reload")
        assert ways(world.settle()) == before
