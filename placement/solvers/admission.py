"""Place the chains that fit, and say of each other one why it does not.

Chains are taken by priority and then in the scenario's order. Given time, one is refused only if it does not
fit together with those already taken, wherever those are put. Without time, a quick first pass decides.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Generic, Literal, Protocol, TypeVar

from placement.model.plan import ChainPlan, Instance, Plan
from placement.model.scenario import Chain, Scenario
from placement.solvers.budget import Budget

__all__ = [
    "UNPROVED",
    "FirstPass",
    "Method",
    "NoPlan",
    "admit",
    "by_priority",
    "new_plan",
    "only",
    "out_of_time",
]

NoPlan = Literal["infeasible", "unknown"]  # proved impossible, or not found in time
Solution = TypeVar("Solution")  # a strategy's own form of a plan

UNPROVED = "no place was found before"  # how the reason begins when time ran out
_UNLIMITED = 1e6
_BESIDE = " beside the chains placed before it"


@dataclass(frozen=True)
class FirstPass(Generic[Solution]):
    """What a heuristic placed, and what seemed to be in the way of each chain that it failed on."""

    solution: Solution
    placed: Collection[str]
    hints: Mapping[str, str]


class Method(Protocol[Solution]):
    """What `admit` needs from a strategy."""

    def first_pass(self, budget: Budget) -> FirstPass[Solution]:
        """Place chain after chain until the budget is overdue, passing over those that do not fit."""

    def screen(self, chain: Chain) -> str | None:
        """A proof, without a solver, that the chain has no place even alone."""

    def find(self, scenario: Scenario, known: Solution, budget: Budget) -> Solution | NoPlan:
        """Any solution for all of a scenario's chains. `known` may hold some. May raise TimeoutError."""

    def improve(self, scenario: Scenario, solution: Solution, budget: Budget) -> Plan:
        """The best plan for the solution's chains, with its status."""


def admit(scenario: Scenario, budget: Budget, method: Method[Solution], otherwise: str) -> Plan:
    """A plan for as many of the chains as fit.

    `otherwise` is the reason to give if a chain does not fit even with no limit on delay, links or servers.
    """
    chains, first = by_priority(scenario), method.first_pass(budget)
    failed = budget.in_time(chain for chain in chains if chain.name not in first.placed)
    reasons = {chain.name: reason for chain in failed if (reason := method.screen(chain))}
    candidates = [chain for chain in chains if chain.name not in reasons]
    search = _Search(scenario, method, first.solution)
    taken = [chain for chain in candidates if chain.name in first.placed]
    if len(taken) < len(candidates):
        search.run(candidates, budget.share(0.7))
        settled = len(search.taken) + len(search.proved) == len(candidates)
        if settled or _priorities(search.taken) >= _priorities(taken):
            taken = search.taken
        else:
            search = _Search(scenario, method, first.solution)
    names = {chain.name for chain in taken}
    refused, explaining = [chain for chain in candidates if chain.name not in names], budget.share(0.3)
    for chain in refused:
        cause = search.explain(chain, explaining.share(2 / (len(refused) + 1)), otherwise)
        if chain.name in search.proved:
            reasons[chain.name] = cause or _does_not_fit(chain, bool(search.before[chain.name]))
        else:
            reasons[chain.name] = out_of_time(budget, cause or first.hints.get(chain.name))
    plan = Plan(scenario.placement.strategy, "infeasible" if reasons else "optimal", {}, {})
    if taken:
        plan = method.improve(only(scenario, taken), search.solution, budget)
    if taken and not plan.gap and len(search.proved) < len(refused):
        plan = replace(plan, status="feasible", gap=None, bound=None)
    placed = {
        name: plan.chains[name] if name in names else ChainPlan(reason=reasons[name])
        for name in scenario.chains
    }
    return replace(plan, chains=placed)


def new_plan(
    scenario: Scenario,
    instances: Mapping[str, Instance],
    chains: Mapping[str, ChainPlan],
    notes: Iterable[str] = (),
) -> Plan:
    """A plan about which nothing is proved yet, with its chains in the scenario's order."""
    ordered = {name: chains[name] for name in scenario.chains}
    return Plan(scenario.placement.strategy, "feasible", instances, ordered, notes=tuple(notes)).unproved()


def by_priority(scenario: Scenario) -> list[Chain]:
    return sorted(scenario.chains.values(), key=lambda chain: -chain.priority)


def only(scenario: Scenario, chains: Iterable[Chain]) -> Scenario:
    return replace(scenario, chains={chain.name: chain for chain in chains})


def out_of_time(budget: Budget, hint: str | None = None) -> str:
    """The reason for a chain that was neither placed nor proved to have no place."""
    return f"{UNPROVED} {budget.ending}, though one may exist" + (f"; it seems that {hint}" if hint else "")


def _priorities(chains: Iterable[Chain]) -> list[int]:
    """Of two sets of admitted chains, the better has the greater list."""
    return sorted((chain.priority for chain in chains), reverse=True)


class _Search(Generic[Solution]):
    """Exact admission. It tries a whole group of chains at once, and halves a group that does not fit."""

    def __init__(self, scenario: Scenario, method: Method[Solution], solution: Solution) -> None:
        self.scenario, self.method, self.solution = scenario, method, solution
        self.taken: list[Chain] = []
        self.before: dict[str, list[Chain]] = {}  # for each refused chain, those taken at that moment
        self.proved: set[str] = set()  # the refused chains that cannot fit beside those

    def run(self, chains: list[Chain], budget: Budget) -> None:
        waiting = [chains]
        while waiting and budget.left:
            group = waiting.pop()
            budget.report(
                self.scenario.placement.strategy, f"{len(self.taken)} of {len(chains)} chains admitted"
            )
            found = self._find(only(self.scenario, self.taken + group), budget.share(0.5))
            if not isinstance(found, str):
                self.solution, self.taken = found, self.taken + group
            elif len(group) > 1:
                waiting += [group[len(group) // 2 :], group[: len(group) // 2]]
            else:
                self.before[group[0].name] = self.taken
                if found == "infeasible":
                    self.proved.add(group[0].name)

    def _find(self, case: Scenario, budget: Budget) -> Solution | NoPlan:
        try:
            return self.method.find(case, self.solution, budget) if budget.left else "unknown"
        except TimeoutError:
            return "unknown"

    def explain(self, chain: Chain, budget: Budget, otherwise: str) -> str | None:
        """Name the limit in the chain's way, by lifting each in turn and then all. None without time."""

        def fits(case: Scenario) -> bool:
            return not isinstance(self._find(case, budget.share(0.3)), str)

        if chain.name not in self.before or not budget.left:
            return None
        others = self.before[chain.name]
        crowded = bool(others) and fits(only(self.scenario, [chain]))
        case = loose = only(self.scenario, [*others, chain] if crowded else [chain])
        for reason, lift in _limits(chain):
            if not budget.left:
                return None
            if fits(lift(case)):
                return reason + _BESIDE * crowded
            loose = lift(loose)
        if not crowded and self._find(loose, budget.share(0.5)) == "infeasible":
            return otherwise
        return _does_not_fit(chain, crowded) if budget.left else None


def _does_not_fit(chain: Chain, crowded: bool) -> str:
    delay = "" if chain.max_delay is None else " and its max_delay"
    return f"it does not fit the servers' capacity and the links' bandwidth{delay}{_BESIDE * crowded}"


def _limits(chain: Chain) -> Iterator[tuple[str, Callable[[Scenario], Scenario]]]:
    def nodes(**changes: object) -> Callable[[Scenario], Scenario]:
        def lift(case: Scenario) -> Scenario:
            servers = case.network.nodes
            larger = {name: replace(servers[name], **changes) for name in case.network.servers}  # type: ignore[arg-type]
            return replace(case, network=replace(case.network, nodes={**servers, **larger}))

        return lift

    def links(case: Scenario) -> Scenario:
        rate = _UNLIMITED * max(other.bandwidth for other in case.chains.values())
        wider = {name: replace(link, bandwidth=rate) for name, link in case.network.links.items()}
        return replace(case, network=replace(case.network, links=wider))

    def delay(case: Scenario) -> Scenario:
        return replace(case, chains={**case.chains, chain.name: replace(chain, max_delay=None)})

    yield "the servers have too little CPU for it", nodes(cpu=_UNLIMITED)
    yield f"the links have too little bandwidth for its {chain.bandwidth:g} Mbit/s", links
    if chain.max_delay is not None:
        yield f"its routes, backups included, cannot all keep to a delay of {chain.max_delay:g} ms", delay
    yield (
        "the servers' max_instances or other resources leave no room for it",
        nodes(max_instances=None, resources={}),
    )
    yield "too few appliances are free for it", lambda case: replace(case, appliances={})
