"""What cannot be made safe with a tap or a routed function. The loader and the agent both ask here."""

from __future__ import annotations

from collections.abc import Iterator

from placement.model.scenario import Chain, Function, Scenario

__all__ = ["PROGRAMS", "chain_flaw", "function_flaws"]

PROGRAMS = ("command", "container")  # the kinds that run a user's program


def function_flaws(function: Function, is_appliance: bool = False) -> Iterator[tuple[str, str]]:
    """Each key at fault, with the reason."""
    kind = function.kind
    if function.tap:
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


def chain_flaw(chain: Chain, scenario: Scenario) -> str | None:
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
