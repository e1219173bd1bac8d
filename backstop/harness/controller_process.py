"""A controller run as a child process."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from topologies.errors import InputError
from vnf_agent.processes import raise_priority
from vnf_agent.sockets import call, control_socket

__all__ = ["ControllerProcess", "children", "megabytes"]


def megabytes(pid: int | str, field: str = "VmRSS") -> float:
    """A figure of a process's memory, from /proc."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024


def children(pid: int | str) -> list[int]:
    listings = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for listing in listings for child in listing.read_text().split()]


class ControllerProcess:
    """A controller on a free loopback port, with its socket and log in `folder`. It dies when we do.

    If a `port` is given, its socket is where commands look for it.
    A `heavy` controller gets as much CPU as several switches. Otherwise it gets as much as one.
    """

    def __init__(
        self, folder: Path, environment: Mapping[str, str], heavy: bool = False, port: int = 0
    ) -> None:
        self._heavy = heavy
        # This socket keeps the port between restarts. It does not listen, so the controller can share it.
        self._reservation = socket.socket()
        if not port:
            self._reservation.bind(("127.0.0.1", 0))
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.port: int = port or self._reservation.getsockname()[1]
        self.socket = control_socket(port) if port else folder / f"controller-{self.port}.sock"
        self.environment = dict(environment)  # read at each start
        self.frozen = False
        self.process: subprocess.Popen[bytes] | None = None
        self._log = folder / f"controller-{self.port}.log"
        self._parent = ThreadPoolExecutor(1)  # the parent-death signal comes when the parent *thread* ends

    def __enter__(self) -> ControllerProcess:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._parent.shutdown()
        self._reservation.close()

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    def start(self) -> None:
        if not self.running:
            self._parent.submit(self._spawn).result()

    def _spawn(self) -> None:
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("BACKSTOP_") or name == "BACKSTOP_STRATEGIES"
        }
        # This controller talks only to loopback, and eventlet's resolver takes a fifth of its start.
        inherited["EVENTLET_NO_GREENDNS"] = "yes"
        launcher = [sys.executable, "-P", "-m", "controller.launcher", "controller.app"]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *launcher, "--ofp-tcp-listen-port", str(self.port)],
                env={**inherited, **self.environment, "BACKSTOP_CONTROL_SOCKET": str(self.socket)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        # The controller shares the machine with the switches. If they fail over alone, they run first.
        first = self.environment.get("BACKSTOP_RECOVERY", "in-switch") != "in-switch"
        raise_priority(self.process.pid, first, self._heavy)

    def _signal(self, number: int) -> None:
        if self.process and self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)
        if self.process:
            self.process.wait()
        self.process, self.frozen = None, False

    def restart(self) -> None:
        self.kill()
        self.start()

    def freeze(self) -> None:
        """Suspend the process. Its connections stay open, and unanswered."""
        self._signal(signal.SIGSTOP)
        self.frozen = True

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)
        self.frozen = False

    def call(self, op: str, **arguments: Any) -> Any:
        return call(self.socket, op, **arguments)

    def memory(self) -> float:
        """Resident megabytes, with those of its planning process."""
        return sum(map(megabytes, (self.pid, *children(self.pid))))

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def error(self, problem: str) -> InputError:
        ending = "\n".join(self.log().splitlines()[-15:])
        return InputError(f"the controller {problem}; its log ends:\n{ending}")
