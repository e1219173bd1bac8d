"""`backstop bench placement`: the papers' solvers, one module for each paper.

`plain` is the baseline for `hmaity`: the same problem as a simple ILP, given to the same solver.
"""

from __future__ import annotations

from collections.abc import Iterator

from backstop.benchmarks.placement import hmaity, reach, shared, subchain
from backstop.benchmarks.runner import Case, Effort


def cases(effort: Effort) -> Iterator[Case]:
    for paper in (hmaity, reach, shared, subchain):
        yield from paper.cases(effort)
