"""One machine's agent. OpenSSH forwards a local socket to it, with the user's own keys and configuration."""

from __future__ import annotations

import json
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from topologies.errors import InputError
from vnf_agent.sockets import call

__all__ = ["Machine"]

_SSH_OPTIONS = (
    "BatchMode=yes",
    "ControlPath=none",  # a shared connection would keep the forwarding after we have ended
    "StreamLocalBindUnlink=yes",
    "ConnectTimeout=5",
    "ServerAliveInterval=1",
    "ServerAliveCountMax=3",
    "LogLevel=ERROR",
)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0  # seconds between two attempts to connect


class Machine:
    """A machine's last `status` holds while it does not answer, because its instances go on running.

    That status is kept in the file `memory`, so it also outlasts a restart of the controller.
    The controller's own machine has no `url`.
    """

    def __init__(self, name: str, socket: Path, memory: Path, url: str | None = None) -> None:
        self.name, self.url, self._socket, self._memory = name, url, socket, memory
        self.answers = False
        self.ssh_error = ""  # why the last connection ended; empty while one is open, and for this machine
        self.told: dict[str, object] = {}  # the last message of each kind that the present agent has got
        self.lock = threading.RLock()
        self.status: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            self.status = json.loads(memory.read_text())

    def call(self, op: str, timeout: float = 120, **arguments: Any) -> Any:
        """Raises ConnectionError if it does not answer, and InputError if it refuses."""
        if self.answers:
            with suppress(OSError):
                return call(self._socket, op, timeout, **arguments)
        raise ConnectionError(self.trouble)

    @property
    def trouble(self) -> str:
        cure = "is `sudo backstop agent` running there, started by the user who logs in?"
        return f"the agent on {self.name} does not answer: {self.ssh_error or cure}"

    def refresh(self) -> None:
        with self.lock:  # without the lock, an older answer could replace a newer one
            try:
                status = call(self._socket, "status", 10)
            except (OSError, InputError):
                self.answers = False
                return
            if status["lab"] != self.status.get("lab"):
                self.told = {}
            if status != self.status:
                with suppress(OSError):
                    self._memory.write_text(json.dumps(status))
            self.status, self.answers, self.ssh_error = status, True, ""

    def keep_connected(self, far_socket: Path) -> None:
        """Run `ssh`, and run it again whenever it ends. It ends with this thread."""
        options = (word for option in _SSH_OPTIONS for word in ("-o", option))
        ssh = ["ssh", "-N", *options, "-L", f"{self._socket}:{far_socket}", "--", str(self.url)]
        pause = _FIRST_PAUSE
        while True:
            started = time.monotonic()
            ended = subprocess.run(
                ["setpriv", "--pdeathsig", "KILL", *ssh],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
            )
            self.ssh_error = ended.stderr.strip().rpartition("\n")[2] or "the SSH connection has closed"
            is_failing = time.monotonic() < started + _LONGEST_PAUSE
            pause = min(2 * pause, _LONGEST_PAUSE) if is_failing else _FIRST_PAUSE
            time.sleep(pause)
