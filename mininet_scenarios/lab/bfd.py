"""Changing the intervals of running BFD sessions without dropping them.

An end that is slowed while it owes its peer an answer announces the new interval in that answer. The peer
slows at once, but Open vSwitch keeps the old deadline and takes the port for dead. So an end is slowed only
when its peer has no change under way.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mininet_scenarios.lab.switch import Switch

__all__ = ["End", "Intervals"]

_PATIENCE = 2.0  # seconds; an agreement takes two packets


class End(NamedTuple):
    switch: Switch
    interface: str


Session = tuple[End, End]


class Intervals:
    """How often each end has asked its peer to speak, in ms."""

    def __init__(self) -> None:
        self._asked: dict[Session, int] = {}
        self._unconfirmed: dict[End, int] = {}

    def change(self, wanted: Mapping[Session, int]) -> None:
        """Give both ends of each session an interval. Sessions that are left out are forgotten."""
        first: dict[End, int] = {}
        second: dict[End, int] = {}
        slowed: list[End] = []
        for (one, other), ms in wanted.items():
            before = self._asked.get((one, other), one.switch.bfd_ms)
            if ms != before:
                first[one] = ms
                # Two ends on one switch change in the same instant, which is safe.
                (second if ms > before and one.switch is not other.switch else first)[other] = ms
                slowed += (one, other) if ms > before else ()
        for step in (first, second):
            self._confirm(slowed if step else ())
            for switch, ends in _by_switch(step).items():
                switch.set_bfd({end.interface: step[end] for end in ends})
            self._unconfirmed |= step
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
        for switch, waiting in _by_switch(due).items():
            while time.monotonic() < deadline:
                agreed = switch.bfd_intervals()
                if all(agreed.get(end.interface, due[end]) == due[end] for end in waiting):
                    break
                time.sleep(0.01)


def _by_switch(ends: Iterable[End]) -> dict[Switch, list[End]]:
    groups = defaultdict(list)
    for end in ends:
        groups[end.switch].append(end)
    return groups
