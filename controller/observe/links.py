"""What each port leads to, found by sending probes out of it."""

from __future__ import annotations

import secrets
from typing import NamedTuple

from controller.model.wiring import Port
from controller.observe import frames
from controller.observe.bridges import Bridges

_MISSES = 4  # rounds, not seconds: a controller that was held up has missed nothing


class Probes(NamedTuple):
    """The frames to send out of a port, in this order."""

    bridge: bytes  # crosses a learning switch or an instance, which drop LLDP
    bfd: bytes  # arrives only where no BFD runs
    lldp: bytes  # shows a link


class Links:
    """The cables between our switches, and the bridges that join other ports."""

    def __init__(self) -> None:
        self.peer: dict[Port, Port] = {}
        self.without_bfd: set[Port] = set()
        self.bridges = Bridges()
        self.version = 0  # rises with every change of `peer`
        self._probes: dict[Port, Probes] = {}
        self._senders: dict[bytes, Port] = {}
        self._unanswered: dict[Port, int] = {}
        self._passed_bfd: set[Port] = set()  # since the port last heard LLDP

    def probes(self, port: Port, dpid: int) -> Probes:
        if port not in self._probes:
            token = secrets.token_hex(12).encode()
            self._probes[port] = Probes(
                frames.bridge_probe(token), frames.bfd_probe(token), frames.link_probe(dpid, port[1], token)
            )
            self._senders.update(dict.fromkeys(self._probes[port], port))
        return self._probes[port]

    def heard(self, port: Port, frame: bytes) -> bool:
        """Whether the frame is one of our probes. If it is, what it crossed is now known."""
        sender = self._senders.get(frame)
        if sender is None:
            return False
        if frame == self._probes[sender].bfd:
            self._passed_bfd.add(port)
        elif frame == self._probes[sender].bridge or sender[0] == port[0]:
            if port not in self.peer and sender not in self.peer:
                self.bridges.crossed(sender, port)
        else:
            (self.without_bfd.add if port in self._passed_bfd else self.without_bfd.discard)(port)
            self._passed_bfd.discard(port)
            self._unanswered.pop(sender, None)
            self.join(port, sender)
        return True

    def join(self, one: Port, other: Port) -> None:
        if self.peer.get(one) != other:
            for end in (one, other):
                self._unjoin(end)
            self.peer[one], self.peer[other] = other, one
            self.version += 1

    def _unjoin(self, port: Port) -> None:
        self.bridges.forget(port)
        if port in self.peer:
            self.version += 1
            del self.peer[self.peer.pop(port)]

    def forget(self, port: Port) -> None:
        """The port is gone, or has another cable."""
        for end in (port, self.peer.get(port, port)):
            self.without_bfd.discard(end)
            self._unanswered.pop(end, None)
        self._unjoin(port)
        for frame in self._probes.pop(port, ()):
            del self._senders[frame]

    def expect(self, port: Port) -> None:
        self._unanswered[port] = self._unanswered.get(port, 0) + 1

    def carried(self, port: Port) -> None:
        """Another probe has arrived here. A full queue may drop LLDP, and the link is alive all the same."""
        self._unanswered.pop(self.peer.get(port, port), None)

    def silent(self, port: Port) -> bool:
        return self._unanswered.get(port, 0) > _MISSES

    def forget_silence(self) -> None:
        self._unanswered.clear()
