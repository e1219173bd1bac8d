"""Routers: which of an end's addresses lie beyond one, as seen from the chain's other end.

A chain steers frames within the segment of its *near* end. Its *far* end may lie beyond routers, and the
routers' interfaces in that segment then stand in for it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Protocol

from placement.model.prefixes import LINK_LOCAL, among, common, covers, network, ordered, without
from placement.model.scenario import Chain, IpRoute

__all__ = [
    "ambiguity",
    "far_side",
    "is_gateway",
    "next_hop",
    "next_hops",
    "onward",
    "reached_at",
    "routes_of",
    "subnets_of",
    "table_of",
]


class Interface(Protocol):
    """The interfaces of one host have the same name."""

    @property
    def name(self) -> str | None: ...

    @property
    def routes(self) -> tuple[IpRoute, ...]: ...


def table_of(interface: Interface, known: Iterable[Interface]) -> tuple[IpRoute, ...]:
    """The whole routing table of the interface's host. A longer prefix on another interface wins."""
    others = (other for other in known if other.name == interface.name) if interface.name else ()
    return tuple(dict.fromkeys(route for own in (interface, *others) for route in own.routes))


def subnets_of(interface: Interface) -> list[str]:
    """The subnets that the interface reaches with no router, but for the link-local one."""
    direct = (prefix for prefix, gateway in interface.routes if not gateway and network(prefix).prefixlen)
    return [prefix for prefix in direct if not covers(LINK_LOCAL, prefix)]


@lru_cache(maxsize=1024)
def next_hops(
    tables: frozenset[tuple[IpRoute, ...]], prefixes: tuple[str, ...], via: str | None = None
) -> tuple[IpRoute, ...]:
    """The parts of `prefixes` that hosts with these routing tables send to a router, each with that router.

    The parts overlap only where the tables disagree. `via` settles that, and takes what has no route.
    """
    found = {route for table in tables for route in _resolved(table, prefixes)}
    if via:
        found |= {(part, via) for part in without(prefixes, [part for part, _ in found])}
    chosen = [part for part, gateway in found if gateway == via]
    found = {
        (rest, gateway)
        for part, gateway in found
        for rest in ([part] if gateway == via else without([part], chosen))
    }
    routed = [part for part, gateway in found if gateway]
    return tuple(sorted(route for route in found if any(common(route[0], part) for part in routed)))


def _resolved(table: Sequence[IpRoute], prefixes: Sequence[str]) -> Iterator[IpRoute]:
    """The longest prefix wins, and then the route that is listed first."""
    for prefix, gateway in sorted(table, key=lambda route: -int(route[0].partition("/")[2])):
        yield from ((part, gateway) for wanted in prefixes if (part := common(wanted, prefix)))
        prefixes = without(prefixes, [prefix])


def onward(
    routes: Sequence[IpRoute], owners: Mapping[str, Interface], passed: tuple[str | None, ...] = ()
) -> Iterator[IpRoute]:
    """Where each router on the way sends the parts of these routes. `owners` has the hosts by address."""
    for hop in sorted({hop for _, hop in routes if hop in owners and owners[hop].name not in passed}):
        parts = [part for part, gateway in routes if gateway == hop]
        steps = list(_resolved(table_of(owners[hop], owners.values()), parts))
        yield from steps
        yield from onward(steps, owners, (*passed, owners[hop].name))


def next_hop(table: Sequence[IpRoute], address: str) -> str | None:
    """The router to which a host with this routing table sends packets for an address, if any."""
    return next((gateway or None for _, gateway in _resolved(table, [address])), None)


def routes_of(chain: Chain) -> tuple[IpRoute, ...]:
    return chain.source_routes or chain.target_routes


def far_side(chain: Chain) -> int | None:
    """0 if the source lies beyond a router, and 1 if the target does."""
    return 0 if chain.source_routes else 1 if chain.target_routes else None


def is_gateway(chain: Chain, addresses: Sequence[str]) -> bool:
    """Whether the interface with these addresses stands in for the chain's far end."""
    return any(gateway in addresses for _, gateway in routes_of(chain))


def reached_at(chain: Chain, side: int, addresses: Sequence[str]) -> list[str]:
    """The addresses and prefixes of one end that the chain delivers to the interface with `addresses`."""
    prefixes, routes = (chain.source_prefixes, chain.target_prefixes)[side], routes_of(chain)
    own = among(addresses, prefixes)
    if side != far_side(chain):
        return [] if is_gateway(chain, addresses) else own
    beyond = among(own, [part for part, _ in routes])
    return [
        *(address for address in own if address not in beyond),
        *ordered(part for part, gateway in routes if gateway in addresses),
    ]


def ambiguity(chain: Chain) -> str | None:
    """The problem, if an address has two routers. A switch picks the router by the destination alone."""
    for (one, first), (other, second) in combinations(routes_of(chain), 2):
        if first != second and (part := common(one, other)):
            ways = (f"through {gateway}" if gateway else "directly" for gateway in (first, second))
            return (
                f"its hosts reach {part} both {' and '.join(ways)}; give the hosts of each router a chain of "
                "their own, or name one router with `via`"
            )
    return None
