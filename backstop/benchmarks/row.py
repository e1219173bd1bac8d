"""A benchmark's results."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from backstop.harness.summary import NO_END, percentile

__all__ = ["Row", "median_row", "outage_row", "timed"]

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """Our figure, beside its baseline in the same unit. An outage with no end is infinite.

    The runner puts the case's name before `name`, which tells apart the rows of one case.
    """

    unit: str
    ours: float | None
    baseline: float | None
    baseline_name: str
    details: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""

    def as_json(self, no_end: str | None = None) -> dict[str, Any]:
        """JSON has no infinity, so `no_end` takes its place."""
        ratio = None
        if self.ours is not None and self.baseline and math.isfinite(self.ours + self.baseline):
            ratio = round(self.ours / self.baseline, 4)
        figures = {key: getattr(self, key) for key in ("unit", "ours", "baseline", "baseline_name")}
        cells = {"case": self.name, **figures, "ratio": ratio, **self.details}
        return {key: no_end if value == math.inf else value for key, value in cells.items()}


def median_row(
    unit: str,
    ours: Sequence[float],
    baseline: Sequence[float],
    baseline_name: str,
    name: str = "",
    **details: Any,
) -> Row:
    """The medians of two sides' trials. The worst is the highest figure, or the lowest of a throughput."""
    worst = 0 if unit == "Mbit/s" else 100
    spread = {
        "trials": len(ours),
        "worst": percentile(ours, worst),
        "baseline_trials": len(baseline),
        "baseline_worst": percentile(baseline, worst),
    }
    return Row(unit, percentile(ours), percentile(baseline), baseline_name, spread | details, name)


def outage_row(
    ours: Sequence[float], baseline: Sequence[float], baseline_name: str, name: str = "", **details: Any
) -> Row:
    """The medians of two sides' outages, with the trials that never recovered counted on each side."""
    details |= {"unrecovered": ours.count(NO_END), "baseline_unrecovered": baseline.count(NO_END)}
    return median_row("ms", ours, baseline, baseline_name, name, **details)


def timed(work: Callable[..., T], *arguments: Any, **options: Any) -> tuple[float, T]:
    """The seconds that a call takes, and its result."""
    started = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - started, result
