"""RA-ILP (equations 7 to 15).

The paper gives a request one flow and asks only that it leaves each of its servers (14), which a cycle apart
from the real path can do. Here there is a flow for each state of progress through the chain, and a function
is served only where one state's flow hands over to the next, so the traffic does visit it.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import product

from pulp import LpAffineExpression, LpInteger, LpVariable, lpSum

from placement.analysis.assess import Arc
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK
from placement.solvers.budget import Budget
from placement.solvers.milp import Model, Result
from placement.solvers.scope import hosts_for, processing_delay
from placement.strategies.layered import Flow, Instances, Start, all_arcs, chosen
from placement.strategies.risk.costs import Costs, Service, served_value
from placement.strategies.usage import Usage

_MOST_STEPS = 10_000  # the load is counted in whole steps if it needs at most this many
_State = tuple[int, ...]  # how many functions of each group the traffic has passed


def groups_of(scenario: Scenario, chain: Chain) -> list[list[str]]:
    """Functions that may stand in for each other in the order: they leave the same bandwidth after them."""
    groups = defaultdict(list)
    for at, function in enumerate(chain.through):
        groups[at if chain.ordered else scenario.functions[function].compression].append(function)
    return list(groups.values())


def size(scenario: Scenario, chains: Iterable[Chain]) -> int:
    """About how many variables the program would have."""
    states = sum(
        len(chain.through) + 1 if chain.ordered else math.prod(len(g) + 1 for g in groups_of(scenario, chain))
        for chain in chains
    )
    return states * (2 * len(scenario.network.links) + len(scenario.network.servers))


class _Request:
    """One chain: all of it is served, or none (9)."""

    def __init__(self, model: Model, scenario: Scenario, chain: Chain) -> None:
        self.chain, self.served, self.groups = chain, model.binary(), groups_of(scenario, chain)
        network, sizes = scenario.network, tuple(map(len, self.groups))
        self.at = [
            [{node: model.binary() for node in hosts_for(scenario, name)} for name in g] for g in self.groups
        ]
        states: Iterable[_State] = product(*(range(count + 1) for count in sizes))
        if chain.ordered:
            states = (tuple(int(at < done) for at in range(len(sizes))) for done in range(len(sizes) + 1))
        self.rate = {
            state: chain.bandwidth
            * math.prod(
                scenario.functions[g[0]].compression ** n for g, n in zip(self.groups, state, strict=True)
            )
            for state in states
        }
        self.steps: dict[tuple[_State, int], dict[str, LpVariable]] = {}
        begins: dict[_State, dict] = {state: defaultdict(int) for state in self.rate}
        ends: dict[_State, dict] = {state: defaultdict(int) for state in self.rate}
        begins[(0,) * len(sizes)][chain.source] = ends[sizes][chain.target] = self.served
        for group, places in enumerate(self.at):
            nodes = dict.fromkeys(node for place in places for node in place)
            before = [state for state in self.rate if _after(state, group) in self.rate]
            for state in before:
                only = len(before) == 1
                step = self.steps[state, group] = (
                    places[0] if only else {node: model.binary() for node in nodes}
                )
                for node, there in step.items():
                    ends[state][node] = ends[state][node] + there
                    begins[_after(state, group)][node] = begins[_after(state, group)][node] + there
            for place in places:
                model.add(lpSum(place.values()) == self.served)  # (9)
            for node in nodes if len(before) > 1 else ():
                stops = lpSum(self.steps[state, group][node] for state in before)
                model.add(stops == lpSum(place.get(node, 0) for place in places))  # (14)
        self.flows = {}
        for state, rate in self.rate.items():
            wide = [arc for arc in all_arcs(network) if network.links[arc[0]].bandwidth * (1 + SLACK) >= rate]
            self.flows[state] = Flow(model, network, dict(begins[state]), dict(ends[state]), wide)  # (13)
        if chain.max_delay is not None:
            travel = chain.max_delay - processing_delay(scenario, chain)
            model.add(lpSum(flow.delay() for flow in self.flows.values()) <= travel * self.served)

    def values(self, service: Service) -> Start:
        start: Start = {self.served: 1}
        state = (0,) * len(self.groups)
        waiting = [
            (name, group, at) for group, names in enumerate(self.groups) for at, name in enumerate(names)
        ]
        for function, node, leg in zip(service.chain.through, service.nodes, service.legs, strict=False):
            _, group, at = waiting.pop([stage[0] for stage in waiting].index(function))
            start.update(self.flows[state].taking(leg))
            start[self.at[group][at][node]] = start[self.steps[state, group][node]] = 1
            state = _after(state, group)
        return start | self.flows[state].taking(service.legs[-1])

    def service(self, result: Result) -> Service:
        state, visited, legs = (0,) * len(self.groups), [], []
        waiting = [
            [(name, chosen(place, result)) for name, place in zip(names, places, strict=True)]
            for names, places in zip(self.groups, self.at, strict=True)
        ]
        for _ in self.chain.through:
            legs.append(self.flows[state].leg(result))
            node = legs[-1].nodes[-1]
            group = next(
                g for g in range(len(waiting)) if result[self.steps.get((state, g), {}).get(node, 0)]
            )
            visited.append(waiting[group].pop([at for _, at in waiting[group]].index(node)))
            state = _after(state, group)
        order = replace(self.chain, through=tuple(function for function, _ in visited))
        return Service(order, tuple(node for _, node in visited), (*legs, self.flows[state].leg(result)))


def _after(state: _State, group: int) -> _State:
    return (*state[:group], state[group] + 1, *state[group + 1 :])


class Program:
    """`unserved` is what the first term of (7) falls short by, and `cost` is the other three, weighted."""

    def __init__(self, costs: Costs, chains: Sequence[Chain], budget: Budget) -> None:
        self.scenario = scenario = costs.scenario
        self.model = model = Model("risk-aware placement", scenario.placement.seed, building=budget)
        self.requests = [_Request(model, scenario, chain) for chain in chains]
        wanted, carried, routing = defaultdict(list), defaultdict[Arc, list](list), []
        for request in self.requests:
            for names, places in zip(request.groups, request.at, strict=True):
                for name, place in zip(names, places, strict=True):
                    for node, there in place.items():
                        wanted[node, name].append(there)
            for state, flow in request.flows.items():
                for (link, node), used in flow.uses.items():
                    carried[link, node].append(
                        (used, request.rate[state] / scenario.network.links[link].bandwidth)
                    )
                    routing.append((used, costs.hop(scenario.network.links[link], node)))
        self.instances = Instances(model, scenario, wanted)  # (10) to (12)
        self.load = load = self._load({share for shares in carried.values() for _, share in shares})
        for shares in carried.values():
            model.add(LpAffineExpression(shares) <= load)  # (15)
        setup = lpSum(costs.setup[name] * count for (_, name), count in self.instances.count.items())
        options = costs.options
        self.unserved = lpSum(served_value(request.chain) * (1 - request.served) for request in self.requests)
        self.cost = (
            options.setup_weight * setup
            + options.routing_weight * LpAffineExpression(routing)
            + options.load_weight * load
        )

    def _load(self, shares: set[float]) -> LpAffineExpression:
        """The fullest link's share (6). The relaxation would spread each chain thinly and count less."""
        network, steps = self.scenario.network, 1
        for share in shares:
            fraction = Fraction(share).limit_denominator(_MOST_STEPS)
            steps = math.lcm(
                steps, fraction.denominator if abs(fraction - share) < 1e-15 else _MOST_STEPS + 1
            )
        load = (
            self.model.integer(0, steps) * (1 / steps) if steps <= _MOST_STEPS else 1 * self.model.real(0, 1)
        )
        for request in self.requests:
            chain = request.chain
            if chain.source != chain.target:
                widest = min(
                    max(link.bandwidth for link in network.adjacent[end])
                    for end in (chain.source, chain.target)
                )
                self.model.add(load >= min(request.rate.values()) / widest * request.served)
        return load

    def serve_all(self) -> None:
        """Require every chain. The relaxation would not see that the last instance of a function is whole."""
        for request in self.requests:
            self.model.add(request.served == 1)
        for name, times in Counter(
            name for request in self.requests for name in request.chain.through
        ).items():
            counts = [count for (_, function), count in self.instances.count.items() if function == name]
            self.model.add(lpSum(counts) >= math.ceil(times / self.scenario.functions[name].max_chains))

    def values(self, services: Sequence[Service]) -> Start:
        by_name = {request.chain.name: request for request in self.requests}
        start = self.instances.serving(
            at for service in services for at in service.claim(self.scenario).requests
        )
        ((fullest, step),) = self.load.items()
        usage = Usage(self.scenario, (service.claim(self.scenario) for service in services))
        if fullest.cat == LpInteger:
            start[fullest] = round(usage.cost().load / step)
        for service in services:
            start.update(by_name[service.chain.name].values(service))
        return start

    def services(self, result: Result) -> list[Service]:
        return [request.service(result) for request in self.requests if result[request.served]]
