"""Talking to Open vSwitch's daemons, and reading what they answer."""

from __future__ import annotations

import json
import re
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

__all__ = ["BfdTimers", "bfd_intervals", "live_ports", "rpc"]

_PATIENCE = 60  # seconds
_HELLO, _DESCRIBE_PORTS = struct.pack("!BBH4x", 4, 0, 8), struct.pack("!BBH4xH6x", 4, 18, 16, 13)
_ERROR, _MULTIPART_REPLY, _MORE_FOLLOW, _LIVE, _LOCAL = 1, 19, 1, 4, 0xFFFFFFFE
_PORT = struct.Struct("!I32xI24x")  # its number and its state


class BfdTimers(NamedTuple):
    """How a BFD session is run."""

    ms: int  # between packets; 0 for no BFD
    misses: int  # that end the session

    def enabling(self) -> list[str]:
        """The settings of a new session. Without the address, the switch would eat users' own BFD too."""
        fixed = ["bfd:enable=true", "bfd:min_tx=1", "bfd:bfd_remote_dst_mac=00:23:20:00:00:01"]
        return [*fixed, f"bfd:min_rx={self.ms}", f"bfd:mult={self.misses}"] if self.ms else []


def rpc(path: Path, method: str, *params: object, wanted: Callable[[], bool] = lambda: True) -> Any:
    """One JSON-RPC call, with no process to disturb a measurement. It gives up once it is not `wanted`.

    Open vSwitch's own library waits with `select`, which fails on a large lab's file descriptors above 1,023.
    """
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
                return json.loads(answer).get("result")
    raise ConnectionError(f"{path} did not answer")


def bfd_intervals(control: Path, wanted: Callable[[], bool]) -> dict[str, int | None]:
    """The interval of each BFD session that is up. The result is empty if the switch is dead."""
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


def live_ports(management: Path) -> set[int]:
    """Asks a bridge in OpenFlow 1.3, as `ovs-ofctl dump-ports-desc` would. Empty if it does not answer."""
    live: set[int] = set()
    with suppress(OSError), socket.socket(socket.AF_UNIX) as bridge, bridge.makefile("rb") as answers:
        bridge.settimeout(_PATIENCE / 3)
        bridge.connect(str(management))
        bridge.sendall(_HELLO + _DESCRIBE_PORTS)
        while len(header := answers.read(8)) == 8 and header[1] != _ERROR:
            size = int.from_bytes(header[2:4]) - 8
            if len(body := answers.read(size)) == size and header[1] == _MULTIPART_REPLY:
                live.update(port for port, state in _PORT.iter_unpack(body[8:]) if state & _LIVE)
                if not body[3] & _MORE_FOLLOW:
                    break
    return live - {_LOCAL}
