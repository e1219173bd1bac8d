"""Chains with a balancer, on simulated switches. Switch a has h2, east has h3, b has h4 and c has h5."""

from types import SimpleNamespace

import pytest

from controller.rules.pipeline import CHAIN_MAC
from placement.scenario_file.loader import parse_scenario
from tests.controller.simulation import packets
from tests.controller.simulation.world import World, chain
from topologies.errors import InputError

OFFERED = SimpleNamespace(address="10.0.0.100", mac=CHAIN_MAC)
LB = {"kind": "balancer", "address": OFFERED.address, "backends": ["h3", "10.0.0.4"]}


def world_with(source="h1", target=OFFERED.address, through=("fw", "lb"), discovered=True, **settings):
    world = World(chains={"web": chain(source, target, through)}, discovered=discovered)
    world.file["functions"]["lb"] = LB | settings
    # The oracle knows a chain only by the hosts at its written ends, so these tests judge the packets.
    world.oracle._flows = lambda written: []
    return world


def served(world, client="h1", connections=8):
    """The back end and the instances of each connection. Replies must return from the offered address."""
    sender, found = world.fabric.hosts[client], set()
    for port in range(40000, 40000 + 17 * connections, 17):
        sent = packets.tcp(sender, OFFERED, port, 80)
        [(backend, arrived, there)] = world.fabric.trace(sender, sent).delivered
        assert (arrived["eth_dst"], arrived["ipv4_dst"]) == (backend.mac, backend.address)
        [(host, answer, back)] = world.fabric.trace(backend, packets.reply(arrived)).delivered
        assert (host, answer["ipv4_src"], answer["tcp_dst"], back) == (
            sender,
            OFFERED.address,
            port,
            there[::-1],
        )
        found.add((backend.name, *(instance.name for instance in there)))
    return found


def backends(world, client="h1"):
    return {way[0] for way in served(world, client)}


def change(world, **settings):
    world.file["functions"]["lb"] |= settings
    world.call("reload")
    return world.settle()


@pytest.mark.parametrize(
    ("source", "target", "discovered"),
    [
        ("h1", "10.0.0.100", True),
        ("h1", "h4", True),
        ("h1", "10.0.0.0/24", True),
        ("10.0.0.0/24", "10.0.0.100", True),
        ("west", "east", True),
        ("west", "east", False),
        ("west", "10.0.0.100", False),
    ],
)
def test_every_way_to_write_the_ends_reaches_both_back_ends(source, target, discovered):
    with world_with(source, target, discovered=discovered).settle() as world:
        assert (backends(world), world.state()["state"]) == ({"h3", "h4"}, "protected")
        world.set_instance(world.state()["instances"][1], False)
        assert backends(world) == {"h3", "h4"}
        assert backends(change(world, backends=["h5", "h4"])) == {"h4", "h5"}


@pytest.mark.parametrize("through", [("fw", "lb"), ("lb", "nat"), ("nat", "lb"), ("router", "lb", "router2")])
def test_both_directions_cross_the_same_copy(through):
    world = world_with(through=through, copies=2)
    world.file["functions"]["router2"] = world.file["functions"]["router"]
    with world.settle():
        assert len({way[1 + through.index("lb")] for way in served(world)}) == 2


def test_the_status_names_back_ends_that_cannot_be_reached():
    with world_with(backends=["h3", "h4", "h9"]).settle() as world:
        assert world.state()["reason"] == "lb cannot reach these back ends: h9"
        change(world, backends=["h3", "h4"]).move_host("h3", None)
        assert (world.settle(3).state()["state"], backends(world)) == ("degraded", {"h4"})
        world.move_host("h4", None)
        assert world.settle(3).state()["state"] == "down"
        world.move_host("h3", "east")
        world.move_host("h4", "b")
        assert (world.settle(3).state()["state"], backends(world)) == ("protected", {"h3", "h4"})


def test_no_other_chain_may_take_a_back_ends_replies():
    with world_with().settle() as world:
        with pytest.raises(InputError, match="chain direct would take the replies of a back end"):
            world.change("direct", chain("h1", "h3", ["tm"], priority=5))
        world.change("ssh", chain("h1", "h3", ["tm"], 22))
        world.change("second", chain("h2", OFFERED.address, ["lb"]))
        assert backends(world.settle()) == backends(world, "h2") == {"h3", "h4"}


def test_a_host_that_takes_the_address_stops_the_chain():
    with world_with().settle() as world:
        with pytest.raises(InputError, match=r"h5 holds 10\.0\.0\.5; give lb an `address` that no host has"):
            change(world, address="10.0.0.5")
        assert backends(world) == {"h3", "h4"}
        world.change_address("h5", OFFERED.address, world.fabric.hosts["h5"].mac)
        state = world.settle(3).state()
        assert (state["state"], state["reason"][:19]) == ("down", "h5 holds 10.0.0.100")


@pytest.mark.parametrize(
    ("function", "written", "more", "words"),
    [
        ({"backends": []}, {}, {}, "a balancer needs `backends`"),
        ({"address": None}, {}, {}, "a balancer needs `address`"),
        ({"address": "10.0.0.0/24"}, {}, {}, "offers one address"),
        ({"address": "10.0.0.2"}, {"to": "h3"}, {}, "h2 holds 10.0.0.2"),
        ({"backends": ["h3", "h9"]}, {}, {}, "no host named h9"),
        ({"backends": ["10.0.0.0/24"]}, {}, {}, "is not one host"),
        ({"backends": ["fd00::3"]}, {}, {}, "cannot serve 10.0.0.100"),
        ({"backends": ["h1"]}, {}, {}, "both a client and behind lb"),
        ({"fail_open": True}, {}, {}, "remove `fail_open`"),
        ({"tap": True}, {}, {}, "remove `tap`"),
        ({}, {"protection": "hitless"}, {}, "cannot be hitless"),
        ({}, {"through": ["lb", "lb"]}, {}, "only one balancer"),
        ({}, {"match": {"dst": "10.0.0.100"}}, {}, "its match leaves out 10.0.0.3"),
        ({}, {}, {"appliances": {"box": {"function": "lb", "node": "s2", "ports": [7, 8]}}}, "appliances"),
    ],
)
def test_a_balancer_that_cannot_work_gets_one_refusal(function, written, more, words):
    balancer = {key: value for key, value in (LB | function).items() if value is not None}
    web = {"from": "h1", "to": OFFERED.address, "through": ["lb"]} | written
    with pytest.raises(InputError) as refusal:
        parse_scenario({"topology": "ring/4", "functions": {"lb": balancer}, "chains": {"web": web}} | more)
    [line] = str(refusal.value).splitlines()
    assert words in line
