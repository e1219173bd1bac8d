"""What one chain needs, and which servers it can use, with the network to itself."""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection, Sequence

from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK

__all__ = ["ChainScope", "earliest", "hosts_for", "processing_delay", "rates", "travel_limit"]


def processing_delay(scenario: Scenario, chain: Chain) -> float:
    return sum(scenario.functions[function].delay for function in chain.through)


def travel_limit(scenario: Scenario, chain: Chain) -> float:
    """The part of the chain's `max_delay` that its functions leave for the links."""
    return (
        math.inf if chain.max_delay is None else chain.max_delay - processing_delay(scenario, chain) + SLACK
    )


def rates(scenario: Scenario, chain: Chain) -> list[float]:
    """The chain's bandwidth on each leg, after the compression of the functions before it."""
    found = [chain.bandwidth]
    for function in chain.through:
        found.append(found[-1] * scenario.functions[function].compression)
    return found


def hosts_for(scenario: Scenario, function: str) -> list[str]:
    """The servers that may run the function and, when empty, have room for it."""
    demand = scenario.demand(function).items()
    return [
        node
        for node in scenario.network.servers
        if scenario.may_run(node, function)
        and all(amount <= scenario.capacity(node, resource) + SLACK for resource, amount in demand)
    ]


def earliest(
    scenario: Scenario, source: str, hosts: Sequence[Collection[str]], leg_rates: Sequence[float]
) -> dict[tuple[int, str], float]:
    """The least link delay to each node on each leg, passing one of each stage's `hosts` in turn."""
    found: dict[tuple[int, str], float] = {}
    queue = [(0.0, 0, source)]
    while queue:
        delay, leg, node = heapq.heappop(queue)
        if (leg, node) in found:
            continue
        found[leg, node] = delay
        if leg < len(hosts) and node in hosts[leg]:
            heapq.heappush(queue, (delay, leg + 1, node))
        for link in scenario.network.adjacent[node]:
            if link.bandwidth + SLACK >= leg_rates[leg] and (leg, link.other(node)) not in found:
                heapq.heappush(queue, (delay + link.delay, leg, link.other(node)))
    return found


class ChainScope:
    """The servers that each stage of a chain can use within the chain's delay.

    `since` and `to_go` have the least link delay before and after each node, by leg. `servers` has both for
    each stage's usable servers. If `hosts` is given, no other servers are considered.
    """

    def __init__(
        self, scenario: Scenario, chain: Chain, hosts: Sequence[Sequence[str]] | None = None
    ) -> None:
        self.scenario, self.chain = scenario, chain
        self.rates, self.travel = rates(scenario, chain), travel_limit(scenario, chain)
        hosts = hosts or [hosts_for(scenario, function) for function in chain.through]
        allowed = [set(nodes) for nodes in hosts]
        self.since = earliest(scenario, chain.source, allowed, self.rates)
        backwards = earliest(scenario, chain.target, allowed[::-1], self.rates[::-1])
        self.to_go = {(len(hosts) - leg, node): delay for (leg, node), delay in backwards.items()}
        self.servers = [
            {
                node: (self.since[leg, node], self.to_go[leg + 1, node])
                for node in nodes
                if self.in_time((leg, node), 0, (leg + 1, node))
            }
            for leg, nodes in enumerate(hosts)
        ]

    def in_time(self, before: tuple[int, str], delay: float, after: tuple[int, str]) -> bool:
        """Whether some route can take a step of this delay, from one leg and node to another."""
        known = before in self.since and after in self.to_go
        return known and self.since[before] + delay + self.to_go[after] <= self.travel
