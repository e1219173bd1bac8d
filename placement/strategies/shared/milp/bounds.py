"""What counting alone says about the standbys of a plan that is cheaper than a known one."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from fractions import Fraction

from placement.model.tolerance import SLACK
from placement.strategies.shared.design import cost_weights
from placement.strategies.shared.milp.sites import fewest_standbys, most_standbys
from placement.strategies.shared.problem import Problem


class Bounds:
    """The `fewest` and `most` standbys of each function, and the `floor` of the objective."""

    def __init__(self, problem: Problem, *, lenient: bool) -> None:
        self.problem, self.functions = problem, problem.scenario.functions
        self.weights = cost_weights(problem)
        needs, hosts, self.most = defaultdict(list), defaultdict[str, set[str]](set), Counter[str]()
        for request in problem.requests.values():
            problem.budget.check()
            for stage in request.stages:
                optional = lenient and request.goal is None
                needs[stage.function].append(0 if optional else fewest_standbys(problem, request, stage))
                hosts[stage.function].update(request.hosts[stage.position])
                self.most[stage.function] += most_standbys(problem, request, stage)
        # A standby has at most one user on each of the other servers.
        self.fewest = {
            name: max(*counts, math.ceil(sum(counts) / max(1, len(hosts[name]) - 1)))
            for name, counts in needs.items()
        }
        self.primary_cpu = self.cpu({name: len(counts) for name, counts in needs.items()})
        servers = set().union(*hosts.values())
        self._spare_cpu = math.fsum(problem.capacity(node, "cpu") for node in servers) - self.primary_cpu
        self.overfull = self.cpu(self.fewest) > self._spare_cpu + SLACK
        least = {
            "cpu": self.primary_cpu + self.cpu(self.fewest),
            "standby cpu": self.cpu(self.fewest),
            "nodes": max((1 + max(counts) for counts in needs.values()), default=0),
            "bandwidth": sum(
                min(request.rates) * request.paths.shortest(request.source).length[request.target]
                for request in problem.requests.values()
            ),
            "load": 0.0,
        }
        self.floor = sum(weight * least[name] for name, weight in self.weights.items())

    def cpu(self, places: dict[str, int]) -> float:
        functions = self.functions
        return sum(
            functions[name].cpu * math.ceil(n / functions[name].max_chains) for name, n in places.items()
        )

    def better_than(self, objective: float) -> float:
        """The greatest value of the objective that would be an improvement."""
        if self.weights.keys() == {"nodes"}:
            return objective - 1
        step = 0.0
        if self.weights.keys() == {"cpu"}:
            sizes = [Fraction(str(self.functions[name].cpu)) for name in self.fewest]
            scale = math.lcm(*(size.denominator for size in sizes))
            step = math.gcd(*(int(size * scale) for size in sizes)) / scale
        return objective - max(step, 1e-5 * objective)

    def slots(self, ceiling: float = math.inf) -> dict[str, int]:
        """The most standbys of each function that fit the servers and an objective of `ceiling`."""
        spare = self._spare_cpu - self.cpu(self.fewest)
        if weight := self.weights.get("cpu", 0) + self.weights.get("standby cpu", 0):
            spare = min(spare, (ceiling - self.floor) / weight)
        slots = {}
        for name, fewest in self.fewest.items():
            function = self.functions[name]
            more = math.floor(max(0.0, spare) / function.cpu + SLACK) if function.cpu else self.most[name]
            slots[name] = min(
                self.most[name], (math.ceil(fewest / function.max_chains) + more) * function.max_chains
            )
        return slots

    def counts(self, ceiling: float) -> Iterator[dict[str, int]]:
        """Each number of standbys of every function whose CPU, with the primaries', is within `ceiling`."""
        slots = self.slots(ceiling)

        def grown(counts: dict[str, int], names: list[str]) -> Iterator[dict[str, int]]:
            if self.primary_cpu + self.cpu(counts) <= ceiling + SLACK:
                yield counts
                for at, name in enumerate(names):
                    if counts[name] < slots[name]:
                        yield from grown(counts | {name: counts[name] + 1}, names[at:])

        return grown(self.fewest, list(slots))
