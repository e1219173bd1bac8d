"""Algorithm 2: put each replica in turn on the nearest server that can take it."""

from __future__ import annotations

import math
from collections import Counter

from placement.analysis.assess import Arc
from placement.model.paths import Cost, legs_from, shortest_leg
from placement.model.plan import Leg
from placement.strategies.reach.series import Series, Service, Shape
from placement.strategies.usage import Usage, load_of


def hops_with_room(usage: Usage, own: Counter[Arc], rate: float) -> Cost:
    """Counts links, barring those that cannot take `rate` on top of what the chain has on them already."""
    return lambda link, node: 1.0 if usage.fits((link.name, node), own[link.name, node] + rate) else math.inf


def nearest_first(service: Service, shape: Shape, usage: Usage) -> Series | None:
    chain, network = service.chain, service.scenario.network
    replicas: list[list[str]] = [[] for _ in shape.counts]
    legs: list[Leg] = []
    own: Counter[Arc] = Counter()
    latest = [{chain.source: 0.0}]  # for each stage, when the slowest combination reaches each replica
    here = chain.source

    def arrival(stage: int, node: str) -> float:
        if chain.max_delay is None:
            return 0.0
        return max(delay + service.delay(before, node) for before, delay in latest[stage].items())

    def takes(stage: int, node: str) -> bool:
        beside = [function for function, nodes in zip(chain.through, replicas, strict=True) if node in nodes]
        return (
            node in service.hosts[stage]
            and node not in service.barred(shape, len(legs))
            and not (beside if shape.apart else node in replicas[stage])
            and usage.extra_cpu(node, [*beside, chain.through[stage]]) < math.inf
            and arrival(stage, node) + service.hosts[stage][node] <= service.travel
        )

    for stage, count in enumerate(shape.counts):
        rate = service.rates[stage]
        for _ in range(count):
            near = legs_from(network, here, hops_with_room(usage, own, rate))
            if (leg := next((leg for _, leg in near if takes(stage, leg.nodes[-1])), None)) is None:
                return None
            legs.append(leg)
            own.update(load_of([leg], [rate]))
            replicas[stage].append(here := leg.nodes[-1])
        latest.append({node: arrival(stage, node) for node in replicas[stage]})
    last = shortest_leg(network, here, chain.target, hops_with_room(usage, own, service.rates[-1]))
    return None if last is None else Series(tuple(map(tuple, replicas)), (*legs, last))
