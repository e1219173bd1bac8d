"""An agent's connections to the other machines' agents. They carry connection state, and nothing else.

They are TCP, in a network namespace that is cabled to one port of one bridge. The controller's rules lead
from such a port only to the other agents' ports, and no host's packet reaches those rules. So the state
needs no controller, takes the chains' links and detours, and is cut off only when the chains are.
"""

from __future__ import annotations

import json
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from queue import SimpleQueue
from typing import Any

from placement.model.addressing import PEER_PORT, peer_mac
from vnf_agent.fabric import SIDE, Bridge, Fabric
from vnf_agent.functions import StateSync
from vnf_agent.netns import Namespace

__all__ = ["Peers"]

_FIRST_ADDRESS, _PORT = IPv4Address("169.254.1.1"), 3780  # conntrackd's usual port
_MTU = 1280  # it fits any tunnel
_REDIAL, _FIRST_CONTACT = 0.3, 1.5  # seconds
_TCP_OPTIONS = {
    socket.TCP_NODELAY: 1,
    socket.TCP_KEEPIDLE: 1,
    socket.TCP_KEEPINTVL: 1,
    socket.TCP_USER_TIMEOUT: 2000,  # ms; a new connection is then quicker than TCP's back-off
}


class Peers:
    """Of two agents, the one with the lower number dials. One thread at a time may `tend` and `close`."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self.bridge: Bridge | None = None  # the one that has our port
        self._share = (0, 1)
        self._stack, self._deadline = ExitStack(), 0.0
        self._connections: dict[socket.socket, None] = {}

    def tend(self, sync: StateSync | None, share: tuple[int, int]) -> None:
        """Keep our port on a working bridge with a tunnel. `share` is our number, and that of machines."""
        border = [cable.ports[0].bridge for cable in self._fabric.tunnels]
        chosen = min(border, key=lambda one: (not one.running, one is not self.bridge), default=None)
        if sync and (chosen, share) != (self.bridge, self._share):
            self.close()
            if chosen:
                self._open(chosen, sync, *share)
            self.bridge, self._share = chosen, share

    def expect(self) -> None:
        """Start the short wait for the other machines' agents. Only the first call has an effect."""
        self._deadline = self._deadline or time.monotonic() + _FIRST_CONTACT

    def await_connections(self, machines: int) -> None:
        """A new agent waits a moment, so that a new instance gets the other machines' connections first."""
        while len(self._connections) < machines - 1 and time.monotonic() < self._deadline:
            time.sleep(0.01)

    def close(self) -> None:
        self.bridge = None
        for connection in list(self._connections):
            _hang_up(connection)
        self._stack.close()

    def _open(self, bridge: Bridge, sync: StateSync, number: int, machines: int) -> None:
        namespace = self._stack.enter_context(bridge.side_port(PEER_PORT))
        namespace.ip(
            f"link set dev {SIDE} address {peer_mac(number)} mtu {_MTU}",
            f"address add {_FIRST_ADDRESS + number}/16 dev {SIDE}",
            *(
                f"neigh add {_FIRST_ADDRESS + other} lladdr {peer_mac(other)} dev {SIDE} nud permanent"
                for other in range(machines)
            ),
        )
        listener = self._stack.enter_context(namespace.socket())
        self._stack.callback(_hang_up, listener)
        listener.bind(("", _PORT))
        listener.listen(machines)
        _spawn(self._accept, listener, sync)
        for other in range(number + 1, machines):
            _spawn(self._dial, namespace, str(_FIRST_ADDRESS + other), sync)

    def _accept(self, listener: socket.socket, sync: StateSync) -> None:
        with suppress(OSError):  # it has been closed
            while True:
                _spawn(self._converse, listener.accept()[0], sync)

    def _dial(self, namespace: Namespace, address: str, sync: StateSync) -> None:
        while namespace.exists:
            with suppress(OSError), namespace.socket() as connection:
                connection.settimeout(_REDIAL)  # short, so that the end of a partition is soon noticed
                connection.connect((address, _PORT))
                self._converse(connection, sync)
            time.sleep(_REDIAL / 10)

    def _converse(self, connection: socket.socket, sync: StateSync) -> None:
        """Each message is a line of JSON. Another thread writes, so a slow peer holds nobody up."""
        outbox: SimpleQueue[Any] = SimpleQueue()
        send = outbox.put
        with connection, suppress(OSError, ValueError), connection.makefile("rb") as lines:
            connection.settimeout(None)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _TCP_OPTIONS.items():
                connection.setsockopt(socket.IPPROTO_TCP, option, value)
            _spawn(_write, connection, outbox)
            try:
                sync.add_peer(send)
                self._connections[connection] = None
                for line in lines:
                    sync.hear(send, json.loads(line))
            finally:
                self._connections.pop(connection, None)
                sync.remove_peer(send)
                send(None)


def _write(connection: socket.socket, outbox: SimpleQueue[Any]) -> None:
    with suppress(OSError):
        for message in iter(outbox.get, None):
            connection.sendall(json.dumps(message).encode() + b"\n")
    _hang_up(connection)


def _hang_up(connection: socket.socket) -> None:
    """Closing a socket would not wake the thread that waits on it."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _spawn(function: Callable[..., None], *arguments: Any) -> None:
    def run() -> None:
        # A delay here would widen the window in which a new connection can be lost.
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
        function(*arguments)

    threading.Thread(target=run, name="peer", daemon=True).start()
