"""Hosts, learned from ARP and neighbour discovery alone: one to a port."""

from __future__ import annotations

from collections.abc import Callable, Collection

from controller.observe.frames import link_local
from controller.observe.links import Port
from controller.rules.wiring import Attachment
from placement.model.addressing import Host

_MOST_ADDRESSES = 32  # for one host


class Hosts:
    def __init__(self, is_edge: Callable[[Port], bool]) -> None:
        self._is_edge = is_edge  # live, and leading to no switch or instance
        self.at: dict[Port, Attachment] = {}
        self._owner: dict[str, Port] = {}  # by IP or MAC address
        self._addresses: dict[Port, set[str]] = {}
        self._found: set[Host] | None = None  # kept, since each switch's sweep asks

    def mac_of(self, address: str) -> str | None:
        return self.at[self._owner[address]].mac if address in self._owner else None

    def learn(self, port: Port, mac: str, address: str, expected: Collection[Host]) -> None:
        """`expected` is the scenario's hosts at this node. They outrank any other claim to their address."""
        ours = next((host for host in expected if address in (host.ipv4, host.ipv6)), None)
        known = self.at.get(port)
        if known and known.mac != mac:
            if self._owner.get(address) != port:
                return  # a second host behind the port; the first keeps it
            self.forget(port)
            known = None
        for claimed in (mac, address):
            if (holder := self._owner.get(claimed, port)) != port:
                if self._is_edge(holder) and not (ours and claimed == address and holder[0] != port[0]):
                    return
                self.forget(holder)
        ipv4 = known.ipv4 if known else None
        if ours and ours.ipv4 == address and not any(host.ipv4 == ipv4 for host in expected):
            ipv4 = address
        self.add(Attachment(*port, mac, ipv4 or (None if ":" in address else address)), address)
        if ours and ours.ipv4 == address:
            self._claim(port, ours.ipv6)

    def add(self, host: Attachment, *addresses: str) -> None:
        port = (host.node, host.port)
        self.at[port], self._found = host, None
        for address in filter(None, (host.mac, host.ipv4, link_local(host.mac), *addresses)):
            self._claim(port, address)

    def _claim(self, port: Port, address: str) -> None:
        held = self._addresses.setdefault(port, set())
        if len(held) < _MOST_ADDRESSES and address not in self._owner:
            held.add(address)
            self._owner[address] = port

    def forget(self, port: Port) -> None:
        if self.at.pop(port, None):
            self._found = None
        for address in self._addresses.pop(port, ()):
            del self._owner[address]

    def missing(self, wanted: Collection[Host]) -> list[Host]:
        if self._found is None:
            self._found = {Host(host.node, str(host.ipv4)) for host in self.at.values()}
        return [host for host in wanted if host not in self._found]

    def served(self, ends: Collection[Host]) -> tuple[Attachment, ...]:
        """The hosts to forward for. One that may be a chain's end waits, lest its traffic go plain."""
        missing = self.missing(ends)
        nodes, addresses = {host.node for host in missing}, {host.ipv4 for host in missing}
        return tuple(
            host
            for _, host in sorted(self.at.items())
            if Host(host.node, str(host.ipv4)) in ends or not (host.node in nodes or host.ipv4 in addresses)
        )
