"""What cannot work with a tap, a routed function or a balancer. The loader and the agent both ask here."""

from __future__ import annotations

from collections.abc import Iterator

from placement.model.prefixes import is_prefix, network
from placement.model.scenario import Chain, Function, Scenario

__all__ = ["PROGRAMS", "chain_flaw", "function_flaws"]

PROGRAMS = ("command", "container")  # the kinds that run a user's program


def function_flaws(function: Function, is_appliance: bool = False) -> Iterator[tuple[str, str]]:
    """Each key at fault, with the reason."""
    kind = function.kind
    if kind == "balancer":
        yield from _balancer_flaws(function, is_appliance)
    elif function.tap:
        if function.attach == "routed":
            yield "tap", "a tap only listens, so it cannot be routed; remove `tap` or `attach`"
        if kind in ("firewall", "nat", "shaper"):
            yield "tap", f"a tap gets only a copy, so a {kind} would have no effect; remove `tap`"
        if any(signature.action == "drop" for signature in function.signatures):
            yield "tap", "a tap gets only a copy, so it cannot drop; remove `tap`, or use `action: alert`"
        if function.compression != 1:
            yield "tap", "a tap gets only a copy, so it cannot compress; remove `tap` or `compression`"
    elif function.attach == "routed":
        if kind == "nat":
            yield "attach", "a routed function must keep packets' addresses, so it cannot be a nat"
        elif kind not in PROGRAMS and not is_appliance:
            yield "attach", f"the built-in {kind} is inline; only a command, container or appliance can route"
        if function.max_chains > 1:
            yield (
                "max_chains",
                "a routed function rewrites the MAC address that tells chains apart, so they cannot share "
                "an instance; remove `max_chains`",
            )


def _balancer_flaws(function: Function, is_appliance: bool) -> Iterator[tuple[str, str]]:
    if is_appliance or function.attach == "routed":
        yield "kind", "a balancer is built in, so it cannot be routed, or be in a scenario with appliances"
    elif function.fail_open:
        key = "tap" if function.tap else "fail_open"
        yield key, f"only the balancer answers at its address, so traffic cannot skip it; remove `{key}`"
    if not function.address:
        yield "kind", "a balancer needs `address`; add one that no host has, as `address: 10.0.0.100`"
        return
    own = network(function.address)
    if own.num_addresses > 1 or own.is_multicast or own.is_loopback or own.is_reserved or own.is_unspecified:
        yield "address", f"a balancer offers one address that a host could have, and not {function.address}"
    for backend in filter(is_prefix, function.backends):
        if network(backend).version != own.version or network(backend) == own:
            yield (
                "backends",
                f"{backend} cannot serve {function.offered}; use another IPv{own.version} address",
            )


def chain_flaw(chain: Chain, scenario: Scenario) -> str | None:
    balancers = [one for one in map(scenario.functions.get, chain.through) if one and one.offered]
    if len(balancers) > 1:
        return "a chain can have only one balancer; give each address a chain of its own"
    if balancers and chain.hitless:
        return f"two copies of the balancer {balancers[0].name} would choose apart, so it cannot be hitless"
    if balancers and chain.match.ip_version not in (None, network(str(balancers[0].address)).version):
        return f"its match has another IP version than the address of the balancer {balancers[0].name}"
    for name in chain.through:
        if name not in scenario.functions or scenario.functions[name].attach != "routed":
            continue
        if chain.through.count(name) > 1:
            return (
                f"{name} is routed, so its two visits could not be told apart; "
                "declare a second function for the second visit"
            )
        if chain.match.vlan is not None:
            return f"{name} is routed, and a router does not carry VLAN tags; remove `vlan` from the match"
    return None
