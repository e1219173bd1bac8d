"""The baseline for Hmaity's cases: a layered-flow ILP as one would first write it.

It has no warm start, no bounds, no pruning and no symmetry breaking, and it minimises active servers.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise, product

from pulp import LpAffineExpression, LpVariable, lpSum

from placement.analysis.assess import Arc
from placement.model.scenario import Chain, Scenario
from placement.solvers.budget import Budget
from placement.solvers.milp import Model, Result
from placement.solvers.scope import rates
from placement.strategies.layered import Flow, Instances, Stop, all_arcs
from placement.strategies.usage import Request


def plain_ilp(scenario: Scenario, budget: Budget) -> Result:
    network, scheme, model = scenario.network, scenario.placement.strategy, Model("plain ILP")
    active = {node: model.binary() for node in network.servers}
    requests: dict[Request, list[LpVariable]] = defaultdict(list)
    loads: dict[Arc, list[LpAffineExpression]] = defaultdict(list)
    for chain in scenario.chains.values():
        servers = [node for node in network.servers if node not in (chain.source, chain.target)]
        copies = [
            [{node: model.binary() for node in servers} for _ in chain.through]
            for _ in range(2 if scheme in ("end-to-end", "virtual-node") else 1)
        ]
        for stages in copies:
            for function, stage in zip(chain.through, stages, strict=True):
                model.add(lpSum(stage.values()) == 1)
                for node, here in stage.items():
                    model.add(here <= active[node])
                    requests[node, function].append(here)
        tracks = []
        for stages in copies * 2 if scheme == "virtual-link" else copies:
            stops: list[Stop] = [{chain.source: 1}, *stages, {chain.target: 1}]
            tracks.append([Flow(model, network, *ends, all_arcs(network)) for ends in pairwise(stops)])
        _protect(model, scenario, chain, tracks)
        for arc in all_arcs(network):
            carried = [
                lpSum(f.uses[arc] * r for f, r in zip(t, rates(scenario, chain), strict=True)) for t in tracks
            ]
            if scheme == "virtual-node":
                larger = model.real()
                for load in carried:
                    model.add(load <= larger)
                carried = [larger]
            loads[arc] += carried
    Instances(model, scenario, requests, active)
    for (link, _), load in loads.items():
        model.add(lpSum(load) <= network.links[link].bandwidth)
    return model.minimise(lpSum(active.values()), budget)


def _protect(model: Model, scenario: Scenario, chain: Chain, tracks: list[list[Flow]]) -> None:
    network, scheme = scenario.network, scenario.placement.strategy
    delays = [[flow.delay() for flow in flows] for flows in tracks]
    if scheme == "virtual-link":
        slower = [model.real() for _ in tracks[0]]
        for first, second, worst in zip(tracks[0], tracks[1], slower, strict=True):
            model.add(first.delay() <= worst)
            model.add(second.delay() <= worst)
            for link in network.links:
                model.add(first.on_link(link) + second.on_link(link) <= 1)
        delays = [slower]
    elif scheme != "unprotected":
        owner = {node: model.binary() for node in network.nodes if node not in (chain.source, chain.target)}
        for (number, flows), (node, first) in product(enumerate(tracks), owner.items()):
            for flow in flows:
                used = flow.visits(node) if scheme == "end-to-end" else flow.start.get(node, 0)
                model.add(used <= (1 - first if number else first))
        for direct in network.between(chain.source, chain.target) if scheme == "end-to-end" else ():
            for one, two in product(*tracks):
                model.add(one.on_link(direct.name) + two.on_link(direct.name) <= 1)
    processing = scenario.placement.options["context_switching"] * len(chain.through)
    for legs in delays:
        model.add(lpSum(legs) + processing <= chain.max_delay)
