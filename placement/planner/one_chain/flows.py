"""Lower bounds on reserved bandwidth and on load, from what any protected design must contain.

A chain that survives the loss of any link or switch reserves two disjoint paths between its ends. If it also
survives the loss of any server, it reserves disjoint paths from its source to two servers, and disjoint paths
from those two to its target. The bounds ask for nothing more, so no plan can do better.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from placement.model.elements import Element
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK, TOLERANCE
from placement.planner.model.design import Design
from placement.planner.model.graph import BARRED, Floats, Ints
from placement.planner.model.ledger import Ledger
from placement.planner.one_chain.disjoint import DisjointPaths
from placement.solvers.budget import Budget
from placement.solvers.highs import new_highs, run_highs

__all__ = ["Flows", "least_rate", "rate_step"]

_JOINT_ARCS = 2500  # chains times arcs in one integer program
_JOINT_ARCS_WITH_SERVERS = 600
_PROGRAM_WORK = 40  # what one chain's integer program counts for
# Only the bound is wanted, so HiGHS need not look for solutions.
_BOUND_ONLY = {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}


def least_rate(scenario: Scenario, chain: Chain) -> float:
    """The chain's bandwidth after all the compression that its functions can give."""
    factors = (scenario.functions[name].compression for name in chain.through)
    return chain.bandwidth * math.prod(min(1.0, factor) for factor in factors)


def rate_step(scenario: Scenario, chains: Sequence[Chain]) -> float:
    """A rate of which every link's reservation is a whole multiple; 0 if there is none."""
    if any(scenario.functions[name].compression != 1 for chain in chains for name in chain.through):
        return 0.0
    rates = [Fraction(str(chain.bandwidth)) * 1000 for chain in chains]
    return math.gcd(*map(int, rates)) / 1000 if all(rate.denominator == 1 for rate in rates) else 0.0


class Flows:
    """The bounds for the chains of a ledger. Without `protect`, a chain needs only one route."""

    def __init__(self, ledger: Ledger, protect: bool) -> None:
        self._ledger, self._graph = ledger, ledger.graph
        self._twice = protect and not ledger.shared_bandwidth  # shared backups may add nothing
        self._designs = list(ledger.designs.values())
        self._rates = {design: least_rate(ledger.scenario, design.chain) for design in self._designs}

    @cached_property
    def _disjoint(self) -> DisjointPaths:
        return DisjointPaths(self._graph)

    def _barred(self, design: Design) -> Floats:
        """BARRED for each arc that is too narrow for the chain, or too far out of its way."""
        graph, chain = self._graph, design.chain
        barred = graph.bandwidth * (1 + TOLERANCE) < self._rates[design]
        if chain.max_delay is not None:
            delays, _ = graph.distances(graph.delay, (chain.source, chain.target))
            barred |= (
                delays[0, graph.tail] + graph.delay + delays[1, graph.head] > chain.max_delay + TOLERANCE
            )
        return barred * BARRED

    def _paths(self, design: Design, weights: Floats, pair: bool = True) -> float:
        """The least weight of the arcs that the chain reserves, from shortest paths alone."""
        graph, chain = self._graph, design.chain
        weights = weights + self._barred(design)
        outward, _ = graph.distances(weights, [chain.source])
        inward, _ = graph.distances(weights[np.arange(len(weights)) ^ 1], [chain.target])
        via = (outward[0] + inward[0])[graph.server_nodes]
        least = [outward[0, graph.number[chain.target]]]
        least += [via[self._ledger.hosts(name)].min() for name in chain.through]
        if pair and self._twice:
            least.append(self._disjoint.cheapest(weights, chain.source, chain.target, design.fatal)[0])
        return float(max(least))

    def quick_bandwidth(self) -> float:
        pair = len(self._designs) * len(self._graph.arcs) <= 100_000
        return sum(
            rate * self._paths(design, self._graph.arc_price, pair) for design, rate in self._rates.items()
        )

    def _weighted(self, weights: Floats, work: int, budget: Budget) -> float:
        """A bound on the weighted reservations. `work` goes to the chains furthest above their own bounds."""
        meter, least, excess = self._ledger.meter, {}, {}
        for design, rate in self._rates.items():
            meter.spend()
            least[design] = rate * self._paths(design, weights)
            excess[design] = sum(weights[arc] * load for arc, load in design.load.items()) - least[design]
        limit = meter.work + work
        for design in sorted(excess, key=excess.__getitem__, reverse=True):
            if excess[design] < TOLERANCE or meter.work > limit or not budget.left:
                break
            if self._servers(design) is not None:
                meter.work += _PROGRAM_WORK * (1 + len(weights) // 400)
                least[design] = max(least[design], self._program([design], weights, True, budget))
        return sum(least.values())

    def bandwidth(self, tolls: Floats | None, work: int, budget: Budget) -> float:
        """A bound on the priced bandwidth. `tolls` are Lagrange multipliers for the arcs' capacity."""
        graph = self._graph
        bound = self._weighted(graph.arc_price, work, budget)
        if tolls is not None and tolls.any():
            bound = max(
                bound, self._weighted(graph.arc_price + tolls, work, budget) - tolls @ graph.bandwidth
            )
        if self._twice and 1 < len(self._designs) <= _JOINT_ARCS_WITH_SERVERS / len(graph.arcs):
            bound = max(bound, self._program(self._designs, graph.arc_price, True, budget))
        return float(bound)

    def load(self, tolls: Floats | None, known: float, work: int, budget: Budget) -> float:
        """Improve the bound `known`. The fullest link is at least as full as any weighted mean of links."""
        graph, ledger = self._graph, self._ledger
        if tolls is not None and tolls.any():
            tolls = tolls / tolls.max()
            known = max(known, self._weighted(tolls, work // 4, budget) / (tolls @ graph.bandwidth))
        known, peak = self.attainable(known), ledger.cost().load
        if known < 0.98 * peak and self._twice and len(graph.arcs) <= _JOINT_ARCS:
            # A chain cannot be split. Any few chains give a bound: take the largest on the fullest links.
            full = (ledger.reserved / graph.bandwidth > peak - SLACK) * 1e-3 + (0 if tolls is None else tolls)
            ranked = sorted(
                self._designs, key=lambda d: -sum(full[arc] * rate for arc, rate in d.load.items())
            )
            for size, servers in ((_JOINT_ARCS, False), (_JOINT_ARCS_WITH_SERVERS, True)):
                if known < 0.98 * peak and (few := ranked[: size // len(graph.arcs)]):
                    known = self.attainable(max(known, self._program(few, None, servers, budget, known)))
        return known

    def attainable(self, load: float) -> float:
        """The least share at or above `load` that some link can have."""
        step = rate_step(self._ledger.scenario, [design.chain for design in self._designs])
        widths = self._graph.bandwidth
        if not step or not len(widths):
            return load
        return float((np.ceil(load * widths / step - 1e-4) * step / widths).min()) + 0.0

    def _servers(self, design: Design) -> Floats | None:
        """How many of the two paths may visit each server for the scarcest function. None if it has none."""
        ledger = self._ledger
        names = [name for name in design.chain.through if not ledger.scenario.functions[name].fail_open]
        if not names or not self._twice:
            return None
        hosts = min((ledger.hosts(name) for name in names), key=np.count_nonzero)
        return hosts * np.array(
            [1.0 + (Element.server(name) in design.fatal) for name in self._graph.servers]
        )

    def _needs(self, design: Design, with_servers: bool) -> _Block:
        """One chain's constraints. Its variables: reserved arcs, the two servers, and each flow's arcs."""
        graph, chain = self._graph, design.chain
        arcs, nodes, servers = len(graph.arcs), len(graph.nodes), len(graph.servers)
        entering, leaving = (_ones(ends, nodes) for ends in (graph.head, graph.tail))
        visiting = _ones(graph.server_nodes, nodes)
        common = np.array([element in design.fatal for element in graph.elements])
        source, target = (
            2.0 * (np.arange(nodes) == graph.number[end]) for end in (chain.source, chain.target)
        )
        visits = self._servers(design) if with_servers else None
        flows = [(0 * visiting, source - target)]
        if visits is not None:
            flows += [(visiting, source), (-visiting, -target)]
        rows = [[sparse.csr_array((1, arcs)), sparse.csr_array(np.ones((1, servers)))] + [None] * len(flows)]
        low, high = [np.array([2.0 * (visits is not None)])], [np.array([2.0])]
        link_limit = sparse.diags_array(-1.0 - common[graph.arc_link])
        switch_limit = 1.0 + common[arcs // 2 :][:nodes]
        for number, (visit, supply) in enumerate(flows):
            conserved = None, visit, leaving - entering, supply, supply
            through_switches = None, None, entering, np.zeros(nodes), switch_limit
            on_reserved_arcs = link_limit, None, sparse.eye_array(arcs), np.full(arcs, -2.0), np.zeros(arcs)
            for on_arcs, on_servers, on_flow, lower, upper in (conserved, through_switches, on_reserved_arcs):
                rows.append(
                    [on_arcs, on_servers, *(on_flow if n == number else None for n in range(len(flows)))]
                )
                low.append(lower)
                high.append(upper)
        most = [
            self._barred(design) == 0,
            np.zeros(servers) if visits is None else visits,
            np.full(arcs * len(flows), 2),
        ]
        return _Block(
            sparse.block_array(rows), np.concatenate(low), np.concatenate(high), np.concatenate(most)
        )

    def _program(
        self,
        designs: Sequence[Design],
        weights: Floats | None,
        with_servers: bool,
        budget: Budget,
        least_load: float = 0.0,
    ) -> float:
        """An integer program's bound on the weight that these chains reserve, or else on the load."""
        graph, arcs = self._graph, len(self._graph.arcs)
        blocks = [self._needs(design, with_servers) for design in designs]
        reserved = sparse.hstack(
            [
                self._rates[design] * sparse.eye_array(arcs, len(block.most))
                for design, block in zip(designs, blocks, strict=True)
            ]
        )
        own = sparse.block_diag([block.matrix for block in blocks])
        shares = sparse.diags_array(1 / graph.bandwidth) @ reserved
        matrix = sparse.block_array(
            [[own, None], [shares, sparse.csr_array(-np.ones((arcs, 1)))]], format="csc"
        )
        matrix.eliminate_zeros()
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_ = (
            np.append(np.zeros(own.shape[1]), 1) if weights is None else np.append(weights @ reserved, 0)
        )
        program.col_lower_ = np.append(np.zeros(own.shape[1]), least_load)
        program.col_upper_ = np.concatenate([*(block.most for block in blocks), [1 + TOLERANCE]])
        program.row_lower_ = np.concatenate([*(block.low for block in blocks), np.full(arcs, -math.inf)])
        program.row_upper_ = np.concatenate([*(block.high for block in blocks), np.zeros(arcs)])
        entries = program.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        integer = np.concatenate(
            [*(np.arange(len(block.most)) < arcs + len(graph.servers) for block in blocks), [False]]
        )
        program.integrality_ = [highspy.HighsVarType(int(flag)) for flag in integer]
        highs = new_highs(
            mip_max_nodes=50,
            mip_heuristic_effort=0.0,
            mip_rel_gap=0.005 if weights is None else 0.0,
            **_BOUND_ONLY,
        )
        highs.passModel(program)
        if run_highs(highs, budget, "auto") == "infeasible" or highs.getInfo().mip_node_count < 0:
            return 0.0
        bound = highs.getInfo().mip_dual_bound
        return max(0.0, bound) if math.isfinite(bound) else 0.0


class _Block(NamedTuple):
    """Constraints `low <= matrix @ x <= high`, on variables from 0 to `most`."""

    matrix: sparse.coo_array
    low: Floats
    high: Floats
    most: Floats


def _ones(rows: Ints, size: int) -> sparse.csr_array:
    """A matrix whose column `n` has a 1 in `rows[n]`."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))
