"""Bin packing as a flow (Valério de Carvalho's model): no symmetry, and a bound that is nearly always met.

A node is an amount of CPU in use, an arc adds one chain of some size, and a path from zero is one server.
Servers and chains of equal size are counted, not named, so 400 servers cost no more than four.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from pulp import LpVariable, lpSum

from placement.model.tolerance import SLACK
from placement.solvers.budget import Budget
from placement.solvers.milp import Model
from placement.strategies.subchain.packing import Packing

_MOST_ARCS = 30_000

Arc = tuple[float, float]  # CPU in use before it, and the size that it adds


def pack_by_cpu(packing: Packing, budget: Budget, seed: int) -> tuple[float, list[list[str]]]:
    """A lower bound on the packing's cost, and groups of chains that may reach it.

    It is a relaxation: only CPU counts, and each chain may use any server, at its smallest size.
    """
    sizes = {
        chain: min(demand["cpu"] for demand in offers.values()) for chain, offers in packing.demand.items()
    }
    servers = sorted((room["cpu"] for room in packing.capacity.values()), reverse=True)
    arcs = _arcs(Counter(sizes.values()), servers[0])
    if arcs is None or not all(sizes.values()):
        return 0.0, []
    model = Model("packing chains by CPU", seed, budget)
    flow = {arc: model.integer(0, len(sizes)) for arc in arcs}
    entering, leaving, carrying = (defaultdict[float, list[LpVariable]](list) for _ in range(3))
    for (used, size), amount in flow.items():
        leaving[used].append(amount)
        entering[_after(used, size)].append(amount)
        carrying[size].append(amount)
    ending = {used: lpSum(entering[used]) - lpSum(leaving[used]) for used in entering}
    for paths in ending.values():
        model.add(paths >= 0)
    for smaller in {*servers[1:], 0.0}:  # (18): paths too long for one kind of server need the larger ones
        too_long = lpSum(paths for used, paths in ending.items() if used > smaller + SLACK)
        model.add(too_long <= sum(cpu > smaller for cpu in servers))
    kinds = Counter((size, packing.penalty(chain)) for chain, size in sizes.items())
    refused = {kind: model.integer(0, count) for kind, count in kinds.items()}
    for size, count in Counter(sizes.values()).items():  # (20)
        model.add(lpSum(carrying[size]) + lpSum(n for kind, n in refused.items() if kind[0] == size) >= count)
    penalties = lpSum(penalty * n for (_, penalty), n in refused.items())
    result = model.minimise(lpSum(leaving[0.0]) + penalties, budget)  # (17)
    if not result.found:
        return result.bound, []
    waiting = defaultdict(list)
    for chain in sorted(sizes, key=packing.penalty, reverse=True):
        waiting[sizes[chain]].append(chain)
    return result.bound, _groups({arc: int(result[amount]) for arc, amount in flow.items()}, waiting)


def _after(used: float, size: float) -> float:
    return round(used + size, 10)


def _arcs(counts: Mapping[float, int], capacity: float) -> Sequence[Arc] | None:
    """Sizes come largest first along a path, so that few paths describe the same server. None if too many."""
    arcs: dict[Arc, None] = {}
    reached = {0.0}
    for size in sorted(counts, reverse=True):
        frontier = set(reached)
        for _ in range(counts[size]):
            starts = sorted(used for used in frontier if used + size <= capacity + SLACK)
            arcs.update(((used, size), None) for used in starts)
            frontier = {_after(used, size) for used in starts} - reached
            reached |= frontier
            if len(arcs) > _MOST_ARCS:
                return None
    return list(arcs)


def _groups(flow: Mapping[Arc, int], waiting: Mapping[float, list[str]]) -> list[list[str]]:
    """Split the flow into paths, and give each arc a waiting chain of its size while there is one."""
    onward = defaultdict[float, list[float]](list)
    for (used, size), amount in flow.items():
        onward[used] += [size] * amount
    groups = []
    while onward[0.0]:
        used, group = 0.0, []
        while onward[used]:
            size = onward[used].pop()
            used = _after(used, size)
            if waiting[size]:
                group.append(waiting[size].pop(0))
        groups.append(group)
    return [group for group in groups if group]
