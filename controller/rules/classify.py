"""The classifier: the rules by which a chain claims traffic at its two ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from controller.model.flows import IN_PORT, Action, Rule, fields
from controller.model.wiring import Attachment
from controller.rules import pipeline, reassembly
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

    Fragments show no ports, so the switch first gathers them in conntrack, which tells their datagram's.
    Those that it cannot identify follow the chain if no other could own them, and are dropped otherwise.
    """
    priority = 1 + rank(chain, contenders)
    contested = match.protocol != "icmp" and any(
        contender.match.protocol in (None, match.protocol) for contender in contenders
    )
    entries = [
        *((headers, actions) for headers in (*packets(match), *_identified(match))),
        *((headers, () if contested else actions) for headers in _unidentified(match)),
    ]
    rules = [Rule(CLASSIFY, priority, fields(**sender, **headers), then) for headers, then in entries]
    return rules + list(_gathering(match, **sender))


def is_final(rule: Rule) -> bool:
    """Whether a rule gives packets to its chain. One that gathers fragments also sees those of others."""
    return rule.table == CLASSIFY and rule.priority != reassembly.PRIORITY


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
    yield from _identified(match)
    yield from _unidentified(match)


def _has_ports(match: Match) -> bool:
    return any(ports != (0, _ALL_PORTS - 1) for ports in port_ranges(match))


def _hidden_by_fragments(match: Match) -> Iterator[tuple[int, Headers]]:
    """The network headers of each IP version whose fragments lack a field of `match`."""
    for version, headers in _network_headers(match):
        if _has_ports(match) or (match.protocol and version == 6):
            yield version, headers


def _gathering(match: Match, **sender: Any) -> Iterator[Rule]:
    """Send fragments through conntrack and back. All of one datagram must go, whichever chain owns it."""
    for version, headers in _hidden_by_fragments(match):
        every = {**sender, **headers, **({"ip_proto": None} if version == 6 else {})}
        unseen = fields(**every, ip_frag=reassembly.ANY_FRAGMENT, ct_state=reassembly.UNTRACKED)
        yield Rule(CLASSIFY, reassembly.PRIORITY, unseen, reassembly.START)
        yield reassembly.FLUSHED
        if version == 6 and match.protocol != "icmp":
            # The later fragments of such a datagram are not claimed, so it must never become whole.
            refused = fields(**sender, **headers, ip_frag=reassembly.FIRST, ct_state=reassembly.INVALID)
            yield Rule(CLASSIFY, reassembly.PRIORITY, refused)
        if _has_ports(match):
            yield from reassembly.marking_rules(headers["eth_type"], str(match.protocol), headers["ip_proto"])


def _identified(match: Match) -> Iterator[Headers]:
    """Fragments as they return from conntrack."""
    sources, targets = (list(port_masks(*ports)) for ports in port_ranges(match))
    for (_, headers), source, target in product(_hidden_by_fragments(match), sources, targets):
        datagram = {"ip_proto": None, "ct_state": reassembly.VALID, "ct_nw_proto": headers["ip_proto"]}
        ports = {"ct_zone": reassembly.MARK, "ct_mark": reassembly.mark_of(source, target)}
        yield {**headers, **datagram, **(ports if _has_ports(match) else {})}


def _unidentified(match: Match) -> Iterator[Headers]:
    """Conntrack calls an echo reply invalid, so only ICMP claims the later IPv6 fragments that it refuses."""
    for version, headers in _hidden_by_fragments(match):
        if _has_ports(match):
            yield {**headers, f"{match.protocol}_src": 0, f"{match.protocol}_dst": 0, "ct_mark": 0}
        if version == 6:
            state = reassembly.NOT_NEW if match.protocol == "icmp" else reassembly.UNTRACKED
            yield {**headers, "ip_proto": _LATER_FRAGMENT, "ct_state": state, "ct_mark": 0}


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
    request = fields(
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
    return Rule(pipeline.PORTS, pipeline.ANSWER, request, (*answer, ("output", IN_PORT)))
