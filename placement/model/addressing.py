"""Numbers that the controller and the lab must agree on, each worked out from the scenario alone."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address
from itertools import count, product

from placement.model.prefixes import among, covers
from placement.model.scenario import Chain, Scenario

__all__ = [
    "NEXT_HOP_MAC",
    "PEER_PORT",
    "ROUTER_MAC",
    "Host",
    "PathLabel",
    "dpids",
    "ends",
    "hosts",
    "mac_bytes",
    "mac_text",
    "peer_mac",
]

ROUTER_MAC = "02:42:53:54:4f:53"  # of each routed instance that an agent runs
NEXT_HOP_MAC = "02:42:53:54:4f:54"  # what any routed instance is told of its neighbours
PEER_PORT = 65279  # at which an agent exchanges connection state with the agents of other machines


def mac_bytes(*addresses: str) -> bytes:
    return bytes.fromhex("".join(addresses).replace(":", ""))


def mac_text(number: int) -> str:
    return number.to_bytes(6, "big").hex(":")


def peer_mac(machine: int) -> str:
    """An agent's MAC address. It has the hop labels' prefix, so a user's app gets no frame for it."""
    return mac_text(0x00F9 << 32 | machine)


def dpids(scenario: Scenario) -> dict[str, int]:
    """Each node's datapath id: its `dpid`, else N for a name like Mininet's sN, else the next one free."""
    nodes = scenario.network.nodes
    found = {name: node.dpid for name, node in nodes.items() if node.dpid}
    taken = set(found.values())
    for name in nodes:
        if name not in found and re.fullmatch(r"s[1-9][0-9]{0,3}", name) and int(name[1:]) not in taken:
            found[name] = int(name[1:])
            taken.add(found[name])
    free = (number for number in count(1) if number not in taken)
    return {name: found.get(name) or next(free) for name in nodes}


@dataclass(frozen=True)
class Host:
    """A host that the scenario expects. The lab puts them in 10.0.0.0/8 and fd00::/64."""

    node: str
    ipv4: str

    @cached_property
    def ipv6(self) -> str:
        return str(IPv6Address("fd00::") + (int(IPv4Address(self.ipv4)) & 0xFFFFFF))


def hosts(scenario: Scenario) -> dict[str, tuple[Host, ...]]:
    """Each node's hosts: one, 10.0.0.N by datapath id; and 10.1.0.N where a chain starts and ends there."""
    looped = {
        chain.source_hosts or chain.source
        for chain in scenario.chains.values()
        if (chain.source_hosts or chain.source) == (chain.target_hosts or chain.target)
    }
    ids = dpids(scenario)
    small = set(ids.values())
    spare = (number for number in count(1) if number not in small)
    found = {}
    for name, node in scenario.network.nodes.items():
        number = ids[name] if ids[name] < 0xFFFF else next(spare)
        defaults = [str(IPv4Address(base) + number) for base in ("10.0.0.0", "10.1.0.0")]
        addresses = [*node.hosts, *defaults[len(node.hosts) : 2 if name in looped else 1]]
        found[name] = tuple(Host(name, address) for address in addresses)
    return found


def ends(known: dict[str, tuple[Host, ...]], chain: Chain) -> tuple[Host, Host]:
    """Two of `hosts` that the chain joins, one at each of its end nodes."""
    if not (chain.source_prefixes and chain.target_prefixes):
        return known[chain.source][0], known[chain.target][chain.source == chain.target]

    def fit(host: Host, prefixes: tuple[str, ...], wanted: str | None) -> tuple[bool, bool]:
        own = among((host.ipv4, host.ipv6), prefixes)
        return bool(own), any(not wanted or covers(wanted, ip) for ip in own)

    def rank(pair: tuple[Host, Host]) -> tuple[object, ...]:
        source = fit(pair[0], chain.source_prefixes, chain.match.src)
        return pair[0] != pair[1], source, fit(pair[1], chain.target_prefixes, chain.match.dst)

    return max(product(known[chain.source], known[chain.target]), key=rank)


@dataclass(frozen=True)
class PathLabel:
    """A service path label: it names one stage of one chain, in whichever instance serves it.

    Packets enter an instance with the path label as their source MAC address and must leave with it.
    That is how a function keeps chains apart, and how the switch knows a packet whose headers have changed.
    """

    number: int  # 40 bits
    addresses: tuple[str, ...] = ()  # of a NAT at this stage, in place of those that follow from the number
    ports: tuple[int, int] | None = None  # the first and the last that a NAT may give out; None is any

    @classmethod
    def of(cls, chain: str, functions: tuple[str, ...], stage: int) -> PathLabel:
        """`stage` counts from 0. Other functions give other labels, so no packet mixes old and new."""
        digest = hashlib.blake2b(repr((chain, functions, stage)).encode(), digest_size=5).digest()
        return cls(int.from_bytes(digest, "big"))

    def mac(self, forward: bool) -> str:
        return mac_text((0x06 if forward else 0x0A) << 40 | self.number)

    @property
    def nat_ipv4(self) -> str:
        """The address that a NAT at this stage translates to. By default it is in 10.128.0.0/9."""
        default = str(IPv4Address("10.128.0.1") + self.number % (2**23 - 2))
        return next((address for address in self.addresses if ":" not in address), default)

    @property
    def nat_ipv6(self) -> str:
        default = str(IPv6Address("fd00::1:0:0:0") + self.number)
        return next((address for address in self.addresses if ":" in address), default)
