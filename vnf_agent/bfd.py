"""Changing the intervals of running BFD sessions without dropping them.

Suppose that an end is slowed while it owes its peer an answer. It announces the new interval in that answer.
The peer slows at once, but Open vSwitch keeps the old deadline and takes the port for dead. So an end is
slowed only when its peer has no change under way.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Mapping

from vnf_agent.fabric import Bridge, Port, by_bridge
from vnf_agent.ovs import BfdTimers

__all__ = ["Intervals", "Session"]

_PATIENCE = 2.0  # seconds; an agreement takes two packets

Session = tuple[Port, Port]


class Intervals:
    """The timers that each session has been given."""

    def __init__(self) -> None:
        self._asked: dict[Session, BfdTimers] = {}
        self._unconfirmed: dict[Port, int] = {}

    def change(self, wanted: Mapping[Session, BfdTimers]) -> None:
        """Sessions that are left out are forgotten."""
        first: dict[Port, BfdTimers] = {}
        second: dict[Port, BfdTimers] = {}
        last: dict[Port, BfdTimers] = {}
        slowed: list[Port] = []
        for (one, other), timers in wanted.items():
            before = self._asked.get((one, other), one.bridge.timers)
            if timers != before:
                slower = timers.ms > before.ms
                patient = BfdTimers(timers.ms, max(timers.misses, before.misses))  # until both have slowed
                first[one] = patient
                # Two ends on one bridge change in the same instant, which is safe.
                (second if slower and one.bridge is not other.bridge else first)[other] = patient
                last |= dict.fromkeys((one, other) if timers != patient else (), timers)
                slowed += (one, other) if slower else ()
        for step in filter(None, (first, second, last)):
            self._confirm(slowed)
            for bridge, ports in by_bridge(step).items():
                bridge.set_bfd({port.interface: step[port] for port in ports})
            self._unconfirmed |= {port: timers.ms for port, timers in step.items()}
        self._asked = dict(wanted)
        living = {port for session in wanted for port in session}
        self._unconfirmed = {port: ms for port, ms in self._unconfirmed.items() if port in living}

    def confirm(self, bridges: Collection[Bridge]) -> None:
        """Wait until these bridges' sessions are as they were told to be."""
        sessions = (session for session in self._asked if any(port.bridge in bridges for port in session))
        self._confirm(port for session in sessions for port in session)

    def _confirm(self, ports: Iterable[Port]) -> None:
        deadline = time.monotonic() + _PATIENCE
        due = {port: self._unconfirmed.pop(port) for port in ports if port in self._unconfirmed}
        for bridge, waiting in by_bridge(due).items():
            while time.monotonic() < deadline:
                agreed = bridge.bfd_intervals()
                if all(agreed.get(port.interface, due[port]) == due[port] for port in waiting):
                    break
                time.sleep(0.01)
