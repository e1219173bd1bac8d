"""Links that lose some packets: by their own fault, for lack of room, or of one kind only."""

import pytest

from tests.controller.simulation import packets
from tests.controller.simulation.world import World

LINK, HOME = "a,east", ["west", "a", "east"]


@pytest.fixture
def world(request):
    """Its chain carries 200 packets a second, as large as the network's MTU allows."""
    with World() as world:
        world.agent.mtu = getattr(request, "param", 1500)
        world.settle()
        sender, receiver = world.fabric.hosts["h1"], world.fabric.hosts["h3"]
        packet = packets.tcp(sender, receiver, 40001, 80) | {"udp_dst": 80, "size": world.agent.mtu + 14}

        def send():
            world.fabric.stream(sender, packet, 20)
            world.clock.after(0.1, send)

        send()
        world.run(3)
        assert world.state()["path"] == HOME
        yield world


def blamed(world):
    return [event["text"].removeprefix(f"link:{LINK} loses ") for event in world.logged("lossy")]


def leaves(world, seconds):
    world.run_until(lambda: world.state()["path"] != HOME, "the chain to leave", seconds)


def returns(world, seconds):
    world.run_until(lambda: world.state()["path"] == HOME, "the chain to return", seconds)


@pytest.mark.parametrize("share", [0.05, 0.85, 0.995])
def test_a_full_queue_moves_no_chain_and_calls_none_down(world, share):
    world.set_link(LINK, loss=share, overflows=True)
    for _ in range(40):
        world.run(0.25)
        assert world.state()["state"] not in (("down", "unknown") if share < 0.9 else ("down",))
    assert world.fabric.cables[LINK].dropped
    assert (blamed(world), world.state()["path"]) == ([], HOME)


@pytest.mark.parametrize("has_agent", [True, False])
def test_loss_that_no_queue_has_counted_is_a_fault(world, has_agent):
    world.fabric.cables[LINK].dropped = 1000  # long ago
    if not has_agent:
        world.agent.kill()
    world.set_link(LINK, loss=0.05)
    leaves(world, 6)


# The oracle's own packets have no size. It allows an untrue state for less time than counters need.
@pytest.mark.parametrize(
    ("picks", "named"),
    [
        (lambda packet: packet.get("udp_dst") == 80, "TCP packets to port 80"),
        (lambda packet: packet.get("size", 0) > 1400, "full-size TCP packets"),
        (
            lambda packet: "size" in packet and packet.get("ipv4_src") == "10.0.0.1",
            "TCP packets from 10.0.0.1 to 10.0.0.3 port 80",
        ),
    ],
    ids=["port", "size", "address"],
)
def test_a_chain_returns_only_when_the_kind_that_was_lost_passes(world, picks, named):
    world.set_link(LINK, picks=picks)
    leaves(world, 6)
    for _ in range(30):
        world.run(1)
        assert world.state()["path"] != HOME
    [text] = blamed(world)
    assert text.startswith(named)
    world.set_link(LINK, picks=None)
    returns(world, 10)


def test_a_loss_that_no_probe_shares_keeps_the_chain_away_until_the_link_is_plugged_in_again(world):
    world.set_link(LINK, picks=lambda packet: packet.get("tcp_src") == 40001)
    leaves(world, 6)
    for _ in range(32):
        world.run(10)
        assert world.state()["path"] != HOME
    world.set_link(LINK, picks=None, carrier=False)
    world.run(1)
    world.set_link(LINK, carrier=True)
    returns(world, 10)


def test_a_chain_with_no_other_route_shows_by_its_own_packets_that_such_a_loss_has_ended(world):
    for link in ("b,east", "c,east"):
        world.set_link(link, carrier=False)
    world.set_link(LINK, picks=lambda packet: packet.get("tcp_src") == 40001)
    world.run_until(lambda: blamed(world), "the loss to be found", 10)
    world.run(100)
    assert [event for event in world.logged("up") if event["element"] == f"link:{LINK}"] == []
    world.set_link(LINK, picks=None)
    world.run_until(
        lambda: world.state()["reason"] != f"link:{LINK} loses packets", "the link to be well", 120
    )


def test_counters_alone_blame_no_link_just_after_another_was_congested(world):
    world.set_link("b,east", loss=0.8, overflows=True)
    world.run(3)
    world.set_link("b,east", loss=0.0, overflows=False)
    world.set_link(LINK, picks=lambda packet: packet.get("tcp_src") == 40001)
    world.run(10)
    assert blamed(world) == []
    leaves(world, 40)


@pytest.mark.parametrize("world", [9000], indirect=True)
def test_a_link_that_drops_only_jumbo_frames_is_avoided_until_it_passes_them(world):
    world.set_link(LINK, picks=lambda packet: packet.get("size", 0) > 8000)
    leaves(world, 3)
    world.run(10)
    assert world.state()["path"] != HOME and blamed(world)[0].startswith("jumbo TCP packets")
    world.set_link(LINK, picks=None)
    returns(world, 10)


def test_a_backup_that_would_drop_the_chains_kind_of_packet_is_found_before_it_is_needed(world):
    world.set_link("b,east", picks=lambda packet: "size" in packet and packet.get("udp_dst") == 80)
    world.run_until(lambda: world.logged("lossy"), "the backup's link to be blamed", 6)
    assert blamed(world) == ["link:b,east loses TCP packets to port 80"]


def test_a_backup_with_a_black_hole_is_replaced_before_it_is_needed(world):
    def planned_links():
        routes = world.call("plan")["chains"]["web"]["routes"]
        return {link for route in routes for leg in route["legs"] for link in leg["links"]}

    assert "b,east" in planned_links()
    world.set_link("b,east", black_hole=True)
    world.run_until(lambda: world.status()["down"] == ["link:b,east"], "the black hole to be found", 6)
    assert (world.settle().state()["state"], world.state()["path"]) == ("protected", HOME)
    assert "b,east" not in planned_links()


def test_a_chain_with_no_clean_route_stays_and_reports_its_loss(world):
    for link in ("b,east", "c,east"):
        world.set_link(link, carrier=False)
    world.set_link(LINK, loss=0.2)
    world.run_until(lambda: world.status()["lossy"], "the loss to be found", 6)
    state = world.settle().state()
    assert (state["state"], state["reason"]) == ("degraded", f"link:{LINK} loses packets")
    assert 0.05 < state["loss"] < 0.4
    assert world.oracle.delivers()


def test_a_link_that_has_always_had_a_small_mtu_is_not_blamed():
    with World() as world:
        world.set_link(LINK, picks=lambda packet: packet.get("size", 0) > 1400)
        world.settle().run(35)
        assert blamed(world) == []


def test_without_bfd_a_link_whose_full_queue_drops_lldp_stays_up():
    with World(bfd=False).settle() as world:
        world.set_link(LINK, loss=0.8, overflows=True)
        world.run(15)
        assert [event for event in world.logged("down") if event["element"] == f"link:{LINK}"] == []
