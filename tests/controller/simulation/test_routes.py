"""Hosts' routes, where no agent reads them."""

from tests.controller.simulation.world import World, chain


def test_a_chain_is_not_protected_until_its_hosts_have_shown_their_routes():
    with World(chains={"web": chain(through=())}) as world:
        world.agent.kill()
        world.fabric.hosts["h1"].answers_pings = False
        world.settle(5)
        assert world.state()["state"] == "unknown"
        assert "10.0.0.1 has not shown its route" in world.state()["reason"]
        assert {event["state"] for event in world.logged("state")} == {"unknown"}
        world.fabric.hosts["h1"].answers_pings = True
        assert world.settle(1).state()["state"] == "protected"


def test_an_agent_reads_the_routes_of_a_silent_host():
    with World(chains={"web": chain(through=())}) as world:
        world.fabric.hosts["h1"].answers_pings = False
        assert world.settle().state()["state"] == "protected"
