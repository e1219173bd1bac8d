"""What each port leads to, found by sending probes out of it."""

from __future__ import annotations

import secrets

from controller.model.wiring import Port
from controller.observe import frames

_MISSES = 4  # rounds, not seconds: a controller that was held up has missed nothing


class Links:
    """LLDP shows a link. A second probe, addressed like BFD, shows whether BFD runs on it.

    The second probe also crosses bridges, which drop LLDP. So it finds ports where a broadcast would loop.
    """

    def __init__(self) -> None:
        self.peer: dict[Port, Port] = {}
        self.without_bfd: set[Port] = set()
        self.looped: set[Port] = set()  # of two ports that a bridge or an instance joins, the higher
        self.version = 0  # rises with every change of `peer` or `looped`
        self._probes: dict[Port, tuple[bytes, bytes]] = {}
        self._senders: dict[bytes, Port] = {}
        self._unanswered: dict[Port, int] = {}
        self._passed_bfd: set[Port] = set()  # since the port last heard LLDP

    def probes(self, port: Port, dpid: int) -> tuple[bytes, bytes]:
        """The BFD probe and the LLDP frame to send out of a port, in that order."""
        if port not in self._probes:
            token = secrets.token_hex(12).encode()
            self._probes[port] = (frames.bfd_probe(token), frames.link_probe(dpid, port[1], token))
            self._senders.update(dict.fromkeys(self._probes[port], port))
        return self._probes[port]

    def heard(self, port: Port, frame: bytes) -> bool:
        """Whether the frame is one of our probes. If it is, what it crossed is now known."""
        sender = self._senders.get(frame)
        if sender is None:
            return False
        if frame == self._probes[sender][0] or sender[0] == port[0]:
            self._passed_bfd.add(port)
            if port not in self.peer and (higher := max(port, sender)) not in self.looped:
                self.looped.add(higher)
                self.version += 1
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
        if port in self.peer or port in self.looped:
            self.version += 1
        self.looped.discard(port)
        if port in self.peer:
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

    def silent(self, port: Port) -> bool:
        return self._unanswered.get(port, 0) > _MISSES

    def forget_silence(self) -> None:
        self._unanswered.clear()
