"""REACH's own picture of a chain: one route that passes all the replicas of each function in series."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from placement.model.paths import legs_from
from placement.model.plan import Leg
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK
from placement.solvers.obstacles import earliest, hosts_for, rates
from placement.strategies.usage import Claim, Request, load_of

Replicas = tuple[tuple[str, ...], ...]  # each stage's servers


@dataclass(frozen=True)
class Shape:
    """What Algorithm 1 asks of a placement. In the paper no two instances of a chain share a server."""

    counts: tuple[int, ...]  # of each stage's replicas
    apart: bool = True  # the paper's rule; without it, only the replicas of one stage must be apart

    @property
    def stops(self) -> list[int]:
        """The stage of each instance along the route."""
        return [stage for stage, count in enumerate(self.counts) for _ in range(count)]


@dataclass(frozen=True)
class Series:
    """A chain's replicas, and the paper's one route through all of them."""

    replicas: Replicas
    legs: tuple[Leg, ...]  # one to each replica in turn, and one to the target


class Service:
    """A chain, with what every search for it needs to know."""

    def __init__(self, scenario: Scenario, chain: Chain) -> None:
        self.scenario, self.chain, self.rates = scenario, chain, rates(scenario, chain)
        processing = sum(scenario.functions[function].delay for function in chain.through)
        self.travel = math.inf if chain.max_delay is None else chain.max_delay - processing + SLACK
        able = [hosts_for(scenario, function) for function in chain.through]  # (19)
        since = earliest(scenario, chain.source, able, self.rates)
        back = earliest(scenario, chain.target, able[::-1], self.rates[::-1])
        # For each stage, the servers that some route can pass in time, and the least delay from there on.
        self.hosts: list[dict[str, float]] = []
        for stage, nodes in enumerate(able):
            to_go = {node: back.get((len(able) - stage - 1, node), math.inf) for node in nodes}
            total = {node: since.get((stage, node), math.inf) + to_go[node] for node in nodes}
            self.hosts.append({n: to_go[n] for n in nodes if total[n] < math.inf and total[n] <= self.travel})
        self._delays: dict[str, dict[str, float]] = {}

    def delay(self, a: str, b: str) -> float:
        if a not in self._delays:
            self._delays[a] = {leg.nodes[-1]: delay for delay, leg in legs_from(self.scenario.network, a)}
        return self._delays[a].get(b, math.inf)

    def barred(self, shape: Shape, position: int) -> set[str]:
        """The first instance may not run at the source, nor the last at the target (12)."""
        ends = ((0, self.chain.source), (sum(shape.counts) - 1, self.chain.target))
        return {node for at, node in ends if shape.apart and at == position}

    def stage_down(self, stage: int, nodes: Iterable[str]) -> float:
        """The probability that all these replicas of a stage are down (22)."""
        software = self.scenario.functions[self.chain.through[stage]].availability
        return math.prod(1 - self.scenario.network.nodes[node].availability * software for node in nodes)

    def down(self, replicas: Sequence[Iterable[str]]) -> float:
        """One minus the paper's reliability, without losing the digits far behind the nines."""
        stages = [self.stage_down(stage, nodes) for stage, nodes in enumerate(replicas)]
        return 1.0 if 1 in stages else -math.expm1(sum(math.log1p(-chance) for chance in stages))

    def meets_target(self, replicas: Sequence[Iterable[str]]) -> bool:
        return self.down(replicas) <= (1 - (self.chain.availability or 0)) * (1 + SLACK)

    def requests(self, replicas: Replicas) -> tuple[Request, ...]:
        stages = zip(replicas, self.chain.through, strict=True)
        return tuple((node, function) for nodes, function in stages for node in nodes)

    def leg_rates(self, shape: Shape) -> list[float]:
        return [*(self.rates[stage] for stage in shape.stops), self.rates[-1]]

    def claim(self, series: Series) -> Claim:
        """What the paper charges for a chain."""
        shape = Shape(tuple(map(len, series.replicas)))
        return Claim(self.requests(series.replicas), load_of(series.legs, self.leg_rates(shape)))

    def bandwidth(self, series: Series) -> float:
        return sum(self.claim(series).load.values())
