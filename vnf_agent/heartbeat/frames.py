"""A heartbeat, and the filters that pick heartbeats out."""

from __future__ import annotations

import ctypes
import socket
import struct
from collections.abc import Sequence

__all__ = ["ALL_ARRIVING", "HEARTBEATS", "NO_HEARTBEATS", "attach", "choosing", "heartbeat"]

Program = tuple[tuple[int, int, int, int], ...]

# A heartbeat is addressed like BFD, so every function passes it and no switch forwards it. Its TTL is not
# 255, so Open vSwitch does not take it for BFD. It ends in a token of eight bytes.
_SOURCE = bytes.fromhex("024253544f48")
_HEAD = (
    bytes.fromhex("002320000001")
    + _SOURCE
    + bytes.fromhex("0800 45000024 00000000 401124cc a9fe0101 a9fe0100 c0000ec8 00100000")
)
_ATTACH_FILTER = 26
# An instruction is an operation, how many to skip if true and if false, and an operand.
_WORD, _HALF, _IF_EQUAL, _RETURN, _PACKET_TYPE, _ACCEPT = 32, 40, 21, 6, 0xFFFFF004, 0xFFFF


def heartbeat(token: bytes) -> bytes:
    return _HEAD + token


def choosing(for_heartbeats: int, for_others: int) -> Program:
    """A classic BPF program with one result for heartbeats, and another for all other frames."""
    first, last = struct.unpack("!IH", _SOURCE)
    compare = ((_WORD, 0, 0, 6), (_IF_EQUAL, 0, 3, first), (_HALF, 0, 0, 10), (_IF_EQUAL, 0, 1, last))
    return (*compare, (_RETURN, 0, 0, for_heartbeats), (_RETURN, 0, 0, for_others))


_ARRIVING = ((_WORD, 0, 0, _PACKET_TYPE), (_IF_EQUAL, 0, 1, socket.PACKET_OUTGOING), (_RETURN, 0, 0, 0))
ALL_ARRIVING = (*_ARRIVING, (_RETURN, 0, 0, _ACCEPT))  # what Open vSwitch gives its own sockets
HEARTBEATS = (*_ARRIVING, *choosing(_ACCEPT, 0))
NO_HEARTBEATS = (*_ARRIVING, *choosing(0, _ACCEPT))


def attach(port: socket.socket, program: Sequence[tuple[int, ...]]) -> None:
    """Replace a packet socket's filter."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    port.setsockopt(
        socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
    )
