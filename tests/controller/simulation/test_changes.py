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
