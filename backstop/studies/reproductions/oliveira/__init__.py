"""Oliveira, Crichigno, Siasi, Bou-Harb and Ghani: Figures 4 to 6.

`cases` has the paper's network and requests, and runs one scheme on them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

from backstop.studies.reproductions.oliveira.cases import SCHEMES, Case, Run, run
from backstop.studies.reproductions.results import Cell, Claim, Plot, Reproduction, Table
from backstop.sweep import Sweep

__all__ = ["reproduce"]

_CITATION = (
    "Oliveira, Crichigno, Siasi, Bou-Harb and Ghani, Joint Mapping and Routing of Virtual Network Functions "
    "for Improved Disaster Recovery Support"
)
_METHODS = {"ilp": "ILP", "greedy": "GH", "nearest": "GH, nearest server"}
_FIGURES = (
    ("figure-4a", "Deployment cost", "set-up cost", "deployment"),
    ("figure-4b", "Routing cost", "links crossed", "routing"),
    ("figure-5", "Requests that the disaster cuts", "requests", "failed"),
    ("figure-6", "Failed links on the routes", "percent", "link_failure_percent"),
)
_ASSUMPTIONS = (
    "The network is ours: 16 nodes and 25 links, among them the four that the paper names.",
    "Each of three equally likely regions has four links, which fail with a chance drawn from 0.1 to 0.9.",
    "The disaster cuts the four named links. Every link costs 1, and a request takes 50 or 100 units.",
    "A link's chance of failing is in percent, as in constraint 8. Rows marked fractions read it as 0 to 1.",
    "All servers cost the same, and the paper's greedy does not say which it takes. GH takes the first; the "
    "rows marked nearest server are what risk-greedy does by default.",
    "Serving every request comes before all costs, as the paper's weight of 1,000 a function makes it here.",
    "A single published figure counts as reproduced if ours is within a fifth of it.",
)
_UNKNOWN = "there is a cut, but its size depends on the network and its regions, which we had to make up"

Runs = Mapping[tuple[str, str], Sequence[Run]]  # by method and scheme


def reproduce(sweep: Sweep, quick: bool) -> Reproduction:
    counts, seconds = ((4, 10, 20), 6.0) if quick else ((1, 5, 10, 20, 30, 40, 50, 60), 60.0)
    cases = [
        Case(method, scheme, count, draw, seconds)
        for method in _METHODS
        for scheme in SCHEMES
        for count in counts
        for draw in range(1 if quick else 3)
    ]
    runs = defaultdict(list)
    for result in sweep.map(run, cases, "risk-aware placement"):
        runs[result.case.method, result.case.scheme].append(result)
    plots = [_plot(runs, *figure) for figure in _FIGURES]
    return Reproduction(
        _CITATION, [_table(runs)], plots, [*_on_costs(runs), *_on_failures(runs)], _ASSUMPTIONS
    )


def _name(method: str, scheme: str) -> str:
    first, comma, rest = scheme.partition(",")
    return f"{first}-{_METHODS[method]}{comma}{rest}"


def _table(runs: Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "scheme": _name(*key),
            "requests": result.case.requests,
            "draw": result.case.draw,
            "served": result.served,
            "deployment cost": result.deployment,
            "routing cost": result.routing,
            "failed requests": result.failed,
            "failed links %": round(result.link_failure_percent, 1),
            "status": result.status,
            "gap %": None if result.gap is None else round(100 * result.gap, 2),
            "seconds": result.seconds,
        }
        for key, found in runs.items()
        for result in found
    ]
    return Table(
        "runs", "Every run", rows, "The paper gives these only as figures; its numbers are in the claims."
    )


def _plot(runs: Runs, name: str, title: str, unit: str, figure: str) -> Plot:
    series = {}
    for (method, scheme), found in runs.items():
        if method != "nearest" and scheme in ("JRP", "RA"):
            counts = dict.fromkeys(result.case.requests for result in found)
            series[_name(method, scheme)] = [
                (count, fmean(getattr(result, figure) for result in found if result.case.requests == count))
                for count in counts
            ]
    return Plot(name, title, "requests", unit, series)


def _ratio(runs: Runs, figure: str, one: tuple[str, str], other: tuple[str, str]) -> float:
    above, below = (sum(getattr(result, figure) for result in runs[key]) for key in (one, other))
    return above / below if below else 1.0


def _near(ours: float, published: float) -> bool:
    return abs(ours - published) <= published / 5


def _on_costs(runs: Runs) -> Iterator[Claim]:
    every = [result for found in runs.values() for result in found]
    served, asked = sum(result.served for result in every), sum(result.case.requests for result in every)
    yield Claim.judged(
        "Every scheme serves every request",
        "all",
        f"{served} of {asked}",
        served == asked,
        "some did not fit",
    )
    ratios = [_ratio(runs, "deployment", key, ("ilp", "JRP")) for key in runs]
    yield Claim.judged(
        "Deployment costs are much the same",
        "similar",
        f"{min(ratios):.2f} to {max(ratios):.2f} times JRP-ILP's",
        all(_near(ratio, 1) for ratio in ratios),
        "the schemes start different numbers of instances",
    )
    exact = [result for result in every if result.case.method == "ilp"]
    unproved = [result.gap or 0 for result in exact if result.status != "optimal"]
    caveat = (
        f"; {len(unproved)} of {len(exact)} ILPs stopped with a gap, at most {max(unproved):.1%}"
        if unproved
        else ""
    )
    for scheme in ("JRP", "RA"):
        # The greedy's choice among equal servers is open, and for RA so is the unit of a chance.
        readings = [name for name in SCHEMES if name.startswith(scheme)]
        first, *others = (
            _ratio(runs, "routing", (method, reading), ("ilp", reading))
            for method in ("greedy", "nearest")
            for reading in readings
        )
        low, high = min(first, *others), max(first, *others)
        yield Claim.over_range(
            f"{scheme}-GH's routing cost is a multiple of {scheme}-ILP's",
            "2.3 times",
            f"{first:.2f} times ({low:.2f} to {high:.2f} over the other readings){caveat}",
            _near(first, 2.3),
            possible=low <= 2.3 * 1.2 and high >= 2.3 * 0.8,
            left_open="which of equally cheap servers the greedy takes, and the unit of a link's chance",
            why="the greedy's routes are of another length on our network",
        )
    percent, fractions = (
        100 * _ratio(runs, "routing", ("ilp", scheme), ("ilp", "JRP")) - 100 for scheme in list(SCHEMES)[1:]
    )
    yield Claim.over_range(
        "Risk awareness adds little to the ILP's routing cost",
        "0 to 4 %",
        f"{percent:+.1f} % ({fractions:+.1f} % with fractions)",
        0 <= percent <= 4,
        possible=min(percent, fractions) <= 4,
        left_open="whether equation 7 takes a link's chance of failing in percent or as a fraction",
        why="on our network a route takes longer detours to avoid a risky link",
    )


def _on_failures(runs: Runs) -> Iterator[Claim]:
    for method, what, figure, published, low, high in (
        ("ilp", "requests", "failed", "10 to 20 %", 10, 20),
        ("greedy", "requests", "failed", "50 %", 40, 60),
        ("ilp", "links", "link_failure_percent", "about 23 %", 23 * 0.8, 23 * 1.2),
        ("greedy", "links", "link_failure_percent", "up to 84 %", 84 * 0.8, 84),
    ):
        percent, fractions = (
            100 - 100 * _ratio(runs, figure, (method, scheme), (method, "JRP"))
            for scheme in list(SCHEMES)[1:]
        )
        yield Claim.judged(
            f"Risk awareness cuts the {_METHODS[method]}'s failed {what}",
            published,
            f"{percent:.0f} % ({fractions:.0f} % with fractions)",
            True if low <= percent <= high else None if max(percent, fractions) > 0 else False,
            _UNKNOWN if max(percent, fractions) > 0 else "it cuts nothing on our network",
        )
