"""What rerunning a paper's experiments gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["reproduced", "differs", "cannot be determined"]
Cell = str | int | float | bool | None


@dataclass(frozen=True)
class Table:
    """Each row maps column headings to cells, rounded for reading, the published value beside ours."""

    name: str  # of its CSV file, such as table-5
    title: str
    rows: Sequence[Mapping[str, Cell]]
    note: str = ""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))


@dataclass(frozen=True)
class Plot:
    """Named series of (x, y) points. A y of None is a gap; a name with "published" in it is drawn dashed."""

    name: str  # of its PNG and CSV files, such as figure-4
    title: str
    x_label: str
    y_label: str
    series: Mapping[str, Sequence[tuple[float | str, float | None]]]
    kind: Literal["line", "bar"] = "line"
    log_y: bool = False


@dataclass(frozen=True)
class Claim:
    """One of a paper's findings, with our result and the verdict."""

    claim: str
    published: str
    ours: str
    verdict: Verdict
    why: str = ""  # needed unless it is reproduced

    def __post_init__(self) -> None:
        if self.verdict != "reproduced" and not self.why:
            raise ValueError(f"the verdict on {self.claim!r} needs a reason")

    @classmethod
    def judged(cls, claim: str, published: str, ours: str, holds: bool | None, why: str) -> Claim:
        """The verdict that follows from a test of the results; `why` is shown only if it does not hold."""
        if holds:
            return cls(claim, published, ours, "reproduced")
        return cls(claim, published, ours, "cannot be determined" if holds is None else "differs", why)

    @classmethod
    def over_range(
        cls, claim: str, published: str, ours: str, holds: bool, *, possible: bool, left_open: str, why: str
    ) -> Claim:
        """A claim differs only if it fails over the whole range that the paper leaves open.

        `holds` is the test under our own assumptions. `possible` says whether the claim can hold anywhere
        in the range that `left_open` names. `why` is the cause of a difference that survives.
        """
        if not holds and possible:
            return cls.judged(claim, published, ours, None, f"it depends on {left_open}")
        return cls.judged(claim, published, ours, holds, f"{why}; that is so regardless of {left_open}")


Finding = Table | Plot | Claim


@dataclass(frozen=True)
class Reproduction:
    """All that one paper's experiments gave."""

    citation: str
    tables: Sequence[Table]
    plots: Sequence[Plot]
    claims: Sequence[Claim]
    assumptions: Sequence[str] = ()  # what the paper leaves open, and what was chosen
