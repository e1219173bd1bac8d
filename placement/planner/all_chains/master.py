"""The master problem of column generation: one column for each chain, within the capacities."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import highspy
import numpy as np

from placement.model.scenario import Function
from placement.planner.all_chains.columns import Column, Pool
from placement.planner.model.graph import Floats
from placement.solvers.budget import Budget
from placement.solvers.highs import new_highs, run_highs

__all__ = ["Master", "Relaxation"]

# Costs are scaled so that a chain costs about 1. These put admission first and protection second.
_REFUSAL, _EXPOSURE, _TIE = 3000.0, 10.0, 1e-3
_INFINITY = highspy.kHighsInf


@dataclass(frozen=True)
class Relaxation:
    """A solution in which a chain may be spread over several columns."""

    value: float
    shares: Floats  # of each column of the pool
    reduced_costs: Floats  # of each column
    prices: Floats  # what one more unit of each row of the pool would save
    duals: Floats  # of every row of the program


class Master:
    """The program's rows are the pool's, one for each chain, and then *ties*, added as they are needed.

    A tie says that a chain which uses a server or a multi-chain instance needs a whole one. Without ties, the
    relaxation would pay only for the chain's fraction of it.
    """

    def __init__(self, pool: Pool, typical_cost: float) -> None:
        empty, self._pool = pool.empty, pool
        self._objective, graph = empty.scenario.placement.objective, empty.graph
        self._highs = new_highs(empty.scenario.placement.seed, mip_abs_gap=10 * _TIE, mip_max_nodes=200)
        self.scale = scale = len(pool.chains) / (typical_cost or 1.0)
        self.costs = np.zeros(pool.rows)  # of one unit of each row
        self.costs[: pool.arcs] = _TIE / (max(chain.bandwidth for chain in pool.chains) or 1.0)
        pool.by_server(self.costs)[0] = _TIE
        if self._objective == "bandwidth":
            self.costs[: pool.arcs] = scale * graph.arc_price
        elif self._objective == "cpu":
            pool.by_server(self.costs)[0] = scale * graph.server_price

        limits = np.concatenate((pool.capacity, np.zeros(pool.rows - len(pool.capacity))))
        if self._objective == "load":
            limits[: pool.arcs] = 0
        elif self._objective == "nodes":
            pool.by_server(limits)[0] = 0
        for limit in limits:
            self._row(-_INFINITY, limit, {})
        levels = sorted({chain.priority for chain in pool.chains})
        step = min(len(pool.chains) + 1.0, 1e3 ** (1 / max(len(levels) - 1, 1)))
        self._ranks = [levels.index(chain.priority) / max(len(levels) - 1, 1) for chain in pool.chains]
        for chain in pool.chains:
            self._variable(_REFUSAL * step ** levels.index(chain.priority), 1, {self._row(1, 1, {}): 1})
        # By row of the pool: the variable that counts servers or instances.
        self._integer_counts: dict[int, int] = {}
        self._add_counters(scale)
        self._first = self._highs.getNumCol()
        self._ties: dict[tuple[int, int], int] = {}

    def _add_counters(self, scale: float) -> None:
        pool = self._pool
        cpu_rows = range(pool.arcs, pool.arcs + pool.servers)
        if self._objective == "load":
            self._variable(scale, 1, dict(enumerate(-pool.capacity[: pool.arcs])))
        elif self._objective == "nodes":
            self._integer_counts.update(
                (row, self._variable(scale, 1, {row: -pool.capacity[row]})) for row in cpu_rows
            )
        for function in pool.multi:
            demand = pool.empty.demand(function, (function.cpu,))
            for slot, cpu_row in enumerate(cpu_rows):
                row = pool.slot_row[function.name] + slot
                entries = {
                    cpu_row + resource * pool.servers: amount for resource, amount in enumerate(demand)
                }
                entries[row] = -min(function.max_chains, 8 * len(pool.chains))
                self._integer_counts[row] = self._variable(
                    self.costs[cpu_row] * function.cpu, _INFINITY, entries
                )

    def _row(self, low: float, high: float, entries: Mapping[int, float]) -> int:
        self._highs.addRow(low, high, len(entries), *_sparse(entries))
        return self._highs.getNumRow() - 1

    def _variable(self, cost: float, most: float, entries: Mapping[int, float]) -> int:
        self._highs.addCol(cost, 0, most, len(entries), *_sparse(entries))
        return self._highs.getNumCol() - 1

    def cost(self, column: Column) -> float:
        return float(self.costs @ column.takes) + _EXPOSURE * column.exposed * (1 + self._ranks[column.chain])

    def _add_new_columns(self) -> None:
        pool = self._pool
        for column in pool.columns[self._highs.getNumCol() - self._first :]:
            entries = {int(row): column.takes[row] for row in np.flatnonzero(column.takes)}
            for row in [row for row in entries if row in self._integer_counts]:
                if (column.chain, row) not in self._ties:
                    self._ties[column.chain, row] = self._row(-_INFINITY, 0, {self._integer_counts[row]: -1})
                entries[self._ties[column.chain, row]] = entries[row] if row >= len(pool.capacity) else 1
            self._variable(self.cost(column), _INFINITY, {**entries, pool.rows + column.chain: 1})

    def relax(self, budget: Budget) -> Relaxation:
        """Solve with fractions allowed. Raises TimeoutError if the budget ends first."""
        pool = self._pool
        self._add_new_columns()
        if run_highs(self._highs, budget, "auto") != "optimal":
            raise TimeoutError
        pool.empty.meter.spend(5 + self._highs.getInfo().simplex_iteration_count // 4)
        solution = self._highs.getSolution()
        duals = np.array(solution.row_dual)
        return Relaxation(
            self._highs.getObjectiveValue(),
            np.array(solution.col_value[self._first :]),
            np.array(solution.col_dual[self._first :]),
            np.maximum(-duals[: pool.rows], 0.0),
            duals,
        )

    def stage_prices(self, relaxed: Relaxation, chain: int, function: Function) -> Floats:
        """What one replica of the function would cost the chain at each server."""
        pool = self._pool
        if function.max_chains > 1:
            first, prices = pool.slot_row[function.name], pool.slots(relaxed.prices, function.name).copy()
        else:
            first = pool.arcs
            prices = pool.empty.demand(function, (function.cpu,)) @ pool.by_server(
                relaxed.prices + self.costs
            )
        for slot in range(pool.servers) if first in self._integer_counts else ():
            tie = self._ties.get((chain, first + slot), len(relaxed.duals))
            prices[slot] += max(0.0, -relaxed.duals[tie]) if tie < len(relaxed.duals) else 0.0
        return prices

    def choose(self, allowed: Collection[Column], start: Collection[Column], budget: Budget) -> list[Column]:
        """The best whole choice among the `allowed` columns that a short branch and bound finds."""
        pool, highs = self._pool, new_highs(mip_abs_gap=10 * _TIE, mip_max_nodes=100)
        self._add_new_columns()
        highs.passModel(self._highs.getLp())
        columns = np.arange(len(pool.columns), dtype=np.int32) + self._first
        most = np.array([column in allowed or column in start for column in pool.columns], dtype=float)
        highs.changeColsBounds(len(columns), columns, np.zeros(len(columns)), most)
        integers = np.array(
            [*range(len(pool.chains)), *self._integer_counts.values(), *columns], dtype=np.int32
        )
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
        highs.setSolution(
            len(columns), columns, np.array([float(column in start) for column in pool.columns])
        )
        run_highs(highs, budget, "auto")
        if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return list(start)
        values = highs.getSolution().col_value[self._first :]
        return [column for column, value in zip(pool.columns, values, strict=True) if value > 0.5]


def _sparse(entries: Mapping[int, float]) -> tuple[np.ndarray, np.ndarray]:
    return np.array(list(entries), dtype=np.int32), np.array(list(entries.values()), dtype=float)
