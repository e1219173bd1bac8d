"""The time that a strategy may take, shared by all its steps. Ctrl-C uses it up.

A search for a better plan stops when nothing is `left`. Work without which there is no plan at all may go on
a moment longer, until the budget is `overdue`. Chains that it has not reached by then are refused.

The first pass always gets half a second of CPU, so a small scenario is planned under any limit.
"""

from __future__ import annotations

import logging
import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from placement.model.scenario import Scenario

__all__ = ["Budget", "budget_for", "uncaught_budget"]

_progress = logging.getLogger("backstop.progress")
_REPORT_EVERY = 2.0  # seconds
_GRACE = 0.2  # seconds from the time limit until the budget is overdue
# CPU seconds before which it is never overdue, so that a small scenario is planned even on a busy machine.
_LEAST_WORK = 0.5

_Item = TypeVar("_Item")


@dataclass
class _Cutoff:
    """When a whole strategy becomes overdue: both clocks must have passed their mark."""

    wall: float = math.inf  # by time.monotonic
    cpu: float = 0.0  # by time.process_time


@dataclass(frozen=True)
class Budget:
    """A deadline. Each step of a strategy gets a `share` of the strategy's own."""

    deadline: float = math.inf  # by time.monotonic
    started: float = field(default_factory=time.monotonic)
    stop: threading.Event = field(default_factory=threading.Event)  # set by Ctrl-C
    # All the shares of a budget have these two in common.
    _reported: list[float] = field(default_factory=lambda: [0.0], repr=False)
    _cutoff: _Cutoff = field(default_factory=_Cutoff, repr=False)

    @classmethod
    def of(cls, seconds: float) -> Budget:
        return cls(time.monotonic() + seconds)

    @property
    def left(self) -> float:
        """Seconds to go; zero once they have run out."""
        return 0.0 if self.stop.is_set() else max(0.0, self.deadline - time.monotonic())

    @property
    def overdue(self) -> bool:
        """Whether the strategy must return now. A budget that was not made from a scenario never is."""
        return self._until_overdue() <= 0

    def _until_overdue(self) -> float:
        cutoff, now = self._cutoff, time.monotonic()
        if self.stop.is_set():
            cutoff.wall = min(cutoff.wall, now + _GRACE)
        if cutoff.wall - now > _LEAST_WORK:  # reading the CPU clock is a system call
            return cutoff.wall - now
        return max(cutoff.wall - now, cutoff.cpu - time.process_time())

    def check(self) -> None:
        """Raise TimeoutError if overdue. Call it in work that is of no use when half done."""
        if self.overdue:
            raise TimeoutError

    def in_time(self, items: Iterable[_Item], fraction: float = 1.0) -> Iterator[_Item]:
        """The items, until this fraction of the time before the budget is overdue has passed."""
        remaining = self._until_overdue()
        kept = (1 - fraction) * remaining if 0 < remaining < math.inf else 0.0
        for item in items:
            # After Ctrl-C only the grace is left, so there is no point in keeping time for later steps.
            if self._until_overdue() <= (0.0 if self.stop.is_set() else kept):
                return
            yield item

    @property
    def ending(self) -> str:
        """What cut a search short, to be named in a note."""
        return "Ctrl-C" if self.stop.is_set() else "the time limit"

    def share(self, fraction: float) -> Budget:
        """A part of what is left, for one step."""
        return replace(self, deadline=time.monotonic() + fraction * self.left)

    @property
    def report_due(self) -> bool:
        return time.monotonic() - self.started >= self._reported[0] + _REPORT_EVERY

    def report(self, title: str, state: str) -> None:
        """Log progress, unless that was done a moment ago or the work has only just begun."""
        if self.report_due:
            elapsed = self._reported[0] = time.monotonic() - self.started
            _progress.info("%s: %.0f s, %s", title, elapsed, state)

    @contextmanager
    def interruptible(self) -> Iterator[Budget]:
        """Within this, a first Ctrl-C only ends the budget. A second raises KeyboardInterrupt."""
        ours = threading.current_thread() is threading.main_thread()
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield self
            return

        def interrupted(*_: object) -> None:
            if self.stop.is_set():
                raise KeyboardInterrupt
            self.stop.set()

        signal.signal(signal.SIGINT, interrupted)
        try:
            yield self
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def budget_for(scenario: Scenario, default: float = 20.0) -> Iterator[Budget]:
    """The scenario's time limit, or `default` seconds, with Ctrl-C caught."""
    with uncaught_budget(scenario, default).interruptible() as budget:
        yield budget


def uncaught_budget(scenario: Scenario, default: float = math.inf) -> Budget:
    """A budget that leaves Ctrl-C alone, for a strategy that makes one pass and has no search to end."""
    limit, started = scenario.placement.time_limit, time.monotonic()
    deadline = started + (default if limit is None else limit)
    return Budget(deadline, started, _cutoff=_Cutoff(deadline + _GRACE, time.process_time() + _LEAST_WORK))
