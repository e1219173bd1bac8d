"""The detector's connections to Open vSwitch. Nothing here waits, since one daemon may be frozen."""

from __future__ import annotations

import json
import re
import socket
import struct
from contextlib import suppress
from pathlib import Path
from select import EPOLLIN, epoll

__all__ = ["Daemon", "Switch"]

_HELLO, _ECHO = struct.pack("!BBH4x", 4, 0, 8), struct.pack("!BBH4x", 4, 2, 8)  # OpenFlow 1.3
_REDIALS = 5  # between two echo requests; a bridge without OpenFlow 1.3 hangs up each time
_SILENT = 3  # echo requests with no answer


def _dial(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        connection.connect(str(path))
    except OSError:
        connection.close()
        raise
    return connection


class Daemon:
    """An ovs-vswitchd's control socket, and what its ports have been told."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._connection: socket.socket | None = None
        self._told: dict[str, str] = {}  # by interface
        self._unsent, self._unread, self._owed = b"", b"", 0

    @property
    def is_busy(self) -> bool:
        return self._owed > 0

    def tell(self, interface: str, forwarding: str) -> None:
        """`forwarding` is true, false, or normal to let BFD decide. After an error, call this again."""
        if self._told.get(interface) != forwarding:
            self._told[interface], self._owed = forwarding, self._owed + 1
            request = {"id": interface, "method": "bfd/set-forwarding", "params": [interface, forwarding]}
            self._unsent += json.dumps(request).encode()

    def forget(self, interface: str) -> None:
        self._told.pop(interface, None)

    def exchange(self) -> None:
        """Send what is due, and read any answers."""
        try:
            if self._unsent:
                if not self._connection:
                    pid = (self.folder / "ovs-vswitchd.pid").read_text().strip()
                    self._connection = _dial(self.folder / f"ovs-vswitchd.{pid}.ctl")
                self._unsent = self._unsent[self._connection.send(self._unsent, socket.MSG_NOSIGNAL) :]
            if self._connection and self._owed:
                self._read(self._connection.recv(1 << 16))
        except BlockingIOError:
            pass
        except OSError:
            self.hang_up()

    def _read(self, more: bytes) -> None:
        if not more:
            raise ConnectionResetError
        *answers, self._unread = re.split(rb"(?<=})", self._unread + more)
        for answer in map(json.loads, answers):
            self._owed -= 1
            if answer.get("error") and self._told.get(answer["id"]) != "normal":  # it has no BFD yet
                self.forget(answer["id"])

    def hang_up(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection, self._told = None, {}
        self._unsent, self._unread, self._owed = b"", b"", 0


class Switch:
    """A bridge's own OpenFlow socket, which does not depend on its channel to the controller."""

    def __init__(self, daemon: Daemon, name: str, poll: epoll) -> None:
        self.daemon, self._path, self._poll = daemon, daemon.folder / f"{name}.mgmt", poll
        self.connection: socket.socket | None = None
        self.is_gone = False
        self._unanswered = self._redials = 0

    @property
    def is_silent(self) -> bool:
        return self._unanswered >= _SILENT

    def dial(self) -> None:
        """The switch is gone only if nothing listens. A connection may close for other reasons."""
        self.close()
        self._redials += not self.is_gone
        if self._redials > _REDIALS:
            return
        try:
            self.connection = _dial(self._path)
        except OSError as error:
            self.is_gone = isinstance(error, ConnectionRefusedError | FileNotFoundError)
        else:
            self.is_gone = False
            self._poll.register(self.connection, EPOLLIN)
            self._send(_HELLO)

    def echo(self) -> None:
        self._unanswered, self._redials = self._unanswered + 1, 0
        self._send(_ECHO)

    def _send(self, message: bytes) -> None:
        with suppress(OSError):  # `read` notices that the connection has closed
            if self.connection:
                self.connection.send(message, socket.MSG_NOSIGNAL)

    def read(self) -> bool:
        """Returns whether the connection is still open."""
        with suppress(OSError):
            if self.connection and self.connection.recv(1 << 16):
                self._unanswered = 0
                return True
        return False

    def close(self) -> None:
        if self.connection:
            self.connection.close()
        self.connection = None
