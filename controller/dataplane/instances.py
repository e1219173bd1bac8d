"""Keeping the running instances, their functions and their path labels in step with the plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

from controller.dataplane.agent import Agent
from controller.model.agent import Inventory, Request
from controller.model.allocation import Allocation
from controller.model.network_state import NetworkState
from controller.rules.chain import functions_of, path_labels
from placement.model.hitless import MERGE
from placement.model.lanes import labels_of, lanes_of
from placement.model.scenario import Function
from topologies.network import Region

_FUNCTION, _REGION = TypeAdapter(Function), TypeAdapter(Region)


def requests_for(
    allocation: Allocation, routes: Mapping[str, int], dpids: Mapping[str, int]
) -> dict[str, Request]:
    """An instance keeps its nominal path labels during a failure, so it returns with the connections."""
    functions = {**allocation.scenario.functions, MERGE.name: MERGE}
    used = {instance.function for instance in allocation.instances.values()}
    definitions = {name: _FUNCTION.dump_python(functions[name], mode="json") for name in used}
    held: dict[str, dict[int, dict[str, Any]]] = {name: {} for name in allocation.instances}
    for plan in (allocation.nominal, allocation.plan):
        for chain, placed in plan.chains.items():
            lanes = lanes_of(placed) if plan is allocation.plan and placed.admitted else []
            active = [lane.route(placed, routes.get(chain, 0)) for lane in lanes]
            asked = allocation.scenario.chains[chain]
            stage_of = {functions[name].kind: stage for stage, name in enumerate(functions_of(plan, chain))}
            addresses = {stage_of.get("nat"): asked.nat_addresses, stage_of.get("balancer"): asked.backends}
            for stage, path_label in enumerate(path_labels(plan, chain)):
                number, carrying = path_label.number, {route.instances[stage] for route in active}
                request = {"chain": chain, "stage": stage, "number": number}
                request |= {"inherits": allocation.inherits[number]} if number in allocation.inherits else {}
                request |= (
                    {"address_of": allocation.nat_origins[number]} if number in allocation.nat_origins else {}
                )
                request |= {"addresses": list(addresses[stage])} if addresses.get(stage) else {}
                request |= {"hitless": True} if asked.hitless else {}
                for name in held.keys() & placed.stages[stage]:
                    held[name][number] = own = {**request, "active": name in carrying}
                    # All the lanes of a stage have its connections and its outside address.
                    alike = {"address_of": number, **own, "inherits": number}
                    for lane in labels_of(placed, path_label)[1:]:
                        held[name][lane.number] = {**alike, "number": lane.number, "ports": lane.ports}
    return {
        name: {
            "name": name,
            "function": instance.function,
            "definition": definitions[instance.function],
            "node": instance.node,
            "dpid": dpids.get(instance.node),
            "path_labels": list(held[name].values()),
        }
        for name, instance in allocation.instances.items()
    }


class Deployer:
    """Remembers what the present agent has been told, and tells it only what differs."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self.failures: dict[str, str] = {}  # why each instance's last request failed
        self._identity: str | None = None
        self._sent: dict[str, Request] = {}
        self._told: dict[str, object] = {}

    def follow(self, inventory: Inventory) -> None:
        """Forget what an earlier agent was told, and what was asked for instances that no longer run."""
        if self._identity != inventory.identity:
            self._identity, self._sent, self._told = inventory.identity, {}, {}
        self._sent = {name: request for name, request in self._sent.items() if name in inventory.instances}

    def differing(self, requests: Mapping[str, Request], *, keep_old_labels: bool) -> list[Request]:
        """The requests that the agent has yet to get. `keep_old_labels`: traffic may still use those."""
        due = []
        for name, request in requests.items():
            sent = self._sent.get(name)
            if keep_old_labels and sent:
                numbers = {path_label["number"] for path_label in request["path_labels"]}
                old = [
                    {**path_label, "active": False}
                    for path_label in sent["path_labels"]
                    if path_label["number"] not in numbers
                ]
                request = {**request, "path_labels": request["path_labels"] + old}
            if request != sent:
                due.append(request)
        return due

    def deploy(self, requests: Sequence[Request]) -> dict[str, tuple[int, int]]:
        """Returns the ports of the instances that run. `failures` then says what could not be done."""
        ports, self.failures = self._agent.deploy(requests) if requests else ({}, {})
        self._sent |= {asked["name"]: asked for asked in requests if asked["name"] not in self.failures}
        return ports

    def stop(self, names: Sequence[str]) -> None:
        with suppress(OSError):  # the next agent will list them, and is told then
            self._agent.stop(names)

    def name_network(self, observed: NetworkState) -> None:
        """The agent needs our names for switches and links, to understand a failure that a user asks for."""
        dpids, network = observed.dpids, observed.network
        links = {
            name: [[dpids[link.a], observed.links[name][0]], [dpids[link.b], observed.links[name][1]]]
            for name, link in network.links.items()
        }
        regions = {name: _REGION.dump_python(region, mode="json") for name, region in network.regions.items()}
        self._tell("network", nodes=dict(dpids), links=links, regions=regions)

    def watch(self, links: set[str]) -> None:
        """Name the links that carry chains. In a large network, the others get fewer heartbeats."""
        self._tell("watch", links=sorted(links))

    def _tell(self, op: str, **arguments: Any) -> None:
        if self._identity and self._told.get(op) != arguments:
            with suppress(OSError):  # the next pass tries again
                self._agent.tell(op, **arguments)
                self._told[op] = arguments
