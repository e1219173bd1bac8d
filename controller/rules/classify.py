"""The matches by which a chain claims traffic at its two ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from controller.rules import pipeline
from controller.rules.model import IN_PORT, Action, Rule, fields
from controller.rules.pipeline import ARP, CLASSIFY, ICMPV6, IPV4, IPV6
from controller.rules.wiring import Attachment
from placement.model.classifiers import precedence, replies
from placement.model.scenario import Chain, Match

_LATER_FRAGMENT = 44  # the protocol that Open vSwitch sees in all but the first fragment of an IPv6 packet


def protocol_number(protocol: str, version: int) -> int:
    return {"tcp": 6, "udp": 17, "icmp": 1 if version == 4 else ICMPV6}[protocol]


def claims(
    chain: Chain,
    rivals: Sequence[Chain],
    forward: bool,
    sender: Attachment,
    receiver: Attachment,
    actions: tuple[Action, ...],
) -> list[Rule]:
    """The classifiers at one end. With no actions they drop, which keeps the traffic from plain forwarding.

    Fragments show no ports. They follow the chain if no rival could own them, and are dropped otherwise.
    """
    match = chain.match if forward else replies(chain.match)
    hosts = {"in_port": sender.port, "eth_dst": receiver.mac}
    priority = 1 + precedence(chain)
    rules = [Rule(CLASSIFY, priority, fields(**hosts, **each), actions) for each in _whole(match)]
    for each in _fragments(match):
        anyones = each["ip_proto"] == _LATER_FRAGMENT
        contested = any(anyones or rival.match.protocol in (None, match.protocol) for rival in rivals)
        rules.append(Rule(CLASSIFY, priority, fields(**hosts, **each), () if contested else actions))
    return rules


def _versions(match: Match) -> Iterator[tuple[int, dict[str, Any]]]:
    for version in (match.ip_version,) if match.ip_version else (4, 6):
        prefixes = {f"ipv{version}_src": match.src, f"ipv{version}_dst": match.dst}
        addresses = {
            name: prefix for name, prefix in prefixes.items() if prefix and not prefix.endswith("/0")
        }
        protocol = protocol_number(match.protocol, version) if match.protocol else None
        yield version, {"eth_type": IPV4 if version == 4 else IPV6, "ip_proto": protocol, **addresses}


def _whole(match: Match) -> list[dict[str, Any]]:
    if match == Match():
        return [{}]
    ports = {f"{match.protocol}_src": match.src_port, f"{match.protocol}_dst": match.dst_port}
    return [{**each, **ports} for _, each in _versions(match)]


def _fragments(match: Match) -> Iterator[dict[str, Any]]:
    for version, each in _versions(match):
        if match.src_port is not None or match.dst_port is not None:
            yield {**each, f"{match.protocol}_src": 0, f"{match.protocol}_dst": 0}
        if match.protocol and version == 6:
            yield {**each, "ip_proto": _LATER_FRAGMENT}


def neighbour_claims(sender: Attachment, receiver: Attachment, actions: tuple[Action, ...]) -> list[Rule]:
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
