"""The process behind `Connections`: it is one end or both of each connection, on sockets that it inherits.

It reads a line of JSON, and says "open" when the connections are. A second line, the seconds to wait for
each connection, ends the trial; it answers with a line of JSON. It uses the standard library alone.
"""

from __future__ import annotations

import hashlib
import json
import select
import socket
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

_BLOCK = 512
_TICK, _REST = 0.001, 0.01  # seconds between any two turns, and between those of one connection
# No text contains the bytes from 0xF8 up, so no IDS signature matches by chance.
_NOT_TEXT = bytes(byte | 0xF8 for byte in range(256))


class _Conversation:
    """Sends a block, waits for its echo and compares. A block is a hash of its connection and number."""

    def __init__(self, descriptor: int, address: str, port: int) -> None:
        self.socket, self._target = socket.socket(fileno=descriptor), (address, port)
        self.socket.setblocking(False)
        self.opened: float | None = None  # epoch
        self.broken = False
        self.asked: float | None = None  # since when it has been waiting
        self.confirmed = 0.0  # when the last block that came back whole was sent
        self._stall, self._blocks, self._expected = 0.0, 0, b""

    def connect(self) -> None:
        self.asked = time.monotonic()
        self.socket.connect_ex(self._target)

    def ask(self) -> None:
        self._blocks += 1
        place = f"{self.socket.fileno()} {self._blocks}".encode()
        self._expected = hashlib.shake_128(place).digest(_BLOCK).translate(_NOT_TEXT)
        self.asked = time.monotonic()
        self.socket.sendall(self._expected)

    def hear(self) -> None:
        data = self.socket.recv(65536)
        if not data or self.asked is None or not self._expected.startswith(data):
            raise ConnectionError("closed, or corrupted")
        self._expected = self._expected[len(data) :]
        if not self._expected:
            self._stall = max(self._stall, time.monotonic() - self.asked)
            self.confirmed, self.asked = self.asked, None

    def outcome(self, end: float) -> dict[str, Any]:
        waiting = self.opened and self.asked and not self.broken and self.confirmed < end
        stall = max(self._stall, time.monotonic() - self.asked if waiting and self.asked else 0)
        return {"opened": self.opened, "survived": self.confirmed > end and not self.broken, "stall": stall}


class _Loop:
    """Gives the conversations their turns, and echoes what they send."""

    def __init__(self, listeners: list[int], clients: list[tuple[int, str, int]]) -> None:
        self._poll = select.epoll()
        self._handlers: dict[int, Callable[[], None]] = {}
        self.conversations = [_Conversation(*client) for client in clients]
        self._turns = cycle(self.conversations)
        self._tick = max(_TICK, _REST / max(1, len(clients)))
        self._next_turn = time.monotonic()
        self.end: float | None = None  # when the second line came
        self._watch(sys.stdin.fileno(), self._ending)
        for descriptor in listeners:
            self._watch(descriptor, partial(self._accept, socket.socket(fileno=descriptor)))

    def run(self, done: Callable[[_Conversation], bool], seconds: float, *, until_end: bool) -> None:
        """Carry on until all are broken or done, for at most so long."""
        deadline, left = time.monotonic() + seconds, list(self.conversations)
        while left and time.monotonic() < deadline and not (until_end and self.end):
            for descriptor, _ in self._poll.poll(max(0, self._next_turn - time.monotonic())):
                self._handlers[descriptor]()
            # After a delay, catch up a little, but never in a flood.
            self._next_turn = max(self._next_turn, time.monotonic() - 3 * self._tick)
            while self._next_turn <= time.monotonic():
                self._next_turn += self._tick
                self._turn(next(self._turns))
            while left and (left[-1].broken or done(left[-1])):
                left.pop()

    def echo(self) -> None:
        """Only echo, on a machine that has the servers' ends of the connections and no client."""
        while not self.end:
            for descriptor, _ in self._poll.poll():
                self._handlers[descriptor]()

    def _watch(self, descriptor: int, handler: Callable[[], None], event: int = select.EPOLLIN) -> None:
        self._handlers[descriptor] = handler
        self._poll.register(descriptor, event)

    def _ending(self) -> None:
        self._poll.unregister(sys.stdin)
        self.end = time.monotonic()

    def _turn(self, conversation: _Conversation) -> None:
        if conversation.broken or conversation.asked:
            return
        if conversation.opened:
            self._attempt(conversation, conversation.ask)
        else:
            conversation.connect()
            self._watch(conversation.socket.fileno(), partial(self._connected, conversation), select.EPOLLOUT)

    def _connected(self, conversation: _Conversation) -> None:
        self._poll.unregister(conversation.socket)
        self._watch(conversation.socket.fileno(), partial(self._attempt, conversation, conversation.hear))
        self._attempt(conversation, conversation.ask)  # fails if the connection did
        conversation.opened = None if conversation.broken else time.time()

    def _attempt(self, conversation: _Conversation, step: Callable[[], None]) -> None:
        try:
            step()
        except OSError:
            conversation.broken = True
            self._poll.unregister(conversation.socket)

    def _accept(self, listener: socket.socket) -> None:
        accepted, _ = listener.accept()
        self._watch(accepted.fileno(), partial(self._echo, accepted))

    def _echo(self, accepted: socket.socket) -> None:
        try:
            if data := accepted.recv(65536):
                accepted.sendall(data)
                return
        except OSError:
            pass  # the client finds out for itself
        self._poll.unregister(accepted)
        accepted.close()


def _main() -> None:
    order = json.loads(sys.stdin.readline())
    loop = _Loop(order["listeners"], order["clients"])
    one_round = len(order["clients"]) * _TICK
    if order["wait"]:
        loop.run(lambda conversation: conversation.confirmed > 0, order["wait"] + one_round, until_end=True)
    print("open", flush=True)
    if not order["clients"]:
        return loop.echo()
    loop.run(lambda conversation: False, float("inf"), until_end=True)
    patience = float(sys.stdin.readline() or 0) + one_round
    end = loop.end or time.monotonic()
    loop.run(lambda conversation: conversation.confirmed > end, patience, until_end=False)
    print(json.dumps([conversation.outcome(end) for conversation in loop.conversations]), flush=True)


if __name__ == "__main__":
    _main()
