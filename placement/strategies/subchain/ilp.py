"""The packing ILP (equations 17 to 20), solved by the cheapest means that proves the optimum."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate

import numpy as np
from pulp import LpVariable, lpSum
from scipy.optimize import linear_sum_assignment

from placement.model.tolerance import SLACK, TOLERANCE
from placement.solvers.budget import Budget
from placement.solvers.milp import Model
from placement.strategies.subchain.arc_flow import pack_by_cpu
from placement.strategies.subchain.matching import match
from placement.strategies.subchain.packing import Assignment, Packing


def pack(packing: Packing, budget: Budget, seed: int = 0) -> tuple[Assignment, int]:
    """The best assignment found, and a proved lower bound on its cost."""
    best, bound = match(packing, budget), _volume_bound(packing)
    with suppress(TimeoutError):
        if packing.cost(best) > bound and budget.left:
            relaxed, groups = pack_by_cpu(packing, budget.share(0.6), seed)
            bound = max(bound, _rounded_up(relaxed))
            best = min(best, _assign_servers(packing, groups, budget), key=packing.cost)
        if packing.cost(best) > bound and budget.left:
            best, bound = assignment_ilp(packing, budget, seed, best, bound)
    together = defaultdict(list)
    for chain, server in best.items():
        together[server].append(chain)
    with suppress(TimeoutError):
        best = _assign_servers(packing, list(together.values()), budget)
    return best, bound


def _rounded_up(bound: float) -> int:
    return math.ceil(bound - TOLERANCE)


def _volume_bound(packing: Packing) -> int:
    """How many of the largest servers it takes to add up to the chains' CPU. A refusal costs more."""
    needed = sum(min(demand["cpu"] for demand in offers.values()) for offers in packing.demand.values())
    largest = sorted((room["cpu"] for room in packing.capacity.values()), reverse=True)
    return sum(total < needed - SLACK for total in accumulate(largest[:-1], initial=0.0))


def _assign_servers(packing: Packing, groups: Sequence[Sequence[str]], budget: Budget) -> Assignment:
    """A server of its own for each group that can have one: least CPU first, then the chains' preference."""
    servers = list(packing.capacity)
    cost = np.full((len(groups), len(servers)), np.inf)
    for row, group in enumerate(groups):
        budget.check()
        for rank, server in enumerate(servers):
            if packing.fits(server, group):
                cpu = sum(packing.demand[chain][server]["cpu"] for chain in group)
                cost[row, rank] = cpu + rank / (len(servers) * len(groups))
    barred = np.isinf(cost)
    cost[barred] = 1 + cost[~barred].sum()
    pairs = zip(*linear_sum_assignment(cost), strict=True)
    return {chain: servers[rank] for row, rank in pairs if not barred[row, rank] for chain in groups[row]}


def assignment_ilp(
    packing: Packing, budget: Budget, seed: int = 0, start: Mapping[str, str] | None = None, bound: int = 0
) -> tuple[Assignment, int]:
    """The paper's own formulation, with every resource, where a chain may be refused at a price.

    Raises TimeoutError if the budget runs out while the program is being built.
    """
    model = Model("packing chains", seed, budget)
    active = {server: model.binary() for server in packing.capacity}
    refused = {chain: model.binary() for chain in packing.demand}
    on: dict[str, dict[str, LpVariable]] = {server: {} for server in packing.capacity}
    for chain, offers in packing.demand.items():
        for server in offers:
            on[server][chain] = model.binary()
        model.add(lpSum(on[server][chain] for server in offers) + refused[chain] == 1)  # (20)
    for server, chains in on.items():
        for resource, most in packing.capacity[server].items():
            taken = lpSum(packing.demand[c][server].get(resource, 0) * there for c, there in chains.items())
            model.add(taken <= most * active[server])  # (18), (19)
        for chain, there in chains.items():
            if not packing.demand[chain][server]["cpu"]:
                model.add(there <= active[server])
    cost = lpSum(active.values()) + lpSum(packing.penalty(c) * out for c, out in refused.items())  # (17)
    known = None
    if start is not None:
        known = {refused[chain]: 1.0 for chain in packing.demand if chain not in start}
        known |= {
            variable: 1.0 for c, server in start.items() for variable in (on[server][c], active[server])
        }
    result = model.minimise(cost, budget, start=known, bound=bound)
    best = dict(start or {})
    if result.objective < packing.cost(best) - 0.5:
        best = {c: server for server, chains in on.items() for c, there in chains.items() if result[there]}
    return best, _rounded_up(result.bound)
