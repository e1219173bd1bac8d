"""Changing the intervals of running BFD sessions without dropping them.

An end that is slowed while it owes its peer an answer announces the new interval in that answer. The peer
slows at once, but Open vSwitch keeps the old deadline and takes the port for dead. So an end is slowed only
when its peer has no change under way.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mininet_scenarios.lab.switch import Pace, Switch, by_switch

__all__ = ["End", "Intervals"]

_PATIENCE = 2.0  # seconds; an agreement takes two packets


class End(NamedTuple):
    switch: Switch
    interface: str


Session = tuple[End, End]


class Intervals:
    """The pace that each session has been given."""

    def __init__(self) -> None:
        self._asked: dict[Session, Pace] = {}
        self._unconfirmed: dict[End, int] = {}

    def change(self, wanted: Mapping[Session, Pace]) -> None:
        """Sessions that are left out are forgotten."""
        first: dict[End, Pace] = {}
        second: dict[End, Pace] = {}
        last: dict[End, Pace] = {}
        slowed: list[End] = []
        for (one, other), pace in wanted.items():
            before = self._asked.get((one, other), one.switch.pace)
            if pace != before:
                patient = Pace(pace.ms, max(pace.misses, before.misses))  # until both ends have slowed
                first[one] = patient
                # Two ends on one switch change in the same instant, which is safe.
                (second if pace.ms > before.ms and one.switch is not other.switch else first)[other] = patient
                last |= dict.fromkeys((one, other) if pace != patient else (), pace)
                slowed += (one, other) if pace.ms > before.ms else ()
        for step in filter(None, (first, second, last)):
            self._confirm(slowed)
            for switch, ends in by_switch(step).items():
                switch.set_bfd({end.interface: step[end] for end in ends})
            self._unconfirmed |= {end: pace.ms for end, pace in step.items()}
        self._asked = dict(wanted)
        living = {end for session in wanted for end in session}
        self._unconfirmed = {end: ms for end, ms in self._unconfirmed.items() if end in living}

    def confirm(self, switches: Collection[Switch]) -> None:
        """Wait until these switches' sessions are as they were told to be."""
        self._confirm(
            end for ends in self._asked if any(each.switch in switches for each in ends) for end in ends
        )

    def _confirm(self, ends: Iterable[End]) -> None:
        deadline = time.monotonic() + _PATIENCE
        due = {end: self._unconfirmed.pop(end) for end in ends if end in self._unconfirmed}
        for switch, waiting in by_switch(due).items():
            while time.monotonic() < deadline:
                agreed = switch.bfd_intervals()
                if all(agreed.get(end.interface, due[end]) == due[end] for end in waiting):
                    break
                time.sleep(0.01)
