"""How each link and instance is watched: by heartbeats with slow BFD behind them, or by BFD alone."""

from __future__ import annotations

import math
import threading
from collections.abc import Collection
from contextlib import suppress

from placement.model.shapes import PROGRAMS
from vnf_agent import drops
from vnf_agent.fabric import Cable, Fabric, Port
from vnf_agent.heartbeat.orders import ROUND_MS, Detector, End, Watched
from vnf_agent.instances import Instances
from vnf_agent.netns import CommandError
from vnf_agent.ovs import BfdTimers

__all__ = ["Liveness"]

# BFD costs a switch far more than a heartbeat costs the agent. A lab's switches never outlive their agent.
_SHARED_BFD_MS, _LAB_BFD_MS, _LARGE_LAB_BFD_MS, _LARGE = 500, 1000, 3000, 50  # the last in switches
# The links and instances that get a heartbeat in one round: of those that carry a chain, and of the others.
_BUSY, _IDLE = 40, 8
_PROCESS_MS = 200  # for which a process that forwards may wait for a core
_PROCESS_ROUNDS = 5  # between the heartbeats that wake such a process

Session = tuple[Port, Port]


class Liveness:
    """`bfd_ms` asks for BFD alone, at that interval; 0 asks for nothing, and None for heartbeats."""

    def __init__(self, bfd_ms: int | None, fabric: Fabric, instances: Instances) -> None:
        self._bfd_ms, self._fabric, self._instances = bfd_ms, fabric, instances
        self.heartbeat_ms = ROUND_MS if bfd_ms is None else 0  # on what carries a chain
        self._detector, self._lock = Detector(), threading.Lock()
        self._busy_cables: Collection[Cable] = ()
        self._filtered: set[Port] = set()

    @property
    def timers(self) -> BfdTimers:
        """Those of a new BFD session."""
        in_a_lab = _LARGE_LAB_BFD_MS if len(self._fabric.bridges) > _LARGE else _LAB_BFD_MS
        usual = _SHARED_BFD_MS if self._fabric.shares_daemon else in_a_lab
        return BfdTimers(usual if self._bfd_ms is None else self._bfd_ms, 3)

    def watch(self, cables: Collection[Cable]) -> None:
        """Name the cables that carry a chain. In a large network, the others get fewer heartbeats."""
        self._busy_cables = set(cables)

    def tend(self) -> None:
        """Bring the detector up to date with the fabric and the instances."""
        if not self.heartbeat_ms:
            return
        busy: dict[Session, int] = {}  # each with its patience
        idle: dict[Session, int] = {}
        for cable in self._fabric.cables:
            patience = 0 if cable.process_delay_ms is None else _PROCESS_MS + cable.process_delay_ms
            (busy if cable in self._busy_cables else idle)[cable.ports] = patience
        for instance in self._instances.running.values():
            is_active = any(path_label.active for path_label in instance.path_labels)
            has_process = instance.definition.kind in (*PROGRAMS, "ids")
            (busy if is_active else idle)[instance.plugs] = _PROCESS_MS * has_process
        often = math.ceil(len(busy) / _BUSY) or 1
        seldom = max(often, math.ceil(len(idle) / _IDLE))
        orders = {
            Watched(_end(one), _end(other), patience): max(every, _PROCESS_ROUNDS if patience else 1)
            for sessions, every in ((busy, often), (idle, seldom))
            for (one, other), patience in sessions.items()
        }
        with self._lock:
            self._filter({port for session in (*busy, *idle) for port in session})
            self._detector.order(orders)
        self.heartbeat_ms = often * ROUND_MS

    def _filter(self, ports: set[Port]) -> None:
        """The kernel's datapath would wake its daemon for each heartbeat, so a filter takes them first."""
        ports = {port for port in ports if port.bridge.datapath == "kernel"}
        for port in ports ^ self._filtered:
            with suppress(CommandError):  # the port has an ingress queue; BFD then swallows the heartbeats
                dropped = drops.HEARTBEATS if port in ports else None
                self._fabric.drops.set(port.bridge.namespace, port.interface, "heartbeats", dropped)
        self._filtered = ports

    def close(self) -> None:
        """Leave every port to BFD."""
        with self._lock:
            self._detector.close()


def _end(port: Port) -> End:
    bridge = port.bridge
    return End(bridge.namespace.path, str(bridge.run_folder), bridge.name, port.interface)
