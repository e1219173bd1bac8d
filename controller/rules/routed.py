"""Routed functions. A router takes only frames for its own MAC address, and sends them on under that address.

So the path label is lost. The instance serves one stage of one chain, and a packet's destination IP address
tells its direction. It may come out of either port, since that depends on the router's own routes.
"""

from __future__ import annotations

from controller.model.flows import IN_PORT, Placed, Rule, fields
from controller.model.wiring import Attachment, Wiring
from controller.rules import classify
from controller.rules.pipeline import ANSWER, ARP, NORMAL, PORTS
from placement.model.addressing import NEXT_HOP_MAC, PathLabel
from placement.model.gateways import reached_at
from placement.model.prefixes import common
from placement.model.scenario import Chain


def destinations(
    chain: Chain, forward: bool, receiver: Attachment, nats: list[PathLabel]
) -> list[tuple[int, classify.Headers]]:
    """The priorities and matches for packets to a receiver. Replies may be addressed to one of the `nats`."""
    prefixes = chain.target_prefixes if forward else chain.source_prefixes
    addresses = reached_at(chain, forward, receiver.addresses) if prefixes else list(receiver.addresses)
    addresses += [address for nat in nats for address in (nat.nat_ipv4, nat.nat_ipv6)]
    found = [(NORMAL, classify.addressed_to(address)) for address in addresses]
    # The host of a node may itself route for the addresses that the match names.
    behind, other = (chain.match.dst, chain.match.src) if forward else (chain.match.src, chain.match.dst)
    if behind and not prefixes and not (other and common(behind, other)):
        found.append((NORMAL - 1, classify.addressed_to(behind)))
    return found


def arp_answers(node: str, instance: str, wiring: Wiring, receiver: Attachment) -> list[Placed]:
    """The switch answers a router that asks for a chain's host, so the chain outlives the controller."""
    return [
        (node, Rule(PORTS, ANSWER, request, (*answer, ("output", IN_PORT))))
        for port, mac in zip(wiring.instances[instance], wiring.router_macs(instance), strict=True)
        for address in receiver.addresses
        if ":" not in address
        for request in [fields(in_port=port, eth_type=ARP, arp_op=1, arp_tpa=f"{address}/32")]
        for answer in [
            fields(
                eth_src=NEXT_HOP_MAC,
                eth_dst=mac,
                arp_op=2,
                arp_sha=NEXT_HOP_MAC,
                arp_spa=address,
                arp_tha=mac,
            )
        ]
    ]
