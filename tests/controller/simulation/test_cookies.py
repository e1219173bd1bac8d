"""A chain's rules carry its cookie."""

from controller.model.flows import cookie_of
from controller.rules.pipeline import FIXED
from tests.controller.simulation.world import World, chain


def cookies(world):
    return {
        (node, key): entry.cookie
        for node, switch in world.fabric.switches.items()
        for key, entry in switch.tables.rules.items()
    }


def places(world, name):
    installed = world.controller.installed
    rules = installed.chains[name].rule_set.rules(world.controller.failover.selection.route(name))
    guards = installed.guards
    return {(node, rule.key) for node, rule in rules} | {
        (node, key) for node, own in guards.items() for key in own
    }


def assert_all_name(world, name):
    assert {place: cookie for place, cookie in cookies(world).items() if cookie} == dict.fromkeys(
        places(world, name), cookie_of(name)
    )


def test_they_outlast_a_failure_a_restart_and_a_deletion():
    with World().settle() as world:
        assert_all_name(world, "web")
        world.set_link("west,a", carrier=False)
        assert_all_name(world.settle(), "web")
        world.restart_controller()
        world.settle().delete_rules("west")
        assert_all_name(world.settle(2), "web")
        assert cookies(world)["west", FIXED[0].key] == 0


def test_a_shared_rule_passes_to_the_chain_that_stays():
    with World(chains={"web": chain(), "mail": chain(port=25)}).settle() as world:
        shared = places(world, "web") & places(world, "mail")
        assert cookie_of("web") in {cookies(world)[place] for place in shared}
        world.change("web", None)
        assert_all_name(world.settle(), "mail")
