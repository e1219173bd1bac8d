"""What the switches do with one packet at every port that a host may use, all at once.

Walking each chain's packets from each port would take chains times ports walks. Here a set of ports is the
bits of a number, and a rule that many switches share is looked up once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from controller.model.flows import Fields, Rule, groups_in
from controller.model.rule_set import Tables
from controller.model.wiring import Wiring
from controller.rules.pipeline import HOPS, PLAIN, PORTS
from controller.verifier.lookup import MatchIndex, Packet
from controller.verifier.walk import is_guard

Place = tuple[str, int]  # a switch and one of its ports

_FORWARDED = 255  # stands for a table after PLAIN


class _Effect(NamedTuple):
    """As much of a rule as decides whether a packet goes plain."""

    priority: int
    goto: int | None
    guards: bool
    grouped: bool  # deleting a group would take it away, with all the other rules that use that group


def _distinct(tables: Tables, switches: dict[str, int]) -> Iterator[tuple[Rule, int]]:
    """The rules, each with its switches' ports. Most are guards, which are one object on many switches."""
    found: dict[int, Rule] = {}
    ports_of: dict[int, int] = defaultdict(int)
    for node, ports in switches.items():
        for rule in tables.get(node, {}).values():
            found[id(rule)] = rule
            ports_of[id(rule)] |= ports
    return ((rule, ports_of[identity]) for identity, rule in found.items() if rule.table != HOPS)


class Entrances:
    """The rules that hosts' packets can meet on their first switch, each with the ports where it applies."""

    def __init__(self, tables: Tables, wiring: Wiring, known: Entrances | None = None) -> None:
        """`known` has the switches' other rules, for the same ports."""
        self.places, self._known = sorted(wiring.open_ports), known
        self._bits = {place: 1 << index for index, place in enumerate(self.places)}
        switches: dict[str, int] = {}
        for (node, _), bit in self._bits.items():
            switches[node] = switches.get(node, 0) | bit
        numbered: dict[int, int] = {}
        for (_, port), bit in self._bits.items():
            numbered[port] = numbered.get(port, 0) | bit
        shared: dict[tuple[int, Fields, _Effect], int] = {}
        for rule, ports in _distinct(tables, switches):
            match = dict(rule.match)
            if "in_port" in match:
                ports &= numbered.get(match.pop("in_port"), 0)
            if ports:
                grouped = bool(groups_in(rule.actions))
                effect = _Effect(rule.priority, rule.goto, is_guard(rule), grouped)
                key = (rule.table, tuple(match.items()), effect)
                shared[key] = shared.get(key, 0) | ports
        self._indexes: dict[int, MatchIndex[tuple[_Effect, int]]] = {}
        for (table, fields, effect), ports in shared.items():
            self._indexes.setdefault(table, MatchIndex()).add(fields, (effect, ports))

    def _fitting(self, table: int, packet: Packet) -> list[tuple[_Effect, int]]:
        own = self._indexes[table].find(packet) if table in self._indexes else []
        return own + self._known._fitting(table, packet) if self._known else own

    def plain(self, packet: Packet, among: Iterable[Place] | None = None) -> tuple[Place, bool] | None:
        """A port from which the packet reaches plain forwarding, and whether it takes a deletion first.

        Each table gets two sets of ports: those where nothing has been deleted, and those where one rule has.
        A rule with a group stops nothing after a deletion, as it may have gone with that group.
        """
        start = (1 << len(self.places)) - 1 if among is None else sum(self._bits[place] for place in among)
        waiting = {PORTS: [start, 0]}
        while waiting:
            table = min(waiting)
            intact, deleted = waiting.pop(table)
            for effect, ports in sorted(self._fitting(table, packet), key=lambda entry: -entry[0].priority):
                goto = _FORWARDED if table == PLAIN and not effect.guards else effect.goto
                if goto is not None:
                    onward = waiting.setdefault(goto, [0, 0])
                    onward[:] = onward[0] | intact & ports, onward[1] | deleted & ports
                intact, deleted = (
                    intact & ~ports,
                    intact & ports | deleted & (-1 if effect.grouped else ~ports),
                )
            if table == PLAIN:
                forwarded = waiting.get(_FORWARDED, [0, 0])
                for ports, needs_deletion in ((intact | forwarded[0], False), (deleted | forwarded[1], True)):
                    if ports:
                        return self.places[(ports & -ports).bit_length() - 1], needs_deletion
                return None
        return None
