"""Discovery: which ports are links, which lead to hosts, and which hosts are there."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice

from controller.model.flows import LOCAL
from controller.model.wiring import Port
from controller.observe import frames
from controller.observe.claims import Claims
from controller.observe.hosts import Claim, Hosts
from controller.observe.links import Links
from controller.observe.neighbours import FunctionMac, Neighbours, Segment
from controller.observe.next_hops import NextHops
from controller.observe.switches import Switches
from controller.rules.pipeline import BROADCAST, CONTROLLER_MAC, PLAIN, PORTS, STRAY_MAC
from controller.support.cache import Cache
from placement.model import addressing
from placement.model.elements import Element, working_pieces
from placement.model.prefixes import network as parsed
from placement.model.scenario import Scenario
from topologies.network import Network

_LLDP_WAIT = 0.1  # seconds; a port that hears nothing of its probes for this long leads to no switch
_AGENT_PORTS = 0x8000  # from here on, an agent numbers the ports of its instances
_SEARCHES = 16  # in one round, for chains' hosts that have not been found
_LARGEST_SEARCH = 256  # addresses of one prefix


class Discovery:
    """A port is an *edge* once probes have shown that it leads to no switch. Only edges are open to hosts."""

    def __init__(self, switches: Switches, function_mac: FunctionMac) -> None:
        self._switches = switches
        self.links = Links()
        self.hosts = Hosts(switches.has_carrier)
        self.next_hops = NextHops(switches, self.hosts)
        self.interfaces: dict[Port, str] = {}  # each port's own MAC address
        self.edges: set[Port] = set()
        self.strays: set[str] = set()  # the nodes where a source guard has stopped a packet
        self.claims: Claims | None = None
        self._neighbours = Neighbours(switches, self.hosts, function_mac)
        self._probed: dict[Port, float] = {}  # ports that are not yet known, and when they were first probed
        self._led_to: dict[Port, str] = {}  # ports that have a new cable, and where the old one went
        self._reserved: Collection[Port] = ()
        self._expected: Mapping[str, tuple[addressing.Host, ...]] = {}
        self._expected_at: dict[str, addressing.Host] = {}
        self.down: frozenset[str] = frozenset()  # no frame is passed on across these elements
        self._network = Network({}, {})
        self._joined = Cache[dict[str, Segment]]()
        self._sought: Iterator[str] = iter(())
        self._edge_changes = 0
        self.blocked: frozenset[Port] = frozenset()  # bridges' ports that would make a loop
        self._suspects: set[Port] = set()  # edges to probe again, since a bridge may now join them to others
        self._taught: object = None  # the segments that the bridges have last been shown

    @property
    def version(self) -> object:
        links = self.links
        bridged = (links.bridges.version, self._usable_bridge_ports(), self.down) if links.bridges.of else ()
        return (
            links.version,
            self.hosts.version,
            self.next_hops.version,
            self._edge_changes,
            len(self.strays),
            bridged,
        )

    @property
    def bridges(self) -> tuple[tuple[Port, ...], ...]:
        """The open ports of each bridge that joins parts of the network."""
        groups = (tuple(filter(self.edges.__contains__, ports)) for ports in self.links.bridges.groups)
        return tuple(ports for ports in groups if len(ports) > 1)

    def _usable_bridge_ports(self) -> list[Port]:
        """A switch that does not answer goes on forwarding, so its open ports count too."""
        return [
            port
            for port in self.links.bridges.of
            if Element.switch(port[0]) not in self.down and not self._is_instance_port(port)
            if (self._switches.has_carrier(port) if self._switches.answering(port[0]) else port in self.edges)
        ]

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
        self._network, self._reserved = network, reserved
        usable = self._usable_bridge_ports()
        pieces = working_pieces(network, self.down) if usable else ()
        self.blocked = self.links.bridges.blocked(pieces, usable, self.edges)
        for port in [port for port in self.edges if self._is_inner(port)]:
            self._close(port)

    @property
    def _segments(self) -> dict[str, Segment]:
        return self._joined.get((self._network, self.down, self._edge_changes), self._find_segments)

    def _find_segments(self) -> dict[str, Segment]:
        ports: dict[str, list[int]] = {}
        for node, number in sorted(self.edges):
            ports.setdefault(node, []).append(number)
        segments: dict[str, Segment] = {}
        for nodes in working_pieces(self._network, self.down):
            segment = {node: ports[node] for node in nodes if node in ports}
            segments |= dict.fromkeys(nodes, segment)
        return segments

    def _is_inner(self, port: Port) -> bool:
        return port in self.links.peer or port in self.blocked or self._is_instance_port(port)

    def _is_instance_port(self, port: Port) -> bool:
        return port in self._reserved or _AGENT_PORTS <= port[1] < LOCAL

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
        if self._is_instance_port(port):
            return
        node, number = port
        bridge, bfd, lldp = self.links.probes(port, self._switches[node].connection.dpid)
        if port in self.links.peer:
            self._switches.send(node, [number], *((bfd, lldp) if bfd_unknown else (lldp,)))
            return
        if port not in self.edges and not self._may_lead_to_silent_switch(port):
            self._probed.setdefault(port, now)
        missing = (host.ipv4 for host in self._expected.get(node, ()) if not self.hosts.holder(host.ipv4))
        requests = (ask for address in missing for ask in self._neighbours.who_has(address, None, True))
        self._switches.send(node, [number], bridge, bfd, lldp, *requests)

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
            elif state.carrier and port in self.links.bridges.of:
                self.links.bridges.expect(port, self._switches.has_carrier)
                self.probe(port, now, bfd_unknown)
            elif state.carrier and (port not in occupied or lacks_host or port in self._suspects):
                self._suspects.discard(port)
                self.probe(port, now, bfd_unknown)

    def poll_hosts(self, now: float) -> None:
        self._neighbours.renew()
        if self.links.bridges.of and self._taught is not self._segments:
            self._taught = self._segments
            self._teach_bridges()
        for claim in self.hosts.take_new_macs():
            self._neighbours.announce(claim, self._segments.get(claim.port[0], {}))
        for claim in self.hosts.due(now):
            self._neighbours.poll(claim, insist=not self.hosts.holder(claim.address))

    def _teach_bridges(self) -> None:
        """A bridge would go on sending a host's frames to a port that has been blocked, or cut off."""
        bridge_of = self.links.bridges.of
        for host in self.hosts.attachments():
            place = (host.node, host.port)
            for entrance in self.edges.intersection(bridge_of.get(place, [place])):
                for port in self.edges.intersection(bridge_of) - {entrance}:
                    if port[0] in self._segments.get(entrance[0], {}):
                        self._switches.send(port[0], [port[1]], frames.came_from(host.mac))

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
        if table == PORTS and self.next_hops.heard(data, self.hosts.port_of(data[6:12].hex(":")) == port):
            if not self.hosts.port_of(hop := data[:6].hex(":")):  # another leg holds this router's address
                self._neighbours.search(frames.link_local(hop), self._segments.get(port[0], {}))
            return True
        said, is_for_us = frames.read(data).announcement, data[:6].hex(":") == CONTROLLER_MAC
        bridge = self.links.bridges.of.get(port)
        if bridge and said and is_for_us:
            port = self._port_for(said.mac, bridge) or port
        if self._is_inner(port):
            return False
        if data[6:12].hex(":") == CONTROLLER_MAC or (
            said and self.hosts.port_of(said.mac) not in (None, port)
        ):
            self._suspects.add(port)
        if said and data[:6].hex(":") == BROADCAST:  # only a host sends this: our switches keep it back
            self._led_to.pop(port, None)
        if said and (port in self.edges or port in self._probed):
            self._heard(Claim(said.address, port, said.mac, said.tag), is_direct=is_for_us or not bridge)
        if port in self.edges:
            self._pass_on(port, table, data)
        return False

    def _port_for(self, mac: str, bridge: Iterable[Port]) -> Port | None:
        """A bridge's own host may answer at any of its ports, but is kept at one."""
        known = self.hosts.port_of(mac)
        return min(self.edges.intersection(bridge), key=lambda port: (port != known, port), default=None)

    def _heard(self, claim: Claim, is_direct: bool) -> None:
        """A bridge also passes on frames from our other switches, so we ask before we learn a host there."""
        if is_direct:
            self.learn(claim)
        elif not (holder := self.hosts.holder(claim.address)) or holder.mac != claim.mac:
            self._neighbours.poll(claim, insist=True)

    def _pass_on(self, port: Port, table: int, data: bytes) -> None:
        """A frame that a chain may claim goes to no port of that chain's other end."""
        segment, read = self._segments.get(port[0], {}), frames.read(data)
        is_data = table == PLAIN and not read.announcement and not data[0] & 1  # a broadcast is for all
        if barred := self.claims.barred(port, data) if self.claims and is_data else None:
            if (there := self.hosts.port_of(data[:6].hex(":"))) in barred:
                return
            if any(node not in segment for node, _ in barred):
                barred.update(self.links.bridges.of)  # a learning switch may lead there
            if read.destination and not there:
                self._neighbours.search(read.destination, segment, read.tag, port)
            segment = {node: [n for n in own if (node, n) not in barred] for node, own in segment.items()}
        self._neighbours.received(port, table, data, segment)
