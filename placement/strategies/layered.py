"""Parts of integer programs that route a chain as one flow for each leg, in a copy of the network each."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from pulp import LpAffineExpression, LpVariable, lpSum

from placement.analysis.assess import Arc
from placement.model.paths import shortest_leg
from placement.model.plan import Leg
from placement.model.scenario import Scenario
from placement.solvers.milp import Model, Result
from placement.strategies.usage import Request, arcs_of
from topologies.network import Network

__all__ = ["Flow", "Instances", "Start", "Stop", "all_arcs", "chosen"]

Stop = Mapping[str, LpVariable | int]  # for each node where a leg may begin or end, whether it does
Start = dict[LpVariable, float]


def all_arcs(network: Network) -> list[Arc]:
    return [(link.name, node) for link in network.links.values() for node in (link.a, link.b)]


def chosen(stop: Stop, result: Result) -> str:
    return max(stop, key=lambda node: result[stop[node]])


class Flow:
    """One leg: a unit of flow from one stop to the next, over the given arcs."""

    def __init__(self, model: Model, network: Network, start: Stop, end: Stop, arcs: Iterable[Arc]) -> None:
        self.network, self.start, self.end = network, start, end
        self.uses = {arc: model.binary() for arc in arcs}
        self.leaving: dict[str, list[LpVariable]] = defaultdict(list)
        self.entering: dict[str, list[LpVariable]] = defaultdict(list)
        for (link, node), used in self.uses.items():
            self.leaving[node].append(used)
            self.entering[network.links[link].other(node)].append(used)
        for node in dict.fromkeys([*start, *end, *self.leaving, *self.entering]):
            signs = [(used, 1) for used in self.leaving[node]] + [(used, -1) for used in self.entering[node]]
            model.add(LpAffineExpression(signs) + end.get(node, 0) == start.get(node, 0))

    def delay(self) -> LpAffineExpression:
        links = self.network.links
        return LpAffineExpression([(used, links[link].delay) for (link, _), used in self.uses.items()])

    def on_link(self, link: str) -> LpAffineExpression:
        """Whether it uses a link, in either direction."""
        ends = self.network.links[link]
        return lpSum(self.uses.get((link, node), 0) for node in (ends.a, ends.b))

    def visits(self, node: str) -> LpAffineExpression:
        return lpSum(self.entering[node]) + self.start.get(node, 0)

    def leg(self, result: Result) -> Leg:
        """The solution's way between the two stops, without any loop that the flow also holds."""
        arcs = {arc for arc, used in self.uses.items() if result[used]}
        ends = chosen(self.start, result), chosen(self.end, result)
        leg = shortest_leg(self.network, *ends, lambda link, at: 1 if (link.name, at) in arcs else math.inf)
        assert leg is not None
        return leg

    def taking(self, leg: Leg) -> Start:
        """The values that stand for a known leg."""
        return {self.uses[arc]: 1 for arc in arcs_of(leg) if arc in self.uses}


class Instances:
    """How many instances of each function each server runs: enough for the requests, within its capacity."""

    def __init__(
        self,
        model: Model,
        scenario: Scenario,
        requests: Mapping[Request, Sequence[LpVariable | LpAffineExpression]],
        active: Mapping[str, LpVariable] | None = None,
    ) -> None:
        self.scenario = scenario
        self.count: dict[Request, LpVariable] = {}
        taken: dict[tuple[str, str], list[tuple[LpVariable, float]]] = defaultdict(list)
        for (node, function), wanted in requests.items():
            max_chains = scenario.functions[function].max_chains
            count = self.count[node, function] = model.integer(0, math.ceil(len(wanted) / max_chains))
            model.add(lpSum(wanted) <= min(max_chains, len(wanted)) * count)
            for one in wanted if max_chains > 1 else ():
                model.add(one <= count)  # implied in whole numbers, but it tightens the relaxation
            for resource, amount in scenario.demand(function).items():
                taken[node, resource].append((count, amount))
        for (node, resource), amounts in taken.items():
            most = sum(count.upBound * amount for count, amount in amounts)
            if most > (capacity := scenario.capacity(node, resource)):
                model.add(LpAffineExpression(amounts) <= capacity * (active[node] if active else 1))

    def cpu(self) -> LpAffineExpression:
        functions = self.scenario.functions
        return LpAffineExpression([(count, functions[name].cpu) for (_, name), count in self.count.items()])

    def serving(self, requests: Iterable[Request]) -> Start:
        """The values that stand for known requests."""
        functions = self.scenario.functions
        return {
            self.count[request]: math.ceil(times / functions[request[1]].max_chains)
            for request, times in Counter(requests).items()
            if request in self.count
        }
