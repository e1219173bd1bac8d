"""Ghazizadeh, Akbari and Tajiki: the worked example, Table V, and Figures 3 to 6.

`cases` rebuilds the paper's networks and chains, and `runs` measures one scheme on one of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean, median

from backstop.studies.reproductions.ghazizadeh.cases import PUBLISHED_SECONDS, TARGET, worked_example
from backstop.studies.reproductions.ghazizadeh.runs import Case, Run, run
from backstop.studies.reproductions.results import Cell, Claim, Finding, Plot, Table
from backstop.studies.reproductions.runner import Runs
from backstop.sweep import Sweep
from placement.model.tolerance import SLACK

CITATION = (
    "Ghazizadeh, Akbari and Tajiki, Reliability-aware and Cost Efficient Algorithm for Joint Path Allocation "
    "and VNF Placement using Sharing Scheme"
)
_EXAMPLE = {"none": (0.830, 0.883), "dedicated": (0.898, 0.955), "shared": (0.895, 0.932)}
_TABLE_V: dict[str, tuple[float | None, ...]] = {  # the lowest reliability, bandwidth in percent, seconds
    "shared-milp": (0.994, 49.28, PUBLISHED_SECONDS["shared-milp"]),
    "shared-genetic": (0.998, 66.71, PUBLISHED_SECONDS["shared-genetic"]),
    "reach-ilp": (0.982, 62.85, 0.023),  # its dedicated protection is the method of Qu and others
    "reach-greedy": (None, None, None),
    "dedicated": (None, None, None),
    "none": (0.795, 10.0, 0.031),
    "random": (0.809, 63.6, 0.023),
}
_BASELINES = ("reach-ilp", "reach-greedy")
_NEAR = 5  # percentage points within which a saving counts as the published one
ASSUMPTIONS = (
    "The 8-node network has the 11 links that Table V's routes imply, and 3 that we chose.",
    "The 20-node network is a 4 × 5 torus. Its servers and links have four times the stated capacity, as 30 "
    "chains need 90 primaries and the stated servers hold 80.",
    "Its chains have random ends and functions, 2 or 4 units, and 40 ms more than their shortest delay.",
    "Server reliabilities are drawn from 0.90 to 0.96, by seed. All repair times are equal.",
    "The paper's dedicated protection is its reference 31, by Qu and others. We use reach-ilp, from their "
    "earlier paper, with max_delay; on 20 nodes it runs only with the most chains. reach-greedy is beside "
    "it. No verdict rests on our own strategy named dedicated.",
    "The weight α = 10 is outside the objective's range. We read it as standbys first: CPU is minimised, and "
    "bandwidth only breaks ties, by search and without proof.",
    f"A saving counts as reproduced within {_NEAR} percentage points of the published one.",
)
_FIGURES = (
    ("figure-3", "Reliability", "mean reliability", "reliability"),
    ("figure-4", "Time to solve", "seconds", "seconds"),
    ("figure-5", "CPU in use", "percent", "cpu_percent"),
    ("figure-6", "Bandwidth reserved", "percent", "bandwidth_percent"),
)

_Runs = Runs[Case, Run]


def findings(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    counts, seconds = ((5, 15, 30), 10.0) if quick else ((5, 10, 15, 20, 25, 30), 60.0)
    cases = [Case(scheme, draw, None, seconds) for scheme in _TABLE_V for draw in range(3 if quick else 10)]
    cases += [
        Case(scheme, draw, count, seconds)
        for scheme in _TABLE_V
        for count in counts
        for draw in range(1 if quick else 3)
        if scheme not in ("shared-milp", "reach-ilp")
        or (not quick and (scheme == "shared-milp" or count == counts[-1]))
    ]
    runs, example = Runs.of(sweep, run, cases, "shared protection"), worked_example()
    yield from (_example_table(example), _table_v(runs.where(chains=None)), _every_run(runs))
    large = runs.such_that(lambda case: case.chains is not None).by("scheme")
    for name, title, unit, figure in _FIGURES:
        series = {scheme: some.series("chains", figure) for (scheme,), some in large.items()}
        yield Plot(name, f"{title} on 20 nodes", "chains", unit, series, log_y=unit == "seconds")
    yield from _on_example(example)
    yield from _on_savings(runs.where(chains=counts[-1]), counts[-1])
    yield from _on_methods(runs)


def _example_table(example: Mapping[str, Sequence[float]]) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "protection": scheme,
            "chain": f"s{at + 1}",
            "published": printed,
            "ours": round(example[scheme][at], 4),
        }
        for scheme, both in _EXAMPLE.items()
        for at, printed in enumerate(both)
    ]
    return Table("example", "The worked example of section III", rows)


def _table_v(runs: _Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "scheme": scheme,
            "published lowest reliability": reliability,
            "lowest reliability": round(min(draws.values("lowest_reliability")), 4),
            "published bandwidth %": bandwidth,
            "bandwidth %": draws.mean("bandwidth_percent", 1),
            "CPU": draws.mean("cpu", 2),
            "published seconds": seconds,
            "median seconds": round(median(draws.values("seconds")), 3),
        }
        for scheme, (reliability, bandwidth, seconds) in _TABLE_V.items()
        for draws in [runs.where(scheme=scheme)]
    ]
    note = (
        "The published times are from another machine. Our percentages are of both directions of every link; "
        "the paper does not say what its own are of."
    )
    return Table("table-5", "Table V: four chains on 8 nodes", rows, note)


def _every_run(runs: _Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "nodes": 20 if case.chains else 8,
            "chains": case.chains or 4,
            "draw": case.draw,
            "scheme": case.scheme,
            "status": result.status,
            "refused": result.refused,
            "CPU": result.cpu,
            "bound": result.bound,
            "bandwidth %": round(result.bandwidth_percent, 1),
            "as deployed %": round(result.deployed_bandwidth_percent, 1),
            "seconds": result.seconds,
        }
        for case, result in runs.pairs
    ]
    return Table(
        "runs", "Every run", rows, "Bandwidth is by equation 21; as deployed is what the plan reserves."
    )


def _on_example(example: Mapping[str, Sequence[float]]) -> Iterator[Claim]:
    why = {"shared": "the paper multiplies by 0.94 where s2's first server has 0.96; it gives every input"}
    for scheme, printed in _EXAMPLE.items():
        yield Claim.judged(
            f"Worked example, protection: {scheme}",
            " and ".join(f"{value:.3f}" for value in printed),
            " and ".join(f"{value:.4f}" for value in example[scheme]),
            all(abs(ours - value) < 0.001 for ours, value in zip(example[scheme], printed, strict=True)),
            why.get(scheme, "equations 1 to 4 give other values"),
        )


def _on_savings(runs: _Runs, most: int) -> Iterator[Claim]:
    """The first baseline and figure decide the verdict. The others, and the draws, give the range."""
    scheme = "shared-milp" if runs.where(scheme="shared-milp") else "shared-genetic"
    shared, baselines = runs.where(scheme=scheme), [name for name in _BASELINES if runs.where(scheme=name)]
    for what, published, figures in (
        ("CPU", 33, {"cpu": ""}),
        (
            "bandwidth",
            25.2,
            {"bandwidth_percent": " by equation 21", "deployed_bandwidth_percent": " as deployed"},
        ),
    ):
        claim = f"With {most} chains, sharing takes less {what} than dedicated protection"
        savings = {
            f"than {baseline}{how}": [
                100 * (1 - getattr(ours, figure) / getattr(theirs, figure))
                for ours, theirs in zip(shared, runs.where(scheme=baseline), strict=True)
                if not (ours.refused or theirs.refused)
            ]
            for baseline in baselines
            for figure, how in figures.items()
        }
        means = {label: fmean(draws) for label, draws in savings.items() if draws}
        if not means:
            yield Claim.judged(claim, f"{published} % less", "none", None, "some chains were refused")
            continue
        every = [saving for draws in savings.values() for saving in draws]
        told = ", ".join(
            f"{abs(mean):.1f} % {'less' if mean >= 0 else 'more'} {label}" for label, mean in means.items()
        )
        yield Claim.over_range(
            claim,
            f"{published} % less",
            f"{scheme}: {told}; single draws save {min(every):.1f} to {max(every):.1f} %",
            abs(next(iter(means.values())) - published) <= _NEAR,
            possible=min(every) - _NEAR <= published <= max(every) + _NEAR,
            left_open="the draw of servers and chains, the form of the baseline and how its use is counted",
            why="on our 20-node network no saving comes near the published one",
        )


def _on_methods(runs: _Runs) -> Iterator[Claim]:
    exact, genetic = (runs.where(scheme=scheme, chains=None) for scheme in ("shared-milp", "shared-genetic"))
    pairs = list(zip(genetic, exact, strict=True))
    above = 100 * fmean(ours.cpu / best.cpu - 1 for ours, best in pairs)
    at_most = 100 * fmean(ours.cpu / (best.bound or best.cpu) - 1 for ours, best in pairs)
    proved = sum(result.status == "optimal" for result in exact)
    yield Claim.judged(
        "RCG's CPU is within 9 % of the MILP's",
        "about 9 %",
        f"{above:.1f} % on 8 nodes, {at_most:.1f} % over the bound; {proved} of {len(exact)} draws proved",
        True if at_most <= 9 else False if above > 9 else None,
        "the genetic algorithm misses tight packings" if above > 9 else "the MILP was not proved in time",
    )
    more = 100 * fmean(ours.bandwidth_percent / best.bandwidth_percent - 1 for ours, best in pairs)
    yield Claim(
        "RCG's bandwidth is within 9 % of the MILP's",
        "about 9 %",
        f"{more:+.1f} % on 8 nodes",
        "cannot be determined",
        "our MILP proves the least CPU, not the least bandwidth among such plans",
    )
    yield Claim(
        "The MILP is several hundred times slower than RCG",
        "239 s and 0.64 s",
        " and ".join(f"{median(result.seconds for result in draws):.1f} s" for draws in (exact, genetic)),
        "cannot be determined",
        "the formulation, the solver and the machine all differ, and our MILP starts from RCG's plan",
    )
    lowest = {scheme: min(runs.where(scheme=scheme).values("lowest_reliability")) for scheme in _TABLE_V}
    yield Claim.judged(
        "The MILP, RCG and dedicated protection reach 0.98; no protection and random placement do not",
        "yes",
        "lowest: " + ", ".join(f"{scheme} {value:.4f}" for scheme, value in lowest.items()),
        all(
            (value >= TARGET - SLACK) == (scheme not in ("none", "random"))
            for scheme, value in lowest.items()
        ),
        "a scheme is on the other side of the target",
    )
