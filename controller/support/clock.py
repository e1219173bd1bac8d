"""Time, as the parts that may not wait see it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

T = TypeVar("T")


class Clock(Protocol):
    """The machine's clock, or a test's."""

    def now(self) -> float:
        """Seconds on a clock that never goes back."""

    def wall(self) -> float:
        """Seconds since 1970, for events that users compare with their own measurements."""

    def yielding(self, items: Iterable[T]) -> Iterator[T]:
        """The items, with a turn for other threads now and then, so that no long loop delays a failover."""
