"""How each link and instance is watched: by heartbeats with slow BFD behind them, or by BFD alone.

A full queue can fool BFD alone. `bfd:forwarding_if_rx` is no cure, as it counts no traffic on veth ports.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Collection
from contextlib import suppress

from placement.model.shapes import PROGRAMS
from vnf_agent import drops
from vnf_agent.fabric import Cable, Fabric, Port
from vnf_agent.heartbeat.orders import ROUND_MS, SHORTEN_HOLDS, Detector, End, Watched
from vnf_agent.instances import Instances
from vnf_agent.netns import CommandError
from vnf_agent.ovs import BfdTimers

__all__ = ["TUNNEL_BFD", "Liveness"]

# BFD costs a switch far more than a heartbeat costs the agent. A lab's switches never outlive their agent.
_SHARED_BFD_MS, _LAB_BFD_MS, _LARGE_LAB_BFD_MS, _LARGE = 500, 1000, 3000, 50  # the last in switches
TUNNEL_BFD = BfdTimers(100, 3)
# The links and instances that get a heartbeat in one round: of those that carry a chain, and of the others.
_BUSY, _IDLE = 40, 8
_PROGRAMS = 4  # of the programs that carry a chain; each heartbeat wakes one
_PROCESS_MS = 200  # for which a process that forwards may wait for a core
_PROCESS_ROUNDS = 5  # between the heartbeats that wake any other process


class Liveness:
    """`bfd_ms` asks for BFD alone, at that interval; 0 asks for nothing, and None for heartbeats."""

    def __init__(self, bfd_ms: int | None, fabric: Fabric, instances: Instances) -> None:
        self._bfd_ms, self._fabric, self._instances = bfd_ms, fabric, instances
        self.heartbeat_ms = ROUND_MS if bfd_ms is None else 0  # on what carries a chain
        self._detector, self._lock = Detector(fabric.shares_daemon), threading.Lock()
        self._busy_cables: Collection[Cable] = ()
        self._filtered: set[Port] = set()

    @property
    def timers(self) -> BfdTimers:
        """The timers of a new BFD session."""
        in_a_lab = _LARGE_LAB_BFD_MS if len(self._fabric.bridges) > _LARGE else _LAB_BFD_MS
        usual = _SHARED_BFD_MS if self._fabric.shares_daemon else in_a_lab
        return BfdTimers(usual if self._bfd_ms is None else self._bfd_ms, 3)

    @property
    def tunnel_timers(self) -> BfdTimers:
        """No heartbeats cross to another machine, so BFD is quicker there."""
        return TUNNEL_BFD if self._bfd_ms is None else self.timers

    def watch(self, cables: Collection[Cable]) -> None:
        """Name the cables that carry a chain. In a large network, the others get fewer heartbeats."""
        self._busy_cables = set(cables)

    def tend(self) -> None:
        """Bring the detector up to date with the fabric and the instances."""
        if not self.heartbeat_ms:
            return
        busy: list[Watched] = []
        idle: list[Watched] = []
        cables, instances = self._fabric.cables, self._instances.running.values()
        for cable in cables:
            patience = 0 if cable.process_delay_ms is None else _PROCESS_MS + cable.process_delay_ms
            (busy if cable in self._busy_cables else idle).append(_watched(cable.ports, patience))
        for instance in instances:
            is_active = any(path_label.active for path_label in instance.path_labels)
            program = instance.namespace.path if instance.definition.kind in (*PROGRAMS, "ids") else ""
            watched = _watched(instance.plugs, _PROCESS_MS if program else 0, program)
            (busy if is_active else idle).append(watched)
        often = math.ceil(len(busy) / _BUSY) or 1
        seldom = max(often, math.ceil(len(idle) / _IDLE))
        orders = {
            watched: max(every, _PROCESS_ROUNDS if watched.patience_ms else 1)
            for group, every in ((busy, often), (idle, seldom))
            for watched in group
        }
        programs = [watched for watched in busy if watched.program]
        orders |= dict.fromkeys(
            programs, max(often, min(_PROCESS_ROUNDS, math.ceil(len(programs) / _PROGRAMS)))
        )
        with self._lock:
            self._filter([*(cable.ports for cable in cables), *(instance.plugs for instance in instances)])
            self._detector.order(orders)
        self.heartbeat_ms = often * ROUND_MS

    def _filter(self, sessions: list[tuple[Port, Port]]) -> None:
        """The kernel's datapath would wake its daemon for each heartbeat, so a filter takes them first."""
        ports = {port for ends in sessions for port in ends if port.bridge.datapath == "kernel"}
        for port in ports ^ self._filtered:
            with suppress(CommandError):  # the port has an ingress queue; BFD then swallows the heartbeats
                dropped = drops.HEARTBEATS if port in ports else None
                self._fabric.drops.set(port.bridge.namespace, port.interface, "heartbeats", dropped)
        self._filtered = ports

    def shorten_holds(self) -> None:
        """Use repaired ports again sooner, this once. The usual hold-down is for parts that keep failing."""
        with self._lock:
            self._detector.send(SHORTEN_HOLDS)

    def close(self) -> None:
        """Leave every port to BFD."""
        with self._lock:
            self._detector.close()


def _watched(ports: tuple[Port, Port], patience_ms: int, program: str = "") -> Watched:
    one, other = (End(at.namespace.path, str(at.run_folder), at.name, name) for at, name, _ in ports)
    return Watched(one, other, patience_ms, program)
