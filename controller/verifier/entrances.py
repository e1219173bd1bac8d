"""What the switches do with one packet at every port that a host may use, all at once.

Walking each chain's packets from each port would take chains times ports walks. Here a set of ports is the
bits of a number, and a rule that many switches share is looked up once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from controller.model.flows import Fields, Rule
from controller.model.rule_set import Tables
from controller.rules.pipeline import HOPS, PLAIN, PORTS
from controller.verifier.lookup import MatchIndex, Packet
from controller.verifier.walk import is_guard

Place = tuple[str, int]  # a switch and one of its ports


class _Effect(NamedTuple):
    """As much of a rule as decides whether a packet goes plain."""

    priority: int
    goto: int | None
    guards: bool


def _distinct(tables: Tables, switches: dict[str, int]) -> Iterator[tuple[Rule, int]]:
    """The rules, each with its switches' ports. Most are guards, which are one object on every switch."""
    common: dict[int, Rule] = {}
    lacking: dict[int, int] = {}
    for node, ports in switches.items():
        rules = tables.get(node, {}).values()
        own = dict(zip(map(id, rules), rules, strict=True))
        if not common:
            common = own
        for identity in common.keys() - own.keys():
            lacking[identity] = lacking.get(identity, 0) | ports
        for identity in own.keys() - common.keys():
            if own[identity].table != HOPS:
                yield own[identity], ports
    everywhere = sum(ports for node, ports in switches.items() if tables.get(node))
    for identity, rule in common.items():
        if rule.table != HOPS:
            yield rule, everywhere & ~lacking.get(identity, 0)


class Entrances:
    """The rules that hosts' packets can meet on their first switch, each with the ports where it applies."""

    def __init__(self, tables: Tables, places: Iterable[Place]) -> None:
        self._places = sorted(set(places))
        self._bits = {place: 1 << index for index, place in enumerate(self._places)}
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
                key = (rule.table, tuple(match.items()), _Effect(rule.priority, rule.goto, is_guard(rule)))
                shared[key] = shared.get(key, 0) | ports
        self._indexes: dict[int, MatchIndex[tuple[_Effect, int]]] = {}
        for (table, fields, effect), ports in shared.items():
            self._indexes.setdefault(table, MatchIndex()).add(fields, (effect, ports))

    def plain(self, packet: Packet) -> Iterator[Place]:
        """The ports from which the packet reaches plain forwarding."""
        waiting, plain = {PORTS: (1 << len(self._places)) - 1}, 0
        while waiting:
            table = min(waiting)
            left = waiting.pop(table)
            fitting = self._indexes[table].find(packet) if table in self._indexes else []
            for effect, ports in sorted(fitting, key=lambda entry: -entry[0].priority):
                if taken := ports & left:
                    left &= ~taken
                    if table == PLAIN:
                        plain |= 0 if effect.guards else taken
                    elif effect.goto is not None:
                        waiting[effect.goto] = waiting.get(effect.goto, 0) | taken
            plain |= left if table == PLAIN else 0
        return (place for place, bit in self._bits.items() if plain & bit) if plain else iter(())
