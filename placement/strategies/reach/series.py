"""REACH's model of a chain: one route that passes all the replicas of each function in series."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial

from placement.model.paths import distances_from
from placement.model.plan import Leg
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK
from placement.solvers.scope import ChainScope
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


class Service(ChainScope):
    """A chain, with what every search for it needs to know."""

    def __init__(self, scenario: Scenario, chain: Chain) -> None:
        super().__init__(scenario, chain)
        # For each stage, the servers that it may use (19), and the least delay from there on.
        self.hosts = [{node: after for node, (_, after) in stage.items()} for stage in self.servers]
        self._delays = cache(partial(distances_from, scenario.network))

    def delay(self, a: str, b: str) -> float:
        return self._delays(a).get(b, math.inf)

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
