"""The rules of one chain, or of plain forwarding to one host."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.rules.model import Key, Placed, Rule


class Check(NamedTuple):
    """One direction of one route, as the controller checks it from end to end."""

    route: int
    forward: bool
    start: str  # the node at which the controller sends the check
    label: str  # the source MAC address that it must have there
    end: str  # the node that hands it back


@dataclass(frozen=True)
class RuleSet:
    """Hops never change, so they can be installed ahead. Entries put traffic on them, and are replaced."""

    hops: tuple[Placed, ...] = ()
    entries: tuple[Placed, ...] = ()
    route: int | None = None  # the route that `entries` lead along
    moves: Mapping[int, tuple[Placed, ...]] = field(default_factory=dict)  # entries for each other route
    touches: frozenset[str] = frozenset()  # the elements that its route and detours rely on
    avoided: frozenset[str] = frozenset()  # the elements that were down when it was compiled
    intact: bool = True  # False if that left some of its traffic with nowhere to go
    checks: tuple[Check, ...] = ()

    def entries_for(self, route: int | None) -> list[Placed]:
        moved = self.moves.get(route, ()) if route is not None else ()
        return list({(node, rule.key): (node, rule) for node, rule in (*self.entries, *moved)}.values())

    def rules(self, route: int | None) -> Iterator[Placed]:
        yield from self.hops
        yield from self.entries_for(route)


Tables = dict[str, dict[Key, Rule]]  # by node
