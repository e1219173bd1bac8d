"""The lab as a whole."""

from __future__ import annotations

import os
import resource
import subprocess
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from mininet.net import Mininet
from pydantic import validate_call

from mininet_scenarios.lab.faults import Faults
from mininet_scenarios.lab.instances import Instances, Order, working_ports
from mininet_scenarios.lab.liveness import Liveness
from mininet_scenarios.lab.nodes import Cable, Host
from mininet_scenarios.lab.relay import Relay
from mininet_scenarios.lab.service import serving
from mininet_scenarios.lab.switch import Switch, await_live
from mininet_scenarios.lab.wires import Wire
from mininet_scenarios.prerequisites import check_machine, datapath, delay_method
from mininet_scenarios.probes.live import LiveTraffic
from placement.model import addressing
from placement.model.scenario import Chain, Scenario
from vnf_agent.netns import CommandError, Namespace, veth
from vnf_agent.processes import hurry, scratch_folder
from vnf_agent.sockets import OPENFLOW_PORT, lab_socket

__all__ = ["Lab"]

T = TypeVar("T")


def _each(work: Callable[[T], object], items: Iterable[T]) -> None:
    pool = ThreadPoolExecutor(2 + len(os.sched_getaffinity(0)))
    try:
        list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


class _Network(Mininet):
    @classmethod
    def init(cls) -> None:
        """Raise our own limit on open files, where Mininet would change the whole machine's settings."""
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 16), most))


class Lab:
    """A context manager. Inside it, every link is up and the switches are dialling the controller.

    `port` is the controller's OpenFlow port on loopback, or several, or `()` for no controller.
    `bfd_ms` is the BFD interval: 0 is off, and None leaves it to `Liveness`.
    `bandwidth` and `delay` make the links as slow as the scenario says.
    """

    def __init__(
        self,
        scenario: Scenario,
        port: int | Sequence[int] = OPENFLOW_PORT,
        *,
        socket: Path | None = None,
        bfd_ms: int | None = None,
        bandwidth: bool = False,
        delay: bool = False,
        state_sync: bool = True,
        allow_commands: bool = False,
    ) -> None:
        check_machine()
        self.scenario = scenario
        self.ports = (port,) if isinstance(port, int) else tuple(port)
        self._socket = socket or (lab_socket(self.ports[0]) if self.ports else None)
        self._shaped, self._delay = bandwidth, delay_method() if delay else None
        self._id = uuid.uuid4().hex
        self.switches: dict[str, Switch] = {}  # by node
        self.hosts: dict[str, list[Host]] = {}  # by node
        self.wires: dict[str, Wire] = {}  # by link
        self.instances = Instances(scenario, self.switches, state_sync, allow_commands)
        self.liveness = Liveness(bfd_ms, len(scenario.network.links), self.wires, self.instances)
        self._traffic = LiveTraffic(self)
        # What `fail controller` does. Whoever owns the controller's process may put something harsher here.
        self.set_controller: Callable[[bool], None] = self.set_channels
        self._faults = Faults(
            scenario, self.switches, self.wires, self.instances, lambda up: self.set_controller(up)
        )

    def __enter__(self) -> Lab:
        with ExitStack() as stack:
            self._folder = stack.enter_context(scratch_folder())
            self.socket = self._socket or self._folder / "lab.sock"
            stack.callback(self._dismantle)
            start_answering = stack.enter_context(serving(self.socket, self._operations()))
            self._relay = Relay()
            stack.callback(self._relay.close)
            hurry(self._relay.pid)
            self._build()
            self.wait_live()  # first, so that the controller does not plan round links that are coming up
            start_answering()
            self.set_channels(True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _build(self) -> None:
        self.net = _Network(switch=Switch, host=Host, link=Cable, controller=None, build=False)
        commands = self._add_nodes()
        for name, link in self.scenario.network.links.items():
            cable = self.net.addLink(self.switches[link.a], self.switches[link.b])
            self.wires[name] = Wire(link, cable, self._shaped, self._delay)
            commands += self.wires[name].commands()
        with Namespace() as workshop:
            workshop.ip(*commands)
        empty = self._folder / "empty.db"
        subprocess.run(["ovsdb-tool", "create", empty], check=True)
        watched = {end.name for wire in self.wires.values() for end in wire.ends}

        def start(switch: Switch) -> None:
            for end in switch.intfList():
                switch.namespace.set_link(end.name, up=True)
            switch.create(empty, watched)
            switch.start()

        _each(Host.bring_up, self.net.hosts)
        _each(lambda wire: wire.start(self._folder), self.wires.values())
        _each(start, self.switches.values())
        self.net.built = True

    def _add_nodes(self) -> list[str]:
        """Switch sN and host hN, numbered by datapath id if those are short enough for interface names."""
        dpids, commands = addressing.dpids(self.scenario), []
        short = max(dpids.values()) < 0xFFFF
        for position, (node, addresses) in enumerate(addressing.hosts(self.scenario).items(), 1):
            number = dpids[node] if short else position
            switch = self.switches[node] = self.net.addSwitch(
                f"s{number}",
                dpid=f"{dpids[node]:x}",
                folder=self._folder,
                pace=self.liveness.initial,
                channels=len(self.ports),
            )
            for nth, address in enumerate(addresses):
                name = f"h{number}" + (f"_{nth + 1}" if nth else "")
                host = self.net.addHost(name, address=address, mac=addressing.mac_text(nth << 16 | number))
                self.hosts.setdefault(node, []).append(host)
                here, there = self.net.addLink(host, switch).ends
                commands.append(veth(host.namespace, here.name, switch.namespace, there.name))
        return commands

    def _dismantle(self) -> None:
        self._traffic.close()
        for switch in self.switches.values():
            switch.stop()
        self.instances.close()
        nodes = [*self.switches.values(), *(host for hosts in self.hosts.values() for host in hosts)]
        closers = [*(node.terminate for node in nodes), *(wire.close for wire in self.wires.values())]
        with ThreadPoolExecutor(32) as pool:  # each mostly waits for the kernel
            list(pool.map(lambda close: close(), closers))

    def _operations(self) -> dict[str, Callable[..., Any]]:
        operations: dict[str, Callable[..., Any]] = {
            "status": self.status,
            "deploy": self.deploy,
            "stop": self.stop,
            "watch": self.liveness.watch,
            "fail": self.fail,
            "repair": self.repair,
            "stats": self.instances.stats,
            "traffic": self._traffic.report,
        }
        return {name: validate_call(operation) for name, operation in operations.items()}

    def deploy(self, instances: list[Order]) -> dict[str, Any]:
        fresh = {order.node for order in instances if order.name not in self.instances.running}
        with self.liveness.easing({self.switches[node] for node in fresh & self.switches.keys()}):
            return self.instances.deploy(instances)

    def stop(self, names: list[str]) -> None:
        with self.liveness.easing(
            {each.switch for name, each in self.instances.running.items() if name in names}
        ):
            self.instances.stop(names)

    def host(self, node: str) -> Host:
        return self.hosts[node][0]

    def ends(self, chain: Chain) -> tuple[Host, Host]:
        """The two hosts that a chain joins."""
        return self.host(chain.source), self.hosts[chain.target][chain.source == chain.target]

    def run(self, node: str, *command: object, check: bool = True) -> str:
        """Run a command on a node's host."""
        return self.host(node).namespace.run(*command, check=check)

    def link_port(self, node: str, link: str) -> int:
        """The OpenFlow port of a link at one of its ends. Hosts come first, from port 1."""
        switch = self.switches[node]
        return next(int(switch.ports[end]) for end in self.wires[link].ends if end.node is switch)

    def set_channel(self, node: str, up: bool, port: int | None = None) -> None:
        """Cut or restore one switch's connection to the controllers, or to the one on `port`."""
        channels = zip(self.switches[node].channels, self.ports, strict=True)
        self._relay.join({path: each if up else None for path, each in channels if port in (None, each)})

    def set_channels(self, up: bool) -> None:
        for node in self.switches:
            self.set_channel(node, up)

    def hit_by(self, spec: str) -> set[str]:
        """The elements that `fail` would break now."""
        return self._faults.hit_by(spec)

    def fail(self, spec: str) -> float:
        """Break what `spec` names, and return when that was, as `time.time()`."""
        return self._faults.fail(spec)

    def repair(self, spec: str | None = None) -> None:
        """Undo a failure, or all. Ports stay out of use until BFD is up again: see `wait_live`."""
        with self.liveness.easing(
            {each.switch for each in self.instances.running.values() if not each.alive}
        ):
            self._faults.repair(spec)

    def wait_live(self, seconds: float = 60) -> None:
        """Wait until the switches would use every link and instance that is not broken."""
        for switch, ports in await_live(self._working_ports, seconds).items():
            raise CommandError(f"ports {sorted(ports)} of {switch.name} did not come up; try a longer --bfd")

    def false_alarms(self) -> list[str]:
        """The interfaces that BFD takes for dead, though nothing has broken them."""
        found: list[str] = []
        for switch, ports in self._working_ports().items() if self.liveness.busy_ms else ():
            names = set(map(switch.interface, ports))
            found += sorted(names - switch.bfd_intervals().keys()) if switch.running else ()
        return found

    def _working_ports(self) -> dict[Switch, set[int]]:
        ports = working_ports(self.instances.running.values())
        cut = self._faults.broken("link", "silent-link")
        for name, wire in self.wires.items():
            if name not in cut and all(end.node.running for end in wire.ends):
                for end in wire.ends:
                    ports.setdefault(end.node, set()).add(end.node.ports[end])
        return ports

    def status(self) -> dict[str, Any]:
        return {
            "lab": self._id,
            "liveness": bool(self.liveness.busy_ms),
            "servers_down": sorted(self._faults.broken("server")),
            "instances": {
                name: {"function": each.function, "node": each.node, "ports": list(each.ports)}
                for name, each in self.instances.running.items()
            },
            "failed": list(self._faults.held),
            "broken": self._faults.elements(),
        }

    def conditions(self) -> Mapping[str, Any]:
        """What a result was measured on."""
        return {
            "switches": len(self.switches),
            "datapath": datapath(),
            "bfd_ms": self.liveness.busy_ms,
            "bfd_misses": self.liveness.misses,
            "idle_bfd_ms": self.liveness.idle_ms,
            "bandwidth": "enforced" if self._shaped else "modelled",
            "delay": self._delay or "modelled",
        }
