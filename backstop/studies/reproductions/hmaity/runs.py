"""Solving a case, and picking results out of many."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from statistics import fmean

from backstop.studies.reproductions import runner
from backstop.studies.reproductions.hmaity.cases import Case, verdict
from placement.solve import solve

LIMITS = (2, 5)  # requests that an instance serves: the fewest that share it, and one for each chain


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


class Runs(runner.Runs[Case, Result]):
    """The paper leaves a case out of its means unless every chain was placed."""

    def count(self, verdict: str) -> int:
        return self.values("verdict").count(verdict)

    def placed_mean(self, figure: str) -> float | None:
        values = [getattr(result, figure) for result in self if result.placed]
        return round(fmean(values), 3) if values else None

    def summary(self) -> str:
        """The mean of active nodes, and how many cases did not end in a proved optimum."""
        words = {"feasible": "unproved", "infeasible": "infeasible", "unknown": "undecided"}
        others = Counter(words[result.verdict] for result in self if result.verdict in words)
        tally, mean = (
            ", ".join(f"{times} {word}" for word, times in others.items()),
            self.placed_mean("nodes"),
        )
        return tally if mean is None else f"{mean:g}" + (f" ({tally})" if tally else "")


def ratio(above: Runs, below: Runs, figure: str = "nodes") -> float | None:
    """The ratio of a figure in two lists of like cases, over those in which both placed every chain."""
    both = [(a, b) for a, b in zip(above, below, strict=True) if a.placed and b.placed]
    return (
        sum(getattr(a, figure) for a, _ in both) / sum(getattr(b, figure) for _, b in both) if both else None
    )
