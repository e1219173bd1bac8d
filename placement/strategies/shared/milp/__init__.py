"""SP-MILP. The genetic algorithm gives a first plan, and the program is asked only for a better one.

`bounds` limits the number of standbys. `search` settles small cases from `tables`. The rest goes to
`program`, which is made of `sites`, `reliability`, `delays` and `flows`.

1. The genetic algorithm gives a plan. Only a cheaper one is looked for, which limits the number of standbys.
2. For the `cpu` objective, the number of standbys of each function is fixed, and these cases are taken
   cheapest first.
3. A small case goes to a branch and bound that reads its bounds from tables. Small means at most 12 servers,
   and at most 6 stages and 3 standbys of a function.
4. The rest goes to HiGHS. The formula is linear in logarithms once each standby's possible sets of users are
   listed. Routing variables are added only when the objective needs them or a link overflows. Each answer is
   checked against the formula itself.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from random import Random

from pulp import lpSum

from placement.model.plan import Plan
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK, TOLERANCE
from placement.solvers.admission import FirstPass, NoPlan, admit
from placement.solvers.budget import Budget
from placement.solvers.milp import gap
from placement.strategies.shared.baselines import dedicated_design
from placement.strategies.shared.design import Design
from placement.strategies.shared.genetic import evolve, random_individual
from placement.strategies.shared.milp.bounds import Bounds
from placement.strategies.shared.milp.program import Program, TooLarge
from placement.strategies.shared.milp.search import search
from placement.strategies.shared.problem import Problem

__all__ = ["solve"]

_MOST_CASES = 60
# A case is small and only asks yes or no, so the solver's own heuristics cost more than they save.
_LEAN = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


def solve(scenario: Scenario, budget: Budget) -> Plan:
    method = _Method(Problem(scenario, budget))
    return admit(scenario, budget, method, "no choice of servers meets its availability target")


class _Method:
    """The steps that `admit` calls."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def first_pass(self, budget: Budget) -> FirstPass[Design]:
        design = dedicated_design(self.problem)
        with suppress(TimeoutError):
            shared = random_individual(self.problem, Random(self.problem.scenario.placement.seed))
            if not shared.missing or shared.rank < design.rank:
                design = shared
        return FirstPass(design, design.layout.chains.keys(), design.hints())

    def screen(self, chain: Chain) -> str | None:
        return self.problem.refused.get(chain.name)

    def find(self, scenario: Scenario, known: Design, budget: Budget) -> Design | NoPlan:
        return _any_design(Problem(scenario, budget), budget)

    def improve(self, scenario: Scenario, solution: Design, budget: Budget) -> Plan:
        solution.layout.problem = solution.problem.only(scenario)
        return _best_plan(Design(solution.wiring), budget)


def _any_design(problem: Problem, budget: Budget) -> Design | NoPlan:
    if problem.refused:
        return "infeasible"
    if len(problem.requests) < len(problem.scenario.chains):
        return "unknown"
    bounds = Bounds(problem, lenient=True)
    if bounds.overfull:
        return "infeasible"
    design = random_individual(problem, Random(problem.scenario.placement.seed))
    if design.missing:
        design = dedicated_design(problem)
    if design.missing and budget.left:
        design = evolve(problem, budget.share(0.3), until_all_placed=True)
    if not design.missing:
        return design
    if not budget.left:
        return "unknown"
    try:
        result, exact = Program(problem, bounds.slots(), budget, lenient=True).minimise(0, budget, first=True)
    except TooLarge:
        return "unknown"
    return exact or ("infeasible" if result.status == "infeasible" else "unknown")


def _best_plan(first: Design, budget: Budget) -> Plan:
    problem = first.problem
    design = start = evolve(problem, budget.share(0.5), [first])
    protected, bound, why = False, 0.0, None
    try:
        design, protected = _most_protected(design, budget)
        bounds = Bounds(problem, lenient=design.avoidably_unprotected > 0)
        bound = bounds.floor
        design, bound = _cheapest(design, bounds, budget)
    except TooLarge:
        why = "the integer program would be too large, so this is the genetic algorithm's plan"
    except TimeoutError:
        pass
    if design is not start:  # the program leaves ties to chance; this breaks them by CPU and then bandwidth
        design = evolve(problem, budget.share(0.5), [design], effort=0.3)
    plan = design.plan(sharing=True, notes=problem.notes())
    if protected and design.objective <= bound + SLACK:
        return replace(plan, status="optimal", gap=0.0, bound=design.objective)
    why = why or (
        f"the search was ended by {budget.ending}" if not budget.left else "the search was cut short"
    )
    bound = min(bound, design.objective)
    return replace(plan, gap=gap(design.objective, bound), bound=bound, notes=(*plan.notes, why))


def _most_protected(design: Design, budget: Budget) -> tuple[Design, bool]:
    """Give standbys to as many stages of chains without a target as possible. Says if that is proved."""
    if not design.avoidably_unprotected or not budget.left:
        return design, not design.avoidably_unprotected
    program = Program(design.problem, Bounds(design.problem, lenient=True).slots(), budget, lenient=True)
    unprotected = lpSum(program.sites.unprotected)
    program.model.add(unprotected <= design.avoidably_unprotected - 1)
    result, better = program.minimise(unprotected, budget.share(0.5))
    return better or design, result.status in ("optimal", "infeasible")


def _cheapest(design: Design, bounds: Bounds, budget: Budget) -> tuple[Design, float]:
    """The best design that is found, and a value that none can be below."""
    problem, unprotected = design.problem, design.avoidably_unprotected
    ceiling = bounds.better_than(design.objective)
    if design.objective <= bounds.floor + SLACK or ceiling < bounds.floor - SLACK:
        return design, design.objective
    if not budget.left:
        return design, bounds.floor
    alone = all(problem.scenario.functions[name].max_chains == 1 for name in bounds.fewest)
    if bounds.weights.keys() == {"cpu"} and alone and not unprotected:
        cases = list(islice(bounds.counts(ceiling), _MOST_CASES + 1))
        if len(cases) <= _MOST_CASES:
            return _by_cases(design, bounds, cases, budget)
    program = Program(problem, bounds.slots(ceiling), budget, lenient=unprotected > 0)
    scale = 1000 / design.objective  # so that the solver's absolute tolerances are small beside any objective
    cost = scale * program.cost()
    program.model.add(cost <= scale * ceiling + TOLERANCE)
    program.model.add(lpSum(program.sites.unprotected) <= unprotected)
    result, better = program.minimise(cost, budget, bound=scale * bounds.floor)
    design = better or design
    return design, design.objective if result.status in ("optimal", "infeasible") else result.bound / scale


def _by_cases(
    design: Design, bounds: Bounds, cases: list[dict[str, int]], budget: Budget
) -> tuple[Design, float]:
    """Fix the number of standbys of each function, cheapest first: the first that can be done is optimal.

    Left free, the relaxation spreads fractions of standbys over the functions and proves almost nothing.
    """
    undecided = []
    for counts in sorted(cases, key=bounds.cpu):
        found = search(design.problem, counts, budget) if budget.left else "unknown"
        if isinstance(found, Design):
            design = found
            break
        if found == "unknown":
            undecided.append(counts)
    for counts in undecided:
        if (cpu := bounds.primary_cpu + bounds.cpu(counts)) >= design.objective - SLACK:
            break
        if not budget.left:
            return design, cpu
        try:
            program = Program(design.problem, counts, budget, lenient=False)
        except TimeoutError:
            return design, cpu
        program.model.add(program.sites.cpu(standby_only=True) >= bounds.cpu(counts))
        # Minimising the allowance used lets the solver drop servers by their reduced costs.
        allowance_used, most = program.reliability.allowance_used, len(program.reliability.aiming) + 0.001
        result, better = program.minimise(allowance_used, budget, first=True, objective_bound=most, **_LEAN)
        if result.status != "infeasible":
            return better or design, cpu
    return design, design.objective
