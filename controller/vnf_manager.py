"""Who starts and stops instances: the lab, or nobody, where appliances are already cabled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from placement.model.scenario import Appliance
from topologies.errors import InputError
from vnf_agent.sockets import call

Ports = tuple[int, int]
Order = dict[str, Any]  # an instance's name, function, node and seats


@dataclass(frozen=True)
class Running:
    function: str
    node: str
    ports: Ports


@dataclass(frozen=True)
class Inventory:
    lab: str | None = None  # changes when a new lab replaces the old
    has_bfd: bool | None = None  # None: ask the switches
    servers_down: Sequence[str] = ()
    instances: Mapping[str, Running] = field(default_factory=dict)


class VnfManager(Protocol):
    def inventory(self) -> Inventory | None:
        """None while the manager cannot be reached."""

    def deploy(self, orders: Sequence[Order]) -> tuple[dict[str, Ports], dict[str, str]]:
        """Start what is not running and set seats. Returns each instance's ports, or why it has none."""

    def stop(self, names: Sequence[str]) -> None: ...

    def watch(self, links: Sequence[str]) -> None:
        """Name the links that need fast BFD, where there is not the CPU to run it on all."""


class LabManager:
    def __init__(self, path: Path, generation: int | None) -> None:
        self._path = path
        self._fence: dict[str, Any] = {"generation": generation} if generation else {}

    def inventory(self) -> Inventory | None:
        try:
            status = call(self._path, "status", timeout=10, **self._fence)
        except (OSError, InputError):
            return None
        running = {
            name: Running(each["function"], each["node"], tuple(each["ports"]))
            for name, each in status["instances"].items()
        }
        return Inventory(status["lab"], status["liveness"], status["servers_down"], running)

    def deploy(self, orders: Sequence[Order]) -> tuple[dict[str, Ports], dict[str, str]]:
        try:
            answer = call(self._path, "deploy", timeout=600, instances=orders, **self._fence)
        except OSError:
            reason = f"no lab answers at {self._path}; start `backstop lab`, or declare appliances"
        except InputError as error:
            reason = str(error)
        else:
            return {name: tuple(ports) for name, ports in answer["ports"].items()}, answer["failed"]
        return {}, {order["name"]: reason for order in orders}

    def stop(self, names: Sequence[str]) -> None:
        call(self._path, "stop", timeout=600, names=names, **self._fence)

    def watch(self, links: Sequence[str]) -> None:
        call(self._path, "watch", links=links, **self._fence)


class StaticManager:
    """Gives each instance a free appliance of its function at its node."""

    def __init__(self, appliances: Mapping[str, Appliance], running: Mapping[str, Running]) -> None:
        self._cabled = [Running(each.function, each.node, each.ports) for each in appliances.values()]
        self._running = {name: each for name, each in running.items() if each in self._cabled}

    def inventory(self) -> Inventory:
        return Inventory(instances=dict(self._running))

    def deploy(self, orders: Sequence[Order]) -> tuple[dict[str, Ports], dict[str, str]]:
        failed = {}
        for name, function, node in ((each["name"], each["function"], each["node"]) for each in orders):
            if name not in self._running:
                free = [each for each in self._cabled if each not in self._running.values()]
                if found := next(
                    (each for each in free if (each.function, each.node) == (function, node)), None
                ):
                    self._running[name] = found
                else:
                    failed[name] = f"no {function} appliance is free at {node}"
        return {
            each["name"]: self._running[each["name"]].ports for each in orders if each["name"] not in failed
        }, failed

    def stop(self, names: Sequence[str]) -> None:
        for name in names:
            del self._running[name]

    def watch(self, links: Sequence[str]) -> None:
        """BFD on the user's own switches is the user's to set."""
