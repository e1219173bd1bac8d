"""The detector's loop, and its verdicts. It reads no clock, and adds up its own sleeps instead."""

from __future__ import annotations

import os
import pathlib
import select
import socket
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from math import inf

from vnf_agent.heartbeat.orders import ROUND_MS, SHORTEN_HOLDS, End, Orders, Watched, decode
from vnf_agent.heartbeat.paths import Interfaces, Path, ProgramPath
from vnf_agent.heartbeat.programs import Program
from vnf_agent.heartbeat.switches import Daemon, Switch

__all__ = ["main"]

_QUICK_ROUND = 2  # ms, after a heartbeat has been missed
_REVIEW, _ECHO = 100, 1000  # ms between reviews of all verdicts, and between echo requests to a switch
_STEADY = 1000  # ms of heartbeats before a port that had failed is used again
_BFD_KNOWS = 10_000  # ms after a failure, by when BFD has noticed it too


@dataclass(eq=False)
class _Session:
    """A link or an instance."""

    ports: list[tuple[Switch, str]]
    paths: list[Path]
    failed_at: float = -inf
    unproven_at: float = -inf  # when it last lacked evidence, since a failure
    # A link to a deleted bridge leaves the orders, but its other end must stay down until BFD knows.
    retired_at: float = inf
    hold: int = _STEADY

    def forwarding(self, now: float) -> str:
        """The verdict. `true` overrules BFD, which a full queue or a paused machine would fool."""
        (one, _), (other, _) = self.ports
        is_frozen = one.daemon is not other.daemon and (one.is_silent or other.is_silent)
        is_proven = all(path.is_proven for path in self.paths) and self.retired_at == inf
        if is_proven and not (one.is_gone or other.is_gone or is_frozen):
            if now >= self.unproven_at + self.hold:
                return "true"
        elif self.failed_at > -inf:
            self.unproven_at = now
        return "false" if now < self.failed_at + _BFD_KNOWS else "normal"


class _Detector:
    def __init__(self) -> None:
        self._now, self._round = 0, 0
        self._poll = select.epoll()
        self._interfaces: dict[str, Interfaces] = {}  # by namespace
        self._daemon = cache(lambda folder: Daemon(pathlib.Path(folder)))
        self._switches: dict[tuple[str, str], Switch] = {}
        self._readers: dict[int, Interfaces | Switch] = {}  # by file descriptor
        self._sessions: dict[Watched, _Session] = {}
        self._paths: dict[bytes, Path] = {}  # by heartbeat
        self._session_of: dict[Path, _Session] = {}
        self._turns: dict[int, list[Path]] = {}  # by the rounds between two heartbeats
        self._unanswered: set[Path] = set()
        self._busy: set[Daemon] = set()
        self._loopback = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._loopback.bind(("127.0.0.1", 0))
        self._loopback.connect(self._loopback.getsockname())

    def take(self, orders: Orders) -> None:
        turns: dict[int, list[Path]] = defaultdict(list)
        in_use = {end for watched in orders for end in watched[:2]}
        for watched, every in orders.items():
            with suppress(OSError):  # its namespace has gone
                session = self._sessions[watched] = self._sessions.get(watched) or self._open(watched)
                session.retired_at = inf
                turns[every] += session.paths
        for watched in self._sessions.keys() - orders.keys():
            session = self._sessions[watched]
            session.retired_at = min(session.retired_at, self._now)
            if not in_use.isdisjoint(watched[:2]):  # another session has taken over one of its ports
                self._close(watched)
        self._turns = turns
        self._session_of = {path: session for session in self._sessions.values() for path in session.paths}
        self._paths = {path.frame: path for paths in turns.values() for path in paths}
        self._unanswered.intersection_update(self._paths.values())
        # The script that withdraws our verdicts reads the last of these lines.
        print(" ".join(end.interface for watched in self._sessions for end in watched[:2]), flush=True)

    def shorten_holds(self) -> None:
        """A port that has failed still needs heartbeats to come back, but this time fewer of them."""
        for session in self._sessions.values():
            if session.failed_at > -inf:
                session.hold = _REVIEW

    def _open(self, watched: Watched) -> _Session:
        ends = watched.one, watched.other
        places = [(self._interfaces_of(end), end.interface) for end in ends]
        make = partial(ProgramPath, program=Program(watched.program)) if watched.program else Path
        paths = [make(*near, *far, watched.patience_ms // ROUND_MS) for near, far in (places, places[::-1])]
        session = _Session([(self._switch_of(end), end.interface) for end in ends], paths)
        if any(switch.is_gone for switch, _ in session.ports):
            self._fail(session)
        return session

    def _close(self, watched: Watched) -> None:
        for switch, interface in self._sessions.pop(watched).ports:
            self._tell(switch, interface, "normal")
            switch.daemon.forget(interface)

    def _interfaces_of(self, end: End) -> Interfaces:
        if end.namespace not in self._interfaces:
            made = self._interfaces[end.namespace] = Interfaces(end.namespace)
            self._readers[made.packets.fileno()] = made
            self._poll.register(made.packets, select.EPOLLIN)
        return self._interfaces[end.namespace]

    def _switch_of(self, end: End) -> Switch:
        if (key := (end.run_folder, end.bridge)) not in self._switches:
            self._switches[key] = Switch(self._daemon(end.run_folder), end.bridge, self._poll)
            self._dial(self._switches[key])
        return self._switches[key]

    def _dial(self, switch: Switch) -> None:
        was_gone = switch.is_gone
        switch.dial()
        if was_gone and switch.is_gone:
            return
        if switch.connection:
            self._readers[switch.connection.fileno()] = switch
        for session in self._sessions.values():
            for interface in (interface for at, interface in session.ports if at is switch):
                switch.daemon.forget(interface)  # a bridge that was made again remembers nothing
                if switch.is_gone:
                    self._fail(session)

    def run_round(self) -> None:
        # A busy kernel may put off delivering frames. A datagram to ourselves then waits with them.
        is_delivering = bool(self._unanswered) and self._loops_back()
        self._listen()
        for path in list(self._unanswered) if is_delivering else ():
            if path.miss():
                self._unanswered.remove(path)
                self._fail(self._session_of[path])
        self._exchange()
        self._round += 1
        due = (path for every, paths in self._turns.items() for path in paths[self._round % every :: every])
        for path in self._unanswered.union(due):
            path.send()
            if path.works:
                self._unanswered.add(path)
        self._listen()
        self._sleep(_QUICK_ROUND if any(path.is_about_to_fail for path in self._unanswered) else ROUND_MS)

    def _loops_back(self) -> bool:
        token = os.urandom(8)
        with suppress(OSError):
            self._loopback.send(token)
            while self._loopback.recv(8) != token:
                pass
            return True
        return False

    def _listen(self) -> None:
        """Most sockets hold one heartbeat. Asking each for another would cost more than a second poll."""
        if self._read(drain=False):
            self._read(drain=True)

    def _read(self, drain: bool) -> bool:
        """Returns whether any socket had something to read."""
        for descriptor, _ in (ready := self._poll.poll(0)):
            reader = self._readers[descriptor]
            if isinstance(reader, Switch):
                if not reader.read():
                    self._dial(reader)
                continue
            with suppress(BlockingIOError):
                while True:
                    if path := self._paths.get(reader.packets.recv(50)):
                        path.hear()
                        self._unanswered.discard(path)
                    if not drain:
                        break
        return bool(ready)

    def _sleep(self, ms: int) -> None:
        time.sleep(ms / 1000)
        self._now += ms
        if self._now % _REVIEW < ms:
            self._review()
        if self._now % _ECHO < ms:
            for switch in self._switches.values():
                switch.echo()

    def _review(self) -> None:
        for switch in self._switches.values():
            if not switch.connection:
                self._dial(switch)
        for watched in [
            key for key, old in self._sessions.items() if self._now > old.retired_at + _BFD_KNOWS
        ]:
            self._close(watched)
        self._announce(self._sessions.values())

    def _fail(self, session: _Session) -> None:
        session.failed_at = session.unproven_at = self._now
        session.hold = _STEADY
        self._announce([session])

    def _announce(self, sessions: Iterable[_Session]) -> None:
        for session in sessions:
            forwarding = session.forwarding(self._now)
            for switch, interface in session.ports:
                self._tell(switch, interface, forwarding)

    def _tell(self, switch: Switch, interface: str, forwarding: str) -> None:
        if not switch.is_gone:
            switch.daemon.tell(interface, forwarding)
            if switch.daemon.is_busy:
                self._busy.add(switch.daemon)

    def _exchange(self) -> None:
        for daemon in self._busy:
            daemon.exchange()
        self._busy = {daemon for daemon in self._busy if daemon.is_busy}


def main() -> None:
    """Follow the orders on standard input, one line each time, until it closes."""
    os.set_blocking(0, False)
    detector, unread = _Detector(), b""
    while True:
        with suppress(BlockingIOError):
            if not (more := os.read(0, 1 << 20)):
                return
            *lines, unread = (unread + more).split(b"\n")
            if orders := [line for line in lines if line != SHORTEN_HOLDS]:
                detector.take(decode(orders[-1]))
            if SHORTEN_HOLDS in lines:
                detector.shorten_holds()
        detector.run_round()
