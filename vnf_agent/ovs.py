"""Talking to Open vSwitch's daemons, and reading what they answer."""

from __future__ import annotations

import json
import re
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

__all__ = ["BfdTimers", "bfd_intervals", "live_ports", "rpc"]

_PATIENCE = 60  # seconds


class BfdTimers(NamedTuple):
    """How a BFD session is run."""

    ms: int  # between packets; 0 for no BFD
    misses: int  # that end the session

    def settings(self) -> list[str]:
        return [f"bfd:min_rx={self.ms}", f"bfd:mult={self.misses}"]

    def enabling(self) -> list[str]:
        """The settings of a new session. Without the address, the switch would eat users' own BFD too."""
        fixed = ["bfd:enable=true", "bfd:min_tx=1", "bfd:bfd_remote_dst_mac=00:23:20:00:00:01"]
        return [*fixed, *self.settings()] if self.ms else []


def rpc(path: Path, method: str, *params: object, wanted: Callable[[], bool] = lambda: True) -> Any:
    """One JSON-RPC call, with no process to disturb a measurement. It gives up once it is not `wanted`."""
    answer, deadline = b"", time.monotonic() + _PATIENCE
    with socket.socket(socket.AF_UNIX) as daemon:
        daemon.settimeout(0.5)
        daemon.connect(str(path))
        daemon.sendall(json.dumps({"id": 0, "method": method, "params": params}).encode())
        while wanted() and time.monotonic() < deadline:
            with suppress(TimeoutError, ValueError):  # not all of it has come yet
                if not (more := daemon.recv(1 << 22)):
                    break
                answer += more
                return json.loads(answer)["result"]
    raise ConnectionError(f"{path} did not answer")


def bfd_intervals(control: Path, wanted: Callable[[], bool]) -> dict[str, int | None]:
    """From `ovs-appctl bfd/show`. Empty if the switch is dead."""
    try:
        report = str(rpc(control, "bfd/show", wanted=wanted))
    except OSError:
        return {}
    intervals = {}
    for name, lines in re.findall(r"^---- (\S+) ----$(.*?)(?=^----|\Z)", report, re.M | re.S):
        said = dict(re.findall(r"(\w[\w ]*): (.*)", lines))
        if said["Local Session State"] == "up":
            asked = int(said["Local Minimum RX Interval"].removesuffix("ms"))
            intervals[name] = asked if said["Local Flags"] == "none" else None
    return intervals


def live_ports(description: str) -> set[int]:
    """From `ovs-ofctl dump-ports-desc`."""
    live, port = set(), ""
    for line in description.splitlines():
        if "): addr:" in line:
            port = line.partition("(")[0].strip()
        elif "state:" in line and "LIVE" in line and port.isdigit():
            live.add(int(port))
    return live
