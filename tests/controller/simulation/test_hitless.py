"""A hitless chain delivers at every instant: at a fault, as its route is rebuilt, and on the way back."""

import pytest

from tests.controller.simulation.world import RING, World, chain

FAULTS = {
    "link": lambda world, node: world.set_link(f"west,{node}", carrier=False),
    "silent link": lambda world, node: world.set_link(f"{node},east", silent=True),
    "black hole": lambda world, node: world.set_link(f"{node},east", black_hole=True),
    "switch": lambda world, node: world.set_switch(node, powered=False),
    "freeze": lambda world, node: world.set_switch(node, frozen=True),
    "server": lambda world, node: world.set_switch(node, server_up=False),
    "rules": lambda world, node: world.delete_rules(node),
}


def insist_on_delivery(world):
    check = world.fabric.on_change

    def on_change(*changed):
        check(*changed)
        assert world.oracle.delivers(), "a packet would be lost now"

    world.fabric.on_change = on_change


def paths(world):
    return [route["path"] for route in world.state()["routes"]]


@pytest.mark.parametrize("bfd", [True, False])
@pytest.mark.parametrize("node", ["a", "b"])
@pytest.mark.parametrize("fault", FAULTS)
def test_no_step_of_a_failure_or_its_repair_would_lose_a_packet(fault, node, bfd):
    with World(chains={"web": chain(protection="hitless")}, bfd=bfd).settle() as world:
        nominal = paths(world)
        assert [path[1] for path in nominal] == ["a", "b"]
        insist_on_delivery(world)
        FAULTS[fault](world, node)
        world.run(10)
        assert world.settle().state()["state"] == "protected"
        assert (paths(world) == nominal) == (fault == "rules")
        world.repair()
        world.oracle.check_converged()
        assert paths(world) == nominal


def test_a_standby_chain_fails_that_check():
    with World().settle() as world:
        insist_on_delivery(world)
        with pytest.raises(AssertionError, match="would be lost"):
            FAULTS["silent link"](world, "a")


@pytest.mark.parametrize("seed", range(6))
def test_no_packet_would_arrive_twice_while_an_end_moves_to_another_switch(seed):
    chains = {"web": chain("10.0.0.16/30", "h3", ["fw"], protection="hitless")}
    with World({**RING, "a,b": 1}, chains, discovered=True, seed=seed) as world:
        world.add_host(17, "west")
        world.add_host(18, "a")
        world.settle(2).oracle.hosts_changed()
        before = paths(world)[0][0]
        world.move_host("h17" if before == "west" else "h18", "b")
        world.settle(2).oracle.check_converged()
        assert paths(world)[0][0] != before
