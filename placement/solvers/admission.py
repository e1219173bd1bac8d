"""Place the chains that fit, and say of each other one why it does not.

Chains are taken by priority and then in the scenario's order. One is refused only if it does not fit
together with those already taken, wherever those are put.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Literal

from placement.model.plan import ChainPlan, Plan
from placement.model.scenario import Chain, Scenario
from placement.solvers.budget import Budget
from placement.solvers.obstacles import obstacle

__all__ = ["UNPROVED", "Find", "Improve", "NoPlan", "admit", "only"]

NoPlan = Literal["infeasible", "unknown"]  # proved impossible, or not found in time
Find = Callable[[Scenario, Budget], Plan | NoPlan]
Improve = Callable[[Scenario, Plan, Budget], Plan]

UNPROVED = "no place was found before"  # how the reason begins when time ran out
_PLENTY = 1e6


def admit(
    scenario: Scenario,
    budget: Budget,
    find: Find,
    improve: Improve,
    *,
    screen: Callable[[Scenario, Chain], str | None] = obstacle,
    otherwise: str = "the network has no servers and routes that give it this strategy's protection",
) -> Plan:
    """A plan for as many of the chains as fit.

    `find` returns any plan for all the chains of a scenario, and should try a heuristic even with no time
    left. `improve` optimises such a plan and gives it its status. `screen` refuses a chain without a
    solver. `otherwise` is the reason when lifting the limits on delay, bandwidth and servers does not help.
    """
    chains = sorted(scenario.chains.values(), key=lambda chain: -chain.priority)
    reasons = {chain.name: reason for chain in chains if (reason := screen(scenario, chain))}
    taken: list[Chain] = []
    refused: list[tuple[Chain, list[Chain], NoPlan]] = []
    plan = Plan(scenario.placement.strategy, "optimal", {}, {})
    search = budget.share(0.7)
    waiting = [[chain for chain in chains if chain.name not in reasons]]
    while waiting and (group := waiting.pop()):
        budget.report(plan.strategy, f"{len(taken)} of {len(chains)} chains admitted")
        found = find(only(scenario, taken + group), search.share(0.5))
        if isinstance(found, Plan):
            plan, taken = found, taken + group
        elif len(group) > 1:
            waiting += [group[len(group) // 2 :], group[: len(group) // 2]]
        else:
            refused.append((group[0], taken, found))
    for chain, others, verdict in refused:
        reason = _explain(scenario, chain, others, find, budget.share(1 / (len(refused) + 2)), otherwise)
        doubt = f"{UNPROVED} {budget.ending}, though one may exist; it seems that "
        reasons[chain.name] = reason if verdict == "infeasible" else doubt + reason
    if taken:
        plan = improve(only(scenario, taken), plan, budget)
    if plan.status == "optimal" and any(verdict == "unknown" for *_, verdict in refused):
        plan = replace(plan, status="feasible", gap=None, bound=None)
    placed = {name: plan.chains.get(name) or ChainPlan(reason=reasons[name]) for name in scenario.chains}
    return replace(plan, chains=placed, status="infeasible" if reasons and not taken else plan.status)


def only(scenario: Scenario, chains: Iterable[Chain]) -> Scenario:
    return replace(scenario, chains={chain.name: chain for chain in chains})


def _explain(
    scenario: Scenario, chain: Chain, others: list[Chain], find: Find, budget: Budget, otherwise: str
) -> str:
    """Name the limit that is in the chain's way, by lifting each in turn and then all together."""
    crowded = bool(others) and isinstance(find(only(scenario, [chain]), budget.share(0.3)), Plan)
    case = loose = only(scenario, [*others, chain] if crowded else [chain])
    beside = " beside the chains placed before it" if crowded else ""
    limits = list(_limits(chain))
    for reason, lift in limits:
        if isinstance(find(lift(case), budget.share(0.3)), Plan):
            return reason + beside
        loose = lift(loose)
    if crowded or find(loose, budget.share(0.5)) != "infeasible":
        delay = "" if chain.max_delay is None else " and its max_delay"
        return f"it does not fit the servers' capacity and the links' bandwidth{delay}{beside}"
    return otherwise


def _limits(chain: Chain) -> Iterator[tuple[str, Callable[[Scenario], Scenario]]]:
    def nodes(**changes: object) -> Callable[[Scenario], Scenario]:
        def lift(case: Scenario) -> Scenario:
            servers = case.network.nodes
            larger = {name: replace(servers[name], **changes) for name in case.network.servers}  # type: ignore[arg-type]
            return replace(case, network=replace(case.network, nodes={**servers, **larger}))

        return lift

    def links(case: Scenario) -> Scenario:
        rate = _PLENTY * max(each.bandwidth for each in case.chains.values())
        wider = {name: replace(link, bandwidth=rate) for name, link in case.network.links.items()}
        return replace(case, network=replace(case.network, links=wider))

    def delay(case: Scenario) -> Scenario:
        return replace(case, chains={**case.chains, chain.name: replace(chain, max_delay=None)})

    yield "the servers have too little CPU for it", nodes(cpu=_PLENTY)
    yield f"the links have too little bandwidth for its {chain.bandwidth:g} Mbit/s", links
    if chain.max_delay is not None:
        yield f"its routes, backups included, cannot all keep to a delay of {chain.max_delay:g} ms", delay
    yield (
        "the servers' max_instances or other resources leave no room for it",
        nodes(max_instances=None, resources={}),
    )
    yield "too few appliances are free for it", lambda case: replace(case, appliances={})
