"""Each limit that docs/api.md states, seen through plain sockets."""

import select
import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import pytest

from tests.controller.web.support import ScriptedController, client, web_process
from tests.support import wait_for
from vnf_agent.service import serving


class Server:
    """A web server of its own, whose controller answers no change or trace until `release` is set."""

    def __init__(self, control, stack):
        self.controller, self.release, self._stack = ScriptedController(), threading.Event(), stack
        operations = self.controller.operations()
        held = {op: self._held(operations[op]) for op in ("reload", "trace")}
        stack.enter_context(serving(control, operations | held))()
        url = stack.enter_context(web_process(control))
        stack.callback(self.release.set)
        self.url, self._port, self._token = url, urlsplit(url).port, url.partition("=")[2]
        assert status(self.send("GET /api/chains", "Connection: close\r\n")) == 200

    def _held(self, operation):
        return lambda **arguments: self.release.wait() and operation(**arguments)

    def connect(self):
        return self._stack.enter_context(socket.create_connection(("127.0.0.1", self._port), timeout=60))

    def send(self, line, headers="", connection=None):
        connection = connection or self.connect()
        head = f"{line} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {self._token}\r\n{headers}\r\n"
        connection.sendall(head.encode())
        return connection

    def burst(self, line, count):
        """Requests that arrive together, on connections that the server has already accepted."""
        connections = [self.connect() for _ in range(count)]
        assert status(self.send("GET /api/access", "Connection: close\r\n")) == 200
        return [self.send(line, connection=connection) for connection in connections]


def status(connection):
    return int(connection.recv(1 << 16).split()[1])


@pytest.fixture
def server(tmp_path):
    with ExitStack() as stack:
        yield Server(tmp_path / "c.sock", stack)


def test_64_streams_and_each_place_is_freed(server):
    streams = server.burst("GET /api/events/stream", 100)
    assert Counter(map(status, streams)) == {200: 64, 429: 36}
    for stream in streams:
        stream.close()
    for _ in range(64):
        wait_for(lambda: status(server.send("GET /api/events/stream", "Connection: close\r\n")) == 200)
    assert status(server.send("GET /api/events/stream")) == 429


def test_256_connections_whether_or_not_they_ask_anything(server):
    held = [server.connect() for _ in range(256)]
    assert status(server.connect()) == 429
    assert status(server.send("GET /api/access", connection=held[-1])) == 200


@pytest.mark.parametrize("line", ["POST /api/reload", "GET /api/trace?from=west&to=east"])
def test_16_waiting_changes_and_16_waiting_traces(server, line):
    requests = server.burst(line, 30)
    wait_for(lambda: len(select.select(requests, [], [], 0)[0]) >= 14)
    server.release.set()
    assert Counter(map(status, requests)) == {200: 16, 429: 14}


def test_a_body_of_64_kib_and_the_latest_thousand_events(server):
    for _ in range(1200):
        server.controller.happen("notice")
    with client(server.url) as api:
        bodies = (b"{}".ljust(size) for size in (65536, 65537))
        server.release.set()
        assert [api.post("/api/reload", content=body).status_code for body in bodies] == [200, 413]
        wait_for(lambda: [event["id"] for event in api.get("/api/events").json()] == list(range(201, 1201)))


def test_headers_and_bodies_that_never_end_are_cut_off_and_streams_are_not(server):
    stream, second = server.send("GET /api/events/stream"), server.send("HEAD /")
    assert (status(stream), status(second)) == (200, 405)
    started = time.monotonic()
    silent, first, body = (
        server.connect(),
        server.connect(),
        server.send("POST /api/reload", "Content-Length: 9\r\n"),
    )
    for connection in (first, second):
        connection.sendall(b"GET / HTTP/1.1\r\nHost: loc")
    assert status(body) == 408 and time.monotonic() - started > 9.9
    for connection in (second, first, silent):
        connection.settimeout(5)  # their time began no later than the body's
        with suppress(ConnectionResetError):
            assert connection.recv(1) == b""
    server.controller.happen("late")
    wait_for(lambda: b"late" in stream.recv(1 << 16))
