"""A chain with a balancer. Its target holds the offered address and the back ends, beside what is written.

A switch cannot tell a back end's replies from its other packets to the same client. So the chain claims all
between the two, and the balancer changes only the connections that were opened to its address.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from placement.model.gateways import routes_of
from placement.model.prefixes import among, common, covers, is_prefix, network
from placement.model.scenario import Chain, Function, Scenario

if TYPE_CHECKING:
    from placement.model.ends import Station

__all__ = ["address_of", "balancer_of", "conflict", "mistake"]


def balancer_of(chain: Chain, scenario: Scenario) -> Function | None:
    functions = filter(None, map(scenario.functions.get, chain.through))
    return next((function for function in functions if function.offered), None)


def address_of(backend: str, balancer: Function, stations: Sequence[Station]) -> str | None:
    """A back end is an address, a host's name or a switch's. Of several hosts there, the first counts."""
    if is_prefix(backend):
        return backend
    family = "::/0" if ":" in str(balancer.offered) else "0.0.0.0/0"
    named = [host for host in stations if host.name == backend]
    found = (
        address
        for host in named or [host for host in stations if host.node == backend]
        for address in host.addresses
        if covers(family, address) and not network(address).is_link_local
    )
    return next(found, None)


def mistake(balancer: Function, stations: Sequence[Station], names: Sequence[str] = ()) -> str | None:
    """Why a balancer cannot work among these hosts. The back ends in `names` must be among them."""
    for host in (host for host in stations if balancer.offered in host.addresses):
        holder = host.name or f"a host at {host.node}"
        return f"{holder} holds {balancer.offered}; give {balancer.name} an `address` that no host has"
    for name in (name for name in names if not address_of(name, balancer, stations)):
        version = network(str(balancer.address)).version
        return (
            f"no host named {name} with an IPv{version} address is known; check {balancer.name}'s `backends`"
        )
    return None


def conflict(chain: Chain, scenario: Scenario, stations: Sequence[Station]) -> str | None:
    """Why a located chain's balancer cannot work for it."""
    if not (chain.offered and (balancer := balancer_of(chain, scenario))):
        return None
    if text := mistake(balancer, stations):
        return text
    for address in (chain.offered, *chain.backends):
        if among([address], chain.source_prefixes):
            return (
                f"{address} is both a client and behind {balancer.name}; write `from` as a host or a prefix"
            )
        if not common(chain.match.dst or address, address):
            return f"its match leaves out {address}, which {balancer.name} needs; remove `dst` from the match"
    clients = [host for host in stations if among(host.addresses, chain.source_prefixes)]
    routes = [prefix for host in clients for prefix, _ in host.routes]
    if routes and not routes_of(chain) and not among([chain.offered], routes):
        return (
            f"its clients have no route to {chain.offered}; give {balancer.name} an `address` in their subnet"
        )
    return None
