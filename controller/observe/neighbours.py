"""The frames that hosts send to the controller: it answers them, or passes them on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from controller.model.wiring import Port
from controller.observe import frames
from controller.observe.hosts import Hosts
from controller.observe.switches import Switches
from controller.rules.pipeline import CONTROLLER_MAC, PLAIN

Segment = Mapping[str, Sequence[int]]  # the edge ports that links join, by node
_FLOODS = 200  # between two calls of `renew`


class Neighbours:
    """Frames go straight to edge ports, so they cross no link and cannot loop.

    Only ARP, neighbour discovery, and frames that have passed the guards come here. So nothing that a chain
    claims is passed on.
    """

    def __init__(self, switches: Switches, hosts: Hosts, nat_mac: Callable[[str], str | None]) -> None:
        self._switches, self._hosts, self._nat_mac = switches, hosts, nat_mac
        self._searched: set[str] = set()
        self._floods = 0

    def renew(self) -> None:
        self._searched.clear()
        self._floods = 0

    def received(self, port: Port, table: int, data: bytes, segment: Segment) -> None:
        """`segment` is the part of the network that the sender's broadcasts reach."""
        said, destination, tag = frames.read(data)
        target = data[:6].hex(":")
        if data[6:12].hex(":") == CONTROLLER_MAC or target == CONTROLLER_MAC:
            return
        if said and said.asks_for:
            holder = self._hosts.holder(said.asks_for)
            known = holder and holder.tag == tag and holder.port[0] in segment
            if holder and known and holder.port == port:
                return  # it has heard the question by itself
            if mac := self._nat_mac(said.asks_for) or (holder.mac if holder and known else None):
                self._switches.send(port[0], [port[1]], said.answer(mac))
                return
            destination = said.asks_for
        if table == PLAIN and (there := self._hosts.port_of(target)) and there[0] in segment:
            if there != port:  # its rules are on their way
                self._switches.send(there[0], [there[1]], data)
            return
        if destination:
            self.search(destination, segment, tag, port)
        self.flood(data, segment, port)

    def search(
        self, address: str, segment: Segment, tag: int | None = None, asker: Port | None = None
    ) -> None:
        """Ask who has an address. The answer comes to the controller."""
        if address not in self._searched:
            self._searched.add(address)
            self.flood(frames.who_has(address, tag), segment, asker)

    def flood(self, data: bytes, segment: Segment, origin: Port | None) -> None:
        self._floods += 1
        if self._floods <= _FLOODS:
            for node, ports in segment.items():
                self._switches.send(node, [port for port in ports if (node, port) != origin], data)
