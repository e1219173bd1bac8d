"""Qu, Assi, Shaban and Khabbaz (2016), REACH: replicas of the weakest functions until a target is met.

`growth` decides how many replicas a chain gets. `greedy` or `exact` chooses their servers, along the paper's
one route through all of them (`series`). `deploy` then finds real routes. See docs/papers/qu.md.

Only capacity ties chains together, so each step solves each chain alone, starting from the greedy answer. The
joint ILP runs only if those answers do not fit together.
"""

from __future__ import annotations

import math
from dataclasses import replace

from placement.model.plan import ChainPlan, Plan, Route
from placement.model.scenario import Scenario
from placement.solvers.admission import new_plan
from placement.solvers.budget import budget_for, uncaught_budget
from placement.solvers.milp import gap
from placement.solvers.options import Options, read_options
from placement.strategies.reach.admission import Outcome, by_greedy, by_ilp
from placement.strategies.reach.deploy import Deployed
from placement.strategies.usage import instances_for

__all__ = ["reach_greedy", "reach_ilp"]


def reach_greedy(scenario: Scenario) -> Plan:
    """Each replica goes on the nearest server that can take it."""
    read_options(scenario, Options)
    return _plan(scenario, by_greedy(scenario, uncaught_budget(scenario)))


def reach_ilp(scenario: Scenario) -> Plan:
    """The replicas go where a route through all of them takes the least bandwidth."""
    read_options(scenario, Options)
    with budget_for(scenario, default=25.0) as budget:
        outcome = by_ilp(scenario, budget)
    plan = _plan(scenario, outcome)
    if not outcome.placed:
        return plan
    if outcome.bound is None:
        return replace(
            plan, notes=(*plan.notes, "the ILP did not settle every chain; greedy search did the rest")
        )
    if not outcome.proved:
        note = f"{budget.ending} ended the search; the gap and the bound are those of the series routes"
        short = gap(outcome.series_bandwidth, outcome.bound)
        return replace(plan, gap=short or None, bound=outcome.bound, notes=(*plan.notes, note))
    if outcome.unproved:
        note = "that is proved the least for the admitted chains; a refusal is not proved"
        return replace(plan, notes=(*plan.notes, note))
    # The proof is about series routes, so it covers the plan only if those are what is deployed.
    if all(list(deployed.routes.values()) == [deployed.series.legs] for deployed in outcome.placed.values()):
        return replace(plan, status="optimal", gap=0.0, bound=outcome.bound)
    note = "that is proved the least for these numbers of replicas; the deployed routes are not"
    return replace(plan, notes=(*plan.notes, note))


def _plan(scenario: Scenario, outcome: Outcome) -> Plan:
    requests = {
        (service, stage, node): (node, service.chain.through[stage])
        for service, deployed in outcome.placed.items()
        for hosts in deployed.routes
        for stage, node in enumerate(hosts)
    }
    instances, serving = instances_for(scenario, requests)
    chains = {name: ChainPlan(reason=reason) for name, reason in outcome.reasons.items()}
    for service, deployed in outcome.placed.items():
        routes = tuple(
            Route(tuple(serving[service, stage, node] for stage, node in enumerate(hosts)), legs)
            for hosts, legs in deployed.routes.items()
        )
        reliability = 1 - service.down(deployed.series.replicas)
        chains[service.chain.name] = ChainPlan(routes, model_availability=reliability, notes=_notes(deployed))
    note = (
        "whatever the objective, REACH aims at the least bandwidth for routes through all replicas in series:"
        f" here {outcome.series_bandwidth:g} Mbit/s"
    )
    return new_plan(scenario, instances, chains, [note] if outcome.placed else [])


def _notes(deployed: Deployed) -> tuple[str, ...]:
    notes, replicas = [], deployed.series.replicas
    if len({node for nodes in replicas for node in nodes}) < sum(map(len, replicas)):
        notes.append("some of its functions share a server, since it found too few to keep them all apart")
    if len(deployed.routes) < (possible := math.prod(map(len, replicas))):
        notes.append(f"it has routes for the likeliest {len(deployed.routes)} of {possible} combinations")
    return tuple(notes)
