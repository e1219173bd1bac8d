"""Reasons to refuse a chain that need no solver: they hold even with the network to itself."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Collection, Sequence

from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK

__all__ = ["earliest", "hosts_for", "obstacle", "rates"]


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


def obstacle(
    scenario: Scenario, chain: Chain, hosts: Callable[[Scenario, str], Collection[str]] = hosts_for
) -> str | None:
    """Why the chain can have no route through its functions in their given order, if that is plain."""
    ends = f"from {chain.source} to {chain.target}"
    reach = {node for _, node in earliest(scenario, chain.source, [], [0.0])}
    if chain.target not in reach:
        return f"there is no route {ends}"
    stages = [set(hosts(scenario, function)) for function in chain.through]
    for function, servers in zip(chain.through, stages, strict=True):
        if not servers & reach:
            return _no_host(scenario, function, [node for node in scenario.network.servers if node in reach])
    travel = earliest(scenario, chain.source, stages, rates(scenario, chain))
    least = travel.get((len(stages), chain.target), math.inf)
    if least == math.inf:
        return f"no route {ends} through its functions has the bandwidth for {chain.bandwidth:g} Mbit/s"
    least += sum(scenario.functions[function].delay for function in chain.through)
    if chain.max_delay is not None and least > chain.max_delay + SLACK:
        return f"the least possible delay is {least:g} ms, over its max_delay of {chain.max_delay:g} ms"
    return None


def _no_host(scenario: Scenario, function: str, servers: list[str]) -> str:
    if not servers:
        return f"no server is within reach to run {function}: give a node some cpu"
    allowed = [node for node in servers if scenario.may_run(node, function)]
    if not allowed:
        return f"no server within reach may run {function}"
    for resource, amount in scenario.demand(function).items():
        if amount > (most := max(scenario.capacity(node, resource) for node in allowed)) + SLACK:
            unit = "CPU" if resource == "cpu" else resource
            return f"{function} needs {amount:g} {unit}, and no server that may run it has more than {most:g}"
    return f"no server that it may use has all the resources that {function} needs"
