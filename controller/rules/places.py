"""The ends of chains as places: the switch ports that their hosts are on, whatever addresses those use.

A switch sees at once which port a frame comes from. It delivers a frame only by a MAC address that the
controller has learned. So a sender's port and the MAC addresses at a receiver's port pick out all traffic
between two places. An end that is written as an address or a prefix is no place, and neither is one
that lies beyond a router.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from controller.model.wiring import Attachment, Port, Wiring
from controller.rules.pipeline import GROUP_ADDRESS, UNICAST
from placement.model import addressing
from placement.model.classifiers import contenders_of, matches, replies
from placement.model.ends import ANYWHERE, claimed, ends_of, is_range, written
from placement.model.gateways import far_side, is_gateway
from placement.model.prefixes import network
from placement.model.scenario import Chain, Match, Scenario


@dataclass(frozen=True)
class Place:
    """Where one end is. If it is not `known`, these are the ports where it may be."""

    ports: tuple[Port, ...]
    known: bool = True
    switch: str | None = None  # set if every edge port of this switch belongs to the end

    @property
    def entrances(self) -> Sequence[tuple[str, int | None]]:
        """Its ports as rules match them. None is every edge port."""
        return [(self.switch, None)] if self.switch else self.ports


class PlaceClaim(NamedTuple):
    """Traffic in one direction of a chain. None is any switch, any edge port or any MAC address."""

    node: str | None
    in_port: int | None
    eth_dst: str | tuple[str, str] | None
    match: Match


class Places:
    """Finds the places of chains' ends among these hosts and edge ports."""

    def __init__(self, scenario: Scenario, hosts: Sequence[Attachment], edges: Iterable[Port] = ()) -> None:
        self._scenario, self._hosts = scenario, tuple(hosts)
        self._on_port: dict[Port, list[Attachment]] = {port: [] for port in edges}
        self._named: dict[str | None, dict[Port, None]] = defaultdict(dict)
        self._at_node: dict[str, list[Port]] = defaultdict(list)
        for host in hosts:
            self._on_port.setdefault((host.node, host.port), []).append(host)
            self._named[host.name][host.node, host.port] = None
        for port in self._on_port:
            self._at_node[port[0]].append(port)

    def of(self, chain: Chain) -> tuple[Place | None, Place | None]:
        """The chain's source and target."""
        return self._place(chain, 0), self._place(chain, 1)

    def _place(self, chain: Chain, side: int) -> Place | None:
        place, far = self._as_written(chain, side), far_side(chain)
        if place is None or far is None:
            return place
        if side == far:
            return None
        ports = (p for p in place.ports if not any(is_gateway(chain, h.addresses) for h in self._on_port[p]))
        return Place(tuple(ports), place.known)

    def _as_written(self, chain: Chain, side: int) -> Place | None:
        texts, nodes = written(chain), self._scenario.network.nodes
        text, discovered = texts[side], self._scenario.discovery
        if discovered and text in nodes:
            # A chain from a switch to itself starts at one host there.
            if side or texts[1] != text:
                return Place(tuple(self._at_node[text]), switch=text)
        elif text not in nodes and is_range(text, (chain.source_prefixes, chain.target_prefixes)[side]):
            return None
        elif text not in nodes and self._named.get(text):
            return Place(tuple(self._named[text]))
        elif discovered:
            return Place(self._unnamed, known=False)
        prefixes = ends_of(chain, self._scenario)[side].prefixes
        here = self._at_node[text if text in nodes else (chain.source, chain.target)[side]]
        own = [prefix for prefix in prefixes if network(prefix).num_addresses == 1]
        if held := self._holding(prefixes, here) or self._holding(own, self._on_port):  # it may have moved
            return Place(held)
        free = [port for port in here if not any(map(self._is_listed, self._on_port[port]))]
        return Place(tuple(free), known=len(free) == 1)

    def _holding(self, prefixes: Sequence[str], ports: Iterable[Port]) -> tuple[Port, ...]:
        return tuple(port for port in ports if any(h.addresses_in(prefixes) for h in self._on_port[port]))

    @cached_property
    def _unnamed(self) -> tuple[Port, ...]:
        return tuple(port for port, hosts in self._on_port.items() if not any(host.name for host in hosts))

    def _is_listed(self, host: Attachment) -> bool:
        """Whether the scenario lists the host at its node, which makes it a host in its own right."""
        return any(listed.ipv4 in host.addresses for listed in self._listed.get(host.node, ()))

    @cached_property
    def _listed(self) -> dict[str, tuple[addressing.Host, ...]]:
        return addressing.hosts(self._scenario)

    @cached_property
    def _routers(self) -> set[Port]:
        return {(host.node, host.port) for host in Wiring(hosts=self._hosts).gateways}

    def ends_at_routers(self, chain: Chain) -> list[str]:
        """The fields of the ends whose places have a router. Those hold all that it forwards."""
        if not self._routers:
            return []
        places = zip(("source_prefixes", "target_prefixes"), self.of(chain), strict=True)
        return [name for name, place in places if place and not self._routers.isdisjoint(place.ports)]

    def contenders(self, chains: Mapping[str, Chain]) -> dict[str, tuple[Chain, ...]]:
        """For each chain, the others that may claim the same packets, by address or at a router's place."""
        wide = {}
        for name, chain in chains.items():
            ends: dict[str, Any] = dict.fromkeys(self.ends_at_routers(chain), ANYWHERE)
            wide[name] = replace(chain, **ends) if ends else chain
        found = contenders_of(replace(self._scenario, chains=wide))
        return {name: tuple(chains[other.name] for other in others) for name, others in found.items()}

    def takes_forwarded(self, chain: Chain, flow: Match, sender: Attachment, receiver: Attachment) -> bool:
        """Whether the chain claims this forward packet because one of its places has a router."""
        return bool(self.ends_at_routers(chain)) and any(
            node in (None, sender.node)
            and port in (None, sender.port)
            and mac in (UNICAST, receiver.mac)
            and matches(match, flow)
            for node, port, mac, match in self.claims(chain, True)
        )

    def are_known(self, chain: Chain) -> bool:
        return all(place.known for place in self.of(chain) if place)

    def hosts(self, chain: Chain, side: int) -> list[Attachment]:
        """The hosts at one end's place. Those that the scenario lists apart are left out."""
        place = self._place(chain, side)
        found = [host for port in (place.ports if place else ()) for host in self._on_port[port]]
        if self._scenario.discovery or len(found) < 2:
            return found
        prefixes = ends_of(chain, self._scenario)[side].prefixes
        return [host for host in found if host.addresses_in(prefixes) or not self._is_listed(host)]

    def matches(self, chain: Chain, forward: bool) -> list[Match]:
        """The IP packets that the chain claims between its places. It is empty if neither end is a place."""
        source, target = self.of(chain)
        wide = replace(
            chain,
            source_prefixes=ANYWHERE if source else chain.source_prefixes,
            target_prefixes=ANYWHERE if target else chain.target_prefixes,
        )
        found = claimed(wide, self._scenario) if source or target else []
        return found if forward else list(map(replies, found))

    def in_broadcasts(self, chain: Chain, forward: bool) -> Iterator[PlaceClaim]:
        """Packets for the receivers' addresses that a sender's port puts in broadcast or multicast frames."""
        sender = self._place(chain, int(not forward))
        if not (sender and sender.known and ends_of(chain, self._scenario)[forward].prefixes):
            return
        wide = (
            replace(chain, source_prefixes=ANYWHERE) if forward else replace(chain, target_prefixes=ANYWHERE)
        )
        for (node, port), match in product(sender.entrances, claimed(wide, self._scenario)):
            yield PlaceClaim(node, port, GROUP_ADDRESS, match if forward else replies(match))

    def claims(self, chain: Chain, forward: bool) -> Iterator[PlaceClaim]:
        """What the chain claims by place, in one direction."""
        sender, receiver = self.of(chain)[:: 1 if forward else -1]
        ports: Sequence[tuple[str | None, int | None]] = sender.entrances if sender else [(None, None)]
        macs: Sequence[str | tuple[str, str]] = [host.mac for host in self.hosts(chain, int(forward))]
        # Two names that may each be at any port would need a rule for every pair of ports.
        if not receiver or (sender and sender.ports is receiver.ports is self._unnamed):
            macs = [UNICAST]
        found = self.matches(chain, forward)
        if not (chain.source_hosts or chain.target_hosts or chain.source_prefixes) and self.are_known(chain):
            found = [chain.match if forward else replies(chain.match)]  # frames that are not IP count too
        for (node, port), mac, match in product(ports, macs, found):
            yield PlaceClaim(node, port, mac, match)
        if chain.offered and self._place(chain, 1):  # the back ends need not be at the target's place
            yield from self.claims(replace(chain, target_hosts=chain.offered), forward)
