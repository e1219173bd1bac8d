"""Probes that look like a chain's traffic. A faulty link may lose one protocol, one address or one size.

The controller never sees a chain's own packets, so it cannot imitate their source ports or payloads.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from controller.model.wiring import Attachment
from controller.observe import frames
from controller.observe.evidence.probes import LIKE_A_LABEL
from controller.rules.classify import protocol_number
from controller.rules.pipeline import CONTROLLER_MAC, IPV4, IPV6
from placement.model.classifiers import replies
from placement.model.scenario import Chain, Match

_ADDRESSES = {4: ("169.254.1.1", "169.254.1.2"), 6: ("fe80::1:1", "fe80::1:2")}
_ANY_PORT, _DISCARD = 49152, 9
_SMALL, _HEADER = 18, 14  # bytes of a small probe's payload, and of an Ethernet header
_FULL, _LARGEST = 1514, 16384  # bytes of a frame that fills the usual MTU, and of the largest probe


class Kind(NamedTuple):
    """A kind of packet. What `match` leaves open gets a link-local address, or an unused port."""

    match: Match
    size: int = 0  # bytes of the whole frame, or 0 for a small one

    def __str__(self) -> str:
        match = self.match
        words = ["jumbo" if self.size > _FULL else "full-size"] if self.size else []
        words += ["IPv6"] * (match.ip_version == 6)
        words += [str(match.protocol).upper(), "packets"]
        for word, address, port in (("from", match.src, match.src_port), ("to", match.dst, match.dst_port)):
            if end := " ".join(filter(None, (address, f"port {port}" if port else None))):
                words += [word, end]
        return " ".join(words + [f"in VLAN {match.vlan}"] * (match.vlan is not None))

    @property
    def frame(self) -> bytes:
        small = _frame(self.match, _SMALL)
        return _frame(self.match, _SMALL + self.size - len(small)) if self.size else small


PLAIN = Kind(Match("udp"))  # it is not like LLDP or BFD, which a faulty link may still pass


def full_sizes(mtu: int) -> list[int]:
    """The sizes of large probes, where `mtu` is the largest of any port."""
    return sorted({_FULL, min(mtu + _HEADER, _LARGEST)})


@lru_cache(maxsize=4096)
def _frame(match: Match, size: int) -> bytes:
    """The frame is addressed to the controller, so the next switch hands it over whatever else it says."""
    version, payload = match.ip_version or 4, bytes(size)
    src, dst = match.src or _ADDRESSES[version][0], match.dst or _ADDRESSES[version][1]
    number = protocol_number(match.protocol or "udp", version)
    ports = match.src_port or _ANY_PORT, match.dst_port or _DISCARD
    if match.protocol == "tcp":
        body = [frames.tcp.tcp(*ports, bits=frames.tcp.TCP_ACK), payload]
    elif match.protocol == "udp":
        body = [frames.udp.udp(*ports), payload]
    elif version == 4:
        body = [frames.icmp.icmp(data=frames.icmp.echo(data=payload))]
    else:
        body = [
            frames.icmpv6.icmpv6(frames.icmpv6.ICMPV6_ECHO_REQUEST, data=frames.icmpv6.echo(data=payload))
        ]
    if version == 4:
        kind, header = IPV4, frames.ipv4.ipv4(src=src, dst=dst, proto=number)
    else:
        kind, header = IPV6, frames.ipv6.ipv6(src=src, dst=dst, nxt=number)
    return frames.frame(CONTROLLER_MAC, LIKE_A_LABEL, kind, header, *body, tag=match.vlan)


@lru_cache(maxsize=4096)
def kinds_in(match: Match) -> tuple[Kind, ...]:
    """Each protocol of a chain's match, with its ports and its VLAN, as a request and as a reply."""
    return tuple(dict.fromkeys(_both_ways(replace(match, src=None, dst=None))))


def kinds_between(chain: Chain, hosts: Iterable[Attachment]) -> Iterator[Kind]:
    """A chain's kinds with its hosts' addresses. Those confuse a capture, so only a test uses them."""
    sources, targets = list[str](), list[str]()
    for host in hosts:
        for found, node, prefixes in (
            (sources, chain.source, chain.source_prefixes),
            (targets, chain.target, chain.target_prefixes),
        ):
            found += host.addresses_in(prefixes) if prefixes else host.addresses if host.node == node else ()
    for version in (chain.match.ip_version,) if chain.match.ip_version else (4, 6):
        src, dst = (
            next((address for address in end if (":" in address) == (version == 6)), None)
            for end in (sources, targets)
        )
        if src and dst:
            yield from _both_ways(replace(chain.match, src=src, dst=dst, ip_version=version))


def _both_ways(match: Match) -> Iterator[Kind]:
    for protocol in (match.protocol,) if match.protocol else ("icmp", "tcp", "udp"):
        request = replace(match, protocol=protocol)
        yield from (Kind(request), Kind(replies(request)))
