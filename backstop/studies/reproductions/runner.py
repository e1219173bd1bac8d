"""Running a paper's cases, and picking results out of many."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from statistics import fmean
from typing import Any, Generic, Self, TypeVar

from backstop.studies.reproductions.results import Claim, Plot, Reproduction, Table
from backstop.sweep import Sweep

Case = TypeVar("Case")
Result = TypeVar("Result")


def reproduce(paper: str, sweep: Sweep, quick: bool) -> Reproduction:
    module = import_module(f"backstop.studies.reproductions.{paper}")
    found = list(module.findings(sweep, quick))
    tables = [finding for finding in found if isinstance(finding, Table)]
    plots = [finding for finding in found if isinstance(finding, Plot)]
    claims = [finding for finding in found if isinstance(finding, Claim)]
    return Reproduction(module.CITATION, tables, plots, claims, module.ASSUMPTIONS)


@dataclass(frozen=True)
class Runs(Generic[Case, Result]):
    """Cases with their results. Iterating gives the results."""

    pairs: Sequence[tuple[Case, Result]]

    @classmethod
    def of(cls, sweep: Sweep, run: Callable[[Case], Result], cases: Sequence[Case], label: str) -> Self:
        return cls(list(zip(cases, sweep.map(run, cases, label), strict=True)))

    def __iter__(self) -> Iterator[Result]:
        return (result for _, result in self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def where(self, **wanted: object) -> Self:
        """The runs whose cases have these values."""
        return self.such_that(lambda case: all(getattr(case, key) == wanted[key] for key in wanted))

    def such_that(self, test: Callable[[Case], bool]) -> Self:
        return type(self)([pair for pair in self.pairs if test(pair[0])])

    def by(self, *fields: str) -> dict[tuple[Any, ...], Self]:
        """The runs in groups whose cases agree in these fields."""
        groups = defaultdict(list)
        for case, result in self.pairs:
            groups[tuple(getattr(case, field) for field in fields)].append((case, result))
        return {key: type(self)(pairs) for key, pairs in groups.items()}

    def values(self, figure: str) -> list[Any]:
        return [getattr(result, figure) for result in self]

    def mean(self, figure: str, digits: int | None = None) -> float:
        mean = fmean(self.values(figure))
        return mean if digits is None else round(mean, digits)

    def series(self, x: str, figure: str, digits: int | None = None) -> list[tuple[float, float]]:
        """For a plot: the mean of a figure at each value that the cases have for `x`."""
        return [(value, runs.mean(figure, digits)) for (value,), runs in self.by(x).items()]
