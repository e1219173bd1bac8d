"""Which packets a chain claims, and lets through. A flow is a `Match` with nothing left open."""

from __future__ import annotations

from dataclasses import replace
from ipaddress import ip_address, ip_network
from itertools import cycle, product
from typing import Literal

from placement.model import addressing
from placement.model.classifiers import precedence, replies
from placement.model.scenario import Chain, Match, Protocol, Scenario

__all__ = ["accepted", "owns", "probe_flow"]

# Ports go round, so that a probe never profits from the state that an earlier one left.
_PORTS = cycle(range(40_000, 60_000))
_VERSIONS: tuple[Literal[4, 6], ...] = (4, 6)
_PROTOCOLS: tuple[Protocol, ...] = ("udp", "tcp", "icmp")


def _matches(match: Match, flow: Match) -> bool:
    exact = ("protocol", "src_port", "dst_port", "ip_version")
    return all(getattr(match, name) in (None, getattr(flow, name)) for name in exact) and all(
        not prefix or ip_address(str(address)) in ip_network(prefix)
        for prefix, address in ((match.src, flow.src), (match.dst, flow.dst))
    )


def owns(scenario: Scenario, chain: Chain, flow: Match) -> bool:
    """Whether the chain matches the flow, and no other between the same hosts outranks it."""
    claims = [
        other
        for other in scenario.chains.values()
        if {other.source, other.target} == {chain.source, chain.target}
        and _matches(other.match if other.source == chain.source else replies(other.match), flow)
    ]
    return max(claims, key=precedence, default=None) == chain


def accepted(scenario: Scenario, chain: Chain, flow: Match) -> bool:
    """Whether all of the chain's firewalls would let the flow open."""
    for stage, name in enumerate(chain.through):
        function = scenario.functions[name]
        if function.kind == "nat":
            seat = addressing.Seat.of(chain.name, chain.through, stage)
            flow = replace(flow, src=seat.nat_ipv6 if flow.ip_version == 6 else seat.nat_ipv4)
        verdicts = (rule.action for rule in function.rules if _matches(rule.match, flow))
        if function.kind == "firewall" and next(verdicts, function.policy) == "drop":
            return False
    return True


def probe_flow(scenario: Scenario, chain: Chain, ends: tuple[addressing.Host, ...]) -> Match | None:
    """A flow that the chain owns, if there is one; by preference accepted, then UDP over IPv4."""
    rules = [rule.match for name in chain.through for rule in scenario.functions[name].rules]
    own, spare, fallback = chain.match, (next(_PORTS), next(_PORTS)), None
    for like, version, protocol in product([Match(), *rules], _VERSIONS, _PROTOCOLS):
        sources, targets = (
            _addresses(host.ipv4 if version == 4 else host.ipv6, prefix)
            for host, prefix in zip(ends, (own.src, own.dst), strict=True)
        )
        ports = own.src_port or like.src_port or spare[0], own.dst_port or like.dst_port or spare[1]
        for source, target in product(sources, targets):
            flow = Match(protocol, ports[0], ports[1], source, target, version)
            if owns(scenario, chain, flow):
                if accepted(scenario, chain, flow):
                    return flow
                fallback = fallback or flow
    return fallback


def _addresses(own: str, prefix: str | None) -> list[str]:
    """The host's address; then others, for a prefix that leaves it out or a rival that claims it."""
    version = ip_address(own).version
    within = ip_network(prefix or ("198.18.0.0/15" if version == 4 else "2001:2::/48"))  # for benchmarks
    if within.version != version:
        return []
    inset = within.num_addresses > 2
    return [own, str(within[inset]), str(within[-1 - inset])]
