"""Packing by deferred acceptance: chains propose to servers, which prefer those that leave least unused."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from placement.solvers.budget import Budget
from placement.strategies.subchain.packing import Assignment, Packing


def match(packing: Packing, budget: Budget | None = None, *, modified: bool = True) -> Assignment:
    """Algorithm 3 (MMA), or with `modified` off its baseline (MDM).

    When a proposal does not fit, an MDM server evicts every chain that it ranks lower, for good. An MMA
    server evicts only as many as it must, only if that makes room, and they may propose to it again.
    Either way a server's chains only get better by its own ranking, or a chain's list shorter, so both end.
    It also ends, with some chains left out, when half of the time until the budget is overdue has passed.
    """
    order = {chain: number for number, chain in enumerate(packing.demand)}
    untried = {chain: deque(servers) for chain, servers in packing.demand.items()}
    held: dict[str, list[str]] = {server: [] for server in packing.capacity}

    def ranked(server: str, chains: list[str]) -> list[str]:
        priority, demand = packing.priority, packing.demand
        return sorted(chains, key=lambda c: (-priority.get(c, 0), -demand[c][server]["cpu"], order[c]))

    free = list(order)

    def proposers() -> Iterator[str]:
        while round_ := sorted((chain for chain in free if untried[chain]), key=order.__getitem__):
            free.clear()
            yield from round_

    for chain in (budget or Budget()).in_time(proposers(), 0.5):
        server = untried[chain][0]
        everyone = ranked(server, [*held[server], chain])
        kept = list(everyone)
        if modified:
            while not (room := packing.fits(server, kept)) and kept[-1] != chain:
                kept.pop()
            if not room:
                kept = held[server]
        elif not packing.fits(server, kept):
            del kept[kept.index(chain) + 1 :]
            if not packing.fits(server, kept):
                kept.pop()
        held[server] = kept
        for loser in everyone:
            if loser not in kept:
                free.append(loser)
                if loser == chain or not modified:
                    untried[loser].popleft()
    return {chain: server for server, chains in held.items() for chain in chains}
