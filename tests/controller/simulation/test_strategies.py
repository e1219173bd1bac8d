"""The controller runs the plans of the papers' heuristics and baselines. The lab runs their exact methods."""

import pytest

from tests.controller.simulation.world import World, chain


def planned_by(strategy, **more):
    world = World(chains={"web": chain(**more)})
    world.file["placement"] = {"strategy": strategy}
    world.file["topology"]["node_defaults"] = {"availability": 0.9}
    return world


@pytest.mark.parametrize("strategy", ["unprotected", "random"])
def test_a_baselines_plan_delivers(strategy):
    with planned_by(strategy).settle() as world:
        assert world.call("plan")["strategy"] == strategy
        assert world.oracle.delivers()


@pytest.mark.parametrize("strategy", ["shared-genetic", "dedicated"])
def test_the_switches_alone_reach_a_planned_standby(strategy):
    with planned_by(strategy).settle() as world:
        assert world.call("plan")["strategy"] == strategy
        first = world.state()["instances"][0]
        world.kill_controller()
        world.set_instance(first, False)
        assert world.oracle.delivers()


def test_a_greedy_reach_chain_survives_two_replicas_deaths_in_turn():
    world = planned_by("reach-greedy", availability=0.995)
    for node in "abc":  # The plan fills these, so only its own replicas can save the chain.
        world.file["topology"]["nodes"][node]["cpu"] = 2
    with world.settle():
        plan, used = world.call("plan"), [world.state()["instances"][0]]
        for _ in range(2):
            world.set_instance(used[-1], False)
            used.append(world.settle(1).state()["instances"][0])
            assert world.oracle.delivers()
        replicas = [name for name, instance in plan["instances"].items() if instance["function"] == "fw"]
        assert (plan["strategy"], sorted(used)) == ("reach-greedy", sorted(replicas))
