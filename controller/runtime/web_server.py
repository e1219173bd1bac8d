"""Keeping the web server running, in a process of its own, so that no client can delay a failover."""

from __future__ import annotations

import errno
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import quote

from controller.support.worker import cause_of_exit
from controller.web.access import DEFAULT_PORT, advertise, checked_token, listen_address, withdraw
from topologies.errors import InputError

_BIND_SECONDS = 1.0  # the server of a controller that was just killed may still hold the port
_SLOWEST_RESTART = 30.0  # seconds; a server that has run this long is not in a crash loop


class WebServer:
    """Holds the listening socket and the token, so that both outlast each server process.

    `listen` is `[HOST:]PORT`, or None for the default port if that is free, and else any other.
    """

    def __init__(self, listen: str | None, control: Path, lab: Path, report: Callable[[str], None]) -> None:
        self._listen, self._control, self._lab, self._report = listen, control, lab, report
        self._listener: socket.socket | None = None
        self._process: subprocess.Popen[str] | None = None
        self._host = self._url = ""
        self._closed = False

    def run(self) -> None:
        """Start the server, and start it again whenever it ends, until `close`."""
        pause, reported = 0.0, None
        while not self._closed:
            started = time.monotonic()
            try:
                self._listener = self._listener or self._open()
                problem = f"the web server stopped ({self._serve(self._listener)}); starting it again"
            except (InputError, OSError) as error:
                problem = f"No live view or API: {error}"
            if time.monotonic() - started > _SLOWEST_RESTART:
                pause, reported = 0.0, None
            if problem != reported and not self._closed:
                self._report(reported := problem)
            self._turn_clients_away(pause)
            pause = min(2 * pause or 0.5, _SLOWEST_RESTART)

    def close(self) -> None:
        self._closed = True
        withdraw(self._control, self._url)
        if self._process:
            self._process.kill()

    def _open(self) -> socket.socket:
        self._host, port = listen_address(self._listen or str(DEFAULT_PORT))
        chosen = checked_token(os.environ.get("BACKSTOP_TOKEN", ""))
        listener = _bind(self._host, port, or_any=not self._listen)
        address, port = listener.getsockname()[:2]
        shown = "127.0.0.1" if address == "0.0.0.0" else "::1" if address == "::" else address
        page = f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/"
        self._url = f"{page}#token={quote(chosen or secrets.token_urlsafe(24), safe='')}"
        advertise(self._control, self._url)
        # A token that the operator chose outlives this run, so it stays out of logs.
        lines = [f"Live view: {page if chosen else self._url}"]
        if not ip_address(address).is_loopback:
            lines.append(f"{address} is not loopback: whoever reaches it can read, and nothing is encrypted")
        print(*lines, sep="\n", flush=True)
        return listener

    def _serve(self, listener: socket.socket) -> str:
        """Run one server process to its end, and return the cause of that end."""
        arguments = map(str, (listener.fileno(), self._host, self._control, self._lab))
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", "controller.web", *arguments],
            pass_fds=[listener.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        assert process.stdin and process.stdout
        with process:
            if self._closed:  # `close` came while the process was starting, and could not kill it
                return "closed"
            # Every user can read a command line, so the token goes through the pipe.
            os.write(process.stdin.fileno(), f"{self._url}\n".encode())
            last_words = process.stdout.read().strip()
        return last_words or cause_of_exit(process.returncode)

    def _turn_clients_away(self, seconds: float) -> None:
        """Wait. Clients would otherwise hang in the listener's queue for as long as no server starts."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(0.05)
            if self._listener:
                with suppress(OSError):  # no client is waiting
                    self._listener.accept()[0].close()


def _bind(host: str, port: int, or_any: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    deadline = time.monotonic() + _BIND_SECONDS
    while True:
        try:
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            taken, late = error.errno == errno.EADDRINUSE, time.monotonic() > deadline
            if taken and late and or_any:
                return _bind(host, 0, False)
            if late or not taken:
                cause = str(error.strerror).partition(" (")[0]
                raise InputError(f"{host}:{port}: {cause}; set BACKSTOP_HTTP to another port") from None
            time.sleep(0.1)
        else:
            listener.setblocking(False)
            return listener
