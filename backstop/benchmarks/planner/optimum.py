"""Proved optima of the benchmark's cases, by methods that share nothing with the planner.

They need a network in which every failure but that of a chain's end can be survived.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import reduce
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from pulp import lpSum

from placement.model.scenario import Chain, Scenario
from placement.solvers.budget import Budget
from placement.solvers.milp import Model

__all__ = ["best_availability", "disjoint_paths", "meeting_targets", "surviving"]

_SECONDS = 60
_MANY = 5  # this many replicas are taken never to fail, which can only lower the optimum


def surviving(scenario: Scenario) -> float | None:
    """The least cost of surviving every single failure: an ILP with a route for each chain and failure."""
    network, model = scenario.network, Model("optimum", 0)
    arcs = [(link, a, b) for link in network.links.values() for a, b in ((link.a, link.b), (link.b, link.a))]
    users: dict[tuple[str, str], list[Any]] = defaultdict(list)
    carried: dict[Any, list[Any]] = defaultdict(list)
    for chain in scenario.chains.values():
        hosts = [{node: model.binary() for node in network.servers} for _ in chain.through]
        crossings = {arc: model.integer(0, len(hosts) + 1) for arc in arcs}
        for function, stage in zip(chain.through, hosts, strict=True):
            model.add(lpSum(stage.values()) >= 2)
            for node, there in stage.items():
                users[function, node].append(there)
        for arc in arcs:
            carried[arc].append(chain.bandwidth * crossings[arc])
        for node in network.nodes:
            if node not in (chain.source, chain.target):
                _route(model, chain, hosts, {arc: n for arc, n in crossings.items() if node not in arc}, None)
            elif node in network.servers:
                _route(model, chain, hosts, crossings, node)
        for link in network.links.values():
            _route(model, chain, hosts, {arc: n for arc, n in crossings.items() if arc[0] is not link}, None)

    used = {node: model.binary() for node in network.servers}
    cpu: dict[str, list[Any]] = defaultdict(list)
    for (name, node), wanted in users.items():
        instances = model.integer(0, len(wanted))
        model.add(lpSum(wanted) <= scenario.functions[name].max_chains * instances)
        cpu[node].append(scenario.functions[name].cpu * instances)
    for node in network.servers:
        model.add(lpSum(cpu[node]) <= network.nodes[node].cpu * used[node])
    load = model.real(0, 1)
    for arc in arcs:
        model.add(lpSum(carried[arc]) <= arc[0].bandwidth * load)
    costs = {"cpu": cpu.values(), "nodes": used.values(), "bandwidth": carried.values(), "load": [load]}
    result = model.minimise(lpSum(costs[scenario.placement.objective]), Budget.of(_SECONDS))
    return round(result.objective, 6) if result.status == "optimal" else None


def _route(
    model: Model,
    chain: Chain,
    hosts: list[dict[str, Any]],
    crossings: dict[Any, Any],
    dead_server: str | None,
) -> None:
    """One unit of flow through the chain's stages, within the arcs and instances that it has reserved."""
    leaving: dict[tuple[int, str], list[Any]] = defaultdict(list)
    for (_, a, b), reserved in crossings.items():
        flows = [model.binary() for _ in range(len(hosts) + 1)]
        model.add(lpSum(flows) <= reserved)
        for leg, flow in enumerate(flows):
            leaving[leg, a].append(flow)
            leaving[leg, b].append(-flow)
    for leg, stage in enumerate(hosts):
        for node, there in stage.items():
            if node != dead_server:
                visit = model.real(0, 1)
                model.add(visit <= there)
                leaving[leg, node].append(visit)
                leaving[leg + 1, node].append(-visit)
    supply = {(0, chain.source): 1, (len(hosts), chain.target): -1}
    for place, flows in leaving.items():
        model.add(lpSum(flows) == supply.get(place, 0))


def meeting_targets(scenario: Scenario) -> float | None:
    """The least CPU that meets the targets over perfect links: every layout of each chain, then an ILP."""
    servers, model = scenario.network.servers, Model("optimum", 0)
    taken: list[list[Any]] = [[] for _ in servers]
    for chain in scenario.chains.values():
        layouts = _layouts(scenario, chain)
        chosen = [model.binary() for _ in layouts]
        model.add(lpSum(chosen) == 1)
        for terms, cpus in zip(taken, layouts.T.tolist(), strict=True):
            terms += [cpu * choice for cpu, choice in zip(cpus, chosen, strict=True)]
    for node, terms in zip(servers, taken, strict=True):
        model.add(lpSum(terms) <= scenario.network.nodes[node].cpu)
    result = model.minimise(lpSum(taken), Budget.of(_SECONDS))
    return round(result.objective, 6) if result.status == "optimal" else None


def _layouts(scenario: Scenario, chain: Chain) -> np.ndarray:
    """The whole CPUs taken on each server by each layout that meets the target and has none to spare."""
    ups = [scenario.network.nodes[name].availability for name in scenario.network.servers]
    alive = np.array(list(product((0, 1), repeat=len(ups))))
    chances = np.where(alive, ups, 1 - np.array(ups)).prod(axis=1)
    replicas = np.array(
        [
            np.bincount(places, minlength=len(ups))
            for count in range(2, _MANY + 1)
            for places in combinations_with_replacement(range(len(ups)), count)
            if len(set(places)) > 1
        ]
    )
    functions = [scenario.functions[name] for name in chain.through]
    working = [1 - (1 - function.availability) ** (replicas @ alive.T) for function in functions]
    for stage in working:
        stage[replicas.sum(axis=1) == _MANY] = 1
    earlier = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(chances)), working[:-1], chances[None])
    meets = (earlier @ working[-1].T).ravel() >= (chain.availability or 0)
    shape = (math.ceil(sum(function.cpu for function in functions)) * _MANY,) * len(ups)
    codes = [np.ravel_multi_index((replicas * int(function.cpu)).T, shape) for function in functions]
    found = np.transpose(np.unravel_index(np.unique(reduce(np.add.outer, codes).ravel()[meets]), shape))
    least = found[:0]
    for layout in found:  # in rising order, so whatever is within a layout comes before it
        if not (least <= layout).all(axis=1).any():
            least = np.vstack((least, layout))
    return least


def best_availability(scenario: Scenario) -> float:
    """The most that a lone chain can reach over perfect links, from every way to fill the servers."""
    (chain,) = scenario.chains.values()
    functions = [scenario.functions[name] for name in chain.through]
    servers = [scenario.network.nodes[name] for name in scenario.network.servers]
    smallest = min(function.cpu for function in functions)
    fillings = [
        [
            counts
            for counts in product(range(int(server.cpu / smallest) + 1), repeat=len(functions))
            if 0 <= server.cpu - np.dot(counts, [function.cpu for function in functions]) < smallest
        ]
        for server in servers
    ]
    layouts = np.array(list(product(*fillings)))  # by layout, server and function
    down = np.array([1 - function.availability for function in functions])
    total = np.zeros(len(layouts))
    for alive in product((False, True), repeat=len(servers)):
        chance = math.prod(
            s.availability if up else 1 - s.availability for s, up in zip(servers, alive, strict=True)
        )
        total += chance * (1 - down ** layouts[:, np.array(alive)].sum(axis=1)).prod(axis=1)
    return float(total.max())


def disjoint_paths(scenario: Scenario) -> float | None:
    """The least bandwidth or load with a large server at every node: an ILP of disjoint paths."""
    network, model = scenario.network, Model("optimum", 0)
    carried: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for chain in scenario.chains.values():
        takes = {
            (link.name, end): model.binary() for link in network.links.values() for end in (link.a, link.b)
        }
        for node, links in network.adjacent.items():
            leaving = lpSum(takes[link.name, node] for link in links)
            entering = lpSum(takes[link.name, link.other(node)] for link in links)
            model.add(leaving - entering == 2 * (node == chain.source) - 2 * (node == chain.target))
            model.add(entering <= (2 if node == chain.target else 1))
        for arc, taken in takes.items():
            carried[arc].append(chain.bandwidth * taken)
    if scenario.placement.objective == "bandwidth":
        result = model.minimise(lpSum(carried.values()), Budget.of(_SECONDS))
        return round(result.objective, 6) if result.status == "optimal" else None
    (width,) = {link.bandwidth for link in network.links.values()}
    tens = model.integer()  # the cases' rates are multiples of ten, and knowing that ends the search sooner
    for terms in carried.values():
        model.add(lpSum(terms) <= 10 * tens)
    result = model.minimise(tens, Budget.of(_SECONDS))
    return 10 * result.objective / width if result.status == "optimal" else None
