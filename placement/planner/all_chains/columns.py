"""Designs as columns: vectors of what they take, which a linear program can add up."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design, ServicePath, Unit
from placement.planner.model.graph import Floats
from placement.planner.model.ledger import Ledger

__all__ = ["Column", "Pool"]


@dataclass(frozen=True, eq=False)
class Column:
    """One design of one chain."""

    design: Design
    chain: int  # its number in `Pool.chains`
    takes: Floats  # by row of the pool
    exposed: int  # single points of failure; 0 where they do not matter


class Pool:
    """The columns found so far.

    Rows are numbered: the arcs, each resource at each server, and then each multi-chain function at each
    server. A column takes a *slot* in such a function, and the pool works out how many instances that needs.
    """

    def __init__(self, empty: Ledger, chains: Sequence[Chain], protect: bool) -> None:
        self.empty, self.chains, self._protect = empty, chains, protect
        self.number = {chain.name: number for number, chain in enumerate(chains)}
        wanted = dict.fromkeys(name for chain in chains for name in chain.through)
        functions = (empty.scenario.functions[name] for name in wanted)
        self.multi = [function for function in functions if function.max_chains > 1]
        self.arcs, self.servers = len(empty.graph.arcs), len(empty.graph.servers)
        self.capacity = np.minimum(np.concatenate((empty.bandwidth, empty.capacity.ravel())), 1e12)
        self.slot_row = {
            function.name: len(self.capacity) + number * self.servers
            for number, function in enumerate(self.multi)
        }
        self.rows = len(self.capacity) + len(self.multi) * self.servers
        self.columns: list[Column] = []
        self.of_chain: list[list[Column]] = [[] for _ in chains]
        self._known: dict[tuple[int, int, bytes], Column] = {}
        self._by_design: dict[Design, Column | None] = {}

    def _is_multi(self, unit: Unit) -> bool:
        function = unit.function
        return function.max_chains > 1 and unit.cpus == (function.cpu,) and unit.delay == function.delay

    def add(self, design: Design) -> Column | None:
        """The design's column, or an equal one found before. None if it does not fit even by itself."""
        if design not in self._by_design:
            takes, slots = np.zeros(self.rows), self.empty.graph.slot
            takes[list(design.load)] = list(design.load.values())
            by_server = self.by_server(takes)
            for unit in design.units:
                if self._is_multi(unit):
                    takes[self.slot_row[unit.function.name] + slots[unit.node]] += 1
                else:
                    by_server[:, slots[unit.node]] += self.empty.demand(unit.function, unit.cpus)
            column = Column(design, self.number[design.chain.name], takes, len(design.fatal) * self._protect)
            if (self.used(takes) > self.capacity + SLACK).any():
                return None
            key = column.chain, column.exposed, takes.tobytes()
            if key not in self._known:
                self._known[key] = column
                self.columns.append(column)
                self.of_chain[column.chain].append(column)
            self._by_design[design] = self._known[key]
        return self._by_design[design]

    def by_server(self, rows: Floats) -> Floats:
        """A view of the servers' rows, by resource and server."""
        return rows[self.arcs : len(self.capacity)].reshape(len(self.empty.resources), self.servers)

    def slots(self, rows: Floats, function: str) -> Floats:
        """A view of one multi-chain function's rows, by server."""
        return rows[self.slot_row[function] :][: self.servers]

    def used(self, takes: Floats) -> Floats:
        """The capacity that a sum of columns uses, with its slots filled into whole instances."""
        used = takes[: len(self.capacity)].copy()
        for function in self.multi:
            instances = np.ceil(self.slots(takes, function.name) / function.max_chains - SLACK)
            self.by_server(used)[:] += self.empty.demand(function, (function.cpu,))[:, None] * instances
        return used

    def designs(self, chosen: Iterable[Column]) -> list[Design]:
        """The columns' designs, with the chains spread over as few multi-chain instances as possible."""
        designs = [column.design for column in chosen]
        wanted: dict[tuple[str, str], list[tuple[Design, Unit]]] = defaultdict(list)
        for design in designs:
            for unit in filter(self._is_multi, design.units):
                wanted[unit.function.name, unit.node].append((design, unit))
        shared: dict[tuple[Design, Unit], Unit] = {}
        for users in wanted.values():
            model = users[0][1]
            # Two replicas of one chain must be two instances.
            count = max(
                -(-len(users) // model.function.max_chains), *Counter(user for user, _ in users).values()
            )
            units = [replace(model, element=self.empty.new_element()) for _ in range(count)]
            shared.update((user, units[number % count]) for number, user in enumerate(users))

        def with_own_units(design: Design) -> Design:
            own = {
                unit: shared.get((design, unit)) or replace(unit, element=self.empty.new_element())
                for unit in design.units
            }
            routes = (
                ServicePath(self.empty.graph, design.chain, [own[unit] for unit in route.units], route.legs)
                for route in design.routes
            )
            return Design(design.chain, tuple(routes))

        return [with_own_units(design) for design in designs]
