"""IP prefixes as text. An address counts as a prefix of full length."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network, summarize_address_range

__all__ = [
    "ANYWHERE",
    "LINK_LOCAL",
    "among",
    "common",
    "covers",
    "is_prefix",
    "merged",
    "network",
    "ordered",
    "span",
    "without",
]

ANYWHERE = ("0.0.0.0/0", "::/0")
LINK_LOCAL = "fe80::/10"
_REMEMBERED = 1 << 16  # parsing is slow, and the same few prefixes are compared again and again


@lru_cache(maxsize=_REMEMBERED)
def network(prefix: str) -> IPv4Network | IPv6Network:
    return ip_network(prefix)


@lru_cache(maxsize=_REMEMBERED)
def is_prefix(text: str) -> bool:
    try:
        network(text)
    except ValueError:
        return False
    return True


@lru_cache(maxsize=_REMEMBERED)
def span(prefix: str) -> tuple[int, int]:
    """Its first and last address as numbers. All of IPv6 lies above all of IPv4."""
    parsed = network(prefix)
    first = int(parsed.network_address) + (1 << 32 if parsed.version == 6 else 0)
    return first, first + parsed.num_addresses - 1


def covers(outer: str, inner: str) -> bool:
    (first, last), (start, end) = span(outer), span(inner)
    return first <= start and end <= last


def among(addresses: Iterable[str], prefixes: Collection[str]) -> list[str]:
    """The addresses that lie in any of the prefixes."""
    return [address for address in addresses if any(covers(prefix, address) for prefix in prefixes)]


def common(one: str, other: str) -> str | None:
    """The addresses in both. Two prefixes either nest or have nothing in common."""
    return other if covers(one, other) else one if covers(other, one) else None


@lru_cache(maxsize=_REMEMBERED)
def _canonical(prefix: str) -> str:
    return str(network(prefix))


def ordered(prefixes: Iterable[str]) -> tuple[str, ...]:
    """In canonical form, each once, lowest first."""
    return tuple(sorted(set(map(_canonical, prefixes)), key=span))


def without(prefixes: Iterable[str], holes: Iterable[str]) -> tuple[str, ...]:
    """The addresses of `prefixes` that are in none of `holes`."""
    for hole in holes:
        prefixes = [rest for prefix in prefixes for rest in _around(prefix, hole)]
    return ordered(prefixes)


def _around(prefix: str, hole: str) -> list[str]:
    if covers(hole, prefix):
        return []
    if not covers(prefix, hole):
        return [prefix]
    return [rest for half in network(prefix).subnets() for rest in _around(str(half), hole)]


def merged(prefixes: Iterable[str]) -> list[str]:
    """The fewest prefixes that hold the same addresses. Each run of neighbours is summarised only once."""
    runs: list[list[str]] = []
    for prefix in sorted(prefixes, key=span):
        if not runs or (":" in prefix) != (":" in runs[-1][0]) or span(prefix)[0] > span(runs[-1][1])[1] + 1:
            runs.append([prefix, prefix])
        elif span(prefix)[1] > span(runs[-1][1])[1]:
            runs[-1][1] = prefix
    return [part for first, last in runs for part in _summary(first, last)]


@lru_cache(maxsize=_REMEMBERED)
def _summary(first: str, last: str) -> tuple[str, ...]:
    return tuple(map(str, summarize_address_range(network(first)[0], network(last)[-1])))
