"""A chain's end is a place in the network. No address that a host takes there gets round the chain."""

import pytest

from controller.model.flows import cookie_of
from controller.rules import reassembly
from controller.rules.pipeline import CLASSIFY, PLAIN
from tests.controller.simulation import packets
from tests.controller.simulation.fabric import Host
from tests.controller.simulation.world import World, chain

CLAIMED, UNCLAIMED = 80, 9


def crossed(world, sender, receiver, port=CLAIMED):
    """The functions on the way of a packet that the switches deliver, or None."""
    sender, receiver = world.fabric.hosts[sender], world.fabric.hosts[receiver]
    delivered = world.fabric.trace(sender, packets.tcp(sender, receiver, 40000, port)).delivered
    ways = [[instance.function for instance in way] for host, _, way in delivered if host is receiver]
    return ways[0] if ways else None


def watch(world):
    """After every change of any rule, try the addresses that the two hosts have by then."""

    def check(*_):
        assert crossed(world, "h1", "h3") in (None, ["fw"])

    world.fabric.on_change = check
    check()


def network(ends, discovered):
    return World(chains={"web": chain(*ends, through=["fw"], port=CLAIMED)}, discovered=discovered).settle()


@pytest.mark.parametrize("new_mac", [False, True])
@pytest.mark.parametrize("away", [None, "agent", "controller"])
@pytest.mark.parametrize(
    ("ends", "discovered"), [(("h1", "h3"), True), (("west", "east"), True), (("west", "east"), False)]
)
def test_both_hosts_take_new_addresses(ends, discovered, away, new_mac, monkeypatch):
    # The controller learns that an address has gone only once that has been silent for some seconds.
    monkeypatch.setattr("tests.controller.simulation.oracle.Oracle._flows", lambda *_: [])
    monkeypatch.setattr("tests.controller.simulation.oracle._WRONG_FOR", 1000)
    with network(ends, discovered) as world:
        assert crossed(world, "h1", "h3") == ["fw"]
        {"agent": world.agent.kill, "controller": world.kill_controller, None: lambda: None}[away]()
        world.run(2)
        hosts = [world.fabric.hosts[name] for name in ("h1", "h3")]
        for number, host in enumerate(hosts, 71):
            host.address, host.mac = f"10.0.0.{number}", f"02:00:00:00:00:{number}" if new_mac else host.mac
        watch(world)
        world.run(1)
        if away == "controller":
            world.start_controller()
            world.run(3)
        for host in hosts:
            world.fabric.announce(host)
        world.run(25)
        assert crossed(world, "h1", "h3") == ["fw"]
        assert crossed(world, "h1", "h3", UNCLAIMED) == crossed(world, "h1", "h2") == []


def test_the_controller_passes_a_claimed_frame_for_an_unknown_mac_address_to_all_but_the_other_end():
    with network(("h1", "h3"), True) as world:
        sender, heard = world.fabric.hosts["h1"], []
        [port], packet_out = sender.ports, world.fabric.packet_out

        def record(switch, frame, numbers):
            if frame[12:14] == b"\x08\x00" and frame[23] == 6:
                heard.extend(switch.ports[number].plugged.name for number in numbers)
            packet_out(switch, frame, numbers)

        world.fabric.packet_out = record
        for to, expected in ((CLAIMED, ["h2", "h4", "h5"]), (UNCLAIMED, ["h2", "h3", "h4", "h5"])):
            strangers = Host("", "02:00:00:00:00:98", "10.9.9.1"), Host("", "02:00:00:00:00:99", "10.9.9.2")
            frame = packets.tcp_frame(packets.tcp(*strangers, 40000, to))
            heard.clear()
            port.switch.channel.packet_in(PLAIN, port.number, frame, 1)
            world.run(0.2)
            assert sorted(heard) == expected


@pytest.mark.parametrize("replugged", [["h1"], ["h3"], ["h1", "h2", "h3", "h4", "h5"]])
def test_hosts_that_return_with_other_ports_and_addresses_are_stopped_until_an_agent_names_them(replugged):
    with network(("h1", "h3"), True) as world:
        world.agent.kill()
        world.run(2)
        watch(world)
        for number, name in enumerate(replugged, 71):
            host = world.fabric.hosts[name]
            node = host.ports[0].switch.name
            world.fabric.unplug(host)
            host.address, host.mac = f"10.7.0.{number}", f"02:00:00:00:00:{number}"
            world.fabric.plug(host, node, first_number=20)
            world.clock.after(0.5, world.fabric.announce, host)
        world.run(2)
        assert (crossed(world, "h1", "h3"), crossed(world, "h1", "h3", UNCLAIMED)) == (None, [])
        assert "no agent has said which port is h" in world.status()["chains"]["web"]["reason"]
        world.agent.start()
        world.run(5)
        assert (crossed(world, "h1", "h3"), crossed(world, "h4", "h3")) == (["fw"], [])
        assert world.state()["state"] == "protected"


def test_a_chain_keeps_its_traffic_while_wider_chains_come_and_go_beneath_it(monkeypatch):
    """The three precedences are neighbours, so the widest chain raises the priorities of the other two."""
    monkeypatch.setattr("tests.controller.simulation.oracle.Oracle._flows", lambda *_: [])
    monkeypatch.setattr("tests.controller.simulation.oracle._WRONG_FOR", 1000)
    chains = {"range": chain(through=["tm"], port="64-127"), "web": chain(through=["fw"], port=CLAIMED)}
    with World(chains=chains).settle() as world:

        def highest(name):
            entries = world.fabric.switches["west"].tables.rules.items()
            return max(
                key[1]
                for key, at in entries
                if key[0] == CLASSIFY and at.cookie == cookie_of(name) and key[1] < reassembly.PRIORITY
            )

        def check(*_):
            assert crossed(world, "h1", "h3") == ["fw"]
            assert highest("web") > highest("range")  # a switch may break a tie either way

        world.fabric.on_change = check
        world.change("all", chain(through=[]) | {"match": {"protocol": "tcp"}})
        world.settle(2).change("all", None)
        world.settle(2)
