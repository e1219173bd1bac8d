"""The rules of one chain, or of plain forwarding to one host."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from controller.model.flows import Key, Placed, Rule
from controller.model.wiring import Port

Tables = dict[str, dict[Key, Rule]]  # by node
Guards = dict[Key, tuple[Rule, int]]  # of one switch, each with its chain's cookie


@dataclass(frozen=True)
class Style:
    """What the rules may rely on in the switches."""

    detours: bool = True  # fail over inside the switches
    groups: bool = True  # False for switches that have none
    extensions: bool = True  # Open vSwitch's actions, which gather fragments and hash ports
    label_prefix: bytes = b""  # how every hop label begins

    @property
    def lanes(self) -> bool:
        """Whether copies can share the load. Otherwise one works, and the others stand by."""
        return self.groups and self.extensions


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
    # Of a hitless chain, by each direction's last path label: the port from which its packets are delivered.
    merges: Mapping[str, Port] = field(default_factory=dict)

    def is_outdated(self, down: frozenset[str], dampened: frozenset[str]) -> bool:
        """Whether it relies on something that has failed, or goes round something that works again."""
        repaired = self.avoided - down
        relies_on_failed = not self.touches.isdisjoint(down - self.avoided)
        return relies_on_failed or bool(repaired - dampened if self.intact else repaired)

    def entries_for(self, route: int | None) -> Sequence[Placed]:
        if route is None or not (moved := self.moves.get(route)):
            return self.entries
        return list({(node, rule.key): (node, rule) for node, rule in (*self.entries, *moved)}.values())

    def rules(self, route: int | None) -> Iterator[Placed]:
        return chain(self.hops, self.entries_for(route))

    def tables(self, route: int | None) -> Tables:
        """`rules` by switch and key. Every pass merges all rule sets, and dictionaries merge fastest."""
        if route not in self._tables:
            tables = self._tables[route] = {}
            for node, rule in self.rules(route):
                tables.setdefault(node, {})[rule.key] = rule
        return self._tables[route]

    @cached_property
    def _tables(self) -> dict[int | None, Tables]:
        return {}


class WantedTable(NamedTuple):
    """All that one switch should hold."""

    rules: Mapping[Key, Rule]
    cookies: Mapping[Key, int]  # of the rules that belong to a chain
    standby: Sequence[Rule]  # a failover may send these, so the switch keeps their groups
