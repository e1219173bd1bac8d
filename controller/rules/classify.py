"""The classifier: the rules by which a chain claims traffic at its two ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from controller.model.flows import IN_PORT, Action, Rule, fields
from controller.model.wiring import Attachment
from controller.rules import pipeline
from controller.rules.pipeline import ARP, CLASSIFY, ICMPV6, IPV4, IPV6
from placement.model.classifiers import port_ranges, rank
from placement.model.prefixes import ordered
from placement.model.scenario import Chain, Match

Headers = dict[str, Any]  # by OpenFlow field name; None matches anything

_LATER_FRAGMENT = 44  # the protocol that Open vSwitch sees in all but the first fragment of an IPv6 packet
_TAGGED = 0x1000  # OFPVID_PRESENT
_ALL_PORTS = 1 << 16


def protocol_number(protocol: str, version: int) -> int:
    return {"tcp": 6, "udp": 17, "icmp": 1 if version == 4 else ICMPV6}[protocol]


def classifier_entries(
    chain: Chain, contenders: Sequence[Chain], match: Match, actions: tuple[Action, ...], **sender: Any
) -> list[Rule]:
    """The rules that give `match` to the chain. With no actions they drop. `sender` is more fields to match.

    Fragments show no ports. They follow the chain if no other could own them, and are dropped otherwise.
    """
    priority = 1 + rank(chain, contenders)
    rules = [Rule(CLASSIFY, priority, fields(**sender, **headers), actions) for headers in packets(match)]
    for headers in fragments(match):
        any_protocol = headers["ip_proto"] == _LATER_FRAGMENT
        contested = any(
            any_protocol or contender.match.protocol in (None, match.protocol) for contender in contenders
        )
        rules.append(Rule(CLASSIFY, priority, fields(**sender, **headers), () if contested else actions))
    return rules


def _network_headers(match: Match) -> Iterator[tuple[int, Headers]]:
    for version in (match.ip_version,) if match.ip_version else (4, 6):
        prefixes = {f"ipv{version}_src": match.src, f"ipv{version}_dst": match.dst}
        addresses = {
            name: prefix for name, prefix in prefixes.items() if prefix and not prefix.endswith("/0")
        }
        protocol = protocol_number(match.protocol, version) if match.protocol else None
        kind = IPV4 if version == 4 else IPV6
        yield version, {"eth_type": kind, "ip_proto": protocol, **addresses, **_vlan(match)}


def _vlan(match: Match) -> Headers:
    return {} if match.vlan is None else {"vlan_vid": _TAGGED | match.vlan}


def packets(match: Match) -> list[Headers]:
    """OpenFlow matches that together cover the whole packets of `match`."""
    if match == Match(vlan=match.vlan):
        return [_vlan(match)]
    sources, targets = (list(port_masks(*ports)) for ports in port_ranges(match))
    return [
        {**headers, f"{match.protocol}_src": source, f"{match.protocol}_dst": target}
        for (_, headers), source, target in product(_network_headers(match), sources, targets)
    ]


def port_masks(first: int, last: int) -> Iterator[int | tuple[int, int] | None]:
    """A range of ports as the fewest values with masks, since OpenFlow has no ranges. None is every port."""
    while first <= last:
        size = first & -first or _ALL_PORTS
        while first + size - 1 > last:
            size //= 2
        yield None if size == _ALL_PORTS else first if size == 1 else (first, _ALL_PORTS - size)
        first += size


def fragments(match: Match) -> Iterator[Headers]:
    """OpenFlow matches for the fragments that `packets` would miss."""
    for version, headers in _network_headers(match):
        if match.src_port is not None or match.dst_port is not None:
            yield {**headers, f"{match.protocol}_src": 0, f"{match.protocol}_dst": 0}
        if match.protocol and version == 6:
            yield {**headers, "ip_proto": _LATER_FRAGMENT}


def addressed_to(address: str) -> Headers:
    [prefix] = ordered([address])
    return (
        {"eth_type": IPV6, "ipv6_dst": prefix} if ":" in address else {"eth_type": IPV4, "ipv4_dst": prefix}
    )


def neighbour_entries(sender: Attachment, receiver: Attachment, actions: tuple[Action, ...]) -> list[Rule]:
    """IPv6 hosts keep checking on each other. Sent through the chain, that works with no controller."""
    common = {"in_port": sender.port, "eth_dst": receiver.mac, "eth_type": IPV6, "ip_proto": ICMPV6}
    return [
        Rule(CLASSIFY, pipeline.NEIGHBOURS, fields(**common, icmpv6_type=kind), actions)
        for kind in (pipeline.SOLICIT, pipeline.ADVERTISE)
    ]


def arp_answer(asker: Attachment, address: str, mac: str) -> Rule:
    """The switch answers a chain's end by itself, so ARP entries outlive the controller."""
    question = fields(
        in_port=asker.port,
        eth_src=asker.mac,
        eth_type=ARP,
        arp_op=1,
        arp_spa=f"{asker.ipv4}/32",
        arp_tpa=f"{address}/32",
    )
    answer = fields(
        eth_src=mac,
        eth_dst=asker.mac,
        arp_op=2,
        arp_sha=mac,
        arp_spa=address,
        arp_tha=asker.mac,
        arp_tpa=asker.ipv4,
    )
    return Rule(pipeline.PORTS, pipeline.ANSWER, question, (*answer, ("output", IN_PORT)))
