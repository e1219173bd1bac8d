"""The agent: its operations, and the loop that follows the fabric."""

from __future__ import annotations

import logging
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, validate_call

from placement.model.scenario import Function, Scenario
from topologies.errors import InputError
from vnf_agent.fabric import Fabric, FarLink, Place, Port, await_live, by_bridge
from vnf_agent.faults import Faults
from vnf_agent.instances import Instances, working_ports
from vnf_agent.liveness import Liveness
from vnf_agent.machines.peers import Peers
from vnf_agent.names import Names
from vnf_agent.netns import CommandError
from vnf_agent.queues import Queues, read_queues
from vnf_agent.requests import InstanceRequest, Share
from vnf_agent.service import Operations
from vnf_agent.site import Site

__all__ = ["Agent"]

_LOOK_EVERY = 0.1  # seconds
_LARGE = 20  # bridges; a larger fabric is looked at less often, unless an instance starts
_PASSING = 2  # looks that may fail in a row, unreported, because something went while we were looking at it
_FUNCTION, _SCENARIO = TypeAdapter(Function), TypeAdapter(Scenario)


class Agent(Site):
    """Runs functions on a fabric, sets its BFD, and breaks it on request.

    `bfd_ms` is the BFD interval: 0 is off, and None adds heartbeats. A lab has a `scenario`, which it
    offers to a controller that has none, and says from which `scenario_file` that came.
    """

    def __init__(
        self,
        fabric: Fabric,
        *,
        bfd_ms: int | None = None,
        state_sync: bool = True,
        allow_commands: bool = False,
        scenario: Scenario | None = None,
        scenario_file: Path | None = None,
    ) -> None:
        self.fabric, self.scenario = fabric, scenario
        self._scenario_file = scenario_file and str(scenario_file.absolute())
        self._id = uuid.uuid4().hex
        self._definitions: dict[str, tuple[Function, Any]] = {}  # by instance, each with its JSON
        self._failed_looks, self._trouble = 0, ""
        self.names = Names(fabric)
        self.instances = Instances(fabric, state_sync, allow_commands)
        self.liveness = Liveness(bfd_ms, fabric, self.instances)
        self._peers = Peers(fabric)
        self._doubt: Callable[[], str | None] = lambda: None
        # What `fail controller` does. Whoever owns the controller's process may put something harsher here.
        self.set_controller: Callable[[bool], None] = fabric.set_controller
        chains = scenario.chains.values() if scenario else ()
        self.faults = Faults(self.names, self.instances, lambda up: self.set_controller(up), chains)

    def operations(self, *more: Operations) -> Operations:
        """The operations that the socket serves. Each checks the types of its arguments."""
        own: dict[str, Callable[..., Any]] = {
            "status": self.status,
            "scenario": self._offer,
            "network": self.names.learn,
            "deploy": self.deploy,
            "stop": self.stop,
            "watch": self.watch,
            "fail": self.fail,
            "repair": self.repair,
            "shorten_holds": self.liveness.shorten_holds,
            "queues": self.queues,
            "stats": self.instances.stats,
            "namespaces": self._namespaces,
            "conditions": self.conditions,
            "hit_by": self._elements_hit_by,
            "wait_live": self.wait_live,
            # The rest are for the proxy of several machines.
            "join": self._join,
            "holders": self.instances.holders,
            "false_alarms": self.false_alarms,
            "audit": self._begin_audit,
            "doubt": lambda: self._doubt(),
        }
        return {name: validate_call(call) for group in (own, *more) for name, call in group.items()}

    @contextmanager
    def following(self) -> Iterator[None]:
        """Keep up with the fabric's changes while the block runs."""
        ending, due = threading.Event(), threading.Event()

        def follow() -> None:
            pause = _LOOK_EVERY
            while not ending.wait(_LOOK_EVERY):
                due.wait(pause - _LOOK_EVERY)
                due.clear()
                try:
                    pause = _LOOK_EVERY * (max(1, len(self.fabric.bridges) / _LARGE) if self.look() else 5)
                except Exception:
                    traceback.print_exc()
                    pause = 50 * _LOOK_EVERY

        thread = threading.Thread(target=follow, name="fabric", daemon=True)
        thread.start()
        try:
            with self.instances.watched_by(lambda _: due.set()):
                yield
        finally:
            ending.set()
            due.set()
            thread.join()
            self.liveness.close()
            self._peers.close()

    def look(self) -> bool:
        """Catch up with the fabric, and return whether all of it was seen. A lasting failure is reported."""
        try:
            try:
                self.instances.tend()
                self.fabric.refresh(self.liveness.timers)
                self.instances.stop_orphans()
                self._peers.tend(self.instances.sync, self.instances.share)
            finally:  # a detector that has been killed must be replaced, whatever else is wrong
                self.liveness.tend()
        except (CommandError, OSError) as error:
            self._failed_looks += 1
            trouble = f"the agent cannot follow the network, and keeps trying: {error}"
            if self._failed_looks > _PASSING and trouble != self._trouble:
                self._trouble = trouble
                logging.getLogger("backstop").warning("%s", trouble)
            return False
        self._failed_looks, self._trouble = 0, ""
        return not self.fabric.unreachable

    def status(self) -> dict[str, Any]:
        """The status runs no command on the machine, because the controller polls it often."""
        down, running = self.instances.servers_down, self.instances.running
        known = self._definitions
        definitions = self._definitions = {
            name: known[name]
            if name in known and known[name][0] is instance.definition
            else (instance.definition, _FUNCTION.dump_python(instance.definition, mode="json"))
            for name, instance in running.items()
        }
        return {
            "lab": self._id,
            "liveness": bool(self.liveness.timers.ms) and self.fabric.bfd_ready,
            "servers_down": sorted(
                node for node, bridge in self.names.bridges().items() if bridge.datapath_id in down
            ),
            "instances": {
                name: {
                    "function": instance.function,
                    "node": instance.node,
                    "ports": list(instance.ports),
                    "dpid": instance.bridge.datapath_id,
                    "definition": definitions[name][1],
                }
                for name, instance in running.items()
            },
            "failed": list(self.faults.held),
            "broken": self.faults.elements(),
            "switches": sorted(self.fabric.bridges),
            "mtu": self.instances.mtu,
            "narrow_ports": self.instances.narrow_ports,
            "tunnels": self.fabric.watched_tunnels,
            "peer": (border := self._peers.bridge) and border.datapath_id,
            "hosts": [
                {
                    "name": host.name,
                    "dpid": host.port.bridge.datapath_id,
                    "port": host.port.number,
                    "mac": host.mac,
                    "addresses": list(host.addresses),
                    "routes": list(host.routes),
                }
                for host in self.fabric.hosts
            ],
            "notices": [
                *self.fabric.notices,
                *self.instances.notices(),
                *filter(None, (self.fabric.unreachable, self._trouble)),
            ],
            "scenario": self._scenario_file,
        }

    def functions(self) -> dict[str, Function]:
        running = {instance.function: instance.definition for instance in self.instances.running.values()}
        return {**(self.scenario.functions if self.scenario else {}), **running}

    def _namespaces(self) -> dict[str, int | None]:
        """For each instance, a process whose namespaces `backstop exec` can enter. None while it is down."""
        running = self.instances.running
        return {name: each.namespace.pid if each.namespace.exists else None for name, each in running.items()}

    def _offer(self) -> Any:
        if self.scenario is None:
            raise InputError("this agent serves your own switches, and has no scenario")
        return _SCENARIO.dump_python(self.scenario, mode="json")

    def conditions(self) -> dict[str, Any]:
        """The conditions that a result records beside its figures."""
        bridges = self.fabric.bridges.values()
        return {
            "switches": len(bridges),
            "datapath": " and ".join(sorted({bridge.datapath for bridge in bridges})),
            "heartbeat_ms": self.liveness.heartbeat_ms,
            "bfd_ms": self.liveness.timers.ms,
            "bfd_misses": self.liveness.timers.misses,
            "idle_bfd_ms": self.liveness.timers.ms,
            "bandwidth": "as built",
            "delay": "as built",
        }

    def _join(self, share: Share, tunnels: list[FarLink]) -> None:
        """Become one of several machines."""
        self.fabric.tunnel_timers = self.liveness.tunnel_timers
        self.instances.share, self.fabric.far_links = share, tunnels
        self.instances.start_sync()
        self._peers.expect()

    def deploy(self, instances: list[InstanceRequest]) -> dict[str, Any]:
        self._peers.await_connections(self.instances.share[1])
        return self.instances.deploy(instances)

    def stop(self, names: list[str]) -> None:
        self.instances.stop(names)

    def watch(self, links: list[str]) -> None:
        """Name the links to watch most closely, where there is not the CPU for all."""
        cables = self.names.cables()
        self.liveness.watch([cables[name] for name in links if name in cables])

    def queues(self, ports: list[tuple[int, int]]) -> Queues:
        """The queues at the ends of a link or an instance. Each end is a datapath id and a port."""
        known = working_ports(self.instances.running.values())
        known += (port for cable in self.fabric.cables if not cable.process_delay_ms for port in cable.ports)
        found = [port for port in known if port.place in ports]
        if len(found) < len(ports):
            raise InputError("the agent cannot see every queue between these ports")
        return read_queues(found)

    def port_at(self, place: Place) -> Port:
        bridge = self.fabric.bridges.get(place[0])
        for interface, number in bridge.port_numbers().items() if bridge else ():
            if bridge and number == place[1]:
                return Port(bridge, interface, number)
        raise InputError(f"the agent serves no port {place[1]} on the switch with datapath id {place[0]:x}")

    def hit_by(self, spec: str) -> set[str]:
        """The elements that `fail` would strike now."""
        return self.faults.hit_by(spec)

    def _elements_hit_by(self, spec: str) -> list[str]:
        return sorted(self.hit_by(spec))

    def fail(self, spec: str) -> float:
        return self.faults.fail(spec)

    def repair(self, spec: str | None = None) -> None:
        self.faults.repair(spec)

    def audit(self) -> Callable[[], str | None]:
        return self.faults.audit()

    def _begin_audit(self) -> None:
        self._doubt = self.audit()

    def wait_live(self, seconds: float = 60) -> None:
        """Wait until the switches would use every link and instance that is not broken."""
        if late := await_live(self._working_ports, seconds):
            names = ", ".join(sorted(port.interface for port in late))
            raise CommandError(f"ports {names} did not come up")

    def false_alarms(self) -> list[str]:
        found: list[str] = []
        for bridge, ports in by_bridge(self._working_ports()).items() if self.liveness.timers.ms else ():
            live = bridge.live_ports() if bridge.running else {port.number for port in ports}
            found += sorted(port.interface for port in ports if port.number not in live)
        return found

    def _working_ports(self) -> list[Port]:
        cut = self.faults.damaged("link", "silent-link", "loss")
        ports = working_ports(self.instances.running.values())
        for cable in self.fabric.cables:
            if cable.has_carrier and cable not in cut and all(port.bridge.running for port in cable.ports):
                ports += cable.ports
        return ports
