"""The instances that are running, according to the agent's answers."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from controller.model.agent import Inventory, Request
from controller.model.network_state import Running


class Instances:
    """Instances go on running while no agent answers, so the last inventory stands."""

    def __init__(self, recalled: Mapping[str, Running]) -> None:
        self.inventory = Inventory(instances=recalled)
        self.answers = False
        self.revision = 0  # rises as each request to the agent begins and ends, so it is odd during one

    @contextmanager
    def request(self) -> Iterator[None]:
        self.revision += 1
        try:
            yield
        finally:
            self.revision += 1

    def polled(self, found: Inventory | None, revision: int) -> None:
        """`revision` is from when the agent was asked. Amid a request, it may list a half-made change."""
        if found and (revision % 2 or revision != self.revision):
            found = replace(found, instances=self.inventory.instances, definitions=self.inventory.definitions)
        if found and found != self.inventory:
            self.inventory = found
        self.answers = found is not None

    def deployed(
        self, requests: Sequence[Request], ports: Mapping[str, tuple[int, int]], failed: Collection[str]
    ) -> set[str]:
        """Returns the instances that are new. Their ports may not be up yet."""
        done = {request["name"]: request for request in requests if request["name"] in ports}
        started = {
            name: Running(asked["function"], asked["node"], ports[name]) for name, asked in done.items()
        }
        defined = {name: asked["definition"] for name, asked in done.items() if name not in failed}
        before = self.inventory
        self.inventory = replace(
            before, instances={**before.instances, **started}, definitions={**before.definitions, **defined}
        )
        return started.keys() - before.instances.keys()

    def stopping(self, names: Collection[str]) -> None:
        """They leave the inventory first, so that the loss of their ports is not taken for a failure."""
        left = {name: instance for name, instance in self.inventory.instances.items() if name not in names}
        self.inventory = replace(self.inventory, instances=left)
