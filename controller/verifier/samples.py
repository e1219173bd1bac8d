"""Packets that stand for a chain's traffic. They come from the scenario, never from the compiled rules."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, cast

from controller.model.wiring import Attachment, Wiring
from controller.rules.pipeline import CHAIN_MAC
from controller.rules.places import Places
from controller.rules.reassembly import MARK
from controller.verifier.lookup import Packet
from placement.model.classifiers import matches, port_ranges, precedence
from placement.model.ends import ANYWHERE, claimed, ends_of
from placement.model.gateways import next_hop, reached_at
from placement.model.prefixes import common, covers, network
from placement.model.scenario import Chain, Match, Scenario

Pair = tuple[Attachment, Attachment]  # a host of a chain's source, and one of its target

TAGGED = 0x1000  # OpenFlow sets this bit of `vlan_vid` for a frame with a tag
_NUMBERS = {("tcp", 4): 6, ("tcp", 6): 6, ("udp", 4): 17, ("udp", 6): 17, ("icmp", 4): 1, ("icmp", 6): 58}
_TRACKED_AND_NEW = 0x21
_PROTOCOLS = ("udp", "tcp", "icmp")
SOME_PORT, _SOME_VLAN = 40000, 4093
UNLEARNED = {4: ("198.51.100.254", "203.0.113.254"), 6: ("2001:db8:ffff::1", "2001:db8:ffff::2")}


@dataclass(frozen=True)
class Flow:
    """The headers of one packet, apart from its MAC addresses."""

    version: int
    protocol: str
    src: str
    dst: str
    src_port: int
    dst_port: int
    vlan: int | None = None

    def reply(self) -> Flow:
        return self._reply

    @cached_property
    def _reply(self) -> Flow:
        return Flow(self.version, self.protocol, self.dst, self.src, self.dst_port, self.src_port, self.vlan)

    @cached_property
    def exact(self) -> Match:
        """The match that holds this flow alone."""
        kinds: dict[str, Any] = {"protocol": self.protocol, "ip_version": self.version}
        ports: dict[str, Any] = {"src_port": self.src_port, "dst_port": self.dst_port}
        return Match(src=self.src, dst=self.dst, vlan=self.vlan, **kinds, **ports)

    def fits(self, match: Match) -> bool:
        return matches(match, self.exact)

    def packet(self, src_mac: str, dst_mac: str) -> Packet:
        ports = {f"{self.protocol}_src": self.src_port, f"{self.protocol}_dst": self.dst_port}
        return {
            "eth_src": src_mac,
            "eth_dst": dst_mac,
            "vlan_vid": 0 if self.vlan is None else TAGGED | self.vlan,
            "eth_type": 0x0800 if self.version == 4 else 0x86DD,
            f"ipv{self.version}_src": self.src,
            f"ipv{self.version}_dst": self.dst,
            "ip_proto": _NUMBERS[self.protocol, self.version],
            **(ports if self.protocol != "icmp" else {}),
        }

    def error(self, src_mac: str, dst_mac: str) -> Packet:
        """This ICMP packet as the error that path MTU discovery needs."""
        return {**self.packet(src_mac, dst_mac), f"icmpv{self.version}_type": 3 if self.version == 4 else 2}

    def fragments(self, src_mac: str, dst_mac: str) -> list[Packet]:
        """Its fragments as Open vSwitch sees them: no ports, and in IPv6 no protocol after the first.

        They are listed as they return from conntrack, and then as they are if no rule sends them there.
        """
        first = replace(self, src_port=0, dst_port=0).packet(src_mac, dst_mac)
        later = {name: value for name, value in first.items() if not name.startswith(self.protocol)}
        pieces = [first, {**later, "ip_proto": 44}] if self.version == 6 else [first]
        datagram = {"ct_nw_proto": first["ip_proto"], "ct_mark": self.src_port << 16 | self.dst_port}
        states = ({"ct_state": _TRACKED_AND_NEW, "ct_zone": MARK, **datagram}, {"ct_state": 0, "ct_mark": 0})
        return [{**piece, **state} for state in states for piece in pieces]


def balanced(flow: Flow, sender: Attachment, chain: Chain, wiring: Wiring) -> Packet:
    """A packet for the chain's balancer, which is to become this flow to one of the back ends."""
    router = next_hop(chain.target_routes, str(chain.offered))
    mac = next((host.mac for host in wiring.hosts if router in host.addresses), CHAIN_MAC)
    return {**replace(flow, dst=str(chain.offered)).packet(sender.mac, mac), "backend": flow.dst}


def by_address(chain: Chain) -> bool:
    """Whether the chain's traffic is known by IP address. Otherwise it is all that its two hosts exchange."""
    return bool(chain.source_prefixes or chain.target_prefixes or chain.source_hosts or chain.target_hosts)


class Samples:
    """Chooses flows for one chain. It *owns* a flow that it claims, unless another outranks it there."""

    def __init__(self, scenario: Scenario, places: Places, chain: Chain, contenders: Sequence[Chain]) -> None:
        self._scenario, self._places, self._chain, self._contenders = scenario, places, chain, contenders
        self._claims: dict[str, list[Match]] = {}
        # A tie can arise after two chains were accepted, when their ends prove to be the same hosts.
        rank = precedence(chain)
        self._above = [
            contender
            for contender in contenders
            if precedence(contender) + (by_address(chain) or by_address(contender)) > rank
        ]

    def owned(self, pair: Pair) -> list[Flow]:
        """One flow for each IP version."""
        match = self._chain.match
        found = (
            next((flow for flow in self._candidates(pair, version) if self.owns(flow, pair)), None)
            for version in ((match.ip_version,) if match.ip_version else (4, 6))
        )
        return [flow for flow in found if flow]

    def owns(self, flow: Flow, pair: Pair) -> bool:
        return flow.fits(self._chain.match) and not any(
            self._takes(contender, flow, pair) for contender in self._above
        )

    def tied_at_routers(self, pair: Pair) -> Iterator[Chain]:
        """Chains of the same priority that take this one's traffic only as their routers forward it."""
        for other in self._above:
            if other.priority == self._chain.priority and self._places.ends_at_routers(other):
                for flow in Samples(self._scenario, self._places, self._chain, ()).owned(pair):
                    claims = product((flow, flow.reply()), self._claimed(other))
                    is_named = any(seen.fits(claim) for seen, claim in claims)
                    if not is_named and self._takes(other, flow, pair):
                        yield other

    def unclaimed(self, flow: Flow, pair: Pair) -> bool:
        return not any(self._takes(chain, flow, pair) for chain in (self._chain, *self._contenders))

    def variants(self, flow: Flow, pair: Pair) -> Iterator[Flow]:
        """Flows that differ from an owned one in one field, on both sides of each limit of the match."""
        match = self._chain.match
        if by_address(self._chain):
            for src, dst in product(*(self._addresses(pair, side, flow.version) for side in (0, 1))):
                if (src, dst) != (flow.src, flow.dst):
                    yield replace(flow, src=src, dst=dst)
        sources, targets = port_ranges(match)
        for port in _around(*sources) - {flow.src_port} if match.src_port else ():
            yield replace(flow, src_port=port)
        for port in _around(*targets) - {flow.dst_port} if match.dst_port else ():
            yield replace(flow, dst_port=port)
        for protocol in _PROTOCOLS:
            if protocol != flow.protocol and (protocol != "icmp" or not (match.src_port or match.dst_port)):
                yield replace(flow, protocol=protocol)
        yield replace(flow, vlan=(match.vlan or _SOME_VLAN) % 4094 + 1)
        if match.vlan:
            yield replace(flow, vlan=None)

    def claimed(self) -> Iterator[Flow]:
        """Flows at the corners of all that the chain claims, whether or not a host has their addresses."""
        for claim in self._claimed(self._chain):
            version = claim.ip_version or 4
            sources, targets = (
                network(prefix or ANYWHERE[version == 6]) for prefix in (claim.src, claim.dst)
            )
            low, high = zip(*port_ranges(claim), strict=True)
            first = Flow(
                version,
                claim.protocol or "udp",
                str(sources.network_address),
                str(targets.network_address),
                low[0] or SOME_PORT,
                low[1] or SOME_PORT,
                claim.vlan,
            )
            yield first
            last = (str(sources.broadcast_address), str(targets.broadcast_address))
            yield Flow(version, claim.protocol or "tcp", *last, *high, claim.vlan or _SOME_VLAN)
            if claim.protocol is None:
                yield replace(first, protocol="icmp")
            for port in _inside(low[0], high[0]) if claim.src_port_last else ():
                yield replace(first, src_port=port)
            for port in _inside(low[1], high[1]) if claim.dst_port_last else ():
                yield replace(first, dst_port=port)

    def readdressed(self, flow: Flow, pair: Pair, sides: Sequence[int]) -> Iterator[Flow]:
        """The flow once one or both of these ends have taken an address that nobody has learned."""
        fresh = [{("src", "dst")[side]: UNLEARNED[flow.version][side]} for side in sides]
        for changes in (*fresh, *([fresh[0] | fresh[1]] if len(fresh) == 2 else ())):
            changed = replace(flow, **cast(dict[str, Any], changes))
            if self.owns(changed, pair):
                yield changed

    def _claimed(self, chain: Chain) -> list[Match]:
        if chain.name not in self._claims:
            self._claims[chain.name] = claimed(chain, self._scenario)
        return self._claims[chain.name]

    def _takes(self, other: Chain, flow: Flow, pair: Pair) -> bool:
        """Whether a chain claims the flow, which goes from the pair's first host to its second."""
        for seen in (flow, flow.reply()):
            if not matches(other.match, seen.exact):
                continue
            sender, receiver = pair if seen is flow else pair[::-1]
            if by_address(other):
                taken = any(map(seen.fits, self._claimed(other))) or self._places.takes_forwarded(
                    other, seen.exact, sender, receiver
                )
            elif by_address(self._chain):
                source, target = ends_of(other, self._scenario)
                taken = bool(
                    sender.addresses_in(source.prefixes or ANYWHERE)
                    and receiver.addresses_in(target.prefixes or ANYWHERE)
                )
            else:
                taken = (other.source == self._chain.source) == (seen is flow)
            if taken:
                return True
        return False

    def _candidates(self, pair: Pair, version: int) -> Iterator[Flow]:
        match = self._chain.match
        protocols = [match.protocol] if match.protocol else _PROTOCOLS
        sources, targets = (self._addresses(pair, side, version) for side in (0, 1))
        for protocol, src, dst, (src_port, dst_port) in product(
            protocols, sources, targets, product(*self._ports)
        ):
            yield Flow(version, protocol, src, dst, src_port, dst_port, match.vlan)

    @cached_property
    def _ports(self) -> list[list[int]]:
        """Ports to try at each end: the usual one, then those just outside other chains' ranges."""
        theirs = {limits for contender in self._above for limits in port_ranges(contender.match) if limits[0]}
        beside = sorted({port for first, last in theirs for port in (first - 1, last + 1)} | {65535})
        free = [port for port in (SOME_PORT, *beside) if not any(a <= port <= b for a, b in theirs)]
        choices = []
        for first, last in port_ranges(self._chain.match):
            fitting = [port for port in (*free, first, last, *beside) if max(first, 1) <= port <= last]
            choices.append(fitting[:1] if fitting[0] in free else list(dict.fromkeys(fitting)))
        return choices

    def _addresses(self, pair: Pair, side: int, version: int) -> list[str]:
        chain = self._chain
        within = (chain.match.src, chain.match.dst)[side] or ANYWHERE[version == 6]
        if by_address(chain):
            reached = (common(part, within) for part in reached_at(chain, side, pair[side].addresses))
            parts = [network(part) for part in reached if part]
            wide = [part for part in parts if part.num_addresses > 1]  # these lie beyond a router
            return [str(part[-1]) for part in parts if part not in wide[1:-1]]
        own = [address for address in pair[side].addresses if covers(within, address)]
        return [*own[:1], str(network(within).broadcast_address), str(network(within).network_address)]


def _inside(first: int, last: int) -> set[int]:
    """A range's ends, and both sides of each round number in it, which is where bit masks go wrong."""
    rounded = {edge >> bits << bits for bits in range(16) for edge in (first + (1 << bits) - 1, last + 1)}
    return {port for edge in (first, last, *rounded) for port in (edge - 1, edge) if first <= port <= last}


def _around(first: int, last: int) -> set[int]:
    return _inside(first, last) | {port for port in (first - 1, last + 1) if 0 < port <= 65535}
