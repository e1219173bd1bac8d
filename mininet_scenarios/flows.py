"""Which packets a chain claims, and lets through. A flow is a `Match` with nothing left open."""

from __future__ import annotations

import math
import typing
from collections.abc import Iterator, Sequence
from dataclasses import replace
from ipaddress import ip_network
from itertools import cycle, product
from typing import Literal

from placement.model import addressing
from placement.model.classifiers import matches, owner, precedence, replies
from placement.model.ends import claimed
from placement.model.scenario import Chain, Match, Protocol, Scenario

__all__ = ["accepted", "candidates", "owns", "probe_flow", "shaped_rate"]

# Ports are used in rotation, so that a probe never profits from the state that an earlier one left.
_PORTS = cycle(range(40_000, 60_000))
_VERSIONS: tuple[Literal[4, 6], ...] = (4, 6)
_PROTOCOLS: tuple[Protocol, ...] = ("udp", "tcp", "icmp")


class Addressed(typing.Protocol):
    """A host. An address is empty if it has none of that version."""

    @property
    def ipv4(self) -> str: ...

    @property
    def ipv6(self) -> str: ...


def owns(scenario: Scenario, chain: Chain, flow: Match) -> bool:
    """Whether the flow goes forward in this chain, and no other chain outranks it."""
    if claim := owner(scenario, flow):
        return claim == (chain, True)
    # Between two nodes' first hosts the switches go by port, so they also carry addresses routed by a host.
    claims = [
        other
        for other in scenario.chains.values()
        if _by_port(other)
        and {other.source, other.target} == {chain.source, chain.target}
        and matches(other.match if other.source == chain.source else replies(other.match), flow)
    ]
    return max(claims, key=precedence, default=None) == chain


def _by_port(chain: Chain) -> bool:
    return not (chain.source_hosts or chain.target_hosts or chain.source_prefixes or chain.target_prefixes)


def accepted(scenario: Scenario, chain: Chain, flow: Match) -> bool:
    """Whether all of the chain's firewalls would let the flow open."""
    for stage, name in enumerate(chain.through):
        function = scenario.functions[name]
        if function.kind == "nat":
            path_label = addressing.PathLabel.of(chain.name, chain.through, stage)
            path_label = replace(path_label, addresses=chain.nat_addresses)
            flow = replace(flow, src=path_label.nat_ipv6 if flow.ip_version == 6 else path_label.nat_ipv4)
        verdicts = (rule.action for rule in function.rules if matches(rule.match, flow))
        if function.kind == "firewall" and next(verdicts, function.policy) == "drop":
            return False
    return True


def shaped_rate(scenario: Scenario, chain: Chain) -> float:
    """The Mbit/s that the chain's shapers let through each way. With no shaper that is infinite."""
    return min((scenario.functions[name].rate or math.inf for name in chain.through), default=math.inf)


def probe_flow(scenario: Scenario, chain: Chain, ends: Sequence[Addressed]) -> Match | None:
    """A flow that the chain owns, if there is one; by preference accepted, then UDP over IPv4."""
    fallback = None
    for flow in candidates(scenario, chain, ends, _PROTOCOLS, (next(_PORTS), next(_PORTS)), borrow=True):
        if accepted(scenario, chain, flow):
            return flow
        fallback = fallback or flow
    return fallback


def candidates(
    scenario: Scenario,
    chain: Chain,
    ends: Sequence[Addressed],
    protocols: Sequence[Protocol],
    spare_ports: tuple[int, int],
    borrow: bool,
) -> Iterator[Match]:
    """Flows that the chain owns: a plain one, and one like each firewall rule, in case that is an opening.

    With `borrow`, flows with other addresses follow, because the match may leave out the hosts' own.
    """
    rules = [rule.match for name in chain.through for rule in scenario.functions[name].rules]
    own, claims = chain.match, [chain.match] if _by_port(chain) else claimed(chain, scenario)
    for borrowed, like, version, protocol in product(
        range(1 + borrow), [Match(), *rules], _VERSIONS, protocols
    ):
        hosts = [host.ipv4 if version == 4 else host.ipv6 for host in ends]
        pairs = (
            [(hosts[0], hosts[1])]
            if not borrowed
            else [
                pair
                for claim in claims
                if claim.ip_version == version
                for pair in product(_inside(claim.src, hosts[0]), _inside(claim.dst, hosts[1]))
            ]
        )
        sources = _ports(own.src_port, own.src_port_last, like.src_port, spare_ports[0])
        targets = _ports(own.dst_port, own.dst_port_last, like.dst_port, spare_ports[1])
        vlan = like.vlan if own.vlan is None else own.vlan
        for (source, target), source_port, target_port in product(pairs, sources, targets):
            flow = Match(protocol, source_port, target_port, source, target, version, vlan=vlan)
            if source and target and owns(scenario, chain, flow):
                yield flow


def _ports(first: int | None, last: int | None, liked: int | None, spare: int) -> list[int]:
    """Ports in the chain's range. Several, since another chain or a firewall may take some of them."""
    if first is None:
        return [liked or spare]
    span = range(first, (last or first) + 1)
    return list(
        dict.fromkeys([liked if liked and liked in span else span[spare % len(span)], span[0], span[-1]])
    )


def _inside(prefix: str | None, own: str) -> list[str]:
    """The host's address, and one from each end of the prefix."""
    if prefix is None:
        return [own]
    within = ip_network(prefix)
    inset = within.num_addresses > 2
    return list(dict.fromkeys([own, str(within[inset]), str(within[-1 - inset])]))
