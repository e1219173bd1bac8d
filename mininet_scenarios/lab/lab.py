"""The lab: an agent on a fabric that it builds for itself."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mininet_scenarios.lab.fabric import LabFabric
from mininet_scenarios.lab.nodes import Host
from mininet_scenarios.probes.service import Measurements
from placement.model.scenario import Scenario
from vnf_agent import prerequisites
from vnf_agent.agent import Agent
from vnf_agent.functions import check_commands
from vnf_agent.processes import scratch_folder
from vnf_agent.requests import InstanceRequest, PathLabelRequest
from vnf_agent.service import serving
from vnf_agent.sockets import OPENFLOW_PORT, own_socket

__all__ = ["Lab"]


class Lab(Agent):
    """A context manager. Inside it, every link is up and the switches are dialling the controller.

    `port` is the controller's OpenFlow port on loopback, or several, or `()` for no controller.
    `bandwidth` and `delay` make the links as slow as the scenario says. `datapath` is auto, kernel or user.
    The other options are `Agent`'s.
    """

    scenario: Scenario

    def __init__(
        self,
        scenario: Scenario,
        port: int | Sequence[int] = OPENFLOW_PORT,
        *,
        socket: Path | None = None,
        bandwidth: bool = False,
        delay: bool = False,
        datapath: str = "auto",
        **options: Any,
    ) -> None:
        prerequisites.check_machine(datapath)
        prerequisites.check_scenario(scenario, bandwidth)
        check_commands(scenario, options.get("allow_commands", False))
        self.ports = (port,) if isinstance(port, int) else tuple(port)
        self._socket = socket or (own_socket(self.ports[0]) if self.ports else None)
        self._shaped, self._delay = bandwidth, prerequisites.delay_method() if delay else None
        built = LabFabric(scenario, self.ports, prerequisites.datapath(datapath), bandwidth, self._delay)
        super().__init__(built, scenario=scenario, **options)
        self._built = built
        self.switches, self.hosts, self.wires = built.switches, built.hosts_at, built.wires
        self.set_channel, self.set_channels = built.set_channel, built.set_controller

    def __enter__(self) -> Lab:
        with ExitStack() as stack:
            folder = stack.enter_context(scratch_folder())
            self.socket = self._socket or folder / "lab.sock"
            measurements = Measurements(self)
            for close in (self._built.close, self.instances.close, self._stop_switches, measurements.close):
                stack.callback(close)
            start_answering = stack.enter_context(
                serving(self.socket, self.operations(measurements.operations()))
            )
            self._built.build(folder)
            self.net = self._built.net
            self._name_parts()
            self._built.start(folder, self.liveness.timers)
            stack.enter_context(self.following())
            self.wait_live()  # otherwise the controller would avoid links that are still coming up
            start_answering()
            self.set_channels(True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _stop_switches(self) -> None:
        for switch in self.switches.values():
            switch.stop()

    def _name_parts(self) -> None:
        """Tell the agent the scenario's names, so that failures work with no controller."""
        links = {
            name: ((one.bridge.datapath_id, one.number), (other.bridge.datapath_id, other.number))
            for name, wire in self.wires.items()
            for one, other in [wire.ports]
        }
        nodes = {node: switch.datapath_id for node, switch in self.switches.items()}
        self.names.learn(nodes, links, dict(self.scenario.network.regions))
        self.names.machines = {name: node.machine for name, node in self.scenario.network.nodes.items()}

    def request(
        self, name: str, function: str, node: str, path_labels: Sequence[PathLabelRequest] = ()
    ) -> InstanceRequest:
        """What a controller would send to `deploy`, for one of the scenario's functions."""
        definition, dpid = self.scenario.functions[function], self.switches[node].datapath_id
        return InstanceRequest(name, function, node, dpid, definition, tuple(path_labels))

    def host(self, node: str) -> Host:
        return self.hosts[node][0]

    def run(self, node: str, *command: object, check: bool = True) -> str:
        """Run a command on a node's host."""
        return self.host(node).namespace.run(*command, check=check)

    def link_port(self, node: str, link: str) -> int:
        """The OpenFlow port of a link at one of its ends. Hosts come first, from port 1."""
        return next(port.number for port in self.wires[link].ports if port.bridge is self.switches[node])

    def conditions(self) -> dict[str, Any]:
        links = {"bandwidth": "enforced" if self._shaped else "modelled", "delay": self._delay or "modelled"}
        return super().conditions() | links
