"""The hard cases: scarce capacity, high targets, sharing, and the truth of the reported gap."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from backstop.benchmarks.planner import cases, optimum
from backstop.benchmarks.row import Effort, Row
from placement.model.plan import Plan
from placement.model.scenario import Objective, Scenario
from placement.solve import solve

__all__ = ["FIRST_SEED", "GROUPS", "placed", "refused"]

FIRST_SEED = 100  # the planner was tuned on the seeds below
_GERMANY = "sndlib/germany50"


def placed(scenario: Scenario, **placement: Any) -> Plan:
    return solve(replace(scenario, placement=replace(scenario.placement, **placement)))


def refused(plan: Plan) -> int:
    return sum(not chain.admitted for chain in plan.chains.values())


def _seeds(effort: Effort, count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + (effort.trials or (1 if effort.quick else count)))


def _lone(name: str, effort: Effort) -> Iterator[Row]:
    every = map(cases.lone_chain, _seeds(effort, 300))
    fitting = [
        case for case in every if optimum.best_availability(case) >= (case.chains["c"].availability or 0)
    ]
    ours, first = (sum(refused(placed(case, time_limit=limit)) for case in fitting) for limit in (None, 0))
    yield Row(name, "refused", ours, first, "the first plan", {"fit_by_brute_force": len(fitting)})


def _planted(
    chains: int, slack: float, count: int, limit: float | None, name: str, effort: Effort
) -> Iterator[Row]:
    """Every chain fits, since the capacities come from a plan of them all."""
    chains = min(chains, 5) if effort.quick else chains
    scenarios = [cases.planted(_GERMANY, chains, slack, seed) for seed in _seeds(effort, count)]
    plans = [placed(scenario, time_limit=limit) for scenario in scenarios]
    first = sum(refused(placed(scenario, time_limit=0)) for scenario in scenarios)
    details = {"of": chains * len(plans), "slowest_s": max(plan.seconds for plan in plans)}
    yield Row(name, "refused", sum(map(refused, plans)), first, "the first plan", details)


def _five_nines(chains: int, name: str, effort: Effort) -> Iterator[Row]:
    scenario = cases.few_servers(2 if effort.quick else chains, 0.99999, seed=FIRST_SEED)
    plan, started = solve(scenario), time.perf_counter()
    alone = [solve(replace(scenario, chains={key: chain})) for key, chain in scenario.chains.items()]
    details = {
        "refused": refused(plan),
        "refused_alone": sum(map(refused, alone)),
        "seconds": plan.seconds,
        "seconds_alone": round(time.perf_counter() - started, 2),
    }
    yield Row(name, "cpu", plan.cost.cpu, sum(own.cost.cpu for own in alone), "chain by chain", details)


def _sharing(objective: Objective, option: str, name: str, effort: Effort) -> Iterator[Row]:
    scenario = cases.few_servers(
        3 if effort.quick else 30, 0.9999, 10 if objective == "cpu" else 1, FIRST_SEED
    )
    allowed, forbidden = (
        placed(scenario, objective=objective, options={option: share}) for share in (True, False)
    )
    details = {"refused": refused(allowed), "baseline_refused": refused(forbidden)}
    yield Row(
        name,
        objective,
        allowed.cost.of(objective),
        forbidden.cost.of(objective),
        "sharing forbidden",
        details,
    )


def _gap(objective: Objective, source: str, chains: int, name: str, effort: Effort) -> Iterator[Row]:
    scenario, chance = (
        cases.on_network(source, 3 if effort.quick else chains, 3, 10_000, FIRST_SEED),
        random.Random(0),
    )
    mixed = {
        key: replace(chain, bandwidth=chance.choice((10, 20, 50, 100)))
        for key, chain in scenario.chains.items()
    }
    scenario = replace(scenario, chains=mixed, placement=replace(scenario.placement, objective=objective))
    plan, best = solve(scenario), optimum.disjoint_paths(scenario)
    true = None if best is None else round(100 * (1 - best / plan.cost.of(objective)), 2)
    reported = None if plan.gap is None else round(100 * plan.gap, 2)
    yield Row(
        name, "% gap", reported, true, "the true gap", {"seconds": plan.seconds, "refused": refused(plan)}
    )


GROUPS: dict[str, Callable[[str, Effort], Iterator[Row]]] = {
    "lone chains": _lone,
    "planted 5 exact": partial(_planted, 5, 0.0, 10, None),
    "planted 30 with slack": partial(_planted, 30, 0.1, 5, None),
    "planted 300 exact": partial(_planted, 300, 0.0, 1, 30.0),
    "five nines 30 chains": partial(_five_nines, 30),
    "five nines 300 chains": partial(_five_nines, 300),
    "sharing standbys": partial(_sharing, "cpu", "share_standbys"),
    "sharing bandwidth": partial(_sharing, "bandwidth", "share_bandwidth"),
    "gap bandwidth 30 chains": partial(_gap, "bandwidth", _GERMANY, 30),
    "gap bandwidth 300 chains": partial(_gap, "bandwidth", _GERMANY, 300),
    "gap load 30 chains": partial(_gap, "load", _GERMANY, 30),
    "gap load 100 chains": partial(_gap, "load", "nsfnet", 100),
}
