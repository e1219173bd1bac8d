"""Oliveira, Crichigno, Siasi, Bou-Harb and Ghani: Figures 4 to 6.

`cases` has the paper's network and requests, and runs one scheme on them.
"""

from __future__ import annotations

from collections.abc import Iterator

from backstop.studies.reproductions.oliveira.cases import SCHEMES, Case, Run, run
from backstop.studies.reproductions.results import Cell, Claim, Finding, Plot, Table
from backstop.studies.reproductions.runner import Runs
from backstop.sweep import Sweep

CITATION = (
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
ASSUMPTIONS = (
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

_Runs = Runs[Case, Run]


def findings(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    counts, seconds = ((4, 10, 20), 6.0) if quick else ((1, 5, 10, 20, 30, 40, 50, 60), 60.0)
    cases = [
        Case(method, scheme, count, draw, seconds)
        for method in _METHODS
        for scheme in SCHEMES
        for count in counts
        for draw in range(1 if quick else 3)
    ]
    runs = Runs.of(sweep, run, cases, "risk-aware placement")
    yield _table(runs)
    plotted = runs.such_that(lambda case: case.method != "nearest" and case.scheme in ("JRP", "RA"))
    for name, title, unit, figure in _FIGURES:
        groups = plotted.by("method", "scheme").items()
        series = {_name(*key): some.series("requests", figure) for key, some in groups}
        yield Plot(name, title, "requests", unit, series)
    yield from _on_costs(runs)
    yield from _on_failures(runs)


def _name(method: str, scheme: str) -> str:
    first, comma, rest = scheme.partition(",")
    return f"{first}-{_METHODS[method]}{comma}{rest}"


def _table(runs: _Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "scheme": _name(case.method, case.scheme),
            "requests": case.requests,
            "draw": case.draw,
            "served": result.served,
            "deployment cost": result.deployment,
            "routing cost": result.routing,
            "failed requests": result.failed,
            "failed links %": round(result.link_failure_percent, 1),
            "status": result.status,
            "gap %": None if result.gap is None else round(100 * result.gap, 2),
            "seconds": result.seconds,
        }
        for case, result in runs.pairs
    ]
    return Table(
        "runs", "Every run", rows, "The paper gives these only as figures; its numbers are in the claims."
    )


def _ratio(runs: _Runs, figure: str, one: tuple[str, str], other: tuple[str, str]) -> float:
    above, below = (sum(runs.where(method=m, scheme=s).values(figure)) for m, s in (one, other))
    return above / below if below else 1.0


def _near(ours: float, published: float) -> bool:
    return abs(ours - published) <= published / 5


def _on_costs(runs: _Runs) -> Iterator[Claim]:
    served, asked = sum(runs.values("served")), sum(case.requests for case, _ in runs.pairs)
    yield Claim.judged(
        "Every scheme serves every request",
        "all",
        f"{served} of {asked}",
        served == asked,
        "some did not fit",
    )
    ratios = [_ratio(runs, "deployment", key, ("ilp", "JRP")) for key in runs.by("method", "scheme")]
    yield Claim.judged(
        "Deployment costs are much the same",
        "similar",
        f"{min(ratios):.2f} to {max(ratios):.2f} times JRP-ILP's",
        all(_near(ratio, 1) for ratio in ratios),
        "the schemes start different numbers of instances",
    )
    exact = runs.where(method="ilp")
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


def _on_failures(runs: _Runs) -> Iterator[Claim]:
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
