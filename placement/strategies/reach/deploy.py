"""Real routes for a chain's replicas: a leg from each replica to each of the next function's.

The series route is no way to deploy a chain, since any one dead switch on it would cut it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import islice, pairwise, product
from operator import or_

from placement.analysis.assess import Arc
from placement.model.paths import Cost, leg_cost, shortest_leg
from placement.model.plan import Leg
from placement.strategies.reach.greedy import hops_with_room
from placement.strategies.reach.series import Replicas, Series, Service
from placement.strategies.usage import Claim, Usage, load_of

_MOST_ROUTES = 256
Hosts = tuple[str, ...]
_Legs = dict[tuple[int, str, str], Leg]  # by the leg's number and its ends


@dataclass(frozen=True)
class Deployed:
    """A chain's series route, with the routes that are really installed and what they reserve."""

    series: Series
    routes: dict[Hosts, tuple[Leg, ...]]  # the primary first
    claim: Claim


def deploy(service: Service, series: Series, usage: Usage) -> Deployed | None:
    """Routes that fit beside `usage` and keep to the chain's delay, if it finds any."""
    chain, network = service.chain, service.scenario.network
    combinations = _combinations(_fastest_first(service, series.replicas))
    for legs in _candidates(service, series, usage):
        routes = {
            hosts: tuple(
                legs[n, *ends] for n, ends in enumerate(pairwise((chain.source, *hosts, chain.target)))
            )
            for hosts in combinations
        }
        load = reduce(or_, (load_of(route, service.rates) for route in routes.values()))
        claim = Claim(service.requests(series.replicas), load)
        slowest = max(sum(leg_cost(network, leg) for leg in route) for route in routes.values())
        if slowest <= service.travel and usage.admits(claim):
            return Deployed(series, routes, claim)
    return None


def _candidates(service: Service, series: Series, usage: Usage) -> Iterator[_Legs]:
    if len(series.legs) == len(series.replicas) + 1:  # no spare replicas, so the series is the one route
        yield {(number, leg.nodes[0], leg.nodes[-1]): leg for number, leg in enumerate(series.legs)}
    for aim, leave_room in product(("apart", "short", "quick"), (True, False)):
        if legs := _mesh(service, series.replicas, usage, aim, leave_room):
            yield legs


def _mesh(service: Service, replicas: Replicas, usage: Usage, aim: str, leave_room: bool) -> _Legs | None:
    """A leg between each two replicas of adjacent stages. `leave_room` counts earlier legs' load."""
    network, legs, own = service.scenario.network, {}, Counter[Arc]()
    places = pairwise([(service.chain.source,), *replicas, (service.chain.target,)])
    for number, ((before, after), rate) in enumerate(zip(places, service.rates, strict=True)):
        cost = _price(hops_with_room(usage, own, rate), aim, {*before, *after}, len(network.nodes))
        taken = Counter[Arc]()
        for a, b in product(before, after):
            if (leg := shortest_leg(network, a, b, cost)) is None:
                return None
            legs[number, a, b] = leg
            taken |= load_of([leg], [rate])
        if leave_room:
            own += taken
    return legs


def _price(hops: Cost, aim: str, siblings: set[str], detour: int) -> Cost:
    if aim == "quick":
        return lambda link, node: link.delay if hops(link, node) < math.inf else math.inf
    # Keeping off the switches of the other replicas lets a leg outlive them.
    return lambda link, node: hops(link, node) + detour * (aim == "apart" and node in siblings)


def _fastest_first(service: Service, replicas: Replicas) -> Replicas:
    """The same replicas, with those of the quickest combination leading."""
    best: dict[str, tuple[float, Hosts]] = {service.chain.source: (0.0, ())}
    for nodes in (*replicas, (service.chain.target,)):
        best = {
            node: min(
                (delay + service.delay(at, node), (*hosts, node)) for at, (delay, hosts) in best.items()
            )
            for node in nodes
        }
    leads = best[service.chain.target][1]
    return tuple(tuple(dict.fromkeys((lead, *nodes))) for lead, nodes in zip(leads, replicas, strict=False))


def _combinations(replicas: Replicas) -> list[Hosts]:
    """Choices of a replica for each stage, those that need the fewest failures first."""

    def ranks(stages: Replicas, total: int) -> Iterator[tuple[int, ...]]:
        if not stages:
            yield ()
        elif total <= sum(len(nodes) - 1 for nodes in stages):
            for rank in range(0 if stages[1:] else total, min(total + 1, len(stages[0]))):
                yield from ((rank, *rest) for rest in ranks(stages[1:], total - rank))

    spare = sum(len(nodes) - 1 for nodes in replicas)
    likely = islice((choice for total in range(spare + 1) for choice in ranks(replicas, total)), _MOST_ROUTES)
    # Whatever the cap cuts off, every replica keeps a route, and every server a route without it.
    stages = range(len(replicas))
    needed = [
        tuple(rank * (n == stage) for n in stages) for stage in stages for rank in range(len(replicas[stage]))
    ]
    needed += [tuple(int(nodes[0] == lost[0] and len(nodes) > 1) for nodes in replicas) for lost in replicas]
    kept = list(dict.fromkeys([*needed, *likely]))[: max(_MOST_ROUTES, len(needed))]
    return [
        tuple(nodes[rank] for nodes, rank in zip(replicas, choice, strict=True))
        for choice in sorted(kept, key=sum)
    ]
