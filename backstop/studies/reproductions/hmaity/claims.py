"""The paper's findings, each put to our results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from statistics import median

import networkx as nx

from backstop.studies.reproductions.hmaity.cases import SCHEMES, Case
from backstop.studies.reproductions.hmaity.runs import LIMITS, Runs, ratio
from backstop.studies.reproductions.results import Claim
from placement.model.paths import leg_cost
from placement.model.scenario import Objective
from placement.strategies.hmaity.distances import disjoint_pairs

AIMS: tuple[Objective, ...] = ("nodes", "load")
STRETCH = 2.0  # fibre follows roads and railways, so links may be far longer than the straight line
MANY_VIDEO_USERS = 400
_NEAR, _SAME = 0.2, 0.1
_LIMIT_OPEN = "how many requests an instance serves (2 or 5), which the paper does not give"
_TIES_OPEN = (
    "it depends on which optimum the solver returns: the paper's objective does not fix {}, and we take the"
    " least that we find"
)

# Section 7.1: the cells of Figure 7 that have no solution, by the fields of their cases.
_INFEASIBLE: dict[str, dict[str, object]] = {
    "Virtual-link is infeasible for gaming at any capacity": {"traffic": "gaming", "scheme": "virtual-link"},
    "Gaming cannot be protected at 2 instances a node": {"traffic": "gaming", "capacity": 2},
    "Virtual-link is infeasible for VoIP at 2 instances a node": {
        "traffic": "voip",
        "scheme": "virtual-link",
        "capacity": 2,
    },
    "Virtual-link is infeasible for video at 2 instances a node": {
        "traffic": "video",
        "scheme": "virtual-link",
        "capacity": 2,
    },
    "Mixed traffic cannot be protected at 2 instances a node": {"traffic": "mixed", "capacity": 2},
}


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


def _beside(published: _Published, above: Runs, below: Runs, figure: str) -> tuple[str, set[bool | None]]:
    """Our ratio at each request limit, and whether those agree with the published one."""
    found = {
        limit: published.beside(ratio(above.where(requests=limit), below.where(requests=limit), figure))
        for limit in LIMITS
    }
    ours = "; ".join(f"{text} with {limit} requests" for limit, (text, _) in found.items())
    return ours, {agrees for _, agrees in found.values()}


def _at_each_limit(claim: str, published: _Published, above: Runs, below: Runs, why: str) -> Claim:
    ours, agrees = _beside(published, above, below, "nodes")
    return Claim.over_range(
        claim,
        str(published),
        ours,
        agrees == {True},
        possible=agrees != {False},
        left_open=_LIMIT_OPEN,
        why=why,
    )


def on_nodes(runs: Runs) -> Iterator[Claim]:
    web = {scheme: runs.where(traffic="web", scheme=scheme) for scheme in SCHEMES}
    same = _Published(1, 1, _SAME)
    packing = "our active nodes follow the instances needed"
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
    ours, agrees = _beside(_Published(1, 1), *sizes["end-to-end"], "primary_hops")
    yield Claim.judged(length, "1×", ours, agrees == {True} or None, _TIES_OPEN.format("the routes' length"))


def said_infeasible(case: Case) -> bool:
    listed = any(cells.items() <= vars(case).items() for cells in _INFEASIBLE.values())
    return listed and case.scheme != "unprotected"


def on_feasibility(runs: Runs, varied: Runs) -> Iterator[Claim]:
    """`varied` has the cases with longer links, and those with more video users."""
    for claim, cells in _INFEASIBLE.items():
        usual, longer = (
            some.where(**cells).such_that(said_infeasible) for some in (runs, varied.where(stretch=STRETCH))
        )
        ours = f"{_tally(usual)}; with twice the link delays, {_tally(longer)}"
        if "capacity" not in cells:
            draws = {case.draw for case, _ in usual.pairs}
            summed = sum(summed_delay_rules_out(Case("gaming", "virtual-link", draw)) for draw in draws)
            ours += f"; equation 8c as printed rules out {summed} of {len(draws)} draws"
        yield Claim.over_range(
            claim,
            "infeasible",
            ours,
            usual.count("infeasible") == len(usual),
            possible=not all(_refuted(some.where(requests=n)) for some in (usual, longer) for n in LIMITS),
            left_open="the link delays, request limit and chains' ends, which the paper does not give",
            why="some scheme places all chains in every draw",
        )
    video = runs.where(traffic="video").such_that(lambda case: case.capacity >= 6)
    heavy = varied.where(video_users=MANY_VIDEO_USERS)
    # The paper's own rate fits no link, so any rate is a guess. Both of ours must agree.
    placed = [sum(some.values("placed")) for some in (video, heavy)]
    yield Claim.over_range(
        "Every scheme can place video from 6 instances a node",
        "feasible",
        f"{placed[0]} of {len(video)} cases placed at 400 Mbit/s a chain, and {placed[1]} of"
        f" {len(heavy)} at 1,600",
        placed == [len(video), len(heavy)],
        possible=video.count("infeasible") < len(video),
        left_open="a video chain's rate: the paper's 8 Gbit/s fits none of its links",
        why="no case has a plan",
    )


def _tally(runs: Runs) -> str:
    undecided = runs.count("unknown")
    return f"{runs.count('infeasible')} of {len(runs)} cases infeasible" + (
        f" ({undecided} undecided)" if undecided else ""
    )


def _refuted(runs: Runs) -> bool:
    """Whether some cell has a plan in every draw. The paper does not say how it shows a cell with fewer."""
    if len(runs.by("draw")) < 2:  # one draw says nothing about the others
        return False
    return any(all(cell.values("placed")) for cell in runs.by("scheme", "capacity").values())


def summed_delay_rules_out(case: Case) -> bool:
    """Whether some chain misses its delay wherever it is put, when both ways of every leg are added up."""
    scenario = case.scenario()
    network, graph = scenario.network, nx.Graph()
    for a, b in combinations(network.nodes, 2):
        best = float("inf")
        for leg, backup in disjoint_pairs(network, a, b):
            if 2 * leg_cost(network, leg) >= best:
                break
            best = min(best, leg_cost(network, leg) + leg_cost(network, backup)) if backup else best
        graph.add_edge(a, b, weight=best)
    least = nx.floyd_warshall(graph)
    switching = scenario.placement.options["context_switching"]
    return any(
        min(
            least[chain.source][node] + least[node][chain.target]
            for node in graph
            if node not in (chain.source, chain.target)
        )
        + switching * len(chain.through)
        > chain.max_delay
        for chain in scenario.chains.values()
    )


def on_load(runs: Runs) -> Iterator[Claim]:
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
        free = (
            "the links used when it counts nodes" if published.saving else "the nodes used when it balances"
        )
        why = "no draw was placed" if holds is None else _TIES_OPEN.format(free)
        yield Claim.judged(claim, str(published), ours, holds or None, why)


def on_times(runs: Runs) -> Claim:
    times = {scheme: median(runs.where(scheme=scheme).values("seconds")) for scheme in SCHEMES}
    return Claim.judged(
        "Virtual-link takes longest to solve",
        "1,247-49,463 s",
        "medians: " + ", ".join(f"{scheme} {seconds:.2f} s" for scheme, seconds in times.items()),
        None,
        "run times belong to a formulation, and ours is another, with bounds and a warm start",
    )
