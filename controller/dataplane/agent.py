"""The agent, which starts and stops instances beside the switches, as the controller talks to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from controller.model.agent import START_AN_AGENT, USUAL_MTU, Deployed, Inventory, KnownHost, Queues, Request
from controller.model.network_state import Running
from placement.model.scenario import Appliance
from topologies.errors import InputError
from vnf_agent.sockets import call


class Agent(Protocol):
    """What the controller needs of the agent that runs the instances."""

    def inventory(self) -> Inventory | None:
        """What the agent runs and sees, or None while it cannot be reached."""

    def deploy(self, requests: Sequence[Request]) -> Deployed:
        """Start what is not running, and set each instance's function and path labels."""

    def stop(self, names: Sequence[str]) -> None:
        """Stop these instances. Raises OSError if the agent cannot be reached."""

    def queues(self, ports: Sequence[tuple[int, int]]) -> Queues | None:
        """The queues of ports, each given with its datapath id. None unless it can read them all."""

    def tell(self, op: str, **arguments: Any) -> None:
        """Give it the controller's names (`network`), or the links that carry chains (`watch`)."""


class SocketAgent:
    """`backstop agent`, or the one inside a lab. With `generation`, it refuses us once another leads."""

    def __init__(self, path: Path, generation: int | None) -> None:
        self._path = path
        self._fence: dict[str, Any] = {"generation": generation} if generation else {}

    def inventory(self) -> Inventory | None:
        try:
            status = call(self._path, "status", timeout=10, **self._fence)
        except (OSError, InputError):
            return None
        instances = status["instances"]
        return Inventory(
            status["lab"],
            status["liveness"],
            status["servers_down"],
            {name: Running(i["function"], i["node"], tuple(i["ports"])) for name, i in instances.items()},
            {name: instance.get("definition") for name, instance in instances.items()},
            status.get("switches", ()),
            [
                KnownHost(
                    host["name"],
                    host["dpid"],
                    host["port"],
                    host["mac"],
                    tuple(host["addresses"]),
                    tuple(map(tuple, host.get("routes", ()))),
                )
                for host in status.get("hosts", ())
            ],
            status.get("notices", ()),
            status.get("mtu", USUAL_MTU),
            {(dpid, port): mtu for dpid, port, mtu in status.get("narrow_ports", ())},
            machines=dict(status.get("machines", ())),
            tunnels=frozenset(map(tuple, status.get("tunnels", ()))),
            peers=dict(status.get("peers", ())),
        )

    def deploy(self, requests: Sequence[Request]) -> Deployed:
        try:
            answer = call(self._path, "deploy", timeout=600, instances=requests, **self._fence)
        except OSError:
            reason = START_AN_AGENT
        except InputError as error:
            reason = str(error)
        else:
            return {name: tuple(ports) for name, ports in answer["ports"].items()}, answer["failed"]
        return {}, {request["name"]: reason for request in requests}

    def stop(self, names: Sequence[str]) -> None:
        call(self._path, "stop", timeout=600, names=names, **self._fence)

    def queues(self, ports: Sequence[tuple[int, int]]) -> Queues | None:
        try:
            return Queues(*call(self._path, "queues", timeout=2, ports=ports, **self._fence))
        except (OSError, InputError):
            return None

    def tell(self, op: str, **arguments: Any) -> None:
        call(self._path, op, **arguments, **self._fence)


class Appliances:
    """Gives each instance a free appliance of its function at its node. An agent may still name the hosts."""

    def __init__(
        self, appliances: Mapping[str, Appliance], running: Mapping[str, Running], agent: Agent
    ) -> None:
        self._cabled = [Running(box.function, box.node, box.ports) for box in appliances.values()]
        self._running = {name: box for name, box in running.items() if box in self._cabled}
        self._agent = agent

    def inventory(self) -> Inventory:
        return replace(self._agent.inventory() or Inventory(), instances=dict(self._running), definitions={})

    def deploy(self, requests: Sequence[Request]) -> Deployed:
        ports, failed = {}, {}
        for request in requests:
            name, wanted = request["name"], (request["function"], request["node"])
            free = (box for box in self._cabled if box[:2] == wanted and box not in self._running.values())
            if box := self._running.get(name) or next(free, None):
                self._running[name], ports[name] = box, box.ports
            else:
                failed[name] = "no {} appliance is free at {}".format(*wanted)
        return ports, failed

    def stop(self, names: Sequence[str]) -> None:
        for name in names:
            del self._running[name]

    def queues(self, ports: Sequence[tuple[int, int]]) -> Queues | None:
        return self._agent.queues(ports)

    def tell(self, op: str, **arguments: Any) -> None:
        self._agent.tell(op, **arguments)
