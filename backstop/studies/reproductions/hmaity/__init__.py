"""Hmaity et al. (2017): active nodes (Figure 7), run times (Table 5) and link load (Figure 8).

`cases` has the paper's scenarios, `runs` solves them, and `claims` judges its findings by the results.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

from backstop.studies.reproductions.hmaity import claims
from backstop.studies.reproductions.hmaity.cases import PUBLISHED_SECONDS, SCHEMES, Case
from backstop.studies.reproductions.hmaity.runs import LIMITS, Runs, run
from backstop.studies.reproductions.results import Cell, Plot, Reproduction, Table
from backstop.sweep import Sweep

_CITATION = (
    "Hmaity, Savi, Musumeci, Tornatore and Pattavina, Protection Strategies for Virtual Network Functions"
    " Placement and Service Chains Provisioning, Networks, 2017"
)
_ASSUMPTIONS = (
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


def reproduce(sweep: Sweep, quick: bool) -> Reproduction:
    draws, seconds = (range(1), 1.5) if quick else (range(10), 10.0)
    capacities = (2, 6, 10) if quick else (2, 4, 6, 8, 10)
    figure_7 = [
        Case(traffic, scheme, draw, capacity, limit, seconds=seconds)
        for limit, traffic, scheme, capacity, draw in product(
            LIMITS, PUBLISHED_SECONDS, SCHEMES, capacities, draws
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
    nodes, times, loads, others = (
        Runs(list(zip(cases, sweep.map(run, cases, label), strict=True))) for label, cases in parts.items()
    )
    return Reproduction(
        _CITATION,
        [_figure_7(nodes, capacities), _table_5(times), _figure_8(loads)],
        [
            *(_nodes_plot(nodes, traffic, capacities) for traffic in PUBLISHED_SECONDS),
            _hops_plot(nodes, capacities),
        ],
        [
            *claims.on_nodes(nodes),
            *claims.on_feasibility(nodes, others),
            *claims.on_load(loads),
            claims.on_times(times),
        ],
        _ASSUMPTIONS,
    )


def _figure_7(runs: Runs, capacities: tuple[int, ...]) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "traffic": traffic,
            "requests": limit,
            "capacity": capacity,
            **{
                scheme: runs.where(
                    traffic=traffic, requests=limit, capacity=capacity, scheme=scheme
                ).summary()
                for scheme in SCHEMES
            },
        }
        for traffic, limit, capacity in product(PUBLISHED_SECONDS, LIMITS, capacities)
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
    return Table("table-5", "Table 5: run times at 10 instances a node", rows, _ASSUMPTIONS[-1])


def _figure_8(runs: Runs) -> Table:
    rows: list[dict[str, Cell]] = []
    for traffic, capacity, objective in product(("voip", "video"), (2, 6), claims.AIMS):
        some = runs.where(traffic=traffic, capacity=capacity, objective=objective)
        rows.append(
            {
                "traffic": traffic,
                "capacity": capacity,
                "objective": objective,
                "nodes": some.summary(),
                "mean link use %": some.mean("mean_use"),
                "highest link use %": some.mean("highest_use"),
            }
        )
    return Table("figure-8", "Figure 8: consolidation against load balancing, end to end", rows)


def _nodes_plot(runs: Runs, traffic: str, capacities: tuple[int, ...]) -> Plot:
    series = {
        f"{scheme}, {limit} requests": [
            (
                capacity,
                runs.where(traffic=traffic, scheme=scheme, requests=limit, capacity=capacity).mean("nodes"),
            )
            for capacity in capacities
        ]
        for limit, scheme in product(LIMITS, SCHEMES)
    }
    return Plot(
        f"figure-7-{traffic}", f"Figure 7: {traffic} chains", "instances a node", "active nodes", series
    )


def _hops_plot(runs: Runs, capacities: tuple[int, ...]) -> Plot:
    web = runs.where(traffic="web", requests=LIMITS[-1])
    series = {
        f"{scheme}, {route}": [
            (capacity, web.where(scheme=scheme, capacity=capacity).mean(f"{route}_hops"))
            for capacity in capacities
        ]
        for scheme, route in product(SCHEMES, ("primary", "backup"))
        if (scheme, route) != ("unprotected", "backup")
    }
    return Plot(
        "figure-7-hops", "Figure 7f: lengths of the web chains' routes", "instances a node", "links", series
    )
