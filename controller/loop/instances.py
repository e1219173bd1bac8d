"""Asking the agent for instances, telling the observer its answers, and waiting for their ports."""

from __future__ import annotations

from collections.abc import Mapping

from controller.dataplane.agent import Agent
from controller.dataplane.instances import Deployer, requests_for
from controller.loop.observing import Observing
from controller.loop.scheduler import Scheduler
from controller.model.agent import Request
from controller.model.allocation import Allocation
from controller.model.installed import Installed
from controller.model.network_state import NetworkState
from controller.rules.chain import path_labels
from controller.support.events import Events
from placement.model.elements import Element
from topologies.errors import InputError


class Instances:
    """The executor's way to the agent."""

    def __init__(self, agent: Agent, observing: Observing, scheduler: Scheduler, events: Events) -> None:
        self._deployer, self._observing, self._observer = Deployer(agent), observing, observing.observer
        self._scheduler, self._events = scheduler, events

    @property
    def failures(self) -> Mapping[str, str]:
        return self._deployer.failures

    def can_retry(self, allocation: Allocation) -> bool:
        """No start is retried while the agent or the server is away, because its return wakes a pass."""
        planned, down = allocation.instances, self._observer.faults.down
        nodes = (planned[name].node for name in self.failures.keys() & planned.keys())
        has_server = any(down.isdisjoint((Element.server(node), Element.switch(node))) for node in nodes)
        return has_server and self._observer.instances.answers

    def start(self, allocation: Allocation, observed: NetworkState) -> None:
        """Every instance gets its new function and path labels before any packet comes for them."""
        self._deployer.follow(self._observer.instances.inventory)
        self._deployer.name_network(observed)
        requests = requests_for(allocation, allocation.routes, observed.dpids)
        self._deploy(requests, keep_old_labels=True)

    def refuse_failures(self, old: Allocation, new: Allocation) -> None:
        """Raises InputError if the agent could not do something that a user's change needs."""
        for name, reason in self.failures.items():
            function = new.instances[name].function
            if name not in old.instances:
                raise InputError(f"cannot start {name}: {reason}")
            is_redefined = new.scenario.functions.get(function) != old.scenario.functions.get(function)
            if is_redefined or not _labels_at(name, new) <= _labels_at(name, old):
                raise InputError(f"cannot change {name}: {reason}")

    def await_ports(self) -> None:
        running = self._observer.instances.inventory.instances
        reasons = {reason for name, reason in self.failures.items() if name not in running}
        self._events.notice("instances", [f"cannot start instances: {reason}" for reason in sorted(reasons)])
        while self._observer.starting:
            self._scheduler.sleep(0.005)
            self._observer.update()
            self._observing.pass_on()

    def watch(self, installed: Installed) -> None:
        self._deployer.follow(self._observer.instances.inventory)
        self._deployer.watch({link for built in installed.chains.values() for link in built.watched})

    def drop_old_labels(self, installed: Installed, routes: Mapping[str, int]) -> None:
        self._deploy(requests_for(installed.allocation, routes, installed.dpids), keep_old_labels=False)

    def _deploy(self, requests: Mapping[str, Request], *, keep_old_labels: bool) -> None:
        instances = self._observer.instances
        self._deployer.follow(instances.inventory)
        due = self._deployer.differing(requests, keep_old_labels=keep_old_labels)
        with instances.request():
            ports = self._deployer.deploy(due)
        self._observer.agent_answered(started=instances.deployed(due, ports, self.failures))
        self._observing.pass_on()

    def stop_others(self, allocation: Allocation) -> None:
        instances = self._observer.instances
        if names := [name for name in instances.inventory.instances if name not in allocation.instances]:
            with instances.request():
                instances.stopping(names)
                self._observer.agent_answered()
                self._observing.pass_on()
                self._deployer.follow(instances.inventory)
                self._deployer.stop(names)


def _labels_at(instance: str, allocation: Allocation) -> set[int]:
    """The path labels that an instance must know. It drops packets with any other."""
    return {
        label.number
        for plan in (allocation.nominal, allocation.plan)
        for chain, placed in plan.chains.items()
        for label, stage in zip(path_labels(plan, chain), placed.stages, strict=True)
        if instance in stage
    }
