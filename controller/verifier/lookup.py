"""Which OpenFlow matches fit a packet."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from ipaddress import ip_address
from typing import Any, Generic, TypeVar

from controller.rules.model import Fields
from placement.model.prefixes import network

Packet = Mapping[str, Any]  # by OpenFlow field name
_Shape = tuple[tuple[str, int | None], ...]  # fields, each with its mask unless it must be equal
Entry = TypeVar("Entry")


class MatchIndex(Generic[Entry]):
    """Entries by their matches. Those with the same fields and masks share one hash table."""

    def __init__(self) -> None:
        self._shapes: dict[_Shape, dict[tuple[Any, ...], list[Entry]]] = {}

    def add(self, match: Fields, entry: Entry) -> None:
        shape, key = _split(match)
        self._shapes.setdefault(shape, {}).setdefault(key, []).append(entry)

    def find(self, packet: Packet) -> list[Entry]:
        found: list[Entry] = []
        for shape, entries in self._shapes.items():
            key = []
            for name, mask in shape:
                value = packet.get(name)
                if value is None:
                    break
                key.append(value if mask is None else _number(value) & mask)
            else:
                found += entries.get(tuple(key), ())
        return found


@lru_cache(maxsize=1 << 14)  # every switch has the same guards
def _split(match: Fields) -> tuple[_Shape, tuple[Any, ...]]:
    shape: list[tuple[str, int | None]] = []
    key = []
    for name, value in match:
        mask = None
        if isinstance(value, tuple):
            value, mask = map(_number, value)
        elif isinstance(value, str) and "/" in value:
            value, mask = int(network(value).network_address), int(network(value).netmask)
        shape.append((name, mask))
        key.append(value)
    return tuple(shape), tuple(key)


@lru_cache(maxsize=1 << 14)
def _number(value: int | str) -> int:
    """A port, a MAC address or an IP address as a number."""
    if isinstance(value, int):
        return value
    if value.count(":") == 5 and "::" not in value:
        return int(value.replace(":", ""), 16)
    return int(ip_address(value))
