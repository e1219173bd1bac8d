"""Shared protection, after Ghazizadeh, Akbari and Tajiki: one standby for several primaries of a function.

A chain gets the standbys that its availability target needs by the paper's formula, or one for each stage if
it has no target. A `layout` says where primaries and standbys run, its `wiring` adds the legs, and they
make a `design`. `genetic`, `milp` and `baselines` each search for one. See docs/papers/ghazizadeh.md.
"""

from __future__ import annotations

from contextlib import suppress

from placement.model.plan import Plan
from placement.model.scenario import Scenario
from placement.solvers.budget import budget_for, uncaught_budget
from placement.strategies.shared.baselines import dedicated_design, random_design
from placement.strategies.shared.genetic import evolve
from placement.strategies.shared.problem import Problem

__all__ = ["dedicated", "random_placement", "shared_genetic", "shared_milp"]


def shared_milp(scenario: Scenario) -> Plan:
    """The mixed-integer program, SP-MILP."""
    from placement.strategies.shared.milp import solve  # the heuristics start sooner without the solver

    with budget_for(scenario) as budget:
        return solve(scenario, budget)


def shared_genetic(scenario: Scenario) -> Plan:
    """The genetic algorithm, RCG."""
    with budget_for(scenario) as budget:
        problem = Problem(scenario, budget)
        # Dedicated protection can stop after any chain, so it gives a plan even if no individual is ready.
        design = unshared = dedicated_design(problem)
        with suppress(TimeoutError):
            design = evolve(problem, budget)
        # Sharing must never admit or protect less than going without.
        if (design.missing or design.unprotected or not budget.left) and unshared.rank < design.rank:
            design = unshared
        notes = [] if budget.left else [f"the search was ended by {budget.ending}"]
    return design.plan(sharing=True, notes=[*notes, *problem.notes()])


def dedicated(scenario: Scenario) -> Plan:
    """Dedicated protection: every standby belongs to one stage of one chain."""
    note = "dedicated protection places chain by chain on short routes; it does not search for the least cost"
    budget = uncaught_budget(scenario)
    return dedicated_design(Problem(scenario, budget)).plan(sharing=False, notes=[note])


def random_placement(scenario: Scenario) -> Plan:
    """Random placement, the paper's baseline that knows nothing of availability."""
    note = "random placement minimises nothing, and ignores availability targets"
    budget = uncaught_budget(scenario)
    return random_design(Problem(scenario, budget, targets=False)).plan(sharing=False, notes=[note])
