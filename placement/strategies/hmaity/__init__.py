"""Hmaity, Savi, Musumeci, Tornatore and Pattavina (2017): four schemes of protection, each an ILP.

A *track* is a route with its servers chosen, and a *layout* is every chain's tracks (`problem`). `greedy` and
`local_search` build a layout, `search` improves it with the ILP (`hosting`, `program`), and `routes` turns it
into a plan. See docs/papers/hmaity.md.

A *leg* joins two stops of a chain. The paper has a variable for every link, leg and pair of servers. Here
each leg is a flow between the placement variables, which allows the same routes with far fewer. Each step
runs only if the earlier ones leave a gap.

1. Shortest paths place the chains one by one, and a local search moves them. Counting instances gives a
   bound.
2. For `cpu` and `nodes`, the placement half of the ILP raises the bound and proposes servers. For
   `bandwidth`, each chain is solved alone.
3. The whole ILP starts from the best plan and bound, without the links and servers that the delay rules out.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import BeforeValidator

from placement.model.plan import Plan
from placement.model.scenario import Chain, Scenario
from placement.solvers.admission import FirstPass, NoPlan, admit, by_priority
from placement.solvers.budget import Budget, budget_for
from placement.solvers.milp import gap
from placement.solvers.options import Options, read_options
from placement.strategies.hmaity.distances import Distances
from placement.strategies.hmaity.local_search import LocalSearch
from placement.strategies.hmaity.problem import Layout, Problem, Scheme
from placement.strategies.hmaity.refusals import NO_PROTECTION, refusal
from placement.strategies.hmaity.routes import plan_of
from placement.strategies.hmaity.search import Optimiser, any_layout
from topologies.quantities import milliseconds

__all__ = ["end_to_end", "unprotected", "virtual_link", "virtual_node"]


class _Options(Options):
    """The options of all four schemes."""

    context_switching: Annotated[float, BeforeValidator(lambda given: milliseconds(str(given)))] = 0.0
    at_ends: Literal["never", "if-needed", "allowed"] = "if-needed"


def unprotected(scenario: Scenario) -> Plan:
    """One route for each chain."""
    return _place(scenario, Scheme.UNPROTECTED)


def end_to_end(scenario: Scenario) -> Plan:
    """Two routes that share no server, no link, and no switch but the chain's ends."""
    return _place(scenario, Scheme.END_TO_END)


def virtual_link(scenario: Scenario) -> Plan:
    """One instance for each stage, and two ways that share no link from each stop to the next."""
    return _place(scenario, Scheme.VIRTUAL_LINK)


def virtual_node(scenario: Scenario) -> Plan:
    """Two routes that share no server."""
    return _place(scenario, Scheme.VIRTUAL_NODE)


def _place(scenario: Scenario, scheme: Scheme) -> Plan:
    options = read_options(scenario, _Options)
    # Equations (7d) and (7e) charge the same context switching for every function visited.
    functions = {
        name: replace(function, delay=function.delay + options.context_switching)
        for name, function in scenario.functions.items()
    }
    scenario = replace(scenario, functions=functions)
    with budget_for(scenario) as budget:
        distances = Distances(scenario.network, scheme is Scheme.VIRTUAL_LINK, budget.share(0.3))
        at_ends = set(scenario.chains if options.at_ends == "allowed" else ())
        problem = Problem(scenario, scheme, distances, at_ends, budget=budget)
        plan = admit(
            scenario, budget, _Method(problem, options.at_ends == "if-needed"), NO_PROTECTION[scheme]
        )
    chains = dict(plan.chains)
    for name in at_ends if options.at_ends == "if-needed" else ():
        if chains[name].admitted:
            note = "it may run functions at its own ends, since the other servers cannot hold it"
            chains[name] = replace(chains[name], notes=(note,))
    return replace(plan, chains=chains)


def _needs_ends(problem: Problem, chain: Chain, budget: Budget) -> bool:
    """Whether the chain, alone and with no limit on delay, has no place without a server at its ends."""
    if not chain.through or not {chain.source, chain.target} & {*problem.scenario.network.servers}:
        return False
    alone = problem.alone(replace(chain, max_delay=None))
    return (
        bool(refusal(alone, alone.scenario.chains[chain.name]))
        or any_layout(alone, budget, {}).layout is None
    )


class _Method:
    """The steps that `admit` calls. With `ends_if_needed`, the first pass adds to the problem's `at_ends`."""

    def __init__(self, problem: Problem, ends_if_needed: bool) -> None:
        self.problem, self.ends_if_needed = problem, ends_if_needed
        self._first: Layout = {}

    def first_pass(self, budget: Budget) -> FirstPass[Layout]:
        search, hints = LocalSearch(self.problem, {}), {}
        with suppress(TimeoutError):
            for chain in by_priority(self.problem.scenario):
                budget.report(self.problem.scheme.value, f"{len(search.layout)} chains placed")
                if search.add(chain.name):
                    continue
                if self.ends_if_needed and _needs_ends(self.problem, chain, budget.share(0.2)):
                    self.problem.at_ends.add(chain.name)
                    if search.add(chain.name):
                        continue
                hints[chain.name] = search.shortage(chain.name)
        self._first = search.layout
        return FirstPass(search.layout, search.layout.keys(), hints)

    def screen(self, chain: Chain) -> str | None:
        return refusal(self.problem, chain)

    def find(self, scenario: Scenario, known: Layout, budget: Budget) -> Layout | NoPlan:
        if all(self._first.get(name) is tracks for name, tracks in known.items()):
            known = self._first  # nothing has moved yet, so the first pass's later chains still fit
        known = {name: tracks for name, tracks in known.items() if name in scenario.chains}
        outcome = any_layout(replace(self.problem, scenario=scenario), budget, known)
        if outcome.layout is None:
            return "infeasible" if outcome.bound == math.inf else "unknown"
        return outcome.layout

    def improve(self, scenario: Scenario, solution: Layout, budget: Budget) -> Plan:
        problem = replace(self.problem, scenario=scenario)
        best = Optimiser(problem, {name: solution[name] for name in scenario.chains})
        best.run(budget)
        plan = plan_of(problem, best.layout)
        if best.proved:
            return replace(plan, status="optimal", gap=0.0, bound=best.value)
        note = f"{budget.ending} ended the search before this plan was proved optimal"
        return replace(plan, gap=gap(best.value, best.bound), bound=best.bound, notes=(note,))
