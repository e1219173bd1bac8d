"""Which OpenFlow matches fit a packet."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from ipaddress import ip_address
from operator import itemgetter
from typing import Any, Generic, TypeVar

from controller.model.flows import Fields, Rule
from controller.model.rule_set import Tables
from controller.rules.pipeline import CLASSIFY, PLAIN
from placement.model.prefixes import network

Packet = Mapping[str, Any]  # by OpenFlow field name
_Shape = tuple[tuple[str, int | None], ...]  # fields, each with its mask unless it must be equal
_Reader = Callable[[Packet], Hashable]
Entry = TypeVar("Entry")


class MatchIndex(Generic[Entry]):
    """Entries by their matches. Those with the same fields and masks share one hash table."""

    def __init__(self) -> None:
        self._shapes: dict[_Shape, dict[Hashable, list[Entry]]] = {}
        self._usable: dict[tuple[str, ...], list[tuple[_Reader, dict[Hashable, list[Entry]]]]] = {}

    def add(self, match: Fields, entry: Entry) -> None:
        shape, key = _split(match)
        if shape not in self._shapes:
            self._shapes[shape], self._usable = {}, {}
        self._shapes[shape].setdefault(key, []).append(entry)

    def find(self, packet: Packet) -> list[Entry]:
        names = tuple(packet)
        if (usable := self._usable.get(names)) is None:  # the tables that ask for no field which it lacks
            usable = self._usable[names] = [
                (_reader(shape), entries)
                for shape, entries in self._shapes.items()
                if all(name in packet for name, _ in shape)
            ]
        found: list[Entry] = []
        for read, entries in usable:
            if fitting := entries.get(read(packet)):
                found += fitting
        return found


class TableIndex:
    """The switches' tables, indexed as they are used. `base` has their guards, if those are kept apart."""

    def __init__(self, tables: Tables, base: TableIndex | None = None) -> None:
        self.tables, self._base = tables, base
        self._indexes: dict[tuple[str, int], MatchIndex[Rule] | None] = {}
        # Many switches have the same guards, so the tables that hold those share one index among switches.
        self._shared = {table: (MatchIndex[Rule](), set[int]()) for table in (CLASSIFY, PLAIN)}

    def fitting(self, node: str, table: int, packet: Packet) -> list[Rule]:
        if (node, table) not in self._indexes:
            self._add(node, table)
        found = index.find(packet) if (index := self._indexes[node, table]) else []
        if table not in self._shared:
            return found
        own = self.tables.get(node, {})
        found = [rule for rule in found if own.get(rule.key) is rule]
        if self._base:
            found += [rule for rule in self._base.fitting(node, table, packet) if rule.key not in own]
        return found

    def _add(self, node: str, table: int) -> None:
        index, added = self._shared.get(table) or (MatchIndex(), set())
        rules = [rule for rule in self.tables.get(node, {}).values() if rule.table == table]
        self._indexes[node, table] = index if rules else None
        for rule in rules:
            if id(rule) not in added:
                added.add(id(rule))
                index.add(rule.match, rule)


def _is_exact(shape: Sequence[tuple[str, int | None]]) -> bool:
    return bool(shape) and all(mask is None for _, mask in shape)


@lru_cache(maxsize=1 << 10)
def _reader(shape: _Shape) -> _Reader:
    """A function that gives a packet's key in the hash table of this shape."""
    if _is_exact(shape):
        return itemgetter(*(name for name, _ in shape))
    return lambda packet: tuple(
        [packet[name] if mask is None else _number(packet[name]) & mask for name, mask in shape]
    )


@lru_cache(maxsize=1 << 16)  # every switch has the same guards
def _split(match: Fields) -> tuple[_Shape, Hashable]:
    shape: list[tuple[str, int | None]] = []
    key = []
    for name, value in match:
        if name == "metadata" and not value:  # every packet starts with this, and no rule changes it
            continue
        mask = None
        if isinstance(value, tuple):
            value, mask = map(_number, value)
        elif isinstance(value, str) and "/" in value:
            value, mask = int(network(value).network_address), int(network(value).netmask)
        shape.append((name, mask))
        key.append(value)
    is_bare = len(key) == 1 and _is_exact(shape)  # `itemgetter` gives no tuple for one field
    return tuple(shape), key[0] if is_bare else tuple(key)


@lru_cache(maxsize=1 << 14)
def _number(value: int | str) -> int:
    """A port, a MAC address or an IP address as a number."""
    if isinstance(value, int):
        return value
    if value.count(":") == 5 and "::" not in value:
        return int(value.replace(":", ""), 16)
    return int(ip_address(value))
