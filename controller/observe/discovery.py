"""Discovery: which ports are links, which lead to hosts, and which hosts are there."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice

from controller.model.wiring import Port
from controller.observe import frames
from controller.observe.claims import Claims
from controller.observe.hosts import Claim, Hosts
from controller.observe.links import Links
from controller.observe.neighbours import Neighbours, Segment
from controller.observe.switches import Switches
from controller.rules.pipeline import BROADCAST, PLAIN, STRAY_MAC
from placement.model import addressing
from placement.model.prefixes import network as parsed
from placement.model.scenario import Scenario
from topologies.network import Network
from topologies.pieces import pieces

_LLDP_WAIT = 0.1  # seconds; a port that hears nothing of its probes for this long leads to no switch
_AGENT_PORTS = 0x8000  # from here on, an agent numbers the ports of its instances
_SEARCHES = 16  # in one round, for chains' hosts that have not been found
_LARGEST_SEARCH = 256  # addresses of one prefix


class Discovery:
    """A port is an *edge* once probes have shown that it leads to no switch. Only edges are open to hosts."""

    def __init__(self, switches: Switches, nat_mac: Callable[[str], str | None]) -> None:
        self._switches = switches
        self.links = Links()
        self.hosts = Hosts(switches.has_carrier)
        self.interfaces: dict[Port, str] = {}  # each port's own MAC address
        self.edges: set[Port] = set()
        self.strays: set[str] = set()  # the nodes where a source guard has stopped a packet
        self.claims: Claims | None = None
        self._neighbours = Neighbours(switches, self.hosts, nat_mac)
        self._probed: dict[Port, float] = {}  # ports that are not yet known, and when they were first probed
        self._led_to: dict[Port, str] = {}  # ports that have a new cable, and where the old one went
        self._reserved: Collection[Port] = ()
        self._expected: Mapping[str, tuple[addressing.Host, ...]] = {}
        self._expected_at: dict[str, addressing.Host] = {}
        self._segments: dict[str, Segment] = {}
        self._sought: Iterator[str] = iter(())
        self._edge_changes = 0

    @property
    def version(self) -> tuple[int, ...]:
        return self.links.version, self.hosts.version, self._edge_changes, len(self.strays)

    @property
    def is_probing(self) -> bool:
        """Whether a port has yet to show what it leads to."""
        return any(self._switches.answering(node) for node, _ in self._probed)

    def expect(self, scenario: Scenario) -> None:
        self._expected = addressing.hosts(scenario)
        self._expected_at = {
            address: host
            for group in self._expected.values()
            for host in group
            for address in (host.ipv4, host.ipv6)
        }

    def classify(self, network: Network, reserved: Collection[Port]) -> None:
        """Close the edges that have proved to be something else. `reserved` are the ports of instances."""
        self._reserved = reserved
        for port in [port for port in self.edges if self._is_inner(port)]:
            self._close(port)
        ports: dict[str, list[int]] = {}
        for node, number in sorted(self.edges):
            ports.setdefault(node, []).append(number)
        self._segments = {}
        for nodes in pieces(network):
            segment = {node: ports[node] for node in nodes if node in ports}
            self._segments |= dict.fromkeys(nodes, segment)

    def _is_inner(self, port: Port) -> bool:
        return (
            port in self.links.peer
            or port in self.links.looped
            or port in self._reserved
            or port[1] >= _AGENT_PORTS
        )

    def _close(self, port: Port) -> None:
        self._edge_changes += port in self.edges
        self.edges.discard(port)
        self._probed.pop(port, None)
        self.hosts.forget(port)

    def open(self, port: Port) -> None:
        self._edge_changes += port not in self.edges
        self.edges.add(port)
        self._led_to.pop(port, None)

    def forget(self, port: Port) -> None:
        self._close(port)
        self.links.forget(port)
        self.interfaces.pop(port, None)

    def port_changed(self, port: Port, now: float, bfd_unknown: bool) -> None:
        """A link whose port is removed counts as down. It is forgotten if the port gets another cable."""
        state = self._switches.port(port)
        if state is None and port not in self.links.peer and port not in self.edges:
            self.forget(port)
        elif state:
            if self.interfaces.get(port, state.mac) != state.mac:
                if peer := self.links.peer.get(port):
                    self._led_to[port] = peer[0]
                self.forget(port)
            self.interfaces[port] = state.mac
            if state.carrier:
                self.probe(port, now, bfd_unknown)
            else:
                self._probed.pop(port, None)

    def probe(self, port: Port, now: float, bfd_unknown: bool) -> None:
        if port in self._reserved or port[1] >= _AGENT_PORTS:
            return
        node, number = port
        bfd, lldp = self.links.probes(port, self._switches[node].connection.dpid)
        if port in self.links.peer:
            self._switches.send(node, [number], *((bfd, lldp) if bfd_unknown else (lldp,)))
            return
        if port not in self.edges and not self._may_lead_to_silent_switch(port):
            self._probed.setdefault(port, now)
        missing = (host.ipv4 for host in self._expected.get(node, ()) if not self.hosts.holder(host.ipv4))
        self._switches.send(node, [number], bfd, lldp, *map(frames.who_has, missing))

    def _may_lead_to_silent_switch(self, port: Port) -> bool:
        """Such a switch reports no probe, but passes broadcasts on. Opening the port could loop them."""
        node = self._led_to.get(port)
        return node is not None and node in self._switches.dpids and not self._switches.answering(node)

    def admit(self) -> None:
        """Open the ports whose switch has answered since they were probed, with nothing heard on them."""
        for port, since in list(self._probed.items()):
            switch = self._switches.answering(port[0])
            if self._is_inner(port):
                del self._probed[port]
            elif switch and switch.answered > since + _LLDP_WAIT:
                del self._probed[port]
                self.open(port)

    def sweep(
        self, node: str, now: float, has_bfd: bool, bfd_unknown: bool, occupied: Collection[Port]
    ) -> None:
        """One switch's share of a round: ports with no host yet, and links that BFD does not watch."""
        lacks_host = any(not self.hosts.holder(host.ipv4) for host in self._expected.get(node, ()))
        for number, state in list(self._switches[node].connection.ports.items()):
            port = (node, number)
            if peer := self.links.peer.get(port):
                if (bfd_unknown or not has_bfd) and self._switches.answering(peer[0]):
                    if state.carrier:
                        self.links.expect(port)
                    self.probe(port, now, bfd_unknown)
            elif state.carrier and (port not in occupied or lacks_host):
                self.probe(port, now, bfd_unknown)

    def poll_hosts(self, now: float) -> None:
        self._neighbours.renew()
        for claim in self.hosts.take_new_macs():
            announcement = frames.now_at(claim.address, claim.mac, claim.tag)
            self._neighbours.flood(announcement, self._segments.get(claim.port[0], {}), claim.port)
        for claim in self.hosts.due(now):
            self._switches.send(claim.port[0], [claim.port[1]], frames.who_has(claim.address, claim.tag))

    def seek(self, prefixes: Iterable[str]) -> None:
        """Ask everywhere for a few more of these addresses, unless they are known."""
        batch = list(islice(self._sought, _SEARCHES))
        if not batch:
            small = [part for part in map(parsed, prefixes) if part.num_addresses <= _LARGEST_SEARCH]
            addresses = (str(host) for part in small for host in part.hosts())
            self._sought = (address for address in addresses if not self.hosts.holder(address))
            batch = list(islice(self._sought, _SEARCHES))
        everywhere = {node: segment[node] for node, segment in self._segments.items() if node in segment}
        for address in batch:
            self._neighbours.search(address, everywhere)

    def learn(self, claim: Claim, certain: bool = False) -> None:
        if self._is_inner(claim.port):
            return
        expected = self._expected_at.get(claim.address)
        self.hosts.learn(claim, expected.node if expected else None, certain)
        if expected and (expected.ipv4, expected.node) == (claim.address, claim.port[0]):
            self.hosts.learn(claim._replace(address=expected.ipv6), expected.node)

    def packet_in(self, port: Port, table: int, data: bytes) -> bool:
        """Returns whether the frame is ours alone."""
        if self.links.heard(port, data):
            return True
        if data[:6].hex(":") == STRAY_MAC:  # a chain may claim it, so it is never passed on
            self.strays.add(port[0])
            return True
        if self._is_inner(port):
            return False
        said = frames.read(data).announcement
        if said and data[:6].hex(":") == BROADCAST:  # only a host sends this: our switches keep it back
            self._led_to.pop(port, None)
        if said and (port in self.edges or port in self._probed):
            self.learn(Claim(said.address, port, said.mac, said.tag))
        if port in self.edges:
            self._pass_on(port, table, data)
        return False

    def _pass_on(self, port: Port, table: int, data: bytes) -> None:
        """A frame that a chain may claim goes to no port of that chain's other end."""
        segment, read = self._segments.get(port[0], {}), frames.read(data)
        is_data = table == PLAIN and not read.announcement
        if barred := self.claims.barred(port, data) if self.claims and is_data else None:
            if (there := self.hosts.port_of(data[:6].hex(":"))) in barred:
                return
            if read.destination and not there:
                self._neighbours.search(read.destination, segment, read.tag, port)
            segment = {node: [n for n in own if (node, n) not in barred] for node, own in segment.items()}
        self._neighbours.received(port, table, data, segment)
