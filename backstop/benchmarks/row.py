"""What a benchmark is given and what it yields."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Effort:
    """How much of a benchmark to run."""

    quick: bool = False  # small enough for a test; not a figure to quote
    trials: int | None = None
    only: str = ""

    def wants(self, case: str) -> bool:
        """Whether `--only` selects a case, or a group of cases that share this beginning."""
        return case.startswith(self.only) or self.only.startswith(case)


@dataclass(frozen=True)
class Row:
    """One case's figure, beside its baseline in the same unit. An outage with no end is infinite."""

    case: str
    unit: str
    ours: float | None
    baseline: float | None
    baseline_name: str
    details: Mapping[str, Any] = field(default_factory=dict)

    def as_json(self, no_end: str | None = None) -> dict[str, Any]:
        """JSON has no infinity, so `no_end` takes its place."""
        ratio = None
        if self.ours is not None and self.baseline and math.isfinite(self.ours + self.baseline):
            ratio = round(self.ours / self.baseline, 4)
        figures = {key: value for key, value in vars(self).items() if key != "details"}
        whole = {**figures, "ratio": ratio, **self.details}
        return {key: no_end if value == math.inf else value for key, value in whole.items()}
