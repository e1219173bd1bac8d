"""Keeping the running instances, and the seats in them, in step with the plan."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from controller.intent import Intent
from controller.rules.chain import seats
from controller.vnf_manager import Inventory, Order, Ports, Running, VnfManager


def orders_for(intent: Intent, active: Mapping[str, int]) -> dict[str, Order]:
    plan = intent.plan
    orders: dict[str, Order] = {
        name: {"name": name, "function": each.function, "node": each.node, "seats": []}
        for name, each in plan.instances.items()
    }
    for chain, placed in plan.chains.items():
        for stage, seat in enumerate(seats(plan, chain)):
            carrying = placed.pool(placed.routes[active.get(chain, 0)].instances[stage])
            for name in placed.stages[stage]:
                held = {"chain": chain, "stage": stage, "number": seat.number, "active": name in carrying}
                orders[name]["seats"].append(held)
    return orders


def running_in(intent: Intent) -> dict[str, Running]:
    planned = intent.plan.instances
    return {
        name: Running(planned[name].function, planned[name].node, ports)
        for name, ports in intent.wiring.instances.items()
    }


class Instances:
    def __init__(self, manager: VnfManager) -> None:
        self.manager = manager
        self.lab: str | None = None
        self.running: dict[str, Running] = {}
        self.failed: dict[str, str] = {}  # why each could not be started
        self._sent: dict[str, Any] = {}
        self._watched: set[str] | None = None

    def recall(self, intent: Intent) -> None:
        """Instances go on running while no manager answers."""
        self.lab, self.running = intent.lab, running_in(intent)

    def take_stock(self, inventory: Inventory) -> None:
        if inventory.lab != self.lab:
            self._sent, self._watched = {}, None
        self.lab, self.running = inventory.lab, dict(inventory.instances)

    def deploy(self, orders: Mapping[str, Order], *, keep_seats: bool) -> dict[str, Ports]:
        """The ports of the instances that run. `keep_seats`: traffic may still use the old ones."""
        due = []
        for name, order in orders.items():
            old = self._sent.get(name, []) if name in self.running else None
            if keep_seats and old:
                numbers = {seat["number"] for seat in order["seats"]}
                left = [{**seat, "active": False} for seat in old if seat["number"] not in numbers]
                order = {**order, "seats": order["seats"] + left}
            if order["seats"] != old:
                due.append(order)
        ports, self.failed = self.manager.deploy(due) if due else ({}, {})
        for order in due:
            if (name := order["name"]) in ports:
                self.running[name] = Running(order["function"], order["node"], ports[name])
                self._sent[name] = order["seats"]
        self.failed = {name: reason for name, reason in self.failed.items() if name not in self.running}
        return {name: self.running[name].ports for name in orders if name in self.running}

    def watch(self, links: set[str]) -> None:
        if links != self._watched:
            with suppress(OSError):
                self.manager.watch(sorted(links))
                self._watched = links

    def stop_others(self, intent: Intent) -> None:
        if names := [name for name in self.running if name not in intent.plan.instances]:
            with suppress(OSError):  # a lab that has gone took them with it
                self.manager.stop(names)
            for name in names:
                del self.running[name]
                self._sent.pop(name, None)
