"""Planning all the chains together, by column generation.

The master problem puts a price on each scarce link and server. Each chain answers with its cheapest design at
those prices. Negotiation and then branch and bound turn the fractions that result into whole plans.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from placement.model.scenario import Chain
from placement.model.tolerance import SLACK, TOLERANCE
from placement.planner.all_chains.columns import Column, Pool
from placement.planner.all_chains.master import Master, Relaxation
from placement.planner.all_chains.negotiation import Negotiation
from placement.planner.all_chains.pricing import Pricer
from placement.planner.model.design import Design
from placement.planner.model.graph import Floats
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.disjoint import DisjointPaths
from placement.planner.one_chain.flows import rate_step
from placement.solvers.budget import Budget

__all__ = ["JointSearch"]

_MOST_COLUMNS = 900  # in one branch and bound
_MOST_BRANCHED = 60  # chains; with more, branch and bound is too slow to help
_QUIET_ROUNDS = 3  # of pricing without gain, before the relaxation counts as solved
_STALE_ROUNDS = 150  # of negotiation without a new column, before it gives up


class JointSearch:
    """Proposes plans in which no standby or backup bandwidth is shared. It keeps its columns."""

    def __init__(self, empty: Ledger, chains: Sequence[Chain], style: Style, typical_cost: float) -> None:
        self._meter, self._objective = empty.meter, style.objective
        self._random = np.random.default_rng(abs(empty.scenario.placement.seed))
        self._pool = Pool(empty, chains, style.protect)
        self._master = Master(self._pool, typical_cost)
        disjoint = DisjointPaths(empty.graph)
        self._pricers = [Pricer(empty, chain, style, disjoint, self._random) for chain in chains]
        self._negotiation: Negotiation | None = None
        self._relaxed: Relaxation | None = None
        self._best: list[Column] = []
        self.prices: tuple[Floats, Floats] | None = None  # the dual prices of arcs, and of servers' resources

    def learn(self, designs: Iterable[Design]) -> None:
        """Take in a plan that was found by other means."""
        columns = [column for design in designs if (column := self._pool.add(design))]
        for column in columns:
            self._pricers[column.chain].learn(column.design)
        self._keep(columns)

    def proposals(self, work: int, bound: float, budget: Budget) -> Iterator[list[Design]]:
        """Yield good plans, for about this much `work`. Call `generate` first. `bound` is the least cost."""
        pool = self._pool
        try:
            self._negotiate(self._meter.work + work, bound)
        finally:  # also when time has run out
            yield pool.designs(self._best)
        if len(pool.chains) <= _MOST_BRANCHED:
            relaxed = self._master.relax(budget)
            ranked = np.lexsort((-relaxed.shares, relaxed.reduced_costs.round(6)))
            allowed = {pool.columns[number] for number in ranked[:_MOST_COLUMNS]}
            if self._keep(self._master.choose(allowed, set(self._best), budget)):
                yield pool.designs(self._best)

    def _rank(self, columns: Sequence[Column]) -> tuple[list[int], int, float]:
        """Lower is better, as in `Score`."""
        pool, admitted = self._pool, {column.chain for column in columns}
        refused = [chain.priority for number, chain in enumerate(pool.chains) if number not in admitted]
        used = pool.used(sum((column.takes for column in columns), np.zeros(pool.rows)))
        cost = float(self._master.costs[: len(used)] @ used)
        if self._objective == "load":
            cost = float((used / pool.capacity)[: pool.arcs].max(initial=0.0))
        elif self._objective == "nodes":
            cost = int(np.count_nonzero(pool.by_server(used)[0]))
        return sorted(refused, reverse=True), sum(column.exposed for column in columns), round(cost, 9)

    def _keep(self, columns: list[Column]) -> bool:
        better = self._rank(columns) < self._rank(self._best)
        if better:
            self._best = columns
        return better

    def generate(self, work: int, budget: Budget) -> None:
        """Add columns until none would improve the relaxation, or the work is done."""
        pool, master = self._pool, self._master
        quiet, smooth, limit = 0, None, self._meter.work + work
        self._relaxed = relaxed = master.relax(budget)
        while quiet < _QUIET_ROUNDS and (self._meter.work < limit or smooth is None):
            # Prices swing from round to round. Their running mean leads to useful columns sooner.
            smooth = relaxed.prices if smooth is None or quiet else (smooth + relaxed.prices) / 2
            steady = replace(relaxed, prices=smooth)
            for number, pricer in enumerate(self._pricers):
                arc_prices = (smooth + master.costs)[: pool.arcs] * pricer.chain.bandwidth
                stages = np.array(
                    [master.stage_prices(steady, number, function) for function in pricer.functions]
                )
                pricer.widen(arc_prices)
                for design in pricer.designs(arc_prices, stages.reshape(len(stages), pool.servers)):
                    pool.add(design)
            before, relaxed = relaxed, master.relax(budget)
            self._relaxed = relaxed
            quiet = quiet + 1 if relaxed.value > before.value - 1e-3 else 0
            self.prices = (
                relaxed.prices[: pool.arcs] / master.scale,
                pool.by_server(relaxed.prices) / master.scale,
            )

    def _rounded(self) -> list[Column]:
        """For each chain that the relaxation mostly admits, its largest column."""
        assert self._relaxed is not None
        largest: dict[int, tuple[float, Column]] = {}
        admitted = np.zeros(len(self._pool.chains))
        for column, share in zip(self._pool.columns, self._relaxed.shares.tolist(), strict=False):
            admitted[column.chain] += share
            if share > largest.get(column.chain, (0.0,))[0]:
                largest[column.chain] = share, column
        return [column for chain, (_, column) in largest.items() if admitted[chain] > 0.5]

    def _negotiate(self, limit: int, bound: float) -> None:
        pool, start = self._pool, self._rounded()
        if not start:
            return
        if not (
            pool.used(sum((column.takes for column in start), np.zeros(pool.rows))) > pool.capacity + SLACK
        ).any():
            self._keep(start)
        negotiation = self._negotiation = self._negotiation or Negotiation(
            pool, self._pricers, start, self._random
        )
        least_exposed = sum(min(column.exposed for column in columns) for columns in pool.of_chain if columns)
        step = rate_step(pool.empty.scenario, pool.chains)
        placeable = sum(map(bool, pool.of_chain))
        stale, known, rounds = (
            0,
            len(pool.columns),
            {flag: negotiation.rounds(flag) for flag in (False, True)},
        )
        while self._meter.work < limit and stale < _STALE_ROUNDS:
            _, exposed, cost = self._rank(self._best)
            served = len(self._best) == placeable and exposed <= least_exposed
            if served and (self._objective != "load" or cost <= bound + SLACK):
                return
            if served:  # ask for a little less than the best load so far
                limits = pool.capacity[: pool.arcs] * cost
                lower = (np.ceil(limits / step - TOLERANCE) - 1) * step if step else 0.99 * limits
                negotiation.capacity[: pool.arcs] = np.minimum(lower, 0.997 * limits).clip(0) + SLACK
            self._keep(next(rounds[not served]))
            stale, known = stale + 1 if len(pool.columns) == known else 0, len(pool.columns)
