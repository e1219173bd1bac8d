"""What each chain would be, and would take, on each server.

The paper has identical servers and no links. Here a server's availability decides how many copies meet the
target, and the way to it and on from it uses up part of the delay bound.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from functools import cache

from placement.model.paths import distances_from
from placement.model.scenario import Chain, Scenario
from placement.model.throughput import too_busy
from placement.model.tolerance import SLACK
from placement.solvers.admission import by_priority
from placement.solvers.budget import Budget
from placement.solvers.obstacles import obstacle
from placement.solvers.scope import rates
from placement.strategies.subchain.design import Design, Queue, splits, strengthen, within
from placement.strategies.subchain.packing import Amounts, Packing


class Offers:
    """Works out each chain's copies and demand on each server."""

    def __init__(self, scenario: Scenario, queue: Queue) -> None:
        self.scenario, self.queue = scenario, queue
        network = scenario.network
        self.considered: set[str] = set()  # the chains that `packing` had time for
        self._narrowest = min((link.bandwidth for link in network.links.values()), default=math.inf)
        # Most chains and servers are alike, so each of these is worked out a few times only.
        self._splits, self._best, self._delays = cache(self._split), cache(self._design), cache(self._reach)
        resources = sorted({resource for name in scenario.functions for resource in scenario.demand(name)})
        self.capacity = {
            server: {
                resource: most
                for resource in resources
                if (most := scenario.capacity(server, resource)) < math.inf
            }
            for server in network.servers
        }

    def _split(self, through: tuple[str, ...], arrival_rate: float | None) -> list[Design]:
        return splits([self.scenario.functions[name] for name in through], self.queue, arrival_rate)

    def _design(
        self, through: tuple[str, ...], arrival_rate: float | None, most: int, target: float, server: float
    ) -> tuple[Design, bool, Amounts]:
        design = strengthen(self._splits(through, arrival_rate)[:most], target, server)
        demand: Counter[str] = Counter()
        for name, copies in zip(through, design.copies, strict=True):
            demand.update(
                {resource: copies * amount for resource, amount in self.scenario.demand(name).items()}
            )
        return design, design.meets(target, server), {**demand, "cpu": design.cpu}

    def _reach(self, node: str, rate: float) -> Mapping[str, float]:
        return distances_from(
            self.scenario.network, node, lambda link, _: link.delay if link.bandwidth >= rate else math.inf
        )

    def travel(self, chain: Chain) -> dict[str, float]:
        """The least link delay by way of each server that may run the whole chain."""
        first, last = (max(rates(self.scenario, chain)[leg] - SLACK, self._narrowest) for leg in (0, -1))
        there, back = self._delays(chain.source, first), self._delays(chain.target, last)
        return {
            server: there[server] + back[server]
            for server in self.capacity
            if server in there
            and server in back
            and all(self.scenario.may_run(server, name) for name in chain.through)
        }

    def design(self, chain: Chain, server: str, travel: float) -> tuple[Design, bool, Amounts] | None:
        """The design, whether it meets the target, and its demand. None if it is too slow even unsplit."""
        unsplit, *_ = designs = self._splits(chain.through, chain.arrival_rate)
        most = len(designs if chain.max_delay is None else within(designs, chain.max_delay - travel))
        if not most or unsplit.delay == math.inf:
            return None
        availability = self.scenario.network.nodes[server].availability
        return self._best(chain.through, chain.arrival_rate, most, chain.availability or 0.0, availability)

    def packing(self, budget: Budget | None = None) -> Packing:
        """The chains that fit at least one server. They prefer available ones, then large, then near."""
        chains, nodes = self.scenario.chains, self.scenario.network.nodes
        budget, wanted = budget or Budget(), [chain for chain in by_priority(self.scenario) if chain.through]
        travel = {chain.name: self.travel(chain) for chain in budget.in_time(wanted, 0.25)}
        distance = {s: sum(delays.get(s, 0.0) for delays in travel.values()) for s in self.capacity}
        order = sorted(self.capacity, key=lambda s: (-nodes[s].availability, -nodes[s].cpu, distance[s]))
        demand: dict[str, dict[str, Amounts]] = {}
        for name, delays in budget.in_time(travel.items(), 0.5):
            self.considered.add(name)
            for server in order:
                found = self.design(chains[name], server, delays[server]) if server in delays else None
                if found and found[1] and not self._lacks(server, found[2]):
                    demand.setdefault(name, {})[server] = found[2]
        demand = {name: demand[name] for name in chains if name in demand}
        capacity = {server: self.capacity[server] for server in order}
        return Packing(capacity, demand, {name: chains[name].priority for name in demand})

    def _lacks(self, server: str, demand: Amounts) -> str | None:
        room = self.capacity[server]
        return next(
            (resource for resource, most in room.items() if demand.get(resource, 0) > most + SLACK), None
        )

    def refusal(self, chain: Chain) -> str:
        """Why no server suits the chain, even when all are empty."""
        if reason := obstacle(self.scenario, chain) or too_busy(self.scenario, chain):
            return reason
        unsplit = self._splits(chain.through, chain.arrival_rate)[0]
        travel = self.travel(chain)
        if not travel:
            return "sub-chaining keeps a chain on one server, and none within reach may run all its functions"
        found = {s: offer for s, delay in travel.items() if (offer := self.design(chain, s, delay))}
        if not found:
            least = unsplit.delay + min(travel.values())
            return (
                f"on one server and with queueing, the least possible delay is {least:g} ms, "
                f"over its max_delay of {chain.max_delay:g} ms"
            )
        nodes = self.scenario.network.nodes
        if enough := [server for server, (_, met, _) in found.items() if met]:
            server = max(enough, key=lambda server: nodes[server].cpu - found[server][0].cpu)
            demand = found[server][2]
            resource = self._lacks(server, demand) or "cpu"
            return (
                f"no server can hold all its copies: on {server} they need {demand[resource]:g} "
                f"{resource.replace('cpu', 'CPU')}, and it has {self.capacity[server][resource]:g}"
            )
        server = max(found, key=lambda server: found[server][0].availability * nodes[server].availability)
        best = found[server][0].availability * nodes[server].availability
        below = "just under " if best >= (chain.availability or 0) - SLACK else ""
        return (
            f"its availability target of {chain.availability:.10g} is out of reach: all copies share one "
            f"server, and the best possible is {below}{best:.9g}, on {server}"
        )
