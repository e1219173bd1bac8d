"""Time and threads, as the controller sees them. A thread runs until it waits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Signal(Protocol):
    """A flag that threads can wait for."""

    def set(self) -> None: ...

    def clear(self) -> None: ...

    def is_set(self) -> bool: ...

    def wait(self, timeout: float | None = None) -> bool: ...


class Scheduler(Protocol):
    """Eventlet's threads and the machine's clock, or a test's."""

    def now(self) -> float:
        """Seconds on a clock that never goes back."""

    def wall(self) -> float:
        """Seconds since 1970, for events that users compare with their own measurements."""

    def sleep(self, seconds: float) -> None: ...

    def signal(self) -> Signal: ...

    def spawn(self, function: Callable[..., object], *arguments: Any) -> None: ...

    def yielding(self, items: Iterable[T]) -> Iterator[T]:
        """The items, with a turn for other threads now and then, so that no loop delays a failover."""

    def close(self) -> None:
        """End every thread that was spawned."""
