"""Making any strategy's plan fit its hitless chains: each keeps two disjoint routes, or is refused."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

from placement.analysis.assess import route_delay
from placement.analysis.availability.deployed import availabilities
from placement.analysis.availability.nines import floored
from placement.analysis.checker import check
from placement.model.hitless import LONGEST_DELAY, common_elements, unsuitable
from placement.model.plan import ChainPlan, Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import TOLERANCE

__all__ = ["as_standby", "with_chains", "with_route_pairs"]


def with_route_pairs(scenario: Scenario, plan: Plan) -> Plan:
    """The plan with each hitless chain cut down to its first two routes that can carry it together."""
    hitless = [
        chain
        for name, chain in scenario.chains.items()
        if chain.hitless and name in plan.chains and plan.chains[name].admitted
    ]
    if not hitless or check(as_standby(scenario), plan):
        return plan  # a plan that is wrong in other ways is for the checker to describe
    paired = with_chains(plan, {chain.name: _pair(scenario, plan, chain) for chain in hitless})
    if check(scenario, paired):
        reason = "the plan shares backup bandwidth, and has no room to reserve both of its routes in full"
        paired = with_chains(plan, {chain.name: ChainPlan(reason=reason) for chain in hitless})
    return plan if paired.chains == plan.chains else _without_figures(scenario, plan, paired)


def as_standby(scenario: Scenario) -> Scenario:
    chains = {name: replace(chain, protection="standby") for name, chain in scenario.chains.items()}
    return replace(scenario, chains=chains)


def _pair(scenario: Scenario, plan: Plan, chain: Chain) -> ChainPlan:
    placed = plan.chains[chain.name]
    if reason := unsuitable(scenario, chain):
        return ChainPlan(reason=reason)
    reason = "a hitless chain needs two routes that share no link, switch or server, and the plan has none"
    for pair in combinations(placed.routes, 2):
        if common_elements(plan, pair):
            continue
        instances = [name for route in pair for name in route.instances]
        fast, slow = sorted(route_delay(scenario, plan, route) for route in pair)
        if any(plan.instances[name].shared or name in placed.pools for name in instances):
            reason = "a hitless chain cannot use a shared standby, or copies that share its load"
        elif len(set(instances)) < len(instances):
            reason = "a hitless chain cannot cross one instance twice"
        elif slow > LONGEST_DELAY:
            reason = f"a hitless chain's routes can take {LONGEST_DELAY:g} ms at most, and one takes {slow:g}"
        elif slow - fast > chain.max_delay_difference + TOLERANCE:
            reason = f"its routes differ by {slow - fast:g} ms, over its max_delay_difference"
        else:
            return replace(placed, routes=pair)
    return ChainPlan(reason=reason)


def with_chains(plan: Plan, changed: dict[str, ChainPlan]) -> Plan:
    """The plan with these chains replaced, and without the instances that no chain uses any more."""
    chains = {**plan.chains, **changed}
    used = {name for chain in chains.values() for stage in chain.stages for name in stage}
    return replace(plan, chains=chains, instances={n: at for n, at in plan.instances.items() if n in used})


def _without_figures(scenario: Scenario, plan: Plan, paired: Plan) -> Plan:
    """Drop the strategy's proofs, which were about its own plan, and note each target that is now missed."""
    changed = {}
    for name, figure in availabilities(Routing(scenario, paired)).items():
        if paired.chains[name] != plan.chains[name]:
            short = figure.value < (scenario.chains[name].availability or 0)
            notes = (f"below its target: its two hitless routes give {floored(figure.value)}",) * short
            placed = paired.chains[name]
            changed[name] = replace(placed, model_availability=None, notes=(*placed.notes, *notes))
    return with_chains(paired, changed).unproved()
