"""Clients that load our own controller's API, in a process of their own.

It reads one order from standard input, prints a line once every client is at work, and when its input ends
prints how many answers they got.
"""

from __future__ import annotations

import json
import os
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from itertools import cycle
from typing import Any
from urllib.parse import parse_qs, urlsplit

_HOST = "127.0.0.1"
_READS = ("/api/status", "/metrics", "/api/plan", "/api/chains", "/api/events", "/api/topology")
# Not the page's probes, which would compete with those of the trial.
_PAGE_READS, _PAGE_SECONDS = ("/api/status", "/api/lab"), 0.25
_TRACE = "/api/trace?from=branch&to=centre"
_BUSY, _PLANNING, _SLOW = 16, 4, 20
_LONGEST_SECONDS = 60


class _Clients:
    """Each public method starts one kind of client, which runs until `stop` is set."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self._port, self._token = parts.port, parse_qs(parts.fragment)["token"][0]
        self.stop = threading.Event()
        self.answers: list[int] = []

    def busy(self, _: dict[str, Any], held: ExitStack) -> None:
        """Each asks again as soon as it is answered."""
        paths = cycle(_READS)
        self._repeat(_BUSY, lambda connection: connection.request("GET", next(paths)), held)

    def planning(self, chain: dict[str, Any], held: ExitStack) -> None:
        """Dry runs, which unlike reads do reach the controller each time."""
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        path, body = "/api/chains?dry_run=true", json.dumps(chain)
        self._repeat(_PLANNING, lambda connection: connection.request("POST", path, body, headers), held)

    def tracing(self, _: dict[str, Any], held: ExitStack) -> None:
        """What an open page asks for, and beside it one trace after another."""
        paths = cycle(_PAGE_READS)

        def poll(connection: HTTPConnection) -> None:
            self.stop.wait(_PAGE_SECONDS / len(_PAGE_READS))
            connection.request("GET", next(paths))

        stream = held.enter_context(closing(HTTPConnection(_HOST, self._port)))
        stream.request("GET", "/api/events/stream")
        self.answers.append(held.enter_context(stream.getresponse()).status)
        self._repeat(1, poll, held)
        self._repeat(1, lambda connection: connection.request("GET", _TRACE), held)

    def slow(self, _: dict[str, Any], held: ExitStack) -> None:
        """Some stop in their headers, some in their body, and some never read what they asked for."""
        host = f"HTTP/1.1\r\nHost: {_HOST}\r\n"
        requests = (
            f"GET /api/status {host}",
            f"POST /api/chains {host}Authorization: Bearer {self._token}\r\nContent-Length: 100\r\n\r\n{{",
            f"GET /api/events/stream {host}\r\n",
            f"GET /api/plan {host}\r\n" * 10,
        )
        for request in requests * _SLOW:
            connection = held.enter_context(socket.socket())
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            connection.connect((_HOST, self._port))
            connection.sendall(request.encode())

    def _repeat(self, count: int, ask: Callable[[HTTPConnection], None], held: ExitStack) -> None:
        answered = threading.Semaphore(0)

        def work() -> None:
            connection = HTTPConnection(_HOST, self._port, timeout=_LONGEST_SECONDS)
            while not self.stop.is_set():
                ask(connection)
                with connection.getresponse() as response:
                    response.read()
                    self.answers.append(response.status)
                answered.release()

        pool = held.enter_context(ThreadPoolExecutor(count))
        for _ in range(count):
            held.callback(pool.submit(work).result)  # so that a client's error ends the process with it
        held.callback(self.stop.set)
        if not all(answered.acquire(timeout=_LONGEST_SECONDS) for _ in range(count)):
            raise TimeoutError("a client got no answer")


def main() -> None:
    # Real clients are on other machines. What is measured is the server's work, not theirs.
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    order = json.loads(sys.stdin.readline())
    clients = _Clients(order["url"])
    with ExitStack() as held:
        getattr(clients, order["kind"])(order["chain"], held)
        print("working", flush=True)
        sys.stdin.read()
    print(json.dumps({"answered": clients.answers.count(200), "asked": len(clients.answers)}))


if __name__ == "__main__":
    main()
