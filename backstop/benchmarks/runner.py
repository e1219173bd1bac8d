"""The runner, and what a benchmark tells it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, TypeVar

from backstop.benchmarks.row import Row

__all__ = ["Case", "Effort", "in_turns", "run"]

T = TypeVar("T")


@dataclass(frozen=True)
class Effort:
    """How much of a benchmark to run."""

    quick: bool = False  # small enough for a test; not a figure to quote
    trials: int | None = None
    only: tuple[str, ...] = ("",)  # the beginnings of the rows' names

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def count(self, full: int, quick: int = 1) -> int:
        """The number of trials, unless `--trials` gives another."""
        return self.trials or self.size(full, quick)

    def wants(self, name: str) -> bool:
        """Whether `--only` may select a row whose name begins with this one."""
        return name.startswith(self.only) or any(start.startswith(name) for start in self.only)


class Case:
    """`measure(*arguments)` gives its rows. A case that is `on` a network gets that as its first argument."""

    def __init__(
        self,
        name: str,
        measure: Callable[..., Row | Iterable[Row]],
        *arguments: Any,
        on: AbstractContextManager[Any] | None = None,
    ) -> None:
        self.name, self.network = name, on
        self._measure, self._arguments = measure, arguments

    def rows(self, live: Any) -> Iterator[Row]:
        found = self._measure(live, *self._arguments) if self.network else self._measure(*self._arguments)
        for row in [found] if isinstance(found, Row) else found:
            yield replace(row, name=self.name + row.name)


def run(cases: Callable[[Effort], Iterable[Case]], effort: Effort) -> Iterator[Row]:
    """Yield the rows that `effort` selects. One network runs at a time."""
    wanted = (case for case in cases(effort) if effort.wants(case.name))
    for network, sharing in groupby(wanted, lambda case: case.network):
        with network or nullcontext() as live:
            for case in sharing:
                yield from (row for row in case.rows(live) if row.name.startswith(effort.only))


def in_turns(trials: int, *sides: Callable[[], T]) -> list[list[T]]:
    """Each side's results. The sides take turns, because a machine's speed drifts."""
    rounds = [[side() for side in sides] for _ in range(trials)]
    return [list(results) for results in zip(*rounds, strict=True)]
