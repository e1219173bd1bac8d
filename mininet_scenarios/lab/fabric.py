"""Building a scenario's network in Mininet."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from mininet_scenarios.lab.network import LabNetwork
from mininet_scenarios.lab.nodes import Cable, Host
from mininet_scenarios.lab.relay import Relay
from mininet_scenarios.lab.switch import Switch
from mininet_scenarios.lab.wires import Wire
from placement.model import addressing
from placement.model.scenario import Scenario
from vnf_agent.fabric import Fabric, Port
from vnf_agent.journal import Journal
from vnf_agent.netns import Namespace, veth
from vnf_agent.ovs import BfdTimers
from vnf_agent.processes import raise_priority

__all__ = ["LabFabric"]

T = TypeVar("T")


def _in_parallel(work: Callable[[T], object], items: Iterable[T]) -> None:
    pool = ThreadPoolExecutor(4 * len(os.sched_getaffinity(0)))  # a switch sleeps for much of its start
    try:
        list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


class LabFabric(Fabric):
    """A switch for each node, with its hosts. `ports` are the controllers' OpenFlow ports on loopback."""

    def __init__(
        self, scenario: Scenario, ports: Sequence[int], datapath: str, shaped: bool, delay: str | None
    ) -> None:
        super().__init__(Journal())
        self._scenario, self._ports = scenario, ports
        self._datapath, self._shaped, self._delay = datapath, shaped, delay
        self._relay: Relay | None = None
        self.switches: dict[str, Switch] = {}  # by node
        self.hosts_at: dict[str, list[Host]] = {}  # by node
        self.wires: dict[str, Wire] = {}  # by link

    def build(self, folder: Path) -> None:
        """Make the namespaces and the interfaces."""
        self._relay = Relay(raise_priority)
        self.net = LabNetwork(switch=Switch, host=Host, link=Cable, controller=None, build=False)
        commands = self._add_nodes(folder)
        for name, link in self._scenario.network.links.items():
            cable = self.net.addLink(self.switches[link.a], self.switches[link.b])
            self.wires[name] = Wire(link, cable, self._shaped, self._delay, self.drops)
            commands += self.wires[name].commands()
        with Namespace() as scratch:
            scratch.ip(*commands)
        self.bridges = {switch.datapath_id: switch for switch in self.switches.values()}
        self.cables, self.hosts = list(self.wires.values()), list(self.net.hosts)

    def start(self, folder: Path, timers: BfdTimers) -> None:
        """Start the hosts and the switches, with BFD on every link."""
        empty = folder / "empty.db"
        subprocess.run(["ovsdb-tool", "create", empty], check=True)
        watched = {port.interface for cable in self.cables for port in cable.ports}

        def start(switch: Switch) -> None:
            for end in switch.intfList():
                switch.namespace.set_link(end.name, up=True)
            switch.timers = timers
            switch.create(empty, watched)
            switch.start()

        _in_parallel(Host.bring_up, self.net.hosts)
        _in_parallel(lambda wire: wire.start(folder), self.wires.values())
        _in_parallel(start, self.switches.values())
        self.net.built = True

    def refresh(self, timers: BfdTimers) -> None:
        """Refresh the fabric, and restart any of the lab's processes that has been killed."""
        assert self._relay
        self._relay.revive()
        nodes = (*self.switches.values(), *self.net.hosts)
        self.notices = [
            f"{node.name} has been killed with its namespace; start the lab again to get it back"
            for node in nodes
            if not node.namespace.exists
        ]
        for switch in self.switches.values():
            switch.revive()
        for wire in self.wires.values():
            wire.revive()
        super().refresh(timers)

    def _add_nodes(self, folder: Path) -> list[str]:
        """Add switches sN and hosts hN. N is the datapath id, if all ids fit in an interface's name."""
        dpids, commands = addressing.dpids(self._scenario), []
        short = max(dpids.values()) < 0xFFFF
        for position, (node, addresses) in enumerate(addressing.hosts(self._scenario).items(), 1):
            number = dpids[node] if short else position
            switch = self.switches[node] = self.net.addSwitch(
                f"s{number}",
                dpid=f"{dpids[node]:x}",
                folder=folder,
                datapath=self._datapath,
                drops=self.drops,
                channels=len(self._ports),
            )
            for nth, address in enumerate(addresses):
                name = f"h{number}" + (f"_{nth + 1}" if nth else "")
                host = self.net.addHost(name, address=address, mac=addressing.mac_text(nth << 16 | number))
                self.hosts_at.setdefault(node, []).append(host)
                here, there = self.net.addLink(host, switch).ends
                host.port = Port(switch, there.name, switch.ports[there])
                commands.append(veth(host.namespace, here.name, switch.namespace, there.name))
        return commands

    def set_channel(self, node: str, up: bool, port: int | None = None) -> None:
        """Cut or restore one switch's connection to the controllers, or to the one on `port`."""
        self._set_channels([node], up, port)

    def set_controller(self, connected: bool) -> None:
        self._set_channels(self.switches, connected)

    def _set_channels(self, nodes: Iterable[str], up: bool, port: int | None = None) -> None:
        assert self._relay
        channels = (
            pair for node in nodes for pair in zip(self.switches[node].channels, self._ports, strict=True)
        )
        self._relay.join({path: to if up else None for path, to in channels if port in (None, to)})

    def close(self) -> None:
        if self._relay:
            self._relay.close()
        hosts = [host for group in self.hosts_at.values() for host in group]
        for host in hosts:
            host.unfollow()
        nodes = [*self.switches.values(), *hosts]
        closers = [*(node.terminate for node in nodes), *(wire.close for wire in self.wires.values())]
        with ThreadPoolExecutor(32) as pool:  # closing a node mostly waits for the kernel
            list(pool.map(lambda close: close(), closers))
