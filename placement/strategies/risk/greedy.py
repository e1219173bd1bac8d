"""RA-GH (the paper's Figure 2): the servers that cost least to set up, then risk-aware shortest legs.

The paper runs its first stage for all requests and then its second. Here each chain goes through both in
turn, so that one that cannot be routed gives its servers back; while all fit, the result is the same.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache

from placement.analysis.assess import Arc
from placement.model.paths import Cost, by_delay, distances_from, leg_cost, shortest_leg
from placement.model.plan import Leg
from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.solvers.scope import hosts_for, processing_delay, rates
from placement.strategies.risk.costs import Costs, Service
from placement.strategies.usage import Usage, load_of
from topologies.network import Link


class Greedy:
    """Serves one chain after another, on what the earlier ones have left."""

    def __init__(self, costs: Costs, served: Iterable[Service] = ()) -> None:
        self.costs, self.scenario, self.network = costs, costs.scenario, costs.scenario.network
        self.usage = Usage(self.scenario, (service.claim(self.scenario) for service in served))
        self._hosts = {name: hosts_for(self.scenario, name) for name in self.scenario.functions}

    def serve(self, chain: Chain) -> Service | str:
        """Place and route a whole chain, or say what stopped it."""
        problem = ""
        # The paper's choice first. It knows no delay bound, so later tries ignore cost, then risk.
        for by_setup_cost, price in ((True, self.costs.hop), (False, self.costs.hop), (False, by_delay)):
            nodes = self._servers(chain, price, by_setup_cost)
            found = nodes if isinstance(nodes, str) else self.route(chain, nodes, quickest=price is by_delay)
            if isinstance(found, Service):
                return found
            problem = found
        return problem

    def _servers(self, chain: Chain, price: Cost, by_setup_cost: bool) -> list[str] | str:
        """The first stage: a place in a running instance is free, and a new instance has its set-up cost."""
        rate = min(rates(self.scenario, chain))

        @cache
        def distances(node: str, inward: bool) -> dict[str, float]:
            def cost(link: Link, at: str) -> float:
                leaving = link.other(at) if inward else at
                return price(link, leaving) if self.usage.fits((link.name, leaving), rate) else math.inf

            return distances_from(self.network, node, cost)

        nodes: list[str] = []
        for function in chain.through:
            there, on = distances(nodes[-1] if nodes else chain.source, False), distances(chain.target, True)
            offers = []
            for node in self._hosts[function]:
                here = [earlier for earlier, at in zip(chain.through, nodes, strict=False) if at == node]
                if self.usage.extra_cpu(node, [*here, function]) < math.inf:
                    served = self.usage.requests[node, function] + here.count(function)
                    new = served % self.scenario.functions[function].max_chains == 0
                    detour = there.get(node, math.inf) + on.get(node, math.inf)
                    blind = by_setup_cost and self.costs.options.ties == "first"
                    setup = self.costs.setup[function] * (new and by_setup_cost)
                    nearness = (0, 0) if blind else (detour, there.get(node, 0))
                    offers.append((detour == math.inf, setup, nearness, node))
            if not offers:
                return f"no server has the CPU or other resources left for {function}"
            nodes.append(min(offers, key=lambda offer: offer[:-1])[-1])
        return nodes

    def route(self, chain: Chain, nodes: Sequence[str], *, quickest: bool = False) -> Service | str:
        """The second stage. An unordered chain also stops at any of its servers that it passes (line 23)."""
        waiting = list(zip(chain.through, nodes, strict=True))
        visited: list[tuple[str, str]] = []
        legs: list[Leg] = []
        at, rate, own = chain.source, chain.bandwidth, Counter[Arc]()
        while len(legs) <= len(nodes):
            goal = waiting[0][1] if waiting else chain.target
            leg = shortest_leg(self.network, at, goal, self._price(rate, own, quickest))
            if leg is None:
                return f"the links from {at} to {goal} have too little bandwidth left for {rate:g} Mbit/s"
            if waiting:
                stop = waiting[0]
                if not chain.ordered:
                    stop = next(visit for node in leg.nodes for visit in waiting if visit[1] == node)
                    hops = leg.nodes.index(stop[1])
                    leg = Leg(leg.nodes[: hops + 1], leg.links[:hops])
                waiting.remove(stop)
                visited.append(stop)
            legs.append(leg)
            own.update(load_of([leg], [rate]))
            at = leg.nodes[-1]
            rate *= self.scenario.functions[visited[-1][0]].compression if visited else 1
        delay = sum(leg_cost(self.network, leg) for leg in legs)
        delay += processing_delay(self.scenario, chain)
        if chain.max_delay is not None and delay > chain.max_delay + SLACK:
            return f"the fastest route found takes {delay:g} ms, over its max_delay of {chain.max_delay:g} ms"
        order = replace(chain, through=tuple(function for function, _ in visited))
        service = Service(order, tuple(node for _, node in visited), tuple(legs))
        self.usage.take(service.claim(self.scenario))
        return service

    def _price(self, rate: float, own: Counter[Arc], quickest: bool) -> Callable[[Link, str], float]:
        def price(link: Link, leaving: str) -> float:
            if not self.usage.fits((link.name, leaving), own[link.name, leaving] + rate):
                return math.inf
            if quickest:
                return link.delay
            return (1 + rate / link.bandwidth) * self.costs.hop(link, leaving)  # (16)

        return price
