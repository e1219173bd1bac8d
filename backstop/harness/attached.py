"""A controller and an agent that the user has started."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pydantic import TypeAdapter

from backstop.harness.live import LiveNetwork
from backstop.harness.testbed import Status, faulty
from controller.web.access import page_url
from placement.model.addressing import dpids
from placement.model.ends import Station, locate
from placement.model.scenario import Appliance, Scenario
from placement.scenario_file import parse_chain
from topologies.errors import InputError
from vnf_agent.processes import listening
from vnf_agent.sockets import call, control_sockets, lab_socket

__all__ = ["Attached", "joined", "own_controller"]

_RETURN = 30  # seconds for the controller to take a repaired part back into use


def own_controller(port: int) -> Path | None:
    """The socket of this user's controller, or under `sudo` of the user who typed it."""
    return next(filter(listening, control_sockets(port)), None)


def joined(port: int, url: str | None) -> Attached:
    """The controller at `url`, or else this user's own, with the agent for its OpenFlow `port`."""
    return Attached(lab_socket(port), None if url else own_controller(port), url)


class Attached(LiveNetwork):
    """A network whose controller is reached through its `socket`, or else through its REST API at `url`."""

    _is_ours = False

    def __init__(self, agent_socket: Path, socket: Path | None, url: str | None = None) -> None:
        self.agent_socket, self._socket, self._url = agent_socket, socket, url
        self._has_socket = self._is_its_agent = socket is not None
        # For each set of failures that the agent holds, the faulty elements that `settle` does not wait for.
        self._accepted: dict[frozenset[str], set[str]] = {}

    @property
    def url(self) -> str | None:
        return page_url(self._socket) if self._socket else self._url

    def _call(self, op: str, **arguments: Any) -> Any:
        if self._socket:
            return call(self._socket, op, **arguments)
        return self._get(f"{op}?after={arguments['after']}" if arguments else op)

    def ask_agent(self, op: str, **arguments: Any) -> Any:
        """The controller at a `url` may have another agent, and a failure must not hit the wrong network."""
        if not self._is_its_agent:
            if super().ask_agent("status")["lab"] != self._get("lab").get("identity"):
                raise InputError(
                    f"the agent at {self.agent_socket} serves another controller; "
                    "give this controller's OpenFlow port, on the machine of its agent"
                )
            self._is_its_agent = True
        return super().ask_agent(op, **arguments)

    def _get(self, route: str) -> Any:
        return self._request("GET", f"/api/{route}")

    def discovered(self) -> Scenario:
        """The API gives neither functions' settings nor hosts' addresses, so the agent's are used."""
        if self._socket:
            return super().discovered()
        topology, agent = self._get("topology"), self.ask_agent("status")
        functions = {name: {"name": name, **known} for name, known in topology["functions"].items()}
        running = {instance["function"]: instance["definition"] for instance in agent["instances"].values()}
        scenario = TypeAdapter(Scenario).validate_python(
            {
                "network": {part: topology[part] for part in ("nodes", "links", "regions")},
                "functions": functions | running,
                "chains": {},
                "discovery": {} if topology["discovered"] else None,
            }
        )
        nodes = {dpid: node for node, dpid in dpids(scenario).items()}
        stations = [
            Station(nodes[host["dpid"]], tuple(host["addresses"]), host["name"])
            for host in agent["hosts"]
            if host["dpid"] in nodes
        ]
        chains = {
            name: locate(parse_chain(name, view["definition"], scenario), scenario, stations)
            for name, view in self._get("chains").items()
        }
        return replace(scenario, chains=chains, appliances={} if running else self._appliances())

    def _appliances(self) -> dict[str, Appliance]:
        """When the agent runs no instance, those of the plan that have ports are appliances."""
        found = {}
        for name, instance in self.plan().instances.items():
            ports = self._get(f"switches/{quote(instance.node, safe='')}")["ports"]
            if own := [port["port"] for port in ports if port["peer"] == name]:
                found[name] = Appliance(name, instance.function, instance.node, (own[0], own[-1]))
        return found

    def settle(self) -> Status:
        """Wait until the controller has nothing left to do. What the user has broken may stay broken."""
        self.ask_agent("wait_live")
        held = frozenset(self.ask_agent("status")["failed"])
        if (allowed := self._accepted.get(held)) is not None:
            with suppress(InputError):  # the user may have broken more meanwhile
                return self.wait_until(
                    lambda status: status["settled"] and allowed.issuperset(faulty(status)), "intact", _RETURN
                )
        status = self.wait_until(lambda status: status["settled"], "settled")
        self._accepted[held] = faulty(status)
        return status

    def _accept_faults(self) -> None:
        agent = self.ask_agent("status")
        broken = {element for elements in agent["broken"].values() for element in elements}
        with suppress(InputError, OSError):  # the controller may be what the user has broken
            self._accepted[frozenset(agent["failed"])] = faulty(self.status()) | broken
