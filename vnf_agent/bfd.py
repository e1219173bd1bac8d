"""Changing the intervals of running BFD sessions without dropping them.

An end is changed only when its peer has no change under way. Otherwise Open vSwitch may drop the session:

- An end is slowed while it owes its peer an answer, and announces the new interval in that answer. The peer
  slows at once, but the end keeps its old deadline.
- Both ends are hastened together, and their requests cross. Each then announces its new interval in an
  ordinary packet, which does not wake the peer's sending thread, so the peer's next packet is late.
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
        for (one, other), timers in wanted.items():
            before = self._asked.get((one, other), one.bridge.timers)
            if timers != before:
                patient = BfdTimers(timers.ms, max(timers.misses, before.misses))  # until both have slowed
                first[one] = patient
                # Two ends on one bridge are slowed in the same instant, which is safe.
                together = timers.ms == before.ms or (timers.ms > before.ms and one.bridge is other.bridge)
                (first if together else second)[other] = patient
                last |= dict.fromkeys((one, other) if timers != patient else (), timers)
        for step in filter(None, (first, second, last)):
            self._confirm(first | second)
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
            bridge.await_bfd({port.interface: due[port] for port in waiting}, deadline)
