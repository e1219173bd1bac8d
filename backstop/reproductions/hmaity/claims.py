"""The paper's findings, each put to our results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from statistics import median

import networkx as nx

from backstop.reproductions.hmaity.cases import SCHEMES, Case
from backstop.reproductions.hmaity.runs import LIMITS, Runs, ratio
from backstop.reproductions.results import Claim
from placement.model.paths import leg_cost
from placement.model.scenario import Objective
from placement.strategies.hmaity.distances import twins

AIMS: tuple[Objective, ...] = ("nodes", "load")
_NEAR, _SAME = 0.2, 0.1


@dataclass(frozen=True)
class _Published:
    """A ratio, or with `saving` the per cent by which a ratio is below one."""

    low: float
    high: float
    within: float = _NEAR
    saving: bool = False

    def __str__(self) -> str:
        return "-".join(f"{x:g}" for x in sorted({self.low, self.high})) + (" % less" if self.saving else "×")

    def beside(self, found: float | None) -> tuple[str, bool | None]:
        """Our ratio in the same terms, and whether the two agree."""
        if found is None:
            return "no plans", None
        ours = 100 * (1 - found) if self.saving else found
        agrees = self.low * (1 - self.within) <= ours <= self.high * (1 + self.within)
        return f"{ours:.0f} % less" if self.saving else f"{ours:.2f}×", agrees


def _at_each_limit(
    claim: str, published: _Published, above: Runs, below: Runs, why: str, figure: str = "nodes"
) -> Claim:
    """If it holds at one request limit only, the paper has not said enough to judge it."""
    found = {
        n: published.beside(ratio(above.where(requests=n), below.where(requests=n), figure)) for n in LIMITS
    }
    ours = "; ".join(f"{text} with {limit} requests" for limit, (text, _) in found.items())
    holds = {agrees for _, agrees in found.values()}
    if len(holds) > 1 or None in holds:
        why = "it depends on how many requests an instance serves, which the paper does not give"
    return Claim.judged(claim, str(published), ours, holds.pop() if len(holds) == 1 else None, why)


def on_nodes(runs: Runs) -> Iterator[Claim]:
    web = {scheme: runs.where(traffic="web", scheme=scheme) for scheme in SCHEMES}
    same = _Published(1, 1, _SAME)
    packing = "our active nodes follow the instances needed; the paper does not say what limits its own"
    twice = "End-to-end needs twice the nodes of unprotected (web)"
    yield _at_each_limit(twice, _Published(2, 2), web["end-to-end"], web["unprotected"], packing)
    off_site = runs.where(scheme="virtual-node"), runs.where(scheme="end-to-end")
    yield _at_each_limit(
        "Virtual-node needs as many nodes as end-to-end", same, *off_site, "disjoint routes cost nodes here"
    )
    few = "Virtual-link needs as few nodes as unprotected (web)"
    yield _at_each_limit(few, same, web["virtual-link"], web["unprotected"], "disjoint legs cost nodes here")
    sizes = {scheme: (some.where(capacity=10), some.where(capacity=2)) for scheme, some in web.items()}
    for scheme, saved in (("virtual-link", 80), ("end-to-end", 33)):
        claim = f"Five times the capacity saves {saved} % of {scheme}'s nodes (web)"
        yield _at_each_limit(claim, _Published(saved, saved, saving=True), *sizes[scheme], packing)
    length = "Capacity hardly changes the primary's length (web, end-to-end)"
    why = "small nodes force detours; the paper's objective leaves the length of routes open"
    yield _at_each_limit(length, _Published(1, 1), *sizes["end-to-end"], why, "primary_hops")


def on_feasibility(runs: Runs) -> Iterator[Claim]:
    gaming = runs.where(traffic="gaming", scheme="virtual-link")
    draws = {case.draw for case, _ in gaming.pairs}
    summed = sum(summed_delay_rules_out(Case("gaming", "virtual-link", draw)) for draw in draws)
    why = (
        "equation 8c adds the delays of a leg's primary and backup, though a packet takes only one; we"
        f" bound the slowest combination. As printed it rules out {summed} of our {len(draws)} draws"
    )
    yield _infeasible("Virtual-link is infeasible for gaming at any capacity", gaming, why)
    small = runs.where(capacity=2)
    why = "with our link delays a chain can be spread over more nodes in time; the paper's are not given"
    protected = [pair for pair in small.where(traffic="gaming").pairs if pair[0].scheme != "unprotected"]
    yield _infeasible("Gaming cannot be protected at 2 instances a node", Runs(protected), why)
    voice = small.where(traffic="voip", scheme="virtual-link")
    yield _infeasible("Virtual-link is infeasible for VoIP at 2 instances a node", voice, why)


def _infeasible(claim: str, runs: Runs, why: str) -> Claim:
    proved, undecided, total = runs.count("infeasible"), runs.count("unknown"), len(runs.pairs)
    ours = f"{proved} of {total} cases infeasible, {undecided} undecided"
    if undecided and proved + undecided == total:
        return Claim.judged(claim, "infeasible", ours, None, "the time limit left cases undecided")
    return Claim.judged(claim, "infeasible", ours, proved == total, why)


def summed_delay_rules_out(case: Case) -> bool:
    """Whether some chain misses its delay wherever it is put, when both ways of every leg are added up."""
    scenario = case.scenario()
    network, graph = scenario.network, nx.Graph()
    for a, b in combinations(network.nodes, 2):
        best = float("inf")
        for leg, twin in twins(network, a, b):
            if 2 * leg_cost(network, leg) >= best:
                break
            best = min(best, leg_cost(network, leg) + leg_cost(network, twin)) if twin else best
        graph.add_edge(a, b, weight=best)
    least = nx.floyd_warshall(graph)
    switching = scenario.placement.options["context_switching"]
    return any(
        min(
            least[c.source][node] + least[node][c.target]
            for node in graph
            if node not in (c.source, c.target)
        )
        + switching * len(c.through)
        > c.max_delay
        for c in scenario.chains.values()
    )


def on_load(runs: Runs) -> Iterator[Claim]:
    why = (
        "the paper's objectives leave the length of routes open, so its figure rests on which optimum its"
        " solver returned; we break ties towards short routes"
    )
    for published, traffic, capacity in (
        (_Published(28, 38, saving=True), "voip", 2),
        (_Published(27, 37, saving=True), "video", 2),
        (_Published(12, 20, saving=True), "video", 6),
        (_Published(3, 3), "voip", 2),
        (_Published(2, 2), "video", 2),
    ):
        effect, figure = (
            ("cuts mean link use", "mean_use") if published.saving else ("takes more nodes", "nodes")
        )
        some = runs.where(traffic=traffic, capacity=capacity)
        ours, holds = published.beside(
            ratio(some.where(objective="load"), some.where(objective="nodes"), figure)
        )
        claim = f"Load balancing {effect} ({traffic}, {capacity} instances a node)"
        yield Claim.judged(claim, str(published), ours, holds, "no draw was placed" if holds is None else why)


def on_times(runs: Runs) -> Claim:
    times = {
        scheme: median(result.seconds for _, result in runs.where(scheme=scheme).pairs) for scheme in SCHEMES
    }
    return Claim.judged(
        "Virtual-link takes longest to solve",
        "1,247-49,463 s",
        "medians: " + ", ".join(f"{scheme} {seconds:.2f} s" for scheme, seconds in times.items()),
        None,
        "run times belong to a formulation, and ours is another, with bounds and a warm start",
    )
