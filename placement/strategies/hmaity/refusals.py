"""What plainly rules a chain out under a protection scheme."""

from __future__ import annotations

import math

import networkx as nx

from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.solvers.obstacles import obstacle
from placement.solvers.scope import processing_delay
from placement.strategies.hmaity.distances import slower_of_pair
from placement.strategies.hmaity.problem import Problem, Scheme

NO_PROTECTION = {
    Scheme.UNPROTECTED: "no route reaches servers for all of its functions",
    Scheme.END_TO_END: "there is no disjoint backup: no two routes that share no switch both reach servers",
    Scheme.VIRTUAL_LINK: "there is no disjoint backup for every leg between its servers",
    Scheme.VIRTUAL_NODE: "there is no backup on other servers than the primary's",
}


def refusal(problem: Problem, chain: Chain) -> str | None:
    scenario, scheme = problem.scenario, problem.scheme
    if reason := obstacle(scenario, chain):
        return reason
    for function in chain.through:
        hosts = problem.hosts(chain, function)
        away = "" if chain.name in problem.at_ends else " away from the chain's ends (see the option at_ends)"
        if not hosts:
            return f"no server{away} can run {function}"
        if len(hosts) < scheme.copies:
            return f"a backup of {function} needs a second server, and only {hosts[0]} can run it{away}"
    if reason := obstacle(scenario, chain, lambda _, function: problem.hosts(chain, function)):
        return f"{reason}, with no function at the chain's ends (see the option at_ends)"
    if scheme in (Scheme.END_TO_END, Scheme.VIRTUAL_LINK) and chain.source != chain.target:
        return _bottleneck(problem, chain) or _too_slow(problem, chain)
    return None


def _bottleneck(problem: Problem, chain: Chain) -> str | None:
    network, ends = problem.scenario.network, (chain.source, chain.target)
    graph = nx.MultiGraph((link.a, link.b, link.name) for link in network.links.values())
    path = nx.shortest_path(graph, *ends)
    cuts: list[tuple[str, list[str], list[tuple[str, str, str]]]]
    cuts = [(f"switch {node}", [node], []) for node in path[1:-1] if problem.scheme is Scheme.END_TO_END]
    for a, b in nx.utils.pairwise(path):
        name = network.between(a, b)[0].name
        cuts.append((f"link {name}", [], [(a, b, name)]))
    for what, nodes, links in cuts:
        if not nx.has_path(nx.restricted_view(graph, nodes, links), *ends):
            return f"there is no disjoint backup: every route from {ends[0]} to {ends[1]} crosses {what}"
    return None


def _too_slow(problem: Problem, chain: Chain) -> str | None:
    if chain.max_delay is None:
        return None
    scenario, distance = problem.scenario, problem.distances
    least = max(
        (
            min(
                distance(chain.source, node) + distance(chain.target, node)
                for node in problem.hosts(chain, name)
            )
            for name in chain.through
        ),
        default=distance(chain.source, chain.target),
    )
    if problem.scheme is Scheme.END_TO_END:
        least = max(least, slower_of_pair(scenario.network, chain.source, chain.target, by_node=True))
    least += processing_delay(scenario, chain)
    if chain.max_delay + SLACK < least < math.inf:
        return (
            f"a backup's delay would be at least {least:g} ms, over its max_delay of {chain.max_delay:g} ms"
        )
    return None
