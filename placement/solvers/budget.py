"""The time that a strategy may take, shared by all its steps. Ctrl-C uses it up."""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from placement.model.scenario import Scenario

__all__ = ["Budget", "budget_for"]

_progress = logging.getLogger("backstop.progress")
_REPORT_EVERY = 2.0  # seconds


@dataclass(frozen=True)
class Budget:
    deadline: float  # by time.monotonic
    started: float = field(default_factory=time.monotonic)
    stop: threading.Event = field(default_factory=threading.Event)  # set by Ctrl-C
    _reported: list[float] = field(default_factory=lambda: [0.0], repr=False)  # one for all its shares

    @classmethod
    def of(cls, seconds: float) -> Budget:
        return cls(time.monotonic() + seconds)

    @property
    def left(self) -> float:
        """Seconds to go; zero once they have run out."""
        return 0.0 if self.stop.is_set() else max(0.0, self.deadline - time.monotonic())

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
    limit = scenario.placement.time_limit
    with Budget.of(default if limit is None else limit).interruptible() as budget:
        yield budget
