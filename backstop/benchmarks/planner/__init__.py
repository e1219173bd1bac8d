"""`backstop bench planner`: `auto` against proved optima, against the papers' strategies, and at scale.

`scenarios` has what is planned, and `hard` the difficult cases. `optimum` proves the best cost, by methods
that share nothing with the planner.
"""

from __future__ import annotations

import resource
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import mean, median
from typing import get_args

from backstop.benchmarks import online
from backstop.benchmarks.planner import hard, optimum
from backstop.benchmarks.planner.hard import placed, refused, seeds
from backstop.benchmarks.planner.scenarios import on_network, small_with_targets, small_without_targets
from backstop.benchmarks.row import Row, timed
from backstop.benchmarks.runner import Case, Effort
from placement.analysis.assess import assess
from placement.model.plan import Plan
from placement.model.scenario import Objective, Scenario
from placement.planner.incremental import replan
from placement.registry import BUILT_IN
from placement.solve import solve

_NETWORKS = {
    "nsfnet": "nsfnet",
    "geant": "sndlib/geant",
    "germany50": "sndlib/germany50",
    "fat-tree": "fat-tree/4",
}
_SHARING = ("shared-milp", "shared-genetic")


def cases(effort: Effort) -> Iterator[Case]:
    # Scale goes first, while the process's peak memory is its own.
    size = effort.size(("waxman/500", 1000), quick=("waxman/40", 30))
    yield Case("scale ", _scale, *size, effort.count(3, quick=3))
    yield Case("add one chain", _add, effort.size(50, quick=5), effort.count(50, quick=2))
    for objective in get_args(Objective):
        build = partial(small_without_targets, objective)
        yield Case(f"optimum {objective}", _optimum, build, optimum.surviving, effort.count(10))
    yield Case("optimum targets", _optimum, small_with_targets, optimum.meeting_targets, effort.count(10))
    for name, source in _NETWORKS.items():
        yield Case(f"papers {name} ", _papers, source, *effort.size((12, 3.0), quick=(3, 0.2)))
    yield from online.cases(effort)
    yield from hard.cases(effort)


def _scale(source: str, many: int, trials: int) -> Iterator[Row]:
    small, large = (on_network(source, chains, 4) for chains in (many // 10, many))
    tenth = f"{many // 10} chains"
    placed(on_network("nsfnet", 1, 1))  # loads the libraries
    peaks = []
    # The search after the first plan does a fixed amount of work, which flatters the ratio of the whole.
    for case, limit in (("whole", None), ("first plan", 0)):
        seconds = []
        for scenario in (small, large):
            runs = [timed(placed, scenario, time_limit=limit) for _ in range(trials)]
            seconds.append(round(median(taken for taken, _ in runs), 3))
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
        plan = runs[0][1]
        details = {"chains": many, "nodes": len(large.network.nodes), "admitted": many - refused(plan)}
        yield Row("s", seconds[1], seconds[0], tenth, {**details, "status": plan.status}, case)
    yield Row("MB", peaks[1], peaks[0], tenth, name="memory")


def _add(beside: int, trials: int) -> Row:
    every = on_network(_NETWORKS["germany50"], beside + trials, 4)
    chains = list(every.chains.items())
    before = solve(replace(every, chains=dict(chains[:beside])))
    grown = [replace(every, chains=dict([*chains[:beside], chain])) for chain in chains[beside:]]
    runs = [timed(replan, scenario, before, list(scenario.chains)[-1:]) for scenario in grown]
    afresh, _ = timed(placed, grown[0], time_limit=0)
    details = {
        "beside": beside,
        "slowest": round(1000 * max(taken for taken, _ in runs), 2),
        "refused": sum(refused(plan) for _, plan in runs),
    }
    typical = round(1000 * median(taken for taken, _ in runs), 2)
    return Row("ms", typical, round(1000 * afresh, 2), "a first plan of all the chains", details)


def _optimum(case: Callable[[int], Scenario], exact: Callable[[Scenario], float | None], count: int) -> Row:
    """Cases with no proved solution are counted apart, as are those that `auto` does not serve in full."""
    pairs, overstated, missed, objective = [], [], 0, case(0).placement.objective
    for seed in seeds(count):
        if (best := exact(scenario := case(seed))) is not None:
            plan = solve(scenario)
            if all(chain.admitted and len(chain.unprotected) == 2 for chain in plan.chains.values()):
                pairs.append((getattr(plan.cost, objective), best))
                overstated.append(100 * ((plan.gap or 0) - (1 - best / pairs[-1][0])))
            else:
                missed += 1
    gaps = [100 * (ours / best - 1) for ours, best in pairs]
    details: dict[str, float] = {"cases": len(pairs), "missed": missed}
    details["unproved"] = count - len(pairs) - missed
    if not pairs:
        return Row(objective, None, None, "proved optimum", details)
    details |= {"mean_gap_percent": round(mean(gaps), 2), "worst_gap_percent": round(max(gaps), 2)}
    details["worst_gap_overstated_points"] = round(max(overstated), 2)
    ours, best = (round(mean(side), 4) for side in zip(*pairs, strict=True))
    return Row(objective, ours, best, "proved optimum", details)


def _meets(scenario: Scenario, plan: Plan) -> bool:
    return all(
        (plan.chains[name].availability or 0) >= (c.availability or 0) for name, c in scenario.chains.items()
    )


def _uncontended(scenario: Scenario, plan: Plan) -> Plan:
    """Figures that a plan's true ones cannot exceed, so that no lower bound counts against a paper."""
    return assess(
        scenario, replace(plan, instances={n: replace(i, shared=False) for n, i in plan.instances.items()})
    )


def _papers(source: str, chains: int, limit: float) -> Iterator[Row]:
    scenario = on_network(source, chains, 3)
    plans = {
        strategy: placed(scenario, strategy=strategy, time_limit=limit)
        for strategy in BUILT_IN
        if strategy != "auto"
    }
    meeting = {
        strategy: plan.cost.cpu
        for strategy, plan in plans.items()
        if _meets(scenario, _uncontended(scenario, plan))
    }
    for case, sharing in (("dedicated standbys", False), ("shared standbys", True)):
        plan = placed(scenario, options={"share_standbys": sharing})
        ours = plan.cost.cpu if _meets(scenario, plan) else None
        baselines = {
            strategy: cpu for strategy, cpu in meeting.items() if sharing or strategy not in _SHARING
        }
        best = min(baselines, key=baselines.__getitem__, default="none meets the target")
        yield Row("cpu", ours, baselines.get(best), best, {"status": plan.status}, case)
    details = {"baseline_refused": refused(plans["dedicated"])}
    yield Row("cpu", ours, plans["dedicated"].cost.cpu, "dedicated", details, "saving")
