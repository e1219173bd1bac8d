"""A better start for the ILP: keep the instances that the greedy method needs, and shorten the routes.

The solver is slow to find out which chains should share an instance. Simulated annealing does that well,
looking only at route cost; its result counts only if it then fits and is cheaper in all four terms.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise, permutations
from random import Random

from placement.model.paths import distances_from
from placement.model.tolerance import SLACK
from placement.solvers.budget import Budget
from placement.solvers.scope import hosts_for
from placement.strategies.risk.costs import Costs, Service, instances_of
from placement.strategies.risk.greedy import Greedy

_MOST_STEPS = 60_000
_MOST_REORDERED = 5  # servers of one unordered chain


def annealed(costs: Costs, services: Sequence[Service], budget: Budget) -> list[Service]:
    """Better services if it finds any. Raises TimeoutError when the budget is overdue."""
    if not budget.left:
        return list(services)
    search = _Search(costs, services)
    search.run(budget)
    greedy, found = Greedy(costs), []
    for number, service in enumerate(services):
        budget.check()
        _, order = search.tour(number)
        stops = [(search.node[name], search.function[name]) for name in search.serving[number]]
        if order:
            stops.sort(key=lambda stop: order.index(stop[0]))
        chain = replace(service.chain, through=tuple(function for _, function in stops))
        routed = greedy.route(chain, [node for node, _ in stops])
        if isinstance(routed, str):
            return list(services)
        found.append(routed)
    return min(list(services), found, key=costs.total)


class _Search:
    """Which instance serves each stage and where it runs, changed by random moves."""

    def __init__(self, costs: Costs, services: Sequence[Service]) -> None:
        self.scenario = scenario = costs.scenario
        self.chains, self.random = [service.chain for service in services], Random(scenario.placement.seed)
        instances, self.serving = instances_of(scenario, services)
        self.node = {name: instance.node for name, instance in instances.items()}
        self.function = {name: instance.function for name, instance in instances.items()}
        self.hosts = {name: hosts_for(scenario, name) for name in scenario.functions}
        self.demand = {name: scenario.demand(instance.function) for name, instance in instances.items()}
        self.used = Counter[tuple[str, str]]()
        for name, node in self.node.items():
            self.used.update({(node, resource): amount for resource, amount in self.demand[name].items()})
        self.distances = cache(lambda node: distances_from(scenario.network, node, costs.hop))
        self._best_order = cache(self._reordered)

    def _length(self, *stops: str) -> float:
        return sum(self.distances(a).get(b, 1e12) for a, b in pairwise(stops))

    def _reordered(self, source: str, target: str, nodes: frozenset[str]) -> tuple[float, tuple[str, ...]]:
        return min((self._length(source, *order, target), order) for order in permutations(nodes))

    def tour(self, number: int) -> tuple[float, tuple[str, ...]]:
        """A chain's route cost, and the order of its servers if it may choose one."""
        chain, nodes = self.chains[number], [self.node[name] for name in self.serving[number]]
        if chain.ordered or len(set(nodes)) > _MOST_REORDERED:
            return self._length(chain.source, *nodes, chain.target), ()
        return self._best_order(chain.source, chain.target, frozenset(nodes))

    def run(self, budget: Budget) -> None:
        busy = [number for number, names in enumerate(self.serving) if names]
        steps = min(_MOST_STEPS, 12 * sum(map(len, self.serving)) ** 2)
        for step in range(steps):
            if not budget.left:
                break
            temperature = 0.1 * 15 ** (1 - step / steps)  # in hops
            move = self._trade if self.random.random() < 0.5 else self._move
            move(self.random.choice(busy), -temperature * math.log(1 - self.random.random()))

    def _stages_to_move(self, number: int) -> list[int]:
        """One stage of a chain, or all its stages on one server. Moving only one of those seldom helps."""
        names, at = self.serving[number], self.random.randrange(len(self.serving[number]))
        if self.random.random() < 0.3:
            return [at]
        return [stage for stage, name in enumerate(names) if self.node[name] == self.node[names[at]]]

    def _trade(self, one: int, tolerance: float) -> None:
        """Two chains exchange their places in instances of the same functions."""
        other = self.random.randrange(len(self.chains))
        before = self.tour(one)[0] + self.tour(other)[0]
        mine, theirs = old = self.serving[one], self.serving[other]
        if one != other:
            mine, theirs = list(mine), list(theirs)
            for stage in self._stages_to_move(one):
                if (function := self.function[mine[stage]]) in self.chains[other].through:
                    at = self.chains[other].through.index(function)
                    mine[stage], theirs[at] = theirs[at], mine[stage]
            self.serving[one], self.serving[other] = mine, theirs
            if self.tour(one)[0] + self.tour(other)[0] > before + tolerance:
                self.serving[one], self.serving[other] = old

    def _move(self, number: int, tolerance: float) -> None:
        """Some of a chain's instances go to another server, with all their users."""
        names = list(dict.fromkeys(self.serving[number][stage] for stage in self._stages_to_move(number)))
        source, target = self.node[names[0]], self.random.choice(self.hosts[self.function[names[0]]])
        moving = set(names)
        users = [user for user, serving in enumerate(self.serving) if not moving.isdisjoint(serving)]
        before = sum(self.tour(user)[0] for user in users)
        self.node.update(dict.fromkeys(names, target))
        if sum(self.tour(user)[0] for user in users) > before + tolerance or not self._fits(
            names, source, target
        ):
            self.node.update(dict.fromkeys(names, source))

    def _fits(self, names: Sequence[str], source: str, target: str) -> bool:
        """Move these instances' resources, if the target has them."""
        wanted = Counter[str]()
        for name in names:
            wanted.update(self.demand[name])
        if not all(self.scenario.may_run(target, self.function[name]) for name in names) or any(
            self.used[target, resource] + amount > self.scenario.capacity(target, resource) + SLACK
            for resource, amount in wanted.items()
        ):
            return False
        for resource, amount in wanted.items():
            self.used[source, resource] -= amount
            self.used[target, resource] += amount
        return True
