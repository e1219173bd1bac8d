"""Solving a case, and picking results out of many."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from backstop.studies.reproductions.hmaity.cases import Case, verdict
from placement.solve import solve

LIMITS = (2, 5)  # requests that an instance serves: the least that is sharing, and one from every chain


@dataclass(frozen=True)
class Result:
    """The figures of one case's plan."""

    verdict: str
    seconds: float
    nodes: int
    mean_use: float  # of a link, in per cent
    highest_use: float
    primary_hops: float
    backup_hops: float  # of the longest route

    @property
    def placed(self) -> bool:
        return self.verdict in ("optimal", "feasible")


def run(case: Case) -> Result:
    scenario = case.scenario()
    plan = solve(scenario)
    hops = [[len(route.path) - 1 for route in chain.routes] or [0] for chain in plan.chains.values()]
    capacity = 2 * sum(link.bandwidth for link in scenario.network.links.values())
    use = 100 * plan.cost.bandwidth / capacity, 100 * plan.cost.load
    lengths = fmean(chain[0] for chain in hops), fmean(max(chain[1:], default=0) for chain in hops)
    return Result(verdict(plan), plan.seconds, plan.cost.nodes, *use, *lengths)


@dataclass(frozen=True)
class Runs:
    """Cases with their results."""

    pairs: Sequence[tuple[Case, Result]]

    def where(self, **wanted: object) -> Runs:
        return Runs([pair for pair in self.pairs if all(getattr(pair[0], k) == v for k, v in wanted.items())])

    def count(self, verdict: str) -> int:
        return sum(result.verdict == verdict for _, result in self.pairs)

    def mean(self, figure: str) -> float | None:
        """Over the cases in which every chain was placed."""
        values = [getattr(result, figure) for _, result in self.pairs if result.placed]
        return round(fmean(values), 3) if values else None

    def summary(self) -> str:
        """The mean of active nodes, and how many cases did not end in a proved optimum."""
        words = {"feasible": "unproved", "infeasible": "infeasible", "unknown": "undecided"}
        others = Counter(words[result.verdict] for _, result in self.pairs if result.verdict in words)
        tally, mean = ", ".join(f"{times} {word}" for word, times in others.items()), self.mean("nodes")
        return tally if mean is None else f"{mean:g}" + (f" ({tally})" if tally else "")


def ratio(above: Runs, below: Runs, figure: str = "nodes") -> float | None:
    """Of two lists of like cases, over those in which both placed every chain."""
    both = [(a, b) for (_, a), (_, b) in zip(above.pairs, below.pairs, strict=True) if a.placed and b.placed]
    return (
        sum(getattr(a, figure) for a, _ in both) / sum(getattr(b, figure) for _, b in both) if both else None
    )
