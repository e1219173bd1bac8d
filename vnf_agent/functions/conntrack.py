"""A namespace's table of connections, over netlink.

The layouts are those of linux/netfilter/nfnetlink_conntrack.h. Tuples are copied as the kernel wrote
them, never decoded, since the time spent here is the time in which a new connection can be lost.
"""

from __future__ import annotations

import errno
import logging
import os
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from vnf_agent.netlink import attribute
from vnf_agent.netns import Namespace

__all__ = ["ESTABLISHED", "Entry", "Service", "Table"]

ESTABLISHED = b"\x03"  # as a `tcp_state`; later states are greater

_log = logging.getLogger(__name__)

_NETFILTER, _SO_RCVBUFFORCE, _ALL_EVENTS = 12, 33, 0b111
_ERROR, _DONE, _NEW, _GET, _DELETE = 2, 3, 0x100, 0x101, 0x102
_REQUEST, _DUMP, _CREATE = 0x1, 0x300, 0x600
_NESTED = 0x8000
_ORIGINAL, _REPLY, _STATUS, _PROTOINFO, _NAT_SOURCE, _TIMEOUT, _NAT_TARGET, _ZONE = 1, 2, 3, 4, 6, 7, 13, 18
_ADDRESSES, _PORTS = 1, 2  # within a tuple
_SOURCE_PORT, _TARGET_PORT, _ICMP_ID, _ICMP6_ID = 2, 3, 4, 7
_SEEN_REPLY, _ASSURED, _CONFIRMED, _NEW_SOURCE, _NEW_TARGET = 0x2, 0x4, 0x8, 0x10, 0x20
_CLOSING = 0x4  # a TCP flag
_HEADER, _ATTRIBUTE = struct.Struct("=IHHII"), struct.Struct("=HH")
_BATCH = 64  # requests in one datagram; their answers must fit in the socket's buffer


class Service(NamedTuple):
    """One port of one host."""

    address: str
    protocol: int
    port: int


class Entry(NamedTuple):
    """One connection, or an event about it."""

    zone: int
    family: int
    original: bytes  # the tuple of its first packet, which identifies it within the zone
    reply: bytes = b""
    status: int = 0
    timeout: int = 0  # seconds
    tcp_state: bytes = b""  # empty for other protocols, and in events about something else
    deleted: bool = False

    @property
    def backend(self) -> Service | None:
        """Where a balancer has sent it, if one has."""
        if not self.status & _NEW_TARGET:
            return None
        addresses, ports = (_attributes(_attributes(self.reply)[part]) for part in (_ADDRESSES, _PORTS))
        address = socket.inet_ntop(self.family, addresses[min(addresses)])  # the source comes first
        return Service(address, ports[1][0], int.from_bytes(ports.get(_SOURCE_PORT, b""), "big"))


def _attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    found = {}
    while offset < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        found[kind & ~_NESTED] = data[offset + 4 : offset + length]
        offset += length + 3 & ~3
    return found


def _nest(kind: int, values: dict[int, bytes]) -> bytes:
    return attribute(kind | _NESTED, b"".join(attribute(*pair) for pair in values.items()))


def _messages(data: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """The type, sequence number, sender and body of each message in a datagram."""
    offset = 0
    while offset < len(data):
        length, kind, _, sequence, sender = _HEADER.unpack_from(data, offset)
        yield kind, sequence, sender, data[offset + _HEADER.size : offset + length]
        offset += length + 3 & ~3


def _entry(body: bytes, deleted: bool = False) -> Entry:
    found = _attributes(body, 4)
    tcp = _attributes(found.get(_PROTOINFO, b"")).get(1, b"")
    return Entry(
        int.from_bytes(found.get(_ZONE, b""), "big"),
        body[0],
        found[_ORIGINAL],
        found[_REPLY],
        int.from_bytes(found.get(_STATUS, b""), "big"),
        int.from_bytes(found.get(_TIMEOUT, b""), "big"),
        tcp[4:5],  # the state comes first
        deleted,
    )


def _progress(entry: Entry) -> bytes:
    status = entry.status & (_SEEN_REPLY | _ASSURED) | _CONFIRMED
    # Unless told that one end began to close, the kernel will not let a SYN use the same ports again.
    tcp = {1: entry.tcp_state, 4: bytes([_CLOSING * (entry.tcp_state > ESTABLISHED), _CLOSING])}
    state = attribute(_PROTOINFO | _NESTED, _nest(1, tcp)) if entry.tcp_state else b""
    return attribute(_STATUS, status.to_bytes(4, "big")) + _lifetime(entry) + state


def _lifetime(entry: Entry) -> bytes:
    return attribute(_TIMEOUT, entry.timeout.to_bytes(4, "big"))


def _binding(entry: Entry) -> bytes:
    """The reply tuple. The kernel translates only if it is given the plain one and the translation apart."""
    if not entry.status & (_NEW_SOURCE | _NEW_TARGET):
        return attribute(_REPLY | _NESTED, entry.reply)
    original, reply = _attributes(entry.original), _attributes(entry.reply)
    addresses, ports = _attributes(reply[_ADDRESSES]), _attributes(reply[_PORTS])
    source, target, lowest = (1, 2, 1) if entry.family == socket.AF_INET else (3, 4, 4)
    new_source, new_target = (attribute(lowest, addresses[end]) for end in (target, source))
    sent = _attributes(original[_ADDRESSES])
    for outside, inside in ((_TARGET_PORT, _SOURCE_PORT), (_ICMP_ID, _ICMP_ID), (_ICMP6_ID, _ICMP6_ID)):
        if outside in ports:
            new_source += _nest(3, {1: ports[outside], 2: ports[outside]})
            ports[outside] = _attributes(original[_PORTS])[inside]
    plain = _nest(_ADDRESSES, {source: sent[target], target: sent[source]}) + _nest(_PORTS, ports)
    return (
        attribute(_REPLY | _NESTED, plain)
        + (attribute(_NAT_TARGET | _NESTED, new_target) if entry.status & _NEW_TARGET else b"")
        + (attribute(_NAT_SOURCE | _NESTED, new_source) if entry.status & _NEW_SOURCE else b"")
    )


def _identity(entry: Entry) -> bytes:
    return attribute(_ORIGINAL | _NESTED, entry.original)


class Table:
    """One thread at a time may use a table. An entry that is given to it must have this table's zone."""

    def __init__(self, namespace: Namespace) -> None:
        self._events = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
        self._requests = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
        for channel, groups in ((self._events, _ALL_EVENTS), (self._requests, 0)):
            channel.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)
            channel.bind((0, groups))
        self._ourselves = self._requests.getsockname()[0]

    def fileno(self) -> int:
        """Readable when there are events."""
        return int(self._events.fileno())

    def close(self) -> None:
        self._events.close()
        self._requests.close()

    def events(self, most: int) -> tuple[list[Entry], bool]:
        """Changes made by packets or by other programs, oldest first, and whether the kernel kept them all.

        Expiry is left out: another instance may be carrying that connection.
        """
        found: list[Entry] = []
        is_complete = True
        while len(found) < most:
            try:
                data = self._events.recv(8192, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                is_complete = False
                continue
            for kind, _, sender, body in _messages(data):
                if sender != self._ourselves:
                    entry = _entry(body, kind == _DELETE)
                    if entry.timeout or sender:
                        found.append(entry)
        return found, is_complete

    def dump(self) -> list[Entry]:
        self._requests.send(_HEADER.pack(_HEADER.size + 4, _GET, _REQUEST | _DUMP, 0, 0) + bytes(4))
        found: list[Entry] = []
        while True:
            for kind, _, _, body in _messages(self._requests.recv(32768)):
                if kind in (_DONE, _ERROR):
                    return found
                found.append(_entry(body))

    def fetch(self, entries: Sequence[Entry]) -> list[Entry | None]:
        """Each of these connections as it is now."""
        answers = self._ask(_GET, 0, entries, _identity)
        found = [_entry(answers[index]) if answers.get(index) else None for index in range(len(entries))]
        # The kernel also answers with a connection that was opened from the other end.
        return [
            got if got and got[:3] == asked[:3] else None for got, asked in zip(found, entries, strict=True)
        ]

    def store(self, entries: Sequence[Entry]) -> None:
        """Create, advance or delete entries, one for each connection."""
        live = [entry for entry in entries if not entry.deleted]
        # Looking up by the reply tuple misses an entry that has another translation, so it is replaced.
        answers = self._ask(
            _NEW, 0, live, lambda entry: attribute(_REPLY | _NESTED, entry.reply) + _progress(entry)
        )
        missing = [live[index] for index in answers]
        self._ask(_DELETE, 0, [*missing, *(entry for entry in entries if entry.deleted)], _identity)
        self.create(missing)

    def create(self, entries: Sequence[Entry]) -> None:
        """Add entries, leaving alone any that is there already."""
        self._ask(_NEW, _CREATE, entries, lambda entry: _identity(entry) + _binding(entry) + _progress(entry))

    def prolong(self, entries: Sequence[Entry]) -> None:
        """Set the entries' timeouts and nothing else."""
        self._ask(_NEW, 0, entries, lambda entry: _identity(entry) + _lifetime(entry))

    def _ask(
        self, kind: int, flags: int, entries: Sequence[Entry], attributes: Callable[[Entry], bytes]
    ) -> dict[int, bytes]:
        """Make a request for each entry. Returns the answers by position: empty where it was not found."""
        answers: dict[int, bytes] = {}
        for start in range(0, len(entries), _BATCH):
            messages = []
            for index, entry in enumerate(entries[start : start + _BATCH], start):
                zone = attribute(_ZONE, entry.zone.to_bytes(2, "big"))
                body = bytes([entry.family, 0, 0, 0]) + zone + attributes(entry)
                messages += [_HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, index, 0), body]
            self._requests.send(b"".join(messages))
            answers.update(self._answers())
        return answers

    def _answers(self) -> Iterator[tuple[int, bytes]]:
        """The kernel does the work during `send`, so every answer is already waiting."""
        while True:
            try:
                data = self._requests.recv(8192, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            for kind, sequence, _, body in _messages(data):
                code = -struct.unpack_from("=i", body)[0] if kind == _ERROR else 0
                if code in (0, errno.ENOENT):
                    yield sequence, b"" if code else body
                elif code not in (errno.EEXIST, errno.EBUSY):  # both mean that this table is further on
                    _log.warning("a connection could not be copied to a standby: %s", os.strerror(code))
