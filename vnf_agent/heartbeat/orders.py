"""What the agent asks the detector to watch, and the detector's process as the agent holds it."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from vnf_agent.netns import Namespace
from vnf_agent.processes import hurry

__all__ = ["ROUND_MS", "Detector", "End", "Orders", "Watched", "decode"]

ROUND_MS = 4
_START = "import sys; sys.path[0] = sys.argv[1]; from vnf_agent.heartbeat.detector import main; main()"
_PATIENCE = 10  # seconds for the process to withdraw its verdicts


class End(NamedTuple):
    """A switch's port."""

    namespace: str  # a path
    run_folder: str  # of the switch's daemon
    bridge: str
    interface: str


class Watched(NamedTuple):
    """A link or an instance."""

    one: End
    other: End
    patience_ms: int  # for a process on the way, which may wait for a core; 0 if the kernel alone forwards


Orders = Mapping[Watched, int]  # each with the rounds from one heartbeat to the next


def decode(line: bytes) -> Orders:
    return {Watched(End(*one), End(*other), ms): every for (one, other, ms), every in json.loads(line)}


class Detector:
    """The process reads its orders from a pipe. However the agent ends, the pipe closes, and it ends too."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._orders: Orders = {}

    def order(self, orders: Orders) -> None:
        """Also starts the process, at first and after it has been killed."""
        if self._process and self._process.poll() is not None:
            self.close()
        if orders == self._orders:
            return
        process = self._process = self._process or _start()
        assert process.stdin
        self._orders = orders
        with suppress(BrokenPipeError):  # it has just been killed, and the next call starts another
            process.stdin.write(json.dumps(list(orders.items())).encode() + b"\n")
            process.stdin.flush()

    def close(self) -> None:
        process, self._process, self._orders = self._process, None, {}
        if process:
            try:
                process.communicate(timeout=_PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _start() -> subprocess.Popen[bytes]:
    """The process gets a loopback interface of its own, where nobody's capture or firewall meets it."""
    with Namespace() as own, own.entered():
        command = [sys.executable, "-c", _START, str(Path(__file__).parents[2])]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, cwd="/", start_new_session=True)
    hurry(process.pid)
    return process
