"""The hard cases: scarce capacity, high targets, sharing, and the truth of the reported gap."""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from backstop.benchmarks.planner import optimum
from backstop.benchmarks.planner.scenarios import few_servers, lone_chain, on_network, planted
from backstop.benchmarks.row import Row, timed
from backstop.benchmarks.runner import Case, Effort
from placement.model.plan import Plan
from placement.model.scenario import Objective, Scenario
from placement.solve import solve

__all__ = ["cases", "placed", "refused", "seeds"]

FIRST_SEED = 100  # the planner was tuned on the seeds below
_GERMANY = "sndlib/germany50"
_GAPS = (
    ("bandwidth", _GERMANY, 30),
    ("bandwidth", _GERMANY, 300),
    ("load", _GERMANY, 30),
    ("load", "nsfnet", 100),
)


def placed(scenario: Scenario, **placement: Any) -> Plan:
    return solve(replace(scenario, placement=replace(scenario.placement, **placement)))


def refused(plan: Plan) -> int:
    return sum(not chain.admitted for chain in plan.chains.values())


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def cases(effort: Effort) -> Iterator[Case]:
    size = effort.size
    yield Case("lone chains", _lone, effort.count(300))
    yield Case("planted 5 exact", _planted, 5, 0.0, effort.count(10))
    yield Case("planted 30 with slack", _planted, size(30, quick=5), 0.1, effort.count(5))
    yield Case("planted 300 exact", _planted, size(300, quick=5), 0.0, effort.count(1), 30.0)
    for chains in (30, 300):
        yield Case(f"five nines {chains} chains", _five_nines, size(chains, quick=2))
    yield Case("sharing standbys", _sharing, "cpu", "share_standbys", size(30, quick=3))
    yield Case("sharing bandwidth", _sharing, "bandwidth", "share_bandwidth", size(30, quick=3))
    for objective, source, chains in _GAPS:
        yield Case(f"gap {objective} {chains} chains", _gap, objective, source, size(chains, quick=3))


def _lone(count: int) -> Row:
    every = map(lone_chain, seeds(count))
    fitting = [
        case for case in every if optimum.best_availability(case) >= (case.chains["c"].availability or 0)
    ]
    ours, first = (sum(refused(placed(case, time_limit=limit)) for case in fitting) for limit in (None, 0))
    return Row("refused", ours, first, "the first plan", {"fit_by_brute_force": len(fitting)})


def _planted(chains: int, slack: float, count: int, limit: float | None = None) -> Row:
    """Every chain fits, since the capacities come from a plan of them all."""
    scenarios = [planted(_GERMANY, chains, slack, seed) for seed in seeds(count)]
    plans = [placed(scenario, time_limit=limit) for scenario in scenarios]
    first = sum(refused(placed(scenario, time_limit=0)) for scenario in scenarios)
    details = {"of": chains * len(plans), "slowest_s": max(plan.seconds for plan in plans)}
    return Row("refused", sum(map(refused, plans)), first, "the first plan", details)


def _five_nines(chains: int) -> Row:
    scenario = few_servers(chains, 0.99999, seed=FIRST_SEED)
    plan = solve(scenario)
    singles = [replace(scenario, chains={key: chain}) for key, chain in scenario.chains.items()]
    seconds, alone = timed(lambda: list(map(solve, singles)))
    details = {
        "refused": refused(plan),
        "refused_alone": sum(map(refused, alone)),
        "seconds": plan.seconds,
        "seconds_alone": round(seconds, 2),
    }
    return Row("cpu", plan.cost.cpu, sum(own.cost.cpu for own in alone), "chain by chain", details)


def _sharing(objective: Objective, option: str, chains: int) -> Row:
    scenario = few_servers(chains, 0.9999, 10 if objective == "cpu" else 1, FIRST_SEED)
    allowed, forbidden = (
        placed(scenario, objective=objective, options={option: share}) for share in (True, False)
    )
    details = {"refused": refused(allowed), "baseline_refused": refused(forbidden)}
    ours, theirs = allowed.cost.of(objective), forbidden.cost.of(objective)
    return Row(objective, ours, theirs, "sharing forbidden", details)


def _gap(objective: Objective, source: str, chains: int) -> Row:
    scenario, chance = on_network(source, chains, 3, 10_000, FIRST_SEED), random.Random(0)
    mixed = {
        key: replace(chain, bandwidth=chance.choice((10, 20, 50, 100)))
        for key, chain in scenario.chains.items()
    }
    scenario = replace(scenario, chains=mixed, placement=replace(scenario.placement, objective=objective))
    plan, best = solve(scenario), optimum.disjoint_paths(scenario)
    true = None if best is None else round(100 * (1 - best / plan.cost.of(objective)), 2)
    reported = None if plan.gap is None else round(100 * plan.gap, 2)
    return Row("% gap", reported, true, "the true gap", {"seconds": plan.seconds, "refused": refused(plan)})
