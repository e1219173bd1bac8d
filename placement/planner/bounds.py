"""Lower bounds on the cost of any plan that admits the same chains and survives the same failures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from placement.model.elements import Element
from placement.model.scenario import Function
from placement.model.tolerance import ROUNDING, SLACK, TOLERANCE
from placement.planner.design import Design
from placement.planner.ledger import Ledger
from placement.planner.search import Search
from placement.planner.style import Style

__all__ = ["fully_protected", "lower_bound"]

_MOST_REPLICAS = 8  # stopping here only weakens the bound
_FLOW_ARCS = 20_000  # chains times arcs, beyond which flows take too long


def lower_bound(ledger: Ledger, protect: bool) -> float:
    """Without `protect`, the other plans need survive nothing."""
    designs = [each if protect else Design(each.chain, each.routes[:1]) for each in ledger.designs.values()]
    bound = {"cpu": _cpu, "nodes": _nodes, "bandwidth": _bandwidth, "load": _load}
    return round(bound[ledger.scenario.placement.objective](ledger, designs), 9)


def fully_protected(ledger: Ledger, alone: Ledger) -> bool:
    """Whether it is proved that no plan removes any of the single points of failure that remain."""
    for design in ledger.designs.values():
        chain = design.chain
        for element in design.fatal:
            if ledger.graph.separates(element, chain.source, chain.target):
                continue
            if unit := next((unit for unit in design.units if unit.element == element), None):
                if chain.reduced_capacity or _room(alone, unit.function).sum() > 1:
                    return False
            elif not chain.ordered or not Search(alone, chain, Style("cpu")).rules_out([element]):
                return False
    return True


def _room(ledger: Ledger, function: Function) -> np.ndarray:
    """How many instances of the function each server would hold if it held nothing else."""
    demand = ledger.demand(function, (function.cpu,))
    fits = (ledger.capacity[demand > 0] + SLACK) / demand[demand > 0, None]
    return np.where(ledger.hosts(function.name), np.floor(fits.min(axis=0, initial=1e9)), 0)


def _survives_servers(design: Design) -> bool:
    return not any(Element(element).kind == "server" for element in design.fatal)


def _ceiling(ledger: Ledger, design: Design) -> float:
    """The availability of the links and switches that no route can do without."""
    graph, chain = ledger.graph, design.chain
    needed = graph.odds.risks(design.fatal).items()
    return math.prod(1 - risk for each, risk in needed if graph.separates(each, chain.source, chain.target))


def _replicas(design: Design, function: Function, needed: float, best_server: float) -> tuple[int, bool]:
    """The fewest instances of a function that a chain can do with, and whether it must survive losing one."""
    if function.fail_open:
        return 1, False
    if design.chain.reduced_capacity:
        survives, up = _survives_servers(design), best_server
    else:
        own = (unit for unit in design.units if unit.function is function)
        survives, up = (
            all(unit.element not in design.fatal for unit in own),
            best_server * function.availability,
        )
    count = 1 + survives
    while count < _MOST_REPLICAS and 1 - (1 - up) ** count < needed:
        count += 1
    return count, survives


def _cpu(ledger: Ledger, designs: Sequence[Design]) -> float:
    scenario = ledger.scenario
    best_server = max(
        (scenario.network.nodes[name].availability for name in ledger.graph.servers), default=1.0
    )
    total = 0.0
    wanted: dict[str, list[tuple[int, bool, bool]]] = defaultdict(list)
    for design in designs:
        chain = design.chain
        needed = (chain.availability or 0.0) / (_ceiling(ledger, design) or 1.0) - ROUNDING
        private = []
        for function in (scenario.functions[name] for name in dict.fromkeys(chain.through)):
            count, survives = _replicas(design, function, needed, best_server)
            if function.max_chains > 1 or ledger.shares(function):
                wanted[function.name].append((count, survives, survives and _survives_servers(design)))
            else:
                private.append((function, count))
        total += _cheapest(private, 0.0 if chain.reduced_capacity else needed)
    for name, users in wanted.items():
        total += scenario.functions[name].cpu * _shared_instances(ledger, scenario.functions[name], users)
    return total


def _cheapest(stages: list[tuple[Function, int]], needed: float) -> float:
    """The least CPU with which the stages' software alone is available enough."""
    front = [(0.0, 1.0)]
    for function, least in stages:
        risk = 0.0 if function.fail_open else 1 - function.availability
        grown = [
            (cpu + count * function.cpu, up * (1 if count == _MOST_REPLICAS else 1 - risk**count))
            for cpu, up in front
            for count in range(least, _MOST_REPLICAS + 1)
        ]
        front = []
        for cpu, up in sorted(grown, key=lambda entry: (entry[0], -entry[1])):
            if up >= min(needed, 1.0) and (not front or up > front[-1][1]):
                front.append((cpu, up))
    return front[0][0]


def _shared_instances(ledger: Ledger, function: Function, users: list[tuple[int, bool, bool]]) -> int:
    seats = function.max_chains
    most = max(count for count, _, _ in users)
    if not ledger.shares(function):
        return max(most, math.ceil(sum(count for count, _, _ in users) / seats))
    # All the chains must still have a seat after losing any one instance, or the fullest server.
    busy = math.ceil(len(users) / seats)
    count = max(most, busy + all(survives for _, survives, _ in users))
    servers = int(np.count_nonzero(ledger.hosts(function.name)))
    if servers > 1 and all(spread for _, _, spread in users):
        while count - math.ceil(count / servers) < busy:
            count += 1
    return count


def _nodes(ledger: Ledger, designs: Sequence[Design]) -> float:
    functions, least = ledger.scenario.functions, 0
    for design in designs:
        if through := design.chain.through:
            twice = _survives_servers(design) and not all(functions[name].fail_open for name in through)
            least = max(least, 1 + twice)
    held = np.cumsum([0.0, *sorted(ledger.capacity[0], reverse=True)])
    return max(least, int(np.searchsorted(held, _cpu(ledger, designs) - TOLERANCE)))


def _least_rate(ledger: Ledger, design: Design) -> float:
    factors = (ledger.scenario.functions[name].compression for name in design.chain.through)
    return design.chain.bandwidth * math.prod(min(1.0, factor) for factor in factors)


def _bandwidth(ledger: Ledger, designs: Sequence[Design]) -> float:
    graph = ledger.graph
    size = len(graph.nodes)
    links = csr_array((np.ones(len(graph.arcs)), (graph.tail, graph.head)), shape=(size, size))
    ends = sorted({end for design in designs for end in (design.chain.source, design.chain.target)})
    rows = dijkstra(links, indices=[graph.number[end] for end in ends], unweighted=True)
    hops = dict(zip(ends, rows, strict=True))
    total = 0.0
    for design in designs:
        chain = design.chain
        least = hops[chain.source][graph.number[chain.target]]
        if chain.source != chain.target and len(designs) * len(graph.arcs) <= _FLOW_ARCS:
            least = max(least, _two_paths(ledger, design))
        via = (hops[chain.source] + hops[chain.target])[graph.server_nodes]
        # A route may cross an arc twice, and then reserves it twice.
        least = max([least, *(via[ledger.hosts(name)].min() for name in chain.through)])
        total += float(least) * _least_rate(ledger, design)
    return total


def _two_paths(ledger: Ledger, design: Design) -> int:
    """The fewest arcs in two paths that have only the design's single points of failure in common."""
    chain, flows = design.chain, nx.MultiDiGraph()
    for node in ledger.graph.nodes:
        flows.add_edge((node, "in"), (node, "out"), capacity=1 + (Element.switch(node) in design.fatal))
    for link, tail, head in ledger.graph.arcs:
        common = Element.link(link) in design.fatal  # each of the two paths pays half
        flows.add_edge((tail, "out"), (head, "in"), capacity=1 + common, weight=2 - common)
    flows.nodes[chain.source, "out"]["demand"], flows.nodes[chain.target, "in"]["demand"] = -2, 2
    return math.ceil(nx.min_cost_flow_cost(flows) / 2)


def _load(ledger: Ledger, designs: Sequence[Design]) -> float:
    return max(_loads(ledger, designs), default=0.0)


def _loads(ledger: Ledger, designs: Sequence[Design]) -> Iterator[float]:
    """The links at a node must carry what starts there, and what ends there."""
    adjacent = ledger.scenario.network.adjacent
    demand: dict[tuple[int, str], float] = defaultdict(float)
    for design in designs:
        if design.chain.source == design.chain.target:
            continue
        rate = _least_rate(ledger, design)
        for side, node in enumerate((design.chain.source, design.chain.target)):
            twice = all(Element.link(link.name) not in design.fatal for link in adjacent[node])
            widths = sorted((link.bandwidth for link in adjacent[node]), reverse=True)
            demand[side, node] += rate * (1 + twice)
            yield rate / widths[twice]
            yield demand[side, node] / sum(widths)
