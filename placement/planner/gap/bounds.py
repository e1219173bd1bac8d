"""Lower bounds on the cost of any plan that admits the same chains and survives the same failures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from placement.model.elements import Element
from placement.model.scenario import Chain, Function
from placement.model.throughput import copies_of
from placement.model.tolerance import ROUNDING, TOLERANCE
from placement.planner.model.design import Design
from placement.planner.model.graph import BARRED, Floats
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.flows import Flows, least_rate
from placement.planner.one_chain.search import Search

__all__ = ["fully_protected", "least_cpu", "lower_bound", "most_admitted"]

_MOST_REPLICAS = 8  # stopping here only weakens the bound


def lower_bound(ledger: Ledger, protect: bool) -> float:
    """A bound on the objective. Without `protect`, it also holds for plans that survive no failure."""
    objective = ledger.scenario.placement.objective
    designs = [_to_match(design, protect) for design in ledger.designs.values()]
    if objective == "bandwidth":
        bound = Flows(ledger, protect).quick_bandwidth()
    elif objective == "load":
        bound = max(_loads(ledger, designs, protect and not ledger.shared_bandwidth), default=0.0)
        bound = Flows(ledger, protect).attainable(bound)
    else:
        bound = (
            _cpu(ledger, designs, ledger.graph.server_price)
            if objective == "cpu"
            else _nodes(ledger, designs)
        )
    return round(bound, 9)


def least_cpu(ledger: Ledger, design: Design, protect: bool) -> float:
    """A bound on the priced CPU of one chain, if it had the network to itself."""
    return _cpu(ledger, [_to_match(design, protect)], ledger.graph.server_price)


def _to_match(design: Design, protect: bool) -> Design:
    return design if protect else Design(design.chain, design.routes[:1])


def most_admitted(empty: Ledger, chains: Sequence[Chain], tolls: tuple[Floats, Floats] | None) -> int:
    """A bound on how many of the chains fit together.

    Put any price on each arc and on each server's resources. The admitted chains cannot pay more than the
    whole network is worth, and each pays at least for its cheapest path and its fewest replicas.
    """
    graph, scenario = empty.graph, empty.scenario
    if tolls is None:
        tolls = np.zeros(len(graph.arcs)), np.zeros(empty.capacity.shape)
        tolls[1][0] = 1.0
    arcs, servers = tolls
    best_server = _best_server(empty)
    least = []
    for chain in chains:
        price = 0.0
        if arcs.any():
            distances, _ = graph.distances(arcs, [chain.source])
            price = least_rate(scenario, chain) * distances[0, graph.number[chain.target]]
        for function in (scenario.functions[name] for name in dict.fromkeys(chain.through)):
            up = best_server * (1.0 if chain.reduced_capacity else function.availability)
            count = (
                1
                if function.fail_open or empty.shares(function)
                else _enough(1, up, (chain.availability or 0.0) - ROUNDING)
            )
            by_server = empty.demand(function, (function.cpu,)) @ servers
            price += count / function.max_chains * by_server[empty.hosts(function.name)].min(initial=BARRED)
        least.append(price)
    worth = arcs @ graph.bandwidth + (servers[servers > 0] * empty.capacity[servers > 0]).sum()
    return int(np.searchsorted(np.cumsum(sorted(least)), worth * (1 + TOLERANCE) + TOLERANCE, side="right"))


def fully_protected(ledger: Ledger, empty: Ledger) -> bool:
    """Whether it is proved that no plan removes any of the single points of failure that remain."""
    for design in ledger.designs.values():
        chain = design.chain
        for element in design.fatal:
            if ledger.graph.separates(element, chain.source, chain.target):
                continue
            if unit := next((unit for unit in design.units if unit.element == element), None):
                if chain.reduced_capacity or empty.room(unit.function).sum() > 1:
                    return False
            elif not chain.ordered or not Search(empty, chain, Style("cpu")).rules_out([element]):
                return False
    return True


def _survives_servers(design: Design) -> bool:
    return not any(Element(element).kind == "server" for element in design.fatal)


def _ceiling(ledger: Ledger, design: Design) -> float:
    """The availability of the links and switches that no route can do without."""
    graph, chain = ledger.graph, design.chain
    needed = graph.odds.risks(design.fatal).items()
    return math.prod(
        1 - risk for element, risk in needed if graph.separates(element, chain.source, chain.target)
    )


def _replicas(design: Design, function: Function, needed: float, best_server: float) -> tuple[int, bool]:
    """The fewest instances of a function that a chain needs, and whether it must survive losing one."""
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
    least = min(copies_of(function, design.chain) + survives, _MOST_REPLICAS)
    return _enough(least, up, needed), survives


def _enough(count: int, up: float, needed: float) -> int:
    """The fewest independent replicas, from `count` on, whose availability together is `needed`."""
    while count < _MOST_REPLICAS and 1 - (1 - up) ** count < needed:
        count += 1
    return count


def _best_server(ledger: Ledger) -> float:
    nodes = ledger.scenario.network.nodes
    return max((nodes[name].availability for name in ledger.graph.servers), default=1.0)


def _cpu(ledger: Ledger, designs: Sequence[Design], prices: Floats) -> float:
    scenario, best_server = ledger.scenario, _best_server(ledger)
    lowest = np.sort(prices)[:2].tolist() or [1.0]
    cheapest, second = lowest[0], lowest[-1]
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
                if survives and _survives_servers(design):  # one replica is not on the cheapest server
                    total += function.cpu * (second - cheapest)
        total += cheapest * _cheapest(private, 0.0 if chain.reduced_capacity else needed)
    for name, users in wanted.items():
        total += (
            cheapest
            * scenario.functions[name].cpu
            * _shared_instances(ledger, scenario.functions[name], users)
        )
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
    slots = function.max_chains
    most = max(count for count, _, _ in users)
    if not ledger.shares(function):
        return max(most, math.ceil(sum(count for count, _, _ in users) / slots))
    # All the chains must still have a slot after losing any one instance, or the fullest server.
    busy = math.ceil(len(users) / slots)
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
    return max(
        least, int(np.searchsorted(held, _cpu(ledger, designs, np.ones(len(ledger.hosted))) - TOLERANCE))
    )


def _loads(ledger: Ledger, designs: Sequence[Design], protect: bool) -> Iterator[float]:
    """The links at a node must carry what starts there, and what ends there."""
    adjacent = ledger.scenario.network.adjacent
    demand: dict[tuple[int, str], float] = defaultdict(float)
    for design in designs:
        if design.chain.source == design.chain.target:
            continue
        rate = least_rate(ledger.scenario, design.chain)
        for side, node in enumerate((design.chain.source, design.chain.target)):
            twice = protect and all(Element.link(link.name) not in design.fatal for link in adjacent[node])
            widths = sorted((link.bandwidth for link in adjacent[node]), reverse=True)
            demand[side, node] += rate * (1 + twice)
            yield rate / widths[twice]
            yield demand[side, node] / sum(widths)
