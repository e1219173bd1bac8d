"""A user's change is made whole, or is refused."""

import pytest

from tests.controller.simulation.world import World, chain
from topologies.errors import InputError


def test_a_chain_is_refused_if_running_instances_cannot_be_given_its_path_labels():
    with World(chains={"web": chain(through=("fw",))}) as world:
        world.file["functions"]["fw"] = {"kind": "firewall", "max_chains": 4}
        instances = set(world.settle().agent.instances)
        world.agent.kill()
        world.file["chains"]["mail"] = chain(through=("fw",), port=25)
        with pytest.raises(InputError, match=r"cannot change fw-\d: no agent"):
            world.call("reload")
        assert list(world.settle().status()["chains"]) == ["web"]
        world.agent.start()
        world.settle(1).call("reload")
        assert world.settle().state("mail")["state"] == "protected"
        assert set(world.agent.instances) == instances


def test_a_reload_may_list_other_switches_of_a_discovered_network_but_not_rename_them():
    with World(chains={}, discovered=True) as world:
        world.file["topology"] = {"nodes": {"west": {"cpu": 0}}}
        world.settle().file["chains"] = {"web": chain("h1", "h3")}
        world.call("reload")
        assert world.settle().state()["state"] == "protected"
        world.file["topology"] = {"nodes": {"north": {"dpid": 1}}}
        with pytest.raises(InputError, match="restart the controller"):
            world.call("reload")
