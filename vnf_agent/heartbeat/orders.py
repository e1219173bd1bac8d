"""What the agent asks the detector to watch, and the detector's process as the agent holds it."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from subprocess import DEVNULL
from typing import Any, NamedTuple

from vnf_agent.netns import Namespace
from vnf_agent.processes import raise_priority

__all__ = ["ROUND_MS", "SHORTEN_HOLDS", "Detector", "End", "Orders", "Watched", "decode"]

ROUND_MS = 4
SHORTEN_HOLDS = b"shorten holds"  # the only line to the detector that is not a list of orders
_START = "import sys; sys.path[0] = sys.argv[1]; from vnf_agent.heartbeat.detector import main; main()"
# This script waits until the agent and the detector have closed its input, and then leaves the ports to BFD.
# Its command line has neither "python" nor "backstop", so it survives when those are killed by name.
_WITHDRAW = """
trap '' HUP INT TERM; set -f
ports=$(tail -n 1)
daemon="$PWD/ovs-vswitchd.$(cat ovs-vswitchd.pid).ctl"
for port in $ports; do ovs-appctl --timeout=5 --target="$daemon" bfd/set-forwarding "$port" normal; done
"""
_PATIENCE = 10  # seconds for each of the two processes to end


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
    program: str = ""  # the path of the instance's namespace, if it runs a program


Orders = Mapping[Watched, int]  # each with the rounds from one heartbeat to the next


def decode(line: bytes) -> Orders:
    return {Watched(End(*a), End(*b), *rest): every for (a, b, *rest), every in json.loads(line)}


class Detector:
    """The process reads its orders from a pipe. However the agent ends, the pipe closes, and it ends too.

    With `shared_daemon`, the switches outlive the agent, so their verdicts are withdrawn when it ends.
    """

    def __init__(self, shared_daemon: bool) -> None:
        self._shared_daemon = shared_daemon
        self._process: subprocess.Popen[bytes] | None = None
        self._withdrawer: subprocess.Popen[bytes] | None = None
        self._orders: Orders = {}

    def order(self, orders: Orders) -> None:
        """Also starts the process, at first and after it has been killed."""
        if any(process and process.poll() is not None for process in (self._process, self._withdrawer)):
            self.close()
        if orders == self._orders:
            return
        self._process = self._process or self._start(next(iter(orders)).one.run_folder)
        self._orders = orders
        self.send(json.dumps(list(orders.items())).encode())

    def send(self, line: bytes) -> None:
        if self._process and self._process.stdin:
            with suppress(BrokenPipeError):  # it has just been killed, and the next order starts another
                self._process.stdin.write(line + b"\n")
                self._process.stdin.flush()

    def _start(self, run_folder: str) -> subprocess.Popen[bytes]:
        start: partial[subprocess.Popen[Any]] = partial(
            subprocess.Popen, stdin=subprocess.PIPE, cwd=run_folder, start_new_session=True
        )
        if self._shared_daemon:
            self._withdrawer = start(["sh", "-c", _WITHDRAW], stdout=DEVNULL, stderr=DEVNULL)
        ports = self._withdrawer.stdin if self._withdrawer else None
        # The process gets a loopback interface of its own, where nobody's capture or firewall meets it.
        with Namespace() as own, own.entered():
            command = [sys.executable, "-c", _START, str(Path(__file__).parents[2])]
            process = start(command, stdout=ports or DEVNULL)
        raise_priority(process.pid)
        return process

    def close(self) -> None:
        for process in filter(None, (self._process, self._withdrawer)):
            try:
                process.communicate(timeout=_PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        self._process, self._withdrawer, self._orders = None, None, {}
