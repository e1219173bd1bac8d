"""A whole layout, built chain by chain and then improved by taking chains out and putting them back."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from placement.model.paths import leg_cost
from placement.solvers.budget import Budget
from placement.strategies.hmaity.greedy import Aim, Embedder
from placement.strategies.hmaity.problem import Layout, Problem, Track

_PASSES = 6


class LocalSearch:
    """A layout that is changed chain by chain, with what it uses of the network."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout, self.usage = problem, dict(layout), problem.usage(layout)
        self.objective = problem.scenario.placement.objective
        self.aim = Aim(
            self.objective in ("cpu", "nodes"), self.objective == "nodes", self.objective == "load"
        )
        self._random = random.Random(problem.scenario.placement.seed)
        self._tidying = False

    def complete(self) -> bool:
        """Place the chains that have no tracks yet; False if that failed."""
        missing = [name for name in self.problem.scenario.chains if name not in self.layout]
        return all(map(self.add, missing))

    def add(self, name: str) -> bool:
        """Place one more chain without moving the others; False if that failed."""
        return self._place(name, self.aim, 2)

    def shortage(self, name: str) -> str:
        """What seems to keep a chain out, as far as a quick look can tell."""
        scope = self.problem.scope(name)
        for function, hosts in zip(scope.chain.through, scope.hosts, strict=True):
            free = sum(self.usage.extra_cpu(node, [function]) < math.inf for node in hosts)
            if free < self.problem.scheme.copies <= len(hosts):
                return f"too few servers have CPU or other resources left for {function}"
        delay = "" if scope.chain.max_delay is None else " within its max_delay"
        return f"its routes do not fit the CPU and bandwidth left{delay}"

    def restart(self, tries: int, budget: Budget) -> bool:
        """Place all the chains afresh, packing tightly; a chain that failed goes first the next time."""
        order = list(self.problem.scenario.chains)
        for _ in range(tries):
            if not budget.left:
                break
            for name in list(self.layout):
                self._remove(name)
            failed = next(
                (name for name in order if not self._place(name, replace(self.aim, cpu=True), 2)), None
            )
            if failed is None:
                return True
            self._random.shuffle(order)
            order.sort(key=lambda name: name != failed)
        return False

    def descend(self, bound: float, budget: Budget) -> Layout:
        """Lower the objective, until it reaches `bound` or a whole pass brings nothing."""
        for _ in range(_PASSES):
            before = self._rank()
            for names, closed in self._moves():
                if self._rank()[0] <= bound or not budget.left:
                    return self.layout
                budget.report(self.problem.scheme.value, f"local search, best {self._rank()[0]:g}")
                self._retry(names, replace(self.aim, closed=closed))
            if self._rank() == before:
                break
        return self.layout

    def tidy(self, budget: Budget) -> Layout:
        """Shorten the routes, at no cost in the objective."""
        self._tidying = True
        ceiling = self.usage.cost().load if self.objective == "load" else 1.0
        aim = Aim(self.objective == "cpu", self.objective == "nodes", ceiling=ceiling)
        for _ in range(2 if budget.left else 0):
            groups = [[name] for name in self.layout] + self._swaps(budget)
            if not [names for names in groups if budget.left and self._retry(names, aim)]:
                break
        return self.layout

    def _swaps(self, budget: Budget) -> list[list[str]]:
        """Pairs of chains that may gain by trading instances. A chain moved alone would get the same ones."""
        scenario, distance = self.problem.scenario, self.problem.distances
        shared = {name for name, function in scenario.functions.items() if function.max_chains > 1}
        requests = {name: self.problem.claim(name, tracks).requests for name, tracks in self.layout.items()}

        def gain(name: str, other: str) -> float:
            chain = scenario.chains[name]

            def detour(node: str) -> float:
                return distance(chain.source, node) + distance(chain.target, node)

            own = [(node, function) for node, function in requests[name] if function in shared]
            return sum(
                max([0, *(detour(node) - detour(at) for at, f in requests[other] if f == function)])
                for node, function in own
            )

        swaps = []
        for name in self.layout if self.aim.cpu and shared else ():
            if not budget.left:
                break
            gains = {other: gain(name, other) + gain(other, name) for other in self.layout if other != name}
            swaps += [[name, other] for other in sorted(gains, key=gains.__getitem__)[-1:] if gains[other]]
        return swaps

    def _moves(self) -> Iterator[tuple[list[str], tuple[str, ...]]]:
        """Chains to take out together, each time with any server that they should then do without."""
        for name in list(self.layout):
            yield [name], ()
        if self.objective in ("cpu", "nodes"):
            for node in sorted(self.problem.scenario.network.servers, key=self.usage.instances_on):
                if names := [n for n, tracks in self.layout.items() if any(node in t.hosts for t in tracks)]:
                    yield self._random.sample(names, len(names)), (node,)
        elif self.objective == "load" and (shares := self.usage.shares()):
            fullest = max(shares, key=shares.__getitem__)
            names = [n for n, tracks in self.layout.items() if fullest in self.problem.claim(n, tracks).load]
            yield self._random.sample(names, len(names)), ()

    def _retry(self, names: Sequence[str], aim: Aim) -> bool:
        before = (*self._rank(), sum(self._delay(self.layout[name]) for name in names))
        old = {name: self._remove(name) for name in names}
        placed = all(self._place(name, aim, 3) for name in names)
        if placed and (*self._rank(), sum(self._delay(self.layout[name]) for name in names)) < before:
            return True
        for name in old.keys() & self.layout.keys():
            self._remove(name)
        for name, tracks in old.items():
            self._put(name, tracks)
        return False

    def _place(self, name: str, aim: Aim, choices: int) -> bool:
        def rank(tracks: tuple[Track, ...]) -> tuple[float, ...]:
            self._put(name, tracks)
            found = (*self._rank(), self._delay(tracks))
            self._remove(name)
            return found

        self.problem.budget.check()
        ways = list(islice(Embedder(self.problem, name, self.usage, aim).embeddings(), choices))
        if ways:
            self._put(name, min(ways, key=rank))
        return bool(ways)

    def _put(self, name: str, tracks: tuple[Track, ...]) -> None:
        self.layout[name] = tracks
        self.usage.take(self.problem.claim(name, tracks))

    def _remove(self, name: str) -> tuple[Track, ...]:
        self.usage.take(self.problem.claim(name, self.layout[name]), -1)
        return self.layout.pop(name)

    def _rank(self) -> tuple[float, ...]:
        """The objective, then a finer figure that shows progress towards a lower one, then the tie-breaks."""
        cost, progress = self.usage.cost(), 0.0
        if self.objective == "load" and not self._tidying:
            progress = list(self.usage.shares().values()).count(cost.load)
        elif self.objective == "nodes" and not self._tidying:
            progress = cost.cpu
        return getattr(cost, self.objective), progress, cost.bandwidth, cost.cpu, cost.nodes

    def _delay(self, tracks: tuple[Track, ...]) -> float:
        network = self.problem.scenario.network
        return round(sum(leg_cost(network, leg) for track in tracks for leg in track.legs), 9)
