"""Lower bounds that need only counting."""

from __future__ import annotations

import math
from collections import Counter
from itertools import accumulate

from placement.model.paths import by_hops, distances_from
from placement.model.tolerance import SLACK
from placement.strategies.hmaity.problem import Problem, Scheme, Scope


def least_instances(problem: Problem) -> dict[str, int]:
    scenario, copies = problem.scenario, problem.scheme.copies
    requests = Counter(function for chain in scenario.chains.values() for function in chain.through)
    return {
        name: max(copies, math.ceil(copies * wanted / scenario.functions[name].max_chains))
        for name, wanted in requests.items()
    }


def least_servers(problem: Problem) -> float:
    """How many of the largest servers it takes to hold those instances; infinite if all of them do not."""
    scenario = problem.scenario
    usable = {node for scope in problem.scopes() for stage in scope.hosts for node in stage}
    needed: dict[str, float] = {}
    for function, number in least_instances(problem).items():
        for resource, amount in scenario.demand(function).items():
            needed[resource] = needed.get(resource, 0.0) + number * amount
    least: float = problem.scheme.copies if needed else 0
    for resource, amount in needed.items():
        room = accumulate(sorted((scenario.capacity(node, resource) for node in usable), reverse=True))
        least = max(least, next((n for n, total in enumerate(room, 1) if total + SLACK >= amount), math.inf))
    return least


def least_bandwidth(problem: Problem, scope: Scope) -> float:
    """What one chain reserves if every track is as short as a way through its first server can be."""
    chain, network = scope.chain, problem.scenario.network
    problem.budget.check()
    out, back = (distances_from(network, end, by_hops) for end in (chain.source, chain.target))
    hops = min(out[node] + back[node] for node in (scope.hosts[0] if scope.hosts else [chain.source]))
    return hops * min(scope.rates) * _apart(problem, scope)


def least_load(problem: Problem) -> float:
    """A bound on the fullest link, from the links at the chains' ends, which must carry every track."""
    network = problem.scenario.network
    crossing: dict[tuple[str, int], list[float]] = {}
    for scope in problem.scopes():
        chain, at_ends = scope.chain, scope.chain.name in problem.at_ends
        if chain.source != chain.target or (chain.through and not at_ends):
            ways = _apart(problem, scope)
            for end, node in ((0, chain.source), (-1, chain.target)):
                crossing.setdefault((node, end), []).extend(
                    [min(scope.rates) if at_ends else scope.rates[end]] * ways
                )
    least = 0.0
    for (node, _), rates in crossing.items():
        widths = [link.bandwidth for link in network.adjacent[node]]
        busiest = sum(sorted(rates)[: math.ceil(len(rates) / len(widths))])
        least = max(least, sum(rates) / sum(widths), max(busiest, *rates) / max(widths))
    return round(least, 12)


def _apart(problem: Problem, scope: Scope) -> int:
    """How many of a chain's tracks need bandwidth of their own."""
    return 1 if problem.scheme is Scheme.VIRTUAL_NODE else scope.tracks


def least_value(problem: Problem) -> float:
    """A bound on the scenario's objective, for a problem that is known to have a solution."""
    scenario = problem.scenario
    match scenario.placement.objective:
        case "cpu":
            counts = least_instances(problem).items()
            return round(sum(number * scenario.functions[name].cpu for name, number in counts), 9)
        case "nodes":
            return least_servers(problem)
        case "bandwidth":
            return round(sum(least_bandwidth(problem, scope) for scope in problem.scopes()), 9)
        case "load":
            return least_load(problem)
