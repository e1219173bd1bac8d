"""The local sockets between the controller, the agent and commands: one line of JSON each way."""

from __future__ import annotations

import json
import os
import socket
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from topologies.errors import InputError
from vnf_agent.processes import listening

__all__ = [
    "AGENT_SOCKET",
    "OPENFLOW_PORT",
    "JsonServer",
    "ask_agent",
    "call",
    "control_socket",
    "control_sockets",
    "lab_socket",
    "own_socket",
    "proxy_socket",
]

OPENFLOW_PORT = 6653
AGENT_SOCKET = "/run/backstop/lab-{port}.sock"
_LONGEST_REQUEST = 16 << 20  # bytes


def lab_socket(port: int = OPENFLOW_PORT) -> Path:
    """Where commands ask: the proxy, if the controller has several machines, or else the agent here."""
    return next(filter(listening, map(proxy_socket, control_sockets(port))), own_socket(port))


def control_sockets(port: int) -> list[Path]:
    """The socket of this user's controller, and under `sudo` also that of the user who ran `sudo`."""
    own = control_socket(port)
    return [own, Path(tempfile.gettempdir(), f"backstop-{os.environ.get('SUDO_UID', 0)}", own.name)]


def proxy_socket(control: Path) -> Path:
    return control.with_suffix(".agents")


def own_socket(port: int = OPENFLOW_PORT) -> Path:
    """Where this machine's agent or lab whose switches use this OpenFlow port takes requests."""
    return Path(os.environ.get("BACKSTOP_LAB_SOCKET") or AGENT_SOCKET.format(port=port))


def control_socket(port: int = OPENFLOW_PORT) -> Path:
    """Where this user's controller on this OpenFlow port takes requests."""
    if given := os.environ.get("BACKSTOP_CONTROL_SOCKET"):
        return Path(given)
    folder = Path(tempfile.gettempdir()) / f"backstop-{os.geteuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.geteuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o077:
        raise InputError(
            f"{folder}: not a private folder of yours; remove it, or set BACKSTOP_CONTROL_SOCKET"
        )
    return folder / f"controller-{port}.sock"


class JsonServer:
    """A private Unix socket that answers one line of JSON with another.

    `handle(op, arguments)` gives the result, or raises InputError. `spawn(function, *arguments)` starts a
    thread of the kind that the program uses. `busy` is the message for a socket that is already served.
    """

    def __init__(
        self, path: Path, handle: Callable[[str, dict[str, Any]], Any], spawn: Callable[..., Any], busy: str
    ) -> None:
        self._path, self._handle, self._spawn = path, handle, spawn
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.connect(str(path))
            raise InputError(busy)
        self._server = socket.socket(socket.AF_UNIX)
        try:
            if path.is_socket():
                path.unlink()  # left by a process that was killed
            self._server.bind(str(path))
            path.chmod(0o600)  # before `listen`, so that nobody else can have connected
        except OSError as error:
            self._server.close()
            raise InputError(f"{path}: cannot make the socket: {error.strerror or error}") from None
        self._server.listen(128)

    def start(self) -> None:
        """Begin to answer. Clients that connect sooner wait."""
        self._spawn(self._accept)

    def close(self) -> None:
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)  # this wakes the thread that waits in `accept`
        self._server.close()
        self._path.unlink(missing_ok=True)

    def _accept(self) -> None:
        with suppress(OSError, EOFError):  # closed
            while True:
                self._spawn(self._serve, self._server.accept()[0])

    def _serve(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as lines, suppress(OSError):
            connection.settimeout(30)
            if line := lines.readline(_LONGEST_REQUEST):
                connection.sendall(json.dumps(self._answer(line)).encode() + b"\n")

    def _answer(self, line: bytes) -> dict[str, Any]:
        try:
            request = json.loads(line)
            op = request.pop("op")
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return {"error": 'expected one line of JSON: {"op": NAME, ...}'}
        try:
            return {"result": self._handle(str(op), request)}
        except InputError as error:
            return {"error": str(error)}


def call(path: Path, op: str, timeout: float = 60.0, **arguments: Any) -> Any:
    """Send `{"op": op, ...}` and return the `result` of the answer.

    Raises InputError where the answer is an `error`, and OSError where there is none.
    """
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        connection.connect(str(path))
        connection.sendall(json.dumps({"op": op, **arguments}).encode() + b"\n")
        with connection.makefile("rb") as lines:
            line = lines.readline()
    if not line.endswith(b"\n"):
        raise ConnectionResetError(f"{path} closed without an answer")
    answer = json.loads(line)
    if "error" in answer:
        raise InputError(answer["error"])
    return answer["result"]


def ask_agent(path: Path, op: str, **arguments: Any) -> Any:
    """`call` for a command: where no agent or lab answers, the InputError tells the user what to do."""
    try:
        return call(path, op, timeout=120, **arguments)
    except PermissionError:
        raise InputError(
            f"{path}: only root and the user who started the agent may use it; try sudo"
        ) from None
    except OSError:
        raise InputError(
            f"no agent or lab answers at {path}; start `sudo backstop agent` or `sudo backstop lab`"
        ) from None
