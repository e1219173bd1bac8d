"""What was changed at run time outlasts a start with another scenario."""

import pytest

from tests.controller.simulation import packets
from tests.controller.simulation.world import World, chain
from topologies.errors import InputError


def arrives(world, port):
    """Whether a packet reaches the other host, or the controller, which would pass it on."""
    sender, receiver = world.fabric.hosts["h1"], world.fabric.hosts["h3"]
    trace = world.fabric.trace(sender, packets.tcp(sender, receiver, 40000, port))
    return bool(trace.delivered or trace.punted)


@pytest.fixture(params=[False, True], ids=["declared", "discovered"])
def world(request):
    with World(chains={}, discovered=request.param).settle() as world:
        world.change("web", chain("h1", "h3"))
        yield world.settle()


def test_a_chain_whose_function_is_gone_stays_closed_until_the_function_is_back(world):
    firewall = world.file["functions"].pop("fw")
    for _ in range(2):  # the second start reads what the first has stored
        world.restart_controller()
        state = world.settle().state()
        assert (state["state"], state["cause"]["kind"]) == ("down", "misfit")
        assert "no function 'fw'" in state["reason"]
        assert (arrives(world, 80), arrives(world, 9)) == (False, True)
    world.change("mail", chain("h1", "h3", ["tm"], port=25))  # it stands in the way of no other change
    world.file["functions"]["fw"] = firewall
    world.call("reload")
    world.oracle.check_converged()


def test_such_a_chain_can_be_changed_or_removed(world):
    del world.file["functions"]["fw"]
    world.restart_controller()
    world.settle().change("web", chain("h1", "h3", ["tm"]))
    assert world.settle().state()["state"] == "protected"
    del world.file["functions"]["tm"]
    with pytest.raises(InputError, match="no function 'tm'"):
        world.call("reload")
    world.restart_controller()
    world.settle().change("web", None)
    assert (world.settle().status()["chains"], arrives(world, 80)) == ({}, True)


def test_a_chain_that_a_new_scenario_also_claims_is_not_gone_round(world):
    world.file["chains"] = {"other": chain("h1", "h3")}
    world.oracle.chains["other"] = world.file["chains"]["other"]
    world.restart_controller()
    chains = world.settle().status()["chains"]
    assert [(state["state"], state["cause"]["kind"]) for state in chains.values()] == [("down", "misfit")] * 2
    assert not arrives(world, 80)
    world.change("other", None)
    world.oracle.check_converged()


def test_a_drain_outlasts_a_change_of_scenario(world):
    node = world.state()["path"][1]
    world.call("drain", element=f"switch:{node}")
    world.file["functions"]["more"] = {"kind": "monitor"}
    world.restart_controller()
    assert world.settle(2).status()["drained"] == [f"switch:{node}"]
    assert node not in world.state()["path"]
    assert world.oracle.delivers()
