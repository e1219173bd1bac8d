"""The scheduler of a real controller: Ryu's green threads and the machine's clock."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from greenlet import getcurrent

from controller.loop.scheduler import Signal
from controller.support.framework import hub

T = TypeVar("T")
_TURN = 0.0005  # seconds of work before any waiting failover gets its turn


class GreenThreads:
    """Keeps the threads of one controller, so that they end together when it stops leading."""

    now = staticmethod(time.monotonic)
    wall = staticmethod(time.time)

    def __init__(self) -> None:
        self._threads: set[Any] = set()

    def sleep(self, seconds: float) -> None:
        hub.sleep(seconds)

    def signal(self) -> Signal:
        return hub.Event()

    def spawn(self, function: Callable[..., object], *arguments: Any) -> None:
        thread = hub.spawn(function, *arguments)
        self._threads.add(thread)
        thread.link(self._threads.discard)

    def yielding(self, items: Iterable[T]) -> Iterator[T]:
        since = time.perf_counter()
        for item in items:
            yield item
            if time.perf_counter() - since > _TURN:
                for _ in range(3):  # to read a notice, handle it, and write the answer
                    hub.sleep(0)
                since = time.perf_counter()

    def close(self) -> None:
        for thread in self._threads - {getcurrent()}:
            hub.kill(thread)
