"""The packing problem: each chain goes whole onto one server, and as few servers as possible are used."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from placement.model.tolerance import SLACK

Amounts = Mapping[str, float]  # by resource; always has "cpu"
Assignment = dict[str, str]  # chain: server


@dataclass(frozen=True)
class Packing:
    """What each server has, and what each chain would take from it."""

    capacity: Mapping[str, Amounts]  # by server, the one that chains prefer first; absent is unlimited
    demand: Mapping[str, Mapping[str, Amounts]]  # by chain, then by each server that suits it, in that order
    priority: Mapping[str, int] = field(default_factory=dict)

    def fits(self, server: str, chains: Iterable[str]) -> bool:
        try:
            demands = [self.demand[chain][server] for chain in chains]
        except KeyError:
            return False
        for resource, most in self.capacity[server].items():
            if sum([demand.get(resource, 0) for demand in demands]) > most + SLACK:
                return False
        return True

    def penalty(self, chain: str) -> int:
        """What refusing a chain costs: more than using every server."""
        return (1 + self.priority.get(chain, 0)) * (min(len(self.capacity), len(self.demand)) + 1)

    def cost(self, assignment: Mapping[str, str]) -> int:
        refused = sum(self.penalty(chain) for chain in self.demand if chain not in assignment)
        return refused + len(set(assignment.values()))
