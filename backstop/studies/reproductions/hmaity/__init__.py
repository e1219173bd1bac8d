"""Hmaity et al. (2017): active nodes (Figure 7), run times (Table 5) and link load (Figure 8).

`cases` has the paper's scenarios, `runs` solves them, and `claims` judges its findings by the results.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from backstop.studies.reproductions.hmaity import claims
from backstop.studies.reproductions.hmaity.cases import PUBLISHED_SECONDS, SCHEMES, Case
from backstop.studies.reproductions.hmaity.runs import LIMITS, Runs, run
from backstop.studies.reproductions.results import Cell, Finding, Plot, Table
from backstop.sweep import Sweep

CITATION = (
    "Hmaity, Savi, Musumeci, Tornatore and Pattavina, Protection Strategies for Virtual Network Functions"
    " Placement and Service Chains Provisioning, Networks, 2017"
)
ASSUMPTIONS = (
    "Link delays are not given: ours follow from the distances between NSFNET's cities. Claims of"
    " infeasibility are also tried with twice those delays.",
    "The requests that an instance serves are not given: Figure 7 is run with 2 and with 5, Table 5 with 2."
    " A node may run several instances of one function.",
    "A chain has 2,000 users, but 2,000 video users are 8 Gbit/s, which no 2.5 Gbit/s link carries. Our"
    " video chains have 100, so that one link can carry all five. The claim on video is also tried with 400,"
    " which is the 2,000 shared by five chains. Figure 8's two chains have 250 users each.",
    "The figures are missing from our copy of the paper, so published values are those that its text quotes.",
    "A published number counts as reproduced within 20 %, and 'the same' within 10 %.",
    "The published run times are from another machine and another solver, and stop 5 % from the optimum.",
)


def findings(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    draws, seconds = (range(1), 1.5) if quick else (range(10), 10.0)
    capacities = (2, 6, 10) if quick else (2, 4, 6, 8, 10)
    figure_7 = [
        Case(traffic, scheme, draw, capacity, limit, seconds=seconds)
        for traffic, limit, scheme, capacity, draw in product(
            PUBLISHED_SECONDS, LIMITS, SCHEMES, capacities, draws
        )
    ]
    table_5 = [Case(traffic, scheme) for traffic, scheme in product(PUBLISHED_SECONDS, SCHEMES)]
    figure_8 = [
        Case(traffic, "end-to-end", draw, capacity, 100, 2, 250, False, objective, seconds, video_users=250)
        for traffic, capacity, objective, draw in product(("voip", "video"), (2, 6), claims.AIMS, draws)
    ]
    varied = [replace(case, stretch=claims.STRETCH) for case in figure_7 if claims.said_infeasible(case)]
    varied += [
        replace(case, video_users=claims.MANY_VIDEO_USERS)
        for case in figure_7
        if (case.traffic, case.capacity, case.requests) == ("video", 10, LIMITS[-1])
    ]
    parts = {"figure 7": figure_7, "table 5": table_5, "figure 8": figure_8, "open parameters": varied}
    nodes, times, loads, others = (Runs.of(sweep, run, cases, label) for label, cases in parts.items())
    yield from (_figure_7(nodes), _table_5(times), _figure_8(loads))
    yield from _plots(nodes)
    yield from claims.on_nodes(nodes)
    yield from claims.on_feasibility(nodes, others)
    yield from claims.on_load(loads)
    yield claims.on_times(times)


def _figure_7(runs: Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "traffic": traffic,
            "requests": limit,
            "capacity": capacity,
            **{scheme: some.where(scheme=scheme).summary() for scheme in SCHEMES},
        }
        for (traffic, limit, capacity), some in runs.by("traffic", "requests", "capacity").items()
    ]
    note = "The mean is over the draws in which all five chains were placed."
    return Table("figure-7", "Figure 7: active nodes", rows, note)


def _table_5(runs: Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "traffic": case.traffic,
            "scheme": case.scheme,
            "published s": PUBLISHED_SECONDS[case.traffic][SCHEMES.index(case.scheme)],
            "our s": round(result.seconds, 2),
            "result": result.verdict,
            "nodes": result.nodes if result.placed else None,
        }
        for case, result in runs.pairs
    ]
    return Table("table-5", "Table 5: run times at 10 instances a node", rows, ASSUMPTIONS[-1])


def _figure_8(runs: Runs) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "traffic": traffic,
            "capacity": capacity,
            "objective": objective,
            "nodes": some.summary(),
            "mean link use %": some.placed_mean("mean_use"),
            "highest link use %": some.placed_mean("highest_use"),
        }
        for (traffic, capacity, objective), some in runs.by("traffic", "capacity", "objective").items()
    ]
    return Table("figure-8", "Figure 8: consolidation against load balancing, end to end", rows)


def _plots(runs: Runs) -> Iterator[Plot]:
    def by_capacity(some: Runs, figure: str) -> list[tuple[int, float | None]]:
        return [(capacity, draws.placed_mean(figure)) for (capacity,), draws in some.by("capacity").items()]

    x_label = "instances a node"
    for traffic in PUBLISHED_SECONDS:
        series = {
            f"{scheme}, {limit} requests": by_capacity(some, "nodes")
            for (limit, scheme), some in runs.where(traffic=traffic).by("requests", "scheme").items()
        }
        yield Plot(f"figure-7-{traffic}", f"Figure 7: {traffic} chains", x_label, "active nodes", series)
    web = runs.where(traffic="web", requests=LIMITS[-1])
    series = {
        f"{scheme}, {route}": by_capacity(web.where(scheme=scheme), f"{route}_hops")
        for scheme, route in product(SCHEMES, ("primary", "backup"))
        if (scheme, route) != ("unprotected", "backup")
    }
    yield Plot("figure-7-hops", "Figure 7f: lengths of the web chains' routes", x_label, "links", series)
