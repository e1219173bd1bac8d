"""Reasons to refuse a chain that need no solver: they hold even with the network to itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK
from placement.solvers.scope import earliest, hosts_for, processing_delay, rates

__all__ = ["obstacle"]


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
    least += processing_delay(scenario, chain)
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
