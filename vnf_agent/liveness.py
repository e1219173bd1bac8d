"""How often BFD speaks on each link and through each instance.

A userspace switch spends as long on a BFD packet as on any other, so a small machine cannot watch all of a
large network closely. Where each switch has its own daemon, what carries a chain is watched closely and the
rest slowly. Where all share one daemon, everything is watched at one moderate rate.
"""

from __future__ import annotations

import math
import os
import threading
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from vnf_agent.bfd import Intervals, Session
from vnf_agent.fabric import Bridge, Cable, Fabric
from vnf_agent.instances import Instances
from vnf_agent.ovs import BfdTimers

__all__ = ["Liveness"]

_CLOSEST, _SLOW, _SLOWEST = 10, 200, 1000  # intervals, in ms
# The sessions that a core can watch at each interval, and leave room for probes. It is about 600 packets a
# second each way, and more at 20 ms, which is the last to notice a failure in time.
_BEARABLE = {_CLOSEST: 6, 20: 16, 30: 20, 50: 30, 100: 60, 200: 120, 500: 300}
_FEW = 4  # links for each core, in a network so small that all of them are watched closely
_SOME = 12  # links for each core that can be watched at `_SLOW`; more get less
# A shared daemon stops for a while whenever any bridge or port is removed, so its sessions are patient.
_SHARED = BfdTimers(100, 5)


class Liveness:
    """Chooses BFD's timers. `fixed` is one interval for everything, in ms, or 0 for no BFD."""

    def __init__(self, fixed: int | None, fabric: Fabric, instances: Instances) -> None:
        self._fixed, self._fabric, self._instances = fixed, fabric, instances
        self._shared = fabric.shares_daemon
        self._cores = 1 if self._shared else len(os.sched_getaffinity(0))
        self._busy_cables: Collection[Cable] = ()
        self._lock = threading.Lock()
        self._intervals = Intervals()
        self._patient: Counter[Bridge] = Counter()
        self._least = self._floor = _SHARED.ms if self._shared else _CLOSEST
        self.busy_ms = self._least if fixed is None else fixed

    @property
    def initial(self) -> BfdTimers:
        """The timers of a new session."""
        return self._timers(self.idle_ms)

    @property
    def idle_ms(self) -> int:
        """The interval on a link that no chain depends on."""
        return self.busy_ms if self._watches_all_links else self._standby_ms

    @property
    def misses(self) -> int:
        return self._timers(self.busy_ms).misses

    @property
    def _watches_all_links(self) -> bool:
        return self._shared or self._fixed is not None or len(self._fabric.cables) <= _FEW * self._cores

    @property
    def _standby_ms(self) -> int:
        steps = math.ceil(max(1, len(self._fabric.cables)) / (_SOME * self._cores))
        return max(min(_SLOWEST, _SLOW * steps), self.busy_ms)

    def _timers(self, ms: int) -> BfdTimers:
        if self._fixed is not None:
            return BfdTimers(ms, 3)
        if self._shared:
            return BfdTimers(ms, _SHARED.misses if ms == _SHARED.ms else 3)
        # Three misses at 10 ms and two at 20 both bear a stall of 20 ms. The second costs half.
        return BfdTimers(ms, 3 if ms == self._least else 2)

    def relax(self, more: bool = True) -> None:
        """Double the interval, if it is ours to choose, for a machine that is too busy; or undo all that."""
        self._least = min(_SLOW, 2 * self.busy_ms) if more else self._floor
        self.watch()

    @contextmanager
    def patient(self, bridges: Collection[Bridge]) -> Iterator[None]:
        """Slow these bridges' sessions while their interfaces are added, moved or deleted.

        A switch that sees such a change waits for a kernel lock, and its BFD stops both ways meanwhile.
        """
        bridges = () if self._shared else bridges
        with self._lock:
            self._patient.update(bridges)
        try:
            if bridges:
                self.watch()
                with self._lock:
                    self._intervals.confirm(bridges)
            yield
        finally:
            with self._lock:
                self._patient.subtract(bridges)
            self.watch()

    def watch(self, cables: Collection[Cable] | None = None) -> None:
        """Watch these cables closely, or the same as before, and the instances that are active."""
        if self._fixed is not None:
            return
        with self._lock:
            self._busy_cables = self._busy_cables if cables is None else set(cables)
            busy: dict[Session, bool] = {
                cable.ports: self._watches_all_links or cable in self._busy_cables
                for cable in self._fabric.cables
            }
            for instance in self._instances.running.values():
                busy[instance.plugs] = self._shared or any(
                    path_label.active for path_label in instance.path_labels
                )
            load = sum(busy.values()) / self._cores
            bearable = next((ms for ms, most in _BEARABLE.items() if load <= most), _SLOWEST)
            self.busy_ms = max(self._least, bearable)
            wanted = {}
            for session, closely in busy.items():
                usual = self.busy_ms if closely else self._standby_ms
                slowed = any(self._patient[port.bridge] for port in session)
                wanted[session] = self._timers(max(usual, _SLOW) if slowed else usual)
            self._intervals.change(wanted)
            for bridge in self._fabric.bridges.values() if self._shared else ():
                bridge.timers = self.initial
