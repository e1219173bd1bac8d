"""Failures and repairs in simulated time, at the rates that availabilities and repair times imply."""

from __future__ import annotations

import heapq
import math
import random
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from placement.analysis.availability.odds import DISASTER_HOURS, REPAIR_HOURS, Odds
from placement.model.elements import Element
from placement.model.scenario import Function
from topologies.network import Network

__all__ = ["Failures"]


@dataclass(eq=False, slots=True)
class _Cause:
    """Something that comes and goes: one element's own fault, or a disaster."""

    share: float  # of all time that it is present
    hours: float  # that it lasts, on average
    chances: Mapping[str, float]  # that it takes each element down
    draw: random.Random
    taken: Sequence[str] | None = None  # the elements that it holds down; None while it is absent
    retired: bool = False


class Failures:
    """What is down now, and when that next changes. `Failures()` is a network in which nothing fails."""

    def __init__(self) -> None:
        self.down: set[str] = set()
        self.longest_repair = 0.0  # the longest of the mean repair times, in hours
        self._holders: Counter[str] = Counter()
        self._queue: list[tuple[float, int, _Cause]] = []
        self._order = count()
        self._instances: dict[str, _Cause] = {}
        self._software: random.Random | None = None

    @classmethod
    def of(cls, network: Network, seed: int) -> Failures:
        """Instances have random numbers of their own, so every strategy meets the same network failures."""
        failures, odds, draw = cls(), Odds(network), random.Random(f"network {seed}")
        failures._software = random.Random(f"software {seed}")
        causes = [
            _Cause(share, odds.hours(element), {element: 1.0}, draw)
            for element, share in sorted(odds.down.items())
            if share
        ]
        causes += [
            _Cause(region.probability, DISASTER_HOURS, region.fails, draw) for region in odds.disasters
        ]
        for cause in causes:
            if draw.random() < cause.share:  # a run starts as the network is at any other time
                failures._toggle(cause)
            failures._schedule(cause, 0.0)
        return failures

    @property
    def next_change(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def step(self) -> Sequence[str]:
        """Make the next failure or repair happen, and return the elements that it concerns."""
        now, _, cause = heapq.heappop(self._queue)
        if cause.retired:
            return ()
        elements = self._toggle(cause)
        self._schedule(cause, now)
        return elements

    def start_instance(self, name: str, function: Function, now: float) -> None:
        """A new instance works at first, and can fail from now on."""
        if self._software and function.availability < 1:
            hours, chances = function.mttr or REPAIR_HOURS, {str(Element.instance(name)): 1.0}
            self._instances[name] = _Cause(1 - function.availability, hours, chances, self._software)
            self._schedule(self._instances[name], now)

    def stop_instance(self, name: str) -> None:
        if cause := self._instances.pop(name, None):
            cause.retired = True
            if cause.taken is not None:
                self._toggle(cause)

    def _toggle(self, cause: _Cause) -> Sequence[str]:
        if cause.taken is None:
            cause.taken = [name for name, chance in cause.chances.items() if cause.draw.random() < chance]
            self._holders.update(cause.taken)
            self.down.update(cause.taken)
            return cause.taken
        elements, cause.taken = cause.taken, None
        self._holders -= Counter(elements)
        self.down.intersection_update(self._holders)  # another cause may still hold an element down
        return elements

    def _schedule(self, cause: _Cause, now: float) -> None:
        self.longest_repair = max(self.longest_repair, cause.hours)
        if cause.share < 1:  # otherwise it never ends
            mean = cause.hours * ((1 - cause.share) / cause.share if cause.taken is None else 1)
            heapq.heappush(self._queue, (now + cause.draw.expovariate(1 / mean), next(self._order), cause))
