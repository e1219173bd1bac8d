"""Risk-aware placement, after Oliveira, Crichigno, Siasi, Bou-Harb and Ghani.

Each chain gets one route, kept away from the links and switches that disasters are likely to take. Nothing is
held in reserve. `costs` has the objective. `greedy` makes a plan, which `annealing` and then the ILP
(`program`) improve. See docs/papers/oliveira.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from placement.model.plan import ChainPlan, Plan, Route
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import TOLERANCE
from placement.solvers.admission import by_priority, new_plan, out_of_time
from placement.solvers.budget import Budget, budget_for, uncaught_budget
from placement.solvers.milp import gap
from placement.strategies.risk.annealing import annealed
from placement.strategies.risk.costs import Costs, Service, instances_of, screen, served_value, survival
from placement.strategies.risk.greedy import Greedy
from placement.strategies.risk.program import Program, size

__all__ = ["risk_greedy", "risk_ilp"]

_MOST_VARIABLES = 200_000


def risk_greedy(scenario: Scenario) -> Plan:
    """RA-GH, or JRP-GH with `risk: false`."""
    budget, costs = uncaught_budget(scenario), Costs(scenario)
    services, reasons, failed = _greedily(costs, budget)
    for name, why in failed.items():
        reasons[name] = f"{why}, as the greedy method placed the others" if why else out_of_time(budget)
    return _plan(costs, services, reasons, "chose servers by set-up cost, then routes by length")


def risk_ilp(scenario: Scenario) -> Plan:
    """RA-ILP, or JRP-ILP with `risk: false`."""
    with budget_for(scenario) as budget:
        costs = Costs(scenario)
        services, reasons, failed = _greedily(costs, budget)
        chains = [chain for chain in by_priority(scenario) if chain.name not in reasons]
        bound, proved, why = 0.0, False, f"the search was ended by {budget.ending}"
        with suppress(TimeoutError):
            services = annealed(costs, services, budget.share(0.5))
            if size(scenario, chains) > _MOST_VARIABLES:
                why = "the integer program would be too large, so this plan comes from heuristics"
            elif budget.left:
                services, bound, proved = _optimise(costs, chains, services, budget)
                why = f"the search was ended by {budget.ending}"
        served, greedy = {service.chain.name for service in services}, Greedy(costs, services)
        for chain in (chain for chain in chains if chain.name not in served):
            found = failed.get(chain.name, "") if budget.overdue else greedy.serve(chain)
            if not found:
                reasons[chain.name] = out_of_time(budget)
            elif isinstance(found, str):
                caveat = "no plan serves more" if proved else f"{why}, so a place may exist"
                reasons[chain.name] = f"{found}; {caveat}"
            elif costs.options.served_weight is not None:
                reasons[chain.name] = "serving it would cost more than served_weight gives for its functions"
                greedy.usage.take(found.claim(scenario), -1)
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
    if len(services) < len(chains) and not gap(objective, bound):  # only the refusals are unproved
        return replace(plan, notes=(*plan.notes, why))
    return replace(plan, gap=gap(objective, bound), bound=min(bound, objective), notes=(*plan.notes, why))


def _greedily(costs: Costs, budget: Budget) -> tuple[list[Service], dict[str, str], dict[str, str]]:
    """The chains served, those proved to have no place, and what stopped the rest ("" if time did)."""
    scenario, greedy = costs.scenario, Greedy(costs)
    services, impossible, failed = [], {}, dict.fromkeys(scenario.chains, "")
    for chain in budget.in_time(by_priority(scenario)):
        del failed[chain.name]
        if reason := screen(scenario, chain):
            impossible[chain.name] = reason
        elif isinstance(found := greedy.serve(chain), Service):
            services.append(found)
        else:
            failed[chain.name] = found
    return services, impossible, failed


def _unserved(chains: Sequence[Chain], services: Sequence[Service]) -> int:
    return sum(map(served_value, chains)) - sum(served_value(service.chain) for service in services)


def _objective(costs: Costs, chains: Sequence[Chain], services: Sequence[Service]) -> float:
    """Equation 7, turned into a cost."""
    return costs.total(services) + (costs.options.served_weight or 0) * _unserved(chains, services)


def _optimise(
    costs: Costs, chains: Sequence[Chain], services: list[Service], budget: Budget
) -> tuple[list[Service], float, bool]:
    """The best services found, a bound on their objective, and whether they are proved best."""
    program, weight, fullest = Program(costs, chains, budget.share(0.6)), costs.options.served_weight, True
    program.model.building = None  # the few constraints below must not cost a solution that is already found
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
    if not budget.left:
        return services, 0.0, False
    objective = program.cost + (weight or 0) * program.unserved
    result = program.model.minimise(objective, budget, start=program.values(services))
    if result.found and result.objective <= _objective(costs, chains, services) + TOLERANCE:
        services = program.services(result)
    return services, result.bound, fullest and result.status == "optimal"


def _plan(costs: Costs, services: Sequence[Service], reasons: Mapping[str, str], aim: str) -> Plan:
    scenario = costs.scenario
    instances, serving = instances_of(scenario, services)
    chains = {name: ChainPlan(reason=reason) for name, reason in reasons.items()}
    for service, names in zip(services, serving, strict=True):
        notes = ("this strategy gives no backups, and does not aim at its availability target",)
        chains[service.chain.name] = ChainPlan(
            (Route(tuple(names), service.legs),),
            model_availability=survival(scenario.network, service.legs),
            notes=notes if service.chain.availability is not None else (),
        )
    risk = ", weighted by risk" if costs.options.risk else ", blind to risk"
    remarks = [f"in place of the objective {scenario.placement.objective}, it {aim}{risk}"]
    if not costs.priced:
        remarks.append("no function has a setup_cost, so an instance costs its CPU")
    if costs.options.risk and not scenario.network.regions:
        remarks.append("the topology has no regions, so there is no risk to avoid")
    return new_plan(scenario, instances, chains, remarks)
