"""One direction of a link or an instance, and whether it has failed."""

from __future__ import annotations

import fcntl
import os
import socket
import struct
from contextlib import suppress

from vnf_agent.heartbeat import frames
from vnf_agent.heartbeat.programs import Program, Threads
from vnf_agent.netlink import packets, queued
from vnf_agent.netns import Namespace

__all__ = ["Interfaces", "Path", "ProgramPath"]

_MISSES = 3  # rounds
_BURST = 32  # heartbeats before a verdict, so that a link that loses half of its frames stays in use
_PROBATION = 20  # heartbeats, in which a program shows whether it sleeps by design
_STALLED = 500  # rounds, after which a queue that delivers nothing is left for BFD to judge
_SEND_BUFFER, _RECEIVE_BUFFER, _ROOM = 32, 33, 16 << 20  # two socket options, and a limit in bytes
_EVERY_PROTOCOL, _IPV4, _GET_INDEX = 3, 0x0800, 0x8933


class Interfaces:
    """The interfaces of one namespace. They share a packet socket, since closing one takes 20 ms."""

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

    def counts(self, interface: str) -> tuple[int, int]:
        """The packets that it has received, and those that it has sent."""
        with suppress(OSError):
            return packets(self._kernel, self._index(interface))
        return 0, 0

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
        before, self._received = self._received, self._far.counts(self._receiver)[0]
        is_silent = before == self._received
        self._stalled = self._stalled + 1 if is_silent else 0
        self._misses = 0 if self._waiting else self._misses + 1 if is_silent else 1
        if self._misses >= self._limit:
            self.works, self._misses = False, 0
        return not self.works


class ProgramPath(Path):
    """A path through a program. It fails sooner if the kernel shows that the program has hung."""

    def __init__(
        self, near: Interfaces, sender: str, far: Interfaces, receiver: str, patience: int, program: Program
    ) -> None:
        super().__init__(near, sender, far, receiver, patience)
        self._program = program
        self._threads: Threads = []
        self._heard = self._sent = self._hung_rounds = 0
        self._was_asleep = False

    @property
    def is_about_to_fail(self) -> bool:
        return self._hung_rounds > 0

    def hear(self) -> None:
        super().hear()
        self._program.sleeps_by_design |= self._was_asleep
        self._heard, self._hung_rounds, self._was_asleep = self._heard + 1, 0, False

    def miss(self) -> bool:
        if super().miss():
            return True
        before, self._sent = self._sent, self._near.counts(self._sender)[1]
        has_entered = before != self._sent  # or else the heartbeat was lost before it reached the program
        is_hung = not has_entered or self._is_hung()
        self._hung_rounds = self._hung_rounds + 1 if is_hung and self._misses > 1 else 0
        if self._hung_rounds >= _MISSES:
            self._hung_rounds = 0
            if not (has_entered and self._program.has_new_processes()):
                self.works, self._misses = False, 0
        return not self.works

    def _is_hung(self) -> bool:
        """Whether no thread has run or wanted to since the last round, though the program has work to do."""
        before, self._threads = self._threads, self._program.threads()
        states = {state for state, _ in self._threads}
        if before != self._threads or not states.isdisjoint("RD"):  # runnable, or waiting for the disk
            return False
        if not states.isdisjoint("Tt"):  # stopped by a signal or a debugger
            return True
        is_asleep = not self._program.sleeps_by_design and self._program.has_unread_frames()
        self._was_asleep |= is_asleep
        return is_asleep and self._heard >= _PROBATION
