"""The four protection ILPs against trying everything."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import combinations, pairwise, product

import pytest

from placement.model.scenario import Placement
from placement.solve import solve
from placement.solvers.budget import Budget
from placement.strategies.hmaity.distances import Distances
from placement.strategies.hmaity.problem import Problem, Scheme
from placement.strategies.hmaity.search import run_program
from tests.placement.strategies.small_cases import costs_of, delay_of, simple_paths, small_scenario

OBJECTIVES = ("cpu", "nodes", "bandwidth", "load")


def ways(scenario, chain, scheme, at_ends):
    """Every (requests, load) with which the chain meets the scheme and its delay."""
    network, ends = scenario.network, {chain.source, chain.target}
    functions = [scenario.functions[name] for name in chain.through]
    rates = [
        chain.bandwidth * math.prod(f.compression for f in functions[:n]) for n in range(len(functions) + 1)
    ]
    limit = (chain.max_delay or math.inf) - sum(function.delay for function in functions)

    def load(legs):
        total = Counter()
        for steps, rate in zip(legs, rates, strict=True):
            total.update({(link, node): rate for link, node, _ in steps})
        return total

    def in_time(legs):
        return sum(delay_of(network, steps) for steps in legs) <= limit

    routes = []
    servers = [node for node in network.nodes if at_ends or node not in ends]
    for hosts in product(*([n for n in servers if scenario.may_run(n, name)] for name in chain.through)):
        requests = tuple(zip(hosts, chain.through, strict=True))
        paths = [list(simple_paths(network, *hop)) for hop in pairwise((chain.source, *hosts, chain.target))]
        if scheme == "virtual-link":
            pairs = [
                [
                    (p, q)
                    for p, q in product(candidate, candidate)
                    if p <= q and not {s[0] for s in p} & {s[0] for s in q}
                ]
                for candidate in paths
            ]
            for choice in product(*pairs):
                if all(in_time(legs) for legs in product(*choice)):
                    yield requests, load([p for p, _ in choice]) + load([q for _, q in choice])
        for legs in filter(in_time, product(*paths)):
            crossed = {part for steps in legs for link, _, node in steps for part in (link, node)} - ends
            routes.append((requests, load(legs), set(hosts), crossed))
    if scheme == "unprotected" or (not chain.through and (scheme == "virtual-node" or len(ends) == 1)):
        yield from (route[:2] for route in routes)
    elif scheme != "virtual-link":
        for one, two in combinations(routes, 2):
            if not one[2] & two[2] and (scheme == "virtual-node" or not one[3] & two[3]):
                yield one[0] + two[0], one[1] | two[1]


def undominated(options):
    loads = defaultdict(list)
    for requests, load in sorted(options, key=lambda option: option[1].total()):
        if not any(other <= load for other in loads[tuple(sorted(requests))]):
            loads[tuple(sorted(requests))].append(load)
            yield requests, load


def brute_force(scenario, scheme, at_ends):
    """The chains to admit, taken in order, and the least of each objective for them."""
    admitted, states = [], [((), Counter())]
    for chain in scenario.chains.values():
        options = list(undominated(ways(scenario, chain, scheme, at_ends)))
        joined = ((r + s, load + more) for (r, load), (s, more) in product(states, options))
        if fitting := [state for state in joined if costs_of(scenario, *state)]:
            admitted, states = [*admitted, chain.name], fitting
    costs = [costs_of(scenario, *state) for state in states]
    return admitted, {objective: min(cost[objective] for cost in costs) for objective in OBJECTIVES}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("scheme", [scheme.value for scheme in Scheme])
def test_the_optimum_is_that_of_brute_force(scheme, seed):
    scenario, at_ends = small_scenario(seed), seed % 3 == 0
    admitted, least = brute_force(scenario, scheme, at_ends)
    for objective in OBJECTIVES:
        options = {"at_ends": "allowed" if at_ends else "never"}
        scenario = replace(scenario, placement=Placement(scheme, objective, 250, options=options))
        plan = solve(scenario)
        assert [name for name, chain in plan.chains.items() if chain.admitted] == admitted
        assert plan.status == ("optimal" if admitted else "infeasible")
        assert getattr(plan.cost, objective) == pytest.approx(least[objective])

    # The heuristic settles most small cases, so the ILP also has to do it with no start and no bound.
    distances = Distances(scenario.network, scheme == "virtual-link")
    problem = Problem(scenario, Scheme(scheme), distances, scenario.chains if at_ends else ())
    for objective in OBJECTIVES:
        case = replace(problem, scenario=replace(scenario, placement=Placement(scheme, objective)))
        outcome = run_program(case, objective, Budget.of(250))
        if len(admitted) < len(scenario.chains):
            assert outcome.bound == math.inf
            break
        assert outcome.optimal
        assert outcome.bound == pytest.approx(least[objective], abs=1e-6)
        assert case.value(outcome.layout) == pytest.approx(least[objective])
