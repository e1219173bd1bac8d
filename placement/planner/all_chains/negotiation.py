"""Packing chains into scarce capacity by negotiated congestion, the method of FPGA routers (PathFinder).

Every chain takes a design, even if that overfills a link or server. Chains then move in turn to their
cheapest design, while whatever stays overfull gets dearer. Chains with a choice leave it to those with none.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from placement.model.tolerance import SLACK
from placement.planner.all_chains.columns import Column, Pool
from placement.planner.all_chains.pricing import Pricer
from placement.planner.model.graph import Floats

__all__ = ["Negotiation"]


_BASE = 0.02  # the price of using a row, where overfilling it by as much costs 1 at first
_RAISE = 0.1  # of an overfull row's price, each round
_DECAY = 0.97  # of the price of a row with room to spare
_ALSO_MOVED = 0.2  # the share of the other chains that move too, and so make room
_NOISY = 0.1  # the share of moves made at very noisy prices
_WIDEN = 0.1  # the share of moves that look for new paths first
_PATIENCE = 15  # rounds without less overfill before a chain is left out


class Negotiation:
    """The chains' current columns, which may overfill the network, and the prices that they have led to."""

    def __init__(
        self, pool: Pool, pricers: Sequence[Pricer], start: Iterable[Column], random: np.random.Generator
    ) -> None:
        self._pool, self._pricers, self._random = pool, pricers, random
        self._chosen = {column.chain: column for column in start}
        self._takes = sum((column.takes for column in self._chosen.values()), np.zeros(pool.rows))
        self.capacity = pool.capacity + SLACK
        # Amounts are measured against what a column typically takes of such a row.
        sample = np.array([pool.used(columns[0].takes) for columns in pool.of_chain if columns])
        self._unit = np.ones(len(pool.capacity))
        for rows in (np.arange(pool.arcs), *pool.by_server(np.arange(pool.rows, dtype=float)).astype(int)):
            taken = sample[:, rows]
            self._unit[rows] = taken[taken > 0].mean() if taken.any() else 1.0
        self._prices = np.zeros(len(pool.capacity))

    def _excess(self, takes: Floats) -> Floats:
        return np.maximum(self._pool.used(takes) - self.capacity, 0.0) / self._unit

    def rounds(self, may_refuse: bool) -> Iterator[list[Column]]:
        """Negotiate without end. After each round, yield as many of the chains' columns as fit together."""
        least, stalled = np.inf, 0
        while True:
            excess = self._excess(self._takes)
            self._prices = np.where(
                excess > 0, self._prices + _RAISE * (1 + np.minimum(excess, 2)), self._prices
            )
            self._prices[self._pool.used(self._takes) < self.capacity - 0.5 * self._unit] *= _DECAY
            least, stalled = (excess.sum(), 0) if excess.sum() < least else (least, stalled + 1)
            if not excess.any():
                self._admit_another()
                least = np.inf
            elif may_refuse and stalled > _PATIENCE:
                self._takes -= self._chosen.pop(self._worst(self._chosen.values(), self._takes).chain).takes
                least = np.inf
            for chain in self._random.permutation(list(self._chosen)).tolist():
                crowded = self._excess(self._takes) @ self._pool.used(self._chosen[chain].takes) > 0
                if crowded or self._random.random() < _ALSO_MOVED:
                    self._move(chain)
            self._pool.empty.meter.spend()
            yield self._fitting()

    def _admit_another(self) -> None:
        """Bring in one of the chains that are left out: of the highest priority, and cheap."""
        pool, prices = self._pool, (self._prices + _BASE) / self._unit
        outside = [
            columns[-1] for columns in pool.of_chain if columns and columns[0].chain not in self._chosen
        ]

        def rank(column: Column) -> tuple[int, float]:
            price = float(prices @ pool.used(column.takes)) * self._random.lognormal(0, 0.5)
            return -pool.chains[column.chain].priority, price

        if outside:
            column = min(outside, key=rank)
            self._chosen[column.chain] = column
            self._takes += column.takes
            self._move(column.chain)

    def _move(self, chain: int) -> None:
        pool, pricer, current = self._pool, self._pricers[chain], self._chosen[chain]
        others = self._takes - current.takes
        room = np.maximum(self.capacity - pool.used(others), 0.0)
        # Now and then the noise is strong, so that the chains do not go round in circles.
        jitter = self._random.lognormal(0, 0.06 if self._random.random() > _NOISY else 0.7, len(room))
        use, overfill = (_BASE + self._prices) * jitter / self._unit, (1 + self._prices) * jitter / self._unit
        rate, arcs = pricer.chain.bandwidth, slice(pool.arcs)
        arc_prices = use[arcs] * rate + overfill[arcs] * np.maximum(rate - room[arcs], 0.0)
        demands = np.repeat(pricer.demands[:, :, None], pool.servers, axis=2)  # by stage, resource and server
        for demand, function in zip(demands, pricer.functions, strict=True):
            if function.max_chains > 1:  # a free slot in a running instance takes nothing more
                demand *= pool.slots(others, function.name).round() % function.max_chains == 0
        runs = np.tensordot(pricer.layers.spans, demands, 1)
        surcharge = (np.maximum(runs - pool.by_server(room), 0.0) * pool.by_server(overfill)).sum(axis=1)
        if self._random.random() < _WIDEN:
            pricer.widen(arc_prices)
        designs = pricer.designs(arc_prices, (demands * pool.by_server(use)).sum(axis=1), surcharge)
        before = pool.used(others)

        def price(column: Column) -> tuple[int, float]:
            taken = pool.used(others + column.takes) - before
            return column.exposed, use @ taken + overfill @ np.maximum(taken - room, 0.0)

        best = min([current, *filter(None, map(pool.add, designs))], key=price)
        self._chosen[chain], self._takes = best, others + best.takes

    def _worst(self, columns: Iterable[Column], takes: Floats) -> Column:
        """The column to leave out: of the lowest priority, the one that overfills most."""
        pool, excess = self._pool, self._excess(takes)
        candidates = list(columns)
        taken = np.array([pool.used(column.takes) for column in candidates]) / self._unit
        relief = np.minimum(taken, excess).sum(axis=1) + 1e-3 * (taken @ (excess > 0))
        ranks = [
            (gain <= 0, pool.chains[column.chain].priority, -gain)
            for column, gain in zip(candidates, relief.tolist(), strict=True)
        ]
        return candidates[ranks.index(min(ranks))]

    def _fitting(self) -> list[Column]:
        kept, takes = list(self._chosen.values()), self._takes.copy()
        while self._excess(takes).any():
            kept.remove(column := self._worst(kept, takes))
            takes -= column.takes
        return kept
