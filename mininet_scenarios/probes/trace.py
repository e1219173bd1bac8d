"""What happened to one stream of probes. Times are in seconds, as `time.time()` gives them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["Gap", "Trace"]


class Gap(NamedTuple):
    """A run of lost probes, and the time that it took."""

    start: float
    end: float
    lost: int
    stall: float  # how much of it the sender itself was late
    is_complete: bool  # probes arrived on both sides of it, so its true length is known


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
        """Whether each probe arrived, by its number."""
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
        """The longest time between two arrivals, whether or not anything was lost."""
        return float(np.diff(self.times).max()) if len(self.times) > 1 else None

    @property
    def flowing(self) -> bool:
        """Whether probes got through in each third of the last 0.3 s, or of the last six."""
        lately = int((self.sent > self.sent.max(initial=0) - 0.3).sum())
        recent = self.delivered[-max(6, lately) :]
        return all(third.any() for third in np.array_split(recent, 3))

    def gaps(self) -> list[Gap]:
        """Each lost probe is in exactly one gap. Silence alone, as when the sender stalls, makes none.

        A gap runs from the last arrival before the loss to the first after it, but is never shorter than the
        time between the sending of those two. A full queue drops probes for long, and then lets those on
        either side of the loss arrive together.
        """
        if not self.lost:
            return []
        # A probe is imagined at each end of the trace, so that a loss there has two neighbours too.
        sent = np.concatenate([[self.sent[0] - self.interval], self.sent, [self.sent[-1] + self.interval]])
        kept = np.flatnonzero(np.concatenate([[True], self.delivered, [True]]))
        arrived = np.full(len(sent), np.inf)
        arrived[[0, -1]] = sent[0], max(sent[-1], self.times.max(initial=0))
        np.minimum.at(arrived, self.numbers + 1, self.times)
        # Traffic has passed a probe once it, or any later one, has arrived.
        passed = np.minimum.accumulate(arrived[::-1])[::-1]
        gaps = []
        for at in np.flatnonzero(np.diff(kept) > 1):
            before, after = int(kept[at]), int(kept[at + 1])
            is_complete = before > 0 and after < len(sent) - 1
            end, sending = float(passed[after]), float(sent[after] - sent[before])
            length = max(sending, end - float(passed[before])) if is_complete else sending
            stall = max(0.0, sending - (after - before) * self.interval)
            gaps.append(Gap(end - length, end, after - before - 1, stall, is_complete))
        return gaps
