"""RCG, the paper's genetic algorithm (Algorithm 1).

A chromosome has a gene for each stage: its primary's server and its standbys. A standby is named by function
and server, so two parents that put one in the same place pass on the same standby.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from random import Random

from placement.solvers.budget import Budget
from placement.strategies.shared.design import Design, completed
from placement.strategies.shared.layout import Layout
from placement.strategies.shared.problem import Problem, Request
from placement.strategies.shared.repair import Gene, Genes, Repair

_rank = attrgetter("rank")

_CONVERGED_GENERATIONS = 5
_WORK = 24_000  # stages times individuals, when the options leave the size of the search open


def random_individual(problem: Problem, random: Random) -> Design:
    """One random individual that meets the constraints."""
    return _repaired(Layout(problem), {}, random, tries=6)


def evolve(
    problem: Problem,
    budget: Budget,
    known: Sequence[Design] = (),
    *,
    effort: float = 1.0,
    until_all_placed: bool = False,
) -> Design:
    """The best individual once the population has converged. `known` ones join the first generation.

    `effort` scales the default size of the search. With `until_all_placed`, placing every chain is enough.
    Raises TimeoutError if the budget is overdue before there is one individual.
    """
    options, random = problem.options, Random(problem.scenario.placement.seed)
    stages = sum(len(request.stages) for request in problem.requests.values())
    individuals = round(effort * min(_WORK // max(1, stages), 12 * stages**2))
    size = options.population or max(6, min(30, round(individuals**0.5)))
    generations = max(1, individuals // size) if options.generations is None else options.generations
    mutation = min(0.25, 1.5 / max(1, stages)) if options.mutation is None else options.mutation
    elites = min(size - 1, max(1, round(size * options.elitism)))

    population, following, converged = list(known) or [random_individual(problem, random)], list[Design](), 0
    with suppress(TimeoutError):
        while len(population) < size and budget.left:
            population.append(random_individual(problem, random))
        for generation in range(generations):
            population.sort(key=_rank)
            converged = (
                converged + 1 if diversity(list(map(_fitness, population))) < options.convergence else 0
            )
            if (
                converged >= _CONVERGED_GENERATIONS
                or not budget.left
                or (until_all_placed and not population[0].missing)
            ):
                break
            budget.report("shared protection", f"generation {generation}, best {population[0].objective:g}")
            # Elites of equal rank are most likely one individual, which would soon be everybody's parent.
            following = list({str(design.rank): design for design in population}.values())[:elites]
            while len(following) < size and budget.left:
                parents = random.choices(population, weights=range(len(population), 0, -1), k=2)
                cut = random.randint(0, len(problem.requests))
                for first, second in (parents, parents[::-1])[: size - len(following)]:
                    following.append(_child(first, second, cut, mutation, random))
            population = following
    return min([*population, *following], key=_rank)


def diversity(fitness: Sequence[float]) -> float:
    """Equation 25: the mean difference between two individuals, over the greatest fitness.

    >>> diversity([1, 2, 4])
    0.5
    """
    count, ordered = len(fitness), sorted(fitness)
    if count < 2 or not ordered[-1]:
        return 0.0
    differences = sum((2 * at - count + 1) * value for at, value in enumerate(ordered))
    return 2 * differences / (count * (count - 1) * ordered[-1])


def _fitness(design: Design) -> float:
    """The objective, with the paper's penalty for each constraint that repair could not meet."""
    return design.objective * (1 + design.unprotected) + 1000 * len(design.missing)


def _genes(layout: Layout, request: Request) -> list[Gene]:
    if request.name not in layout.chains:
        return []
    return [Gene(layout.primary[stage], layout.standbys[stage]) for stage in request.stages]


def _child(first: Design, second: Design, cut: int, mutation: float, random: Random) -> Design:
    """One-point crossover between chains, mutation, and repair of only those chains that then differ."""
    requests = first.problem.requests
    genes = {
        name: _genes((first if at < cut else second).layout, request)
        for at, (name, request) in enumerate(requests.items())
    }
    _mutate(first.problem, genes, mutation, random)
    layout = first.layout.copy()
    for name, request in requests.items():
        if genes[name] != _genes(layout, request):
            layout.remove(request)
    return _repaired(layout, genes, random, tries=2)


def _mutate(problem: Problem, genes: dict[str, list[Gene]], rate: float, random: Random) -> None:
    """Move a primary or a whole chain; move a standby with all its users, or close it."""
    for name, own in genes.items():
        for at, gene in enumerate(own):
            if random.random() < rate / 2:
                own[at] = Gene(None, gene.standbys)
        if random.random() < rate:
            genes[name] = []
    users = {
        standby: (name, at)
        for name, own in genes.items()
        for at, gene in enumerate(own)
        for standby in gene.standbys
    }
    for standby, (name, at) in users.items():
        if random.random() < rate:
            moved = standby._replace(node=random.choice(list(problem.requests[name].hosts[at])))
            instead, move_primary = (moved,) * (random.random() < 0.5), random.random() < 0.5
            for own in genes.values():
                for position, gene in enumerate(own):
                    if standby in gene.standbys:
                        kept = (*(other for other in gene.standbys if other != standby), *instead)
                        own[position] = Gene(None if move_primary else gene.primary, kept)


def _repaired(layout: Layout, genes: Genes, random: Random, tries: int) -> Design:
    def fill(layout: Layout, attempt: int) -> None:
        repair = Repair(layout, random)
        repair.fill({} if attempt else genes, tries, protect=not attempt)
        if len(layout.chains) < len(layout.problem.requests) and _drop_optional_standbys(layout):
            repair.fill({}, tries, protect=False)
        if attempt < 2:  # the last round leaves out standbys that the links may have no room for
            repair.protect()

    return completed(layout, fill, rounds=3)


def _drop_optional_standbys(layout: Layout) -> bool:
    """Take back the standbys of chains without a target: they must not keep another chain out."""
    owed = [stage for request in layout.chains.values() if request.goal is None for stage in request.stages]
    taken = [(stage, standby) for stage in owed for standby in layout.standbys[stage]]
    for stage, standby in taken:
        layout.leave(stage, standby)
    return bool(taken)
