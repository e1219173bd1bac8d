"""One direction of a link or an instance, and whether it has failed."""

from __future__ import annotations

import fcntl
import os
import socket
import struct
from contextlib import suppress

from vnf_agent.heartbeat import frames
from vnf_agent.netlink import queued, received
from vnf_agent.netns import Namespace

__all__ = ["Interfaces", "Path"]

_MISSES = 3  # rounds
_BURST = 32  # heartbeats before a verdict, so that a link that loses half of its frames stays in use
_STALLED = 500  # rounds, after which a queue that delivers nothing is left for BFD to judge
_SEND_BUFFER, _RECEIVE_BUFFER, _ROOM = 32, 33, 16 << 20  # two socket options, and a limit in bytes
_EVERY_PROTOCOL, _IPV4, _GET_INDEX = 3, 0x0800, 0x8933


class Interfaces:
    """Those of one namespace. They share a packet socket, because closing one takes the kernel 20 ms."""

    def __init__(self, path: str) -> None:
        with Namespace.visit(path) as namespace, namespace.entered():
            self.packets = socket.socket(
                socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(_EVERY_PROTOCOL)
            )
            self._kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
        frames.attach(self.packets, frames.HEARTBEATS)
        for option in (_SEND_BUFFER, _RECEIVE_BUFFER):
            self.packets.setsockopt(socket.SOL_SOCKET, option, _ROOM)

    def queued(self, interface: str) -> int:
        with suppress(OSError):  # the interface has gone
            return queued(self._kernel, self._index(interface))
        return 0

    def received(self, interface: str) -> int:
        with suppress(OSError):
            return received(self._kernel, self._index(interface))
        return 0

    def _index(self, interface: str) -> int:
        answer = fcntl.ioctl(self.packets, _GET_INDEX, struct.pack("16s24x", interface.encode()))
        return int(struct.unpack_from("i", answer, 16)[0])


class Path:
    """From one port to another. `patience` is the rounds for which a process on the way may be silent."""

    def __init__(self, near: Interfaces, sender: str, far: Interfaces, receiver: str, patience: int) -> None:
        self._near, self._sender, self._far, self._receiver = near, sender, far, receiver
        self.frame = frames.heartbeat(os.urandom(8))
        self.works = False  # whether a heartbeat has arrived since the start, or since the last failure
        self._limit = _MISSES + patience
        self._misses = self._stalled = self._received = 0
        self._waiting = False

    @property
    def is_proven(self) -> bool:
        return self.works and self._stalled < _STALLED

    @property
    def is_about_to_fail(self) -> bool:
        return self._limit == _MISSES and self._misses > 0

    def send(self) -> None:
        """A heartbeat never joins a queue behind another, so it takes nothing from a full link."""
        if not self._waiting:
            for _ in range(_BURST if self._misses == self._limit // 2 + 1 else 1):
                try:
                    self._near.packets.sendto(self.frame, (self._sender, _IPV4))
                except OSError:
                    return  # the interface is down or has gone, or a filter has refused the frame

    def hear(self) -> None:
        self.works, self._waiting = True, False
        self._misses = self._stalled = 0

    def miss(self) -> bool:
        """Note a round with no heartbeat, and return whether the path has now failed.

        Silence proves nothing while frames wait in the sender's queue, or while other frames arrive.
        """
        self._waiting = self._near.queued(self._sender) > 0
        before, self._received = self._received, self._far.received(self._receiver)
        is_silent = before == self._received
        self._stalled = self._stalled + 1 if is_silent else 0
        self._misses = 0 if self._waiting else self._misses + 1 if is_silent else 1
        if self._misses >= self._limit:
            self.works, self._misses = False, 0
        return not self.works
