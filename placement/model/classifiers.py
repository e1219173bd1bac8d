"""Which chain gets a packet that two of them match."""

from __future__ import annotations

from dataclasses import replace
from ipaddress import ip_network
from itertools import combinations

from placement.model.scenario import Chain, Match, Scenario

__all__ = ["overlaps", "precedence", "replies", "rivals"]

_EXACT = ("protocol", "src_port", "dst_port", "ip_version")


def replies(match: Match) -> Match:
    """The replies to the packets that `match` matches."""
    return replace(match, src=match.dst, dst=match.src, src_port=match.dst_port, dst_port=match.src_port)


def precedence(chain: Chain) -> int:
    """Higher wins: by priority, then the narrower match. It is the same in both directions, and below 2¹⁶."""
    match = chain.match
    narrow = sum(getattr(match, name) is not None for name in _EXACT)
    narrow += sum(ip_network(prefix).prefixlen for prefix in (match.src, match.dst) if prefix)
    # The last term settles the one connection that opposite chains share: from one's port to the other's.
    return chain.priority * 600 + narrow * 2 + (chain.source < chain.target)


def rivals(scenario: Scenario) -> list[list[Chain]]:
    """The chains, grouped by the pair of hosts that they join."""
    groups: dict[frozenset[str], list[Chain]] = {}
    for chain in scenario.chains.values():
        groups.setdefault(frozenset((chain.source, chain.target)), []).append(chain)
    return list(groups.values())


def overlaps(scenario: Scenario) -> list[tuple[str, str]]:
    """Each chain whose traffic another also claims with nothing to order them, and a message naming both."""
    found = []
    for group in rivals(scenario):
        for first, second in combinations(group, 2):
            opposite = first.source != second.source
            one, other = first.match, replies(second.match) if opposite else second.match
            if first.priority != second.priority or not _meet(one, other):
                continue
            nested = _within(one, other) != _within(other, one)
            two_services = (
                opposite and one.dst_port and other.src_port and not (one.src_port or other.dst_port)
            )
            if not nested and not two_services:
                message = (
                    f"chains {first.name} and {second.name} both claim some traffic between {first.source} "
                    f"and {first.target}; give each its own match, or one a higher priority"
                )
                found.append((second.name, message))
    return found


def _meet(one: Match, other: Match) -> bool:
    exact = ((getattr(one, name), getattr(other, name)) for name in _EXACT)
    prefixes = ((one.src, other.src), (one.dst, other.dst))
    return all(a is None or b is None or a == b for a, b in exact) and all(
        not a or not b or ip_network(a).overlaps(ip_network(b)) for a, b in prefixes
    )


def _within(inner: Match, outer: Match) -> bool:
    """Given that they meet, whether `outer` matches all that `inner` does."""
    prefixes = ((inner.src, outer.src), (inner.dst, outer.dst))
    return all(getattr(inner, name) is not None or getattr(outer, name) is None for name in _EXACT) and all(
        not b or (a and ip_network(a).prefixlen >= ip_network(b).prefixlen) for a, b in prefixes
    )
