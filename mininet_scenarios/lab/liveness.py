"""How often BFD speaks on each link and through each instance.

A userspace switch spends as long on a BFD packet as on any other, so a large network cannot watch everything
closely on a small machine. What carries a chain is watched closely, and the rest at leisure.
"""

from __future__ import annotations

import math
import os
import threading
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from mininet_scenarios.lab.bfd import End, Intervals
from mininet_scenarios.lab.instances import Instances
from mininet_scenarios.lab.switch import Pace, Switch
from mininet_scenarios.lab.wires import Wire

__all__ = ["Liveness"]

_CLOSEST, _LEISURELY, _SLOWEST = 10, 200, 1000  # intervals, in ms
# The sessions that a core can watch at each interval, and leave room for probes. It is about 600 packets a
# second each way, and more at 20 ms, which is the last to notice a failure in time.
_BEARABLE = {_CLOSEST: 6, 20: 16, 30: 20, 50: 30, 100: 60, 200: 120, 500: 300}
_FEW = 4  # links for each core, in a network so small that all of them are watched closely
_SOME = 12  # links for each core that can be watched at leisure; more get less


class Liveness:
    """`fixed` is one interval for everything, in ms, or 0 for no BFD, or None to choose."""

    def __init__(
        self, fixed: int | None, links: int, wires: Mapping[str, Wire], instances: Instances
    ) -> None:
        self._fixed, self._wires, self._instances = fixed, wires, instances
        self._cores = len(os.sched_getaffinity(0))
        self._everything = fixed is not None or links <= _FEW * self._cores
        self._busy_links: Collection[str] = ()
        self._lock = threading.Lock()
        self._intervals = Intervals()
        self._eased: Counter[Switch] = Counter()
        self._least = _CLOSEST
        self._leisurely = min(_SLOWEST, _LEISURELY * math.ceil(max(1, links) / (_SOME * self._cores)))
        self.busy_ms = self._least if fixed is None else fixed
        self.initial = self._pace(self.idle_ms)

    @property
    def idle_ms(self) -> int:
        """The interval on a link that no chain depends on."""
        return self.busy_ms if self._everything else self._standby_ms

    @property
    def _standby_ms(self) -> int:
        return max(self._leisurely, self.busy_ms)

    @property
    def misses(self) -> int:
        return self._pace(self.busy_ms).misses

    def _pace(self, ms: int) -> Pace:
        """Three misses at 10 ms and two at 20 both bear a stall of 20 ms. The second costs half."""
        return Pace(ms, 3 if self._fixed is not None or ms == self._least else 2)

    def relax(self, more: bool = True) -> None:
        """Double the interval, if it is ours to choose, for a machine that is too busy; or undo all that."""
        self._least = min(_LEISURELY, 2 * self.busy_ms) if more else _CLOSEST
        self.watch()

    @contextmanager
    def easing(self, switches: Collection[Switch]) -> Iterator[None]:
        """Make switches patient while their interfaces are added, moved or deleted.

        A switch that sees one change waits for a kernel lock, and its BFD stops both ways meanwhile.
        """
        with self._lock:
            self._eased.update(switches)
        try:
            if switches:
                self.watch()
                with self._lock:
                    self._intervals.confirm(switches)
            yield
        finally:
            with self._lock:
                self._eased.subtract(switches)
            self.watch()

    def watch(self, links: list[str] | None = None) -> None:
        """Watch these links closely, or the same as before, and the instances that are active."""
        if self._fixed is not None:
            return
        with self._lock:
            self._busy_links = self._busy_links if links is None else set(links)
            links_busy = {
                (End(a.node, a.name), End(b.node, b.name)): self._everything or name in self._busy_links
                for name, wire in self._wires.items()
                for a, b in [wire.ends]
            }
            sessions = links_busy | {
                (End(each.switch, a), End(each.switch, b)): any(seat.active for seat in each.seats)
                for each in self._instances.running.values()
                for a, b in [each.outside]
            }
            load = sum(sessions.values()) / self._cores
            bearable = next((ms for ms, most in _BEARABLE.items() if load <= most), _SLOWEST)
            self.busy_ms = max(self._least, bearable)
            wanted = {}
            for ends, busy in sessions.items():
                usual = self.busy_ms if busy else self._standby_ms
                eased = any(self._eased[end.switch] for end in ends)
                wanted[ends] = self._pace(max(usual, _LEISURELY) if eased else usual)
            self._intervals.change(wanted)
