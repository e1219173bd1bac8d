"""Sub-chaining, after Thiruvasagam, Kotagi and Murthy.

Each function is split into smaller copies that share its load, as far as the delay bound allows, and backups
are added until the availability target is met. Whole chains are then packed onto few servers.

`design` splits one chain, and `offers` does so for each server. `matching` or `ilp` packs the chains, and
`layout` adds routes. See docs/papers/thiruvasagam.md.

The ILP reaches the paper's optimum in three steps, and stops at the first that gives a proof:

1. The matching, if it uses no more servers than the chains' total CPU needs.
2. An arc-flow model of the CPU alone. It counts equal servers and equal chains, so it has no symmetry to
   search.
3. Equations 17 to 20 as printed, from the best packing and bound so far.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from placement.model.plan import Plan
from placement.model.scenario import Scenario
from placement.solvers.admission import new_plan
from placement.solvers.budget import budget_for, uncaught_budget
from placement.solvers.milp import gap
from placement.solvers.options import Options, read_options
from placement.strategies.subchain.design import Queue
from placement.strategies.subchain.ilp import pack
from placement.strategies.subchain.layout import Layout
from placement.strategies.subchain.matching import match
from placement.strategies.subchain.offers import Offers

__all__ = ["subchain_ilp", "subchain_matching"]


class _SubchainOptions(Options):
    """The queueing model, and the matching algorithm."""

    queue: Queue = "mmm"
    matching: Literal["mma", "mdm"] = "mma"


def subchain_matching(scenario: Scenario) -> Plan:
    """Pack by deferred acceptance: the paper's MMA, or its baseline MDM."""
    options = read_options(scenario, _SubchainOptions)
    offers = Offers(scenario, options.queue)
    budget = uncaught_budget(scenario)
    packing = offers.packing(budget)
    wanted = match(packing, budget, modified=options.matching == "mma")
    return _plan(scenario, Layout(offers, packing, wanted, budget))


def subchain_ilp(scenario: Scenario) -> Plan:
    """Admit the most chains, weighted by priority, on the fewest servers."""
    offers = Offers(scenario, read_options(scenario, _SubchainOptions).queue)
    with budget_for(scenario) as budget:
        packing = offers.packing(budget)
        wanted, bound = pack(packing, budget.share(0.9), scenario.placement.seed)
        layout = Layout(offers, packing, wanted, budget)
    plan, cost = _plan(scenario, layout), packing.cost(layout.assignment)
    if plan.status == "infeasible":
        return plan
    servers = len(set(layout.assignment.values()))
    if layout.untried:
        return replace(plan, notes=(*plan.notes, f"{budget.ending} came before every chain was tried"))
    if cost <= bound and not layout.short_of_bandwidth - set(layout.assignment):
        return replace(plan, status="optimal", gap=0.0, bound=servers)
    if packing.cost(wanted) > bound:
        note = f"{budget.ending} ended the search: a packing with fewer servers or refusals may exist"
    else:
        note = "the best packing overloads a link, so chains were moved or refused; a better plan may exist"
    # Without refusals the cost is the number of servers, and so the bound is one on servers too.
    all_admitted = cost == servers
    return replace(
        plan, gap=gap(cost, bound) or None, bound=bound if all_admitted else None, notes=(*plan.notes, note)
    )


def _plan(scenario: Scenario, layout: Layout) -> Plan:
    placement, chains = scenario.placement, layout.chains
    notes = []
    if placement.objective != "nodes":
        notes.append(f"sub-chaining minimises the servers in use (nodes), not {placement.objective}")
    if any(chain.pools for chain in chains.values()):
        notes.append(
            "availability counts a stage as up while any copy lives, but a surviving copy carries only its "
            "share of the load, and all copies die with their one server"
        )
    return new_plan(scenario, layout.instances, chains, notes)
