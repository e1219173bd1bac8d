"""Risk-aware placement, after Oliveira, Crichigno, Siasi, Bou-Harb and Ghani.

Each chain gets one route, kept away from the links and switches that disasters are likely to take. Nothing is
held in reserve. See docs/papers/oliveira.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from placement.model.plan import ChainPlan, Plan, Route, Status
from placement.model.scenario import Chain, Scenario
from placement.solvers.budget import Budget, budget_for
from placement.solvers.milp import gap
from placement.strategies.risk.annealing import annealed
from placement.strategies.risk.costs import Costs, Service, instances_of, screen, survival, worth
from placement.strategies.risk.greedy import Greedy
from placement.strategies.risk.program import Program, size

__all__ = ["risk_greedy", "risk_ilp"]

_MOST_VARIABLES = 200_000


def risk_greedy(scenario: Scenario) -> Plan:
    """RA-GH, or JRP-GH with `risk: false`."""
    costs = Costs(scenario)
    chains, reasons = _screened(scenario)
    services, failed = _greedily(costs, chains)
    reasons |= {name: f"{why}, as the greedy method placed the others" for name, why in failed.items()}
    return _plan(costs, services, reasons, "chose servers by set-up cost, then routes by length")


def risk_ilp(scenario: Scenario) -> Plan:
    """RA-ILP, or JRP-ILP with `risk: false`."""
    with budget_for(scenario) as budget:
        costs = Costs(scenario)
        chains, reasons = _screened(scenario)
        services, _ = _greedily(costs, chains)
        bound, proved, why = 0.0, False, None
        services = annealed(costs, services, budget.share(0.5))
        if size(scenario, chains) > _MOST_VARIABLES:
            why = "the integer program would be too large, so this plan comes from heuristics"
        else:
            with suppress(TimeoutError):  # while the program was still being written down
                services, bound, proved = _optimise(costs, chains, services, budget)
        why = why or f"the search was ended by {budget.ending}"
    served = {each.chain.name for each in services}
    for chain in (each for each in chains if each.name not in served):
        found = Greedy(costs, services).serve(chain)
        if isinstance(found, str):
            reasons[chain.name] = f"{found}; " + (
                "no plan serves more" if proved else f"{why}, so a place may exist"
            )
        elif costs.options.served_weight is not None:
            reasons[chain.name] = "serving it would cost more than served_weight gives for its functions"
        else:
            services.append(found)
    plan = _plan(
        costs,
        services,
        reasons,
        "minimised the weighted sum of set-up cost, the highest link load and route length",
    )
    objective = _objective(costs, chains, services)
    if len(services) == len(chains) and costs.options.served_weight is None:
        bound = max(bound, costs.floor(chains))
    if plan.status == "infeasible":
        return plan
    if proved:
        return replace(plan, status="optimal", gap=0.0, bound=objective)
    return replace(plan, gap=gap(objective, bound), bound=min(bound, objective), notes=(*plan.notes, why))


def _screened(scenario: Scenario) -> tuple[list[Chain], dict[str, str]]:
    chains = sorted(scenario.chains.values(), key=lambda chain: -chain.priority)
    reasons = {chain.name: reason for chain in chains if (reason := screen(scenario, chain))}
    return [chain for chain in chains if chain.name not in reasons], reasons


def _greedily(costs: Costs, chains: Sequence[Chain]) -> tuple[list[Service], dict[str, str]]:
    greedy = Greedy(costs)
    found = {chain.name: greedy.serve(chain) for chain in chains}
    services = [each for each in found.values() if isinstance(each, Service)]
    return services, {name: each for name, each in found.items() if isinstance(each, str)}


def _unserved(chains: Sequence[Chain], services: Sequence[Service]) -> int:
    return sum(map(worth, chains)) - sum(worth(each.chain) for each in services)


def _objective(costs: Costs, chains: Sequence[Chain], services: Sequence[Service]) -> float:
    """Equation 7, turned into a cost."""
    return costs.total(services) + (costs.options.served_weight or 0) * _unserved(chains, services)


def _optimise(
    costs: Costs, chains: Sequence[Chain], services: list[Service], budget: Budget
) -> tuple[list[Service], float, bool]:
    """The best services found, a bound on their objective, and whether they are proved best."""
    program, weight, fullest = Program(costs, chains, budget), costs.options.served_weight, True
    if weight is None:
        if len(services) < len(chains):
            result = program.model.minimise(
                program.unserved, budget.share(0.5), start=program.values(services)
            )
            if result.found and result.objective < _unserved(chains, services):
                services = program.services(result)
            fullest = result.status == "optimal"
        if len(services) < len(chains):
            program.model.add(program.unserved <= _unserved(chains, services))
        else:
            program.serve_all()
    objective = program.cost + (weight or 0) * program.unserved
    result = program.model.minimise(objective, budget, start=program.values(services))
    if result.found and result.objective <= _objective(costs, chains, services) + 1e-6:
        services = program.services(result)
    return services, result.bound, fullest and result.status == "optimal"


def _plan(costs: Costs, services: Sequence[Service], reasons: Mapping[str, str], aim: str) -> Plan:
    scenario = costs.scenario
    instances, serving = instances_of(scenario, services)
    chains = {name: ChainPlan(reason=reason) for name, reason in reasons.items()}
    for each, names in zip(services, serving, strict=True):
        notes = ("this strategy gives no backups, and does not aim at its availability target",)
        chains[each.chain.name] = ChainPlan(
            (Route(tuple(names), each.legs),),
            model_availability=survival(scenario.network, each.legs),
            notes=notes if each.chain.availability is not None else (),
        )
    risk = ", weighted by risk" if costs.options.risk else ", blind to risk"
    remarks = [f"in place of the objective {scenario.placement.objective}, it {aim}{risk}"]
    if not costs.priced:
        remarks.append("no function has a setup_cost, so an instance costs its CPU")
    if costs.options.risk and not scenario.network.regions:
        remarks.append("the topology has no regions, so there is no risk to avoid")
    status: Status = "infeasible" if reasons and not services else "feasible"
    ordered = {name: chains[name] for name in scenario.chains}
    return Plan(scenario.placement.strategy, status, instances, ordered, notes=tuple(remarks))
