"""Making an interface lose frames while its carrier stays up.

Each reason is a classic BPF filter on the interface's `clsact` hook. Unlike a queue, that leaves the user's
own shaping in place. Unlike a firewall rule, it stops a userspace switch's packet sockets on every kernel.
"""

from __future__ import annotations

import socket
import struct
import threading
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from vnf_agent.heartbeat.frames import choosing
from vnf_agent.journal import Journal
from vnf_agent.netns import CommandError, Namespace
from vnf_agent.traffic_control import EGRESS, INGRESS, add_filter, add_hook, delete_filter, delete_hook

__all__ = [
    "ALL_BUT_LIVENESS",
    "EVERYTHING",
    "HEARTBEATS",
    "Drops",
    "Filter",
    "ending_with",
    "share",
    "tcp_port",
]

SECTION = "drops"
_FIRST_PRIORITY = 31000
# An instruction is an operation, how many to skip if true and if false, and an operand.
_WORD, _HALF, _BYTE, _LENGTH_OF, _SUBTRACT, _TO_INDEX, _WORD_AT = 32, 40, 48, 128, 20, 7, 64
_IF_EQUAL, _IF_AT_LEAST, _RETURN, _RANDOM = 21, 53, 6, 0xFFFFF038
# "Stolen" looks like success to the sender, which would otherwise give up the rest of its batch.
_DROP, _PASS = (_RETURN, 0, 0, 4), (_RETURN, 0, 0, 0xFFFFFFFF)


class Filter(NamedTuple):
    """Which frames to drop: of those that an interface sends, or of those `arriving`."""

    program: tuple[tuple[int, int, int, int], ...]
    arriving: bool = False


EVERYTHING = Filter((_DROP,))
HEARTBEATS = Filter(choosing(_DROP[3], _PASS[3]), arriving=True)
ALL_BUT_LIVENESS = Filter(
    (
        (_HALF, 0, 0, 12),
        (_IF_EQUAL, 5, 0, 0x88CC),  # LLDP
        (_WORD, 0, 0, 0),
        (_IF_EQUAL, 0, 2, 0x00232000),  # Open vSwitch sends BFD to 00:23:20:00:00:01
        (_HALF, 0, 0, 4),
        (_IF_EQUAL, 1, 0, 0x0001),
        _DROP,
        _PASS,
    )
)


def share(fraction: float) -> Filter:
    """A filter that drops this share of all frames, chosen at random."""
    limit = round(fraction * 2**32)
    return (
        EVERYTHING
        if limit >> 32
        else Filter(((_WORD, 0, 0, _RANDOM), (_IF_AT_LEAST, 1, 0, limit), _DROP, _PASS))
    )


def tcp_port(port: int) -> Filter:
    """TCP over IPv4, without IP options, to or from a port."""
    is_tcp = ((_HALF, 0, 0, 12), (_IF_EQUAL, 0, 7, 0x0800), (_BYTE, 0, 0, 23), (_IF_EQUAL, 0, 5, 6))
    has_port = ((_HALF, 0, 0, 34), (_IF_EQUAL, 2, 0, port), (_HALF, 0, 0, 36), (_IF_EQUAL, 0, 1, port))
    return Filter((*is_tcp, *has_port, _DROP, _PASS))


def ending_with(mark: bytes, distance: int) -> Filter:
    """Arriving frames that have these eight bytes at this distance from their end."""
    first, second = struct.unpack("!II", mark)
    find = (
        (_LENGTH_OF, 0, 0, 0),
        (_IF_AT_LEAST, 0, 7, distance),
        (_SUBTRACT, 0, 0, distance),
        (_TO_INDEX, 0, 0, 0),
    )
    compare = ((_WORD_AT, 0, 0, 0), (_IF_EQUAL, 0, 3, first), (_WORD_AT, 0, 0, 4), (_IF_EQUAL, 0, 1, second))
    return Filter((*find, *compare, _DROP, _PASS), arriving=True)


class Drops:
    """The filters in force. One takes effect with two system calls, so the moment of a failure is known."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._lock = journal, threading.Lock()
        self._filters: dict[str, dict[str, tuple[int, int]]] = {}  # hook and priority, by place and reason
        self._our_hooks: set[str] = set()

    def set(self, namespace: Namespace, interface: str, reason: str, dropped: Filter | None) -> None:
        """Drop these frames for this reason. None removes the filter. A missing interface is ignored."""
        with self._lock, suppress(ProcessLookupError), namespace.entered():
            try:
                index = socket.if_nametoindex(interface)
            except OSError:
                return
            place = f"{namespace.inode} {interface} {index}"
            if reason in self._filters.get(place, {}):
                self._remove(place, index, reason, keep_hook=bool(dropped))
            if dropped:
                self._hook(namespace, interface, place, index)
                self._add(namespace, interface, place, index, reason, dropped)

    def _hook(self, namespace: Namespace, interface: str, place: str, index: int) -> None:
        try:
            add_hook(index)
        except FileExistsError:
            if place not in self._our_hooks and "clsact" not in namespace.run(
                "tc", "qdisc", "show", "dev", interface
            ):
                raise CommandError(f"{interface}: cannot drop frames, as it has an ingress queue") from None
        except OSError as error:
            raise CommandError(f"{interface}: cannot drop frames: clsact: {error.strerror}") from None
        else:
            self._our_hooks.add(place)
            self._journal.note(
                SECTION, place, namespace, ("tc", "qdisc", "delete", "dev", interface, "clsact")
            )

    def _add(
        self, namespace: Namespace, interface: str, place: str, index: int, reason: str, dropped: Filter
    ) -> None:
        held = self._filters.setdefault(place, {})
        taken = {priority for _, priority in held.values()}
        priority = next(number for number in count(_FIRST_PRIORITY) if number not in taken)
        hook, word = (INGRESS, "ingress") if dropped.arriving else (EGRESS, "egress")
        undo = ("tc", "filter", "delete", "dev", interface, word, "priority", priority)
        self._journal.note(SECTION, f"{place} {reason}", namespace, undo)
        try:
            add_filter(index, hook, priority, dropped.program)
        except OSError as error:
            raise CommandError(f"{interface}: cannot drop frames: cls_bpf: {error.strerror}") from None
        held[reason] = hook, priority

    def _remove(self, place: str, index: int, reason: str, keep_hook: bool) -> None:
        hook, priority = self._filters[place].pop(reason)
        delete_filter(index, hook, priority)
        self._journal.update(SECTION, {f"{place} {reason}": None})
        # A lab keeps its hooks, because removing one holds a kernel lock for long enough to alarm fast BFD.
        if self._journal.durable and not (keep_hook or self._filters[place]) and place in self._our_hooks:
            delete_hook(index)
            self._our_hooks.remove(place)
            self._journal.update(SECTION, {place: None})
