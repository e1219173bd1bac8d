"""Catching probes. The kernel picks them out, times them and keeps them until we read them."""

from __future__ import annotations

import socket
import struct
from collections.abc import Iterator, Sequence

from mininet_scenarios.probes.frames import TAIL
from vnf_agent.heartbeat.frames import attach
from vnf_agent.netns import Namespace

__all__ = ["EVERY_PROTOCOL", "FORCE_BUFFER", "PACKET", "STATISTICS", "TIMESTAMPS", "Capture"]

FORCE_BUFFER, TIMESTAMPS = 33, 35  # socket options
PACKET, STATISTICS = 263, 6
EVERY_PROTOCOL = 3
_BUFFER = 1 << 29  # a limit, not an allocation
_LOAD, _LOAD_LENGTH, _SUBTRACT, _TO_INDEX, _LOAD_INDEXED, _IF_EQUAL, _RETURN = 32, 128, 20, 7, 64, 21, 6
_PACKET_TYPE, _INTERFACE = 0xFFFFF004, 0xFFFFF008


def _filter(indexes: tuple[int, int], leaving: bool, session: int) -> list[tuple[int, ...]]:
    """Classic BPF: operation, instructions to skip if true and if false, operand."""
    return [
        (_LOAD, 0, 0, _INTERFACE),
        (_IF_EQUAL, 1, 0, indexes[0]),
        (_IF_EQUAL, 0, 8, indexes[1]),
        (_LOAD, 0, 0, _PACKET_TYPE),
        (_IF_EQUAL, *((0, 6) if leaving else (6, 0)), socket.PACKET_OUTGOING),
        (_LOAD_LENGTH, 0, 0, 0),
        (_SUBTRACT, 0, 0, TAIL.size),
        (_TO_INDEX, 0, 0, 0),
        (_LOAD_INDEXED, 0, 0, 8),
        (_IF_EQUAL, 0, 1, session),
        (_RETURN, 0, 0, 0xFFFF),
        (_RETURN, 0, 0, 0),
    ]


class Capture:
    """One session's probes as they arrive at, or are `leaving`, one or two interfaces."""

    def __init__(self, namespace: Namespace, interfaces: Sequence[str], leaving: bool, session: int) -> None:
        with namespace.entered():
            indexes = socket.if_nametoindex(interfaces[0]), socket.if_nametoindex(interfaces[-1])
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(EVERY_PROTOCOL))
        attach(self._socket, _filter(indexes, leaving, session))
        self._socket.setsockopt(socket.SOL_SOCKET, FORCE_BUFFER, _BUFFER)
        self._socket.setsockopt(socket.SOL_SOCKET, TIMESTAMPS, 1)
        self._socket.setblocking(False)
        self._session = session

    def drain(self) -> Iterator[tuple[int, int, float, bytes]]:
        """The stream, number, time and bytes of each probe since the last call."""
        # We read by count, and not by time. The kernel starts timing packets a moment after it is
        # asked to, and gives any that came sooner the time at which they are read.
        waiting, dropped = struct.unpack("II", self._socket.getsockopt(PACKET, STATISTICS, 8))
        if dropped:
            raise OSError(f"the capture had no room for {dropped} probes, so the measurement is void")
        for _ in range(waiting):
            frame, notes, _, _ = self._socket.recvmsg(256, 64)
            if len(frame) > TAIL.size and notes:
                _, session, stream, number, _ = TAIL.unpack_from(frame, -TAIL.size)
                if session == self._session:  # others may have come before the filter
                    seconds, nanoseconds = struct.unpack("ll", notes[0][2])
                    yield stream, number, seconds + nanoseconds / 1e9, frame

    def close(self) -> None:
        self._socket.close()
