"""The instances that are running, according to the agent's answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from controller.model.network_state import Running
from controller.observe.agent import Agent, Inventory, Request


class Instances:
    """Every request to the agent goes through here, so that the inventory follows each answer at once.

    Instances go on running while no agent answers, so the last inventory stands.
    """

    def __init__(self, agent: Agent, recalled: Mapping[str, Running], on_change: Callable[[], None]) -> None:
        self._agent, self._on_change = agent, on_change
        self.inventory = Inventory(instances=recalled)
        self.answers = False
        self.fresh: set[str] = set()  # started by the last request; their ports may not be up yet
        self._busy, self._requests = False, 0

    def poll(self) -> None:
        before, was_busy = self._requests, self._busy
        found = self._agent.inventory()
        if found and (was_busy or self._requests != before):  # it may show a change that is half made
            found = replace(found, instances=self.inventory.instances, definitions=self.inventory.definitions)
        self._update(found or self.inventory, found is not None)

    def _update(self, inventory: Inventory, answers: bool) -> None:
        if (inventory, answers) != (self.inventory, self.answers):
            self.inventory, self.answers = inventory, answers
            self._on_change()

    def deploy(self, requests: Sequence[Request]) -> dict[str, str]:
        """Returns why each request failed."""
        self._busy, self._requests = True, self._requests + 1
        try:
            ports, failed = self._agent.deploy(requests)
        finally:
            self._busy = False
        done = {request["name"]: request for request in requests if request["name"] in ports}
        started = {
            name: Running(asked["function"], asked["node"], ports[name]) for name, asked in done.items()
        }
        defined = {name: asked["definition"] for name, asked in done.items() if name not in failed}
        self.fresh = started.keys() - self.inventory.instances.keys()
        inventory = replace(
            self.inventory,
            instances={**self.inventory.instances, **started},
            definitions={**self.inventory.definitions, **defined},
        )
        self._update(inventory, self.answers)
        return failed

    def stop(self, names: Sequence[str]) -> None:
        # They leave the inventory first, so that the loss of their ports is not taken for a failure.
        left = {name: instance for name, instance in self.inventory.instances.items() if name not in names}
        self._busy, self._requests = True, self._requests + 1
        try:
            self._update(replace(self.inventory, instances=left), self.answers)
            with suppress(OSError):  # the next agent will list them, and is told then
                self._agent.stop(names)
        finally:
            self._busy = False

    def tell(self, op: str, **arguments: Any) -> bool:
        """Returns whether an agent heard it."""
        try:
            self._agent.tell(op, **arguments)
        except OSError:
            return False
        return True
