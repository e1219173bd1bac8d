"""What happened to one stream of probes. Times are in seconds, as `time.time()` gives them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["Gap", "Trace"]


class Gap(NamedTuple):
    """From the last arrival before a loss to the first after it."""

    start: float
    end: float
    lost: int
    stall: float  # how much of it the sender itself was late


@dataclass(frozen=True)
class Trace:
    """When each probe was sent, and which arrived when."""

    interval: float
    sent: NDArray[np.float64]  # by number
    numbers: NDArray[np.int64]  # in order of arrival
    times: NDArray[np.float64]  # of those arrivals
    first: int = 0  # what number 0 is on the wire
    taken: float = 0.0  # all arrivals before this moment are in

    def between(self, start: float, end: float) -> Trace:
        """The probes that were sent in a period, numbered from 0."""
        first, last = np.searchsorted(self.sent, [start, end])
        kept = (self.numbers >= first) & (self.numbers < last)
        numbers = self.numbers[kept] - first
        return Trace(self.interval, self.sent[first:last], numbers, self.times[kept], self.first + int(first))

    @cached_property
    def delivered(self) -> NDArray[np.bool_]:
        """By number."""
        return np.bincount(self.numbers, minlength=len(self.sent)) > 0

    @cached_property
    def _ahead(self) -> NDArray[np.bool_]:
        """Which arrivals have a higher number than all before."""
        return np.diff(np.maximum.accumulate(self.numbers), prepend=-1) > 0

    @property
    def lost(self) -> int:
        return int((~self.delivered).sum())

    @property
    def duplicates(self) -> int:
        return len(self.numbers) - int(self.delivered.sum())

    @property
    def reordered(self) -> int:
        """Probes that first arrived after a later one."""
        return int(self.delivered.sum() - self._ahead.sum())

    @property
    def delays(self) -> NDArray[np.float64]:
        return self.times - self.sent[self.numbers]

    @property
    def longest_silence(self) -> float | None:
        """Between two arrivals, whether or not anything was lost."""
        return float(np.diff(self.times).max()) if len(self.times) > 1 else None

    @property
    def flowing(self) -> bool:
        """Whether probes got through in each third of the last 0.3 s, or of the last six."""
        lately = int((self.sent > self.sent.max(initial=0) - 0.3).sum())
        recent = self.delivered[-max(6, lately) :]
        return all(third.any() for third in np.array_split(recent, 3))

    def gaps(self) -> list[Gap]:
        """Silence alone is no gap: a probe must be missing, so a stall of the sender cannot make one."""
        numbers, times = self.numbers[self._ahead], self.times[self._ahead]
        lost = np.diff(np.cumsum(~self.delivered)[numbers])
        late = np.diff(self.sent[numbers]) - np.diff(numbers) * self.interval
        return [
            Gap(float(times[at]), float(times[at + 1]), int(lost[at]), max(0.0, float(late[at])))
            for at in np.flatnonzero(lost)
        ]
