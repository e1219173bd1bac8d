"""Qu et al. (2016), REACH: Table I, and the 40-node sweeps over target, CPU and load (Figures 1 and 2).

`cases` has the paper's two networks, and `runs` measures REACH on one of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

from backstop.studies.reproductions.qu.cases import PUBLISHED, PUBLISHED_SECONDS, steps
from backstop.studies.reproductions.qu.runs import CHARGES, Case, Result, run
from backstop.studies.reproductions.results import Cell, Claim, Finding, Plot, Table
from backstop.studies.reproductions.runner import Runs
from backstop.sweep import Sweep

CITATION = (
    "Qu, Assi, Shaban and Khabbaz, Reliability-Aware Service Provisioning in NFV-enabled Enterprise"
    " Datacenter Networks, 2016"
)
ASSUMPTIONS = (
    "The 16-node network is a 4×4 grid, which Table I's routes fit. Each server may run the functions that"
    " those routes show on it. Reliabilities and capacities are drawn from the paper's ranges.",
    "The 40-node network is not given: ours is a 5×8 grid.",
    "'series' charges the paper's one route through all replicas, and the verdicts rest on it. 'deployed'"
    " charges the routes that Backstop installs. Each direction of a link has the link's bandwidth.",
    "The figures are missing from our copy of the paper, so published values are those that its text quotes.",
    "A published number counts as reproduced within 20 %, and a loss near zero within 2 points.",
    "The published run times are from another machine and another solver.",
)
_UTILISATION = 15.47
_AXES: dict[str, Sequence[float]] = {
    "target": (0.98, 0.983, 0.986, 0.989, 0.992),
    "cpu": (10, 15, 20, 25, 30, 35, 40),
    "services": (10, 20, 30, 40),
}
_FIGURES = {"loss": "loss %", "bandwidth": "bandwidth %", "cpu": "CPU %", "instances": "instances a chain"}
_DRAW = "the draw of reliabilities and capacities, of which the paper reports one"
_UNKNOWN = "the 40-node network's links and its functions' CPU are not given"

_Runs = Runs[Case, Result]


def findings(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    draws = range(3 if quick else 10)
    small = Runs.of(sweep, run, [Case(*case) for case in product(PUBLISHED, CHARGES, draws)], "table I")
    points = [
        Case("reach-greedy", charge, draw, axis, x)
        for axis in _AXES
        for charge, x, draw in product(CHARGES, _AXES[axis], draws)
    ]
    large = Runs.of(sweep, run, points, "figures 1 and 2")
    yield from (_routes(small), _totals(small), _sweeps(large))
    yield _plot(large, "figure-1a", "target", "bandwidth")
    yield _plot(large, "figure-1b", "target", "instances")
    yield _plot(large, "figure-1c", "cpu", "loss")
    yield _plot(large, "figure-1d", "cpu", "cpu", "bandwidth")
    yield _plot(large, "figure-2a", "services", "loss")
    yield _plot(large, "figure-2b", "services", "cpu", "bandwidth")
    yield from _on_table(small.where(charge="series"))
    yield from _on_sweeps(large.where(charge="series"))


def _routes(small: _Runs) -> Table:
    rows: list[dict[str, Cell]] = []
    for strategy, published in PUBLISHED.items():
        [first] = small.where(strategy=strategy, charge="series", draw=0)
        for number, (route, reliability) in enumerate(published, 1):
            ours, our_reliability = first.routes.get(f"ns{number}", ("", 0.0))
            rows.append(
                {
                    "strategy": strategy,
                    "service": number,
                    "published links": len(steps(route)) - 1,
                    "our links": len(steps(ours)) - 1 if ours else None,
                    "published reliability": reliability,
                    "our reliability": int(our_reliability * 1e4) / 1e4 if ours else None,
                    "our route": ours or "refused",
                }
            )
    return Table("table-1-routes", "Table I: series routes, in the first draw", rows)


def _totals(small: _Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "strategy": strategy,
            "published bandwidth %": _UTILISATION,
            "series bandwidth %": series.mean("bandwidth", 2),
            "deployed bandwidth %": deployed.mean("bandwidth", 2),
            "deployed loss %": deployed.mean("loss", 2),
            "published s": PUBLISHED_SECONDS[strategy],
            "our s": series.mean("seconds", 3),
        }
        for strategy in PUBLISHED
        for series, deployed in [[small.where(strategy=strategy, charge=charge) for charge in CHARGES]]
    ]
    return Table("table-1", "Table I: bandwidth and run time, mean of the draws", rows, ASSUMPTIONS[-1])


def _sweeps(large: _Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "varied": axis,
            "value": x,
            "charged": charge,
            **{label: runs.mean(figure, 2) for figure, label in _FIGURES.items()},
        }
        for (axis, x, charge), runs in large.by("axis", "x", "charge").items()
    ]
    return Table("figures-1-2", "Figures 1 and 2: reach-greedy on 40 nodes", rows)


def _plot(large: _Runs, name: str, axis: str, *figures: str) -> Plot:
    series = {
        f"{_FIGURES[figure]}, {charge}": large.where(axis=axis, charge=charge).series("x", figure, 2)
        for figure, charge in product(figures, CHARGES)
    }
    x_label = {"target": "availability target", "cpu": "CPU a server", "services": "chains"}[axis]
    y_label = ", ".join(_FIGURES[figure] for figure in figures)
    return Plot(
        name, f"Figure {name.removeprefix('figure-')}: {y_label} by {x_label}", x_label, y_label, series
    )


def _near(ours: float, published: float) -> bool:
    return abs(ours / published - 1) <= 0.2


def _on_table(small: _Runs) -> Iterator[Claim]:
    ilp, greedy = (small.where(strategy=strategy) for strategy in PUBLISHED)
    loss = small.mean("loss", 2)
    worst = min(reliability for result in small for _, reliability in result.routes.values())
    yield Claim.judged(
        "Both methods bring all four services to 0.99",
        "0.9903 at least",
        f"{int(worst * 1e4) / 1e4} at least, {loss:g} % refused",
        worst >= 0.99 and not loss,
        "some draws of the servers' reliabilities leave the target out of reach",
    )
    exact, near = ilp.mean("bandwidth", 2), greedy.mean("bandwidth", 2)
    yield Claim.over_range(
        "The ILP's routes use 15.47 % of the bandwidth",
        "15.47 %",
        f"{exact} %",
        _near(exact, _UTILISATION),
        possible=any(_near(share, _UTILISATION) for share in ilp.values("bandwidth")),
        left_open=_DRAW,
        why="our routes have another length",
    )
    ratios = [ours.bandwidth / best.bandwidth for ours, best in zip(greedy, ilp, strict=True)]
    yield Claim.over_range(
        "The greedy search uses as much bandwidth as the ILP",
        "1×",
        f"{near / exact:.2f}× ({min(ratios):.2f}× to {max(ratios):.2f}× in single draws)",
        near / exact <= 1.05,
        possible=min(ratios) <= 1.05,
        left_open=_DRAW,
        why="it takes over 5 % more, as it does not look ahead to the chain's end",
    )
    slow, fast = ilp.mean("seconds"), greedy.mean("seconds")
    yield Claim.judged(
        "The greedy search is far faster than the ILP",
        "43,838×",
        f"{slow / fast:.0f}×",
        slow > 10 * fast,
        "our formulation of the ILP is less than ten times slower than the greedy search",
    )


def _on_sweeps(large: _Runs) -> Iterator[Claim]:
    def at(axis: str, x: float, figure: str) -> float:
        return large.where(axis=axis, x=x).mean(figure, 2)

    for figure in ("bandwidth", "instances"):
        values = [at("target", x, figure) for x in _AXES["target"]]
        rises = values[0] < values[-1] and all(a <= b for a, b in pairwise(values))
        ours = f"{values[0]} to {values[-1]}"
        yield Claim.judged(
            f"A higher target takes more {figure}", "rises", ours, rises, "it does not rise at every step"
        )
    busiest = max(at("cpu", x, "cpu") for x in _AXES["cpu"] if x < 25)
    for claim, published, found in (
        ("Servers of 10 CPU lose 65 % of the services", 65, at("cpu", 10, "loss")),
        ("Servers of 25 CPU lose none", 0, at("cpu", 25, "loss")),
        ("Below 25 CPU, up to 83 % of it is used", 83, busiest),
        ("30 services lose 1.67 %", 1.67, at("services", 30, "loss")),
        ("30 services use 83.36 % of the CPU", 83.36, at("services", 30, "cpu")),
    ):
        holds = abs(found - published) <= 2 or (published > 0 and _near(found, published))
        yield Claim.judged(claim, f"{published:g} %", f"{found:g} %", holds or None, _UNKNOWN)
