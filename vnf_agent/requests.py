"""What the controller asks for. The agent is root, so it checks every value that reaches a command."""

from __future__ import annotations

import math
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from typing import Annotated

from pydantic import AfterValidator, Field

from placement.model.prefixes import is_prefix
from placement.model.scenario import Function, Match
from placement.model.shapes import function_flaws

__all__ = ["InstanceRequest", "PathLabelRequest", "Share", "flaw_in"]

PathLabelNumber = Annotated[int, Field(ge=0, lt=1 << 40)]
Port = Annotated[int, Field(ge=1, lt=1 << 16)]
# A machine's number, and the number of machines.
Share = tuple[Annotated[int, Field(ge=0, lt=1000)], Annotated[int, Field(gt=0, le=1000)]]
Address = Annotated[str, Field(pattern="^[0-9a-f.:]+$"), AfterValidator(lambda text: str(ip_address(text)))]


@dataclass(frozen=True)
class PathLabelRequest:
    """One stage of one chain that an instance is to serve."""

    chain: str
    stage: Annotated[int, Field(ge=0, lt=1 << 10)]
    number: PathLabelNumber
    active: bool = False
    inherits: PathLabelNumber | None = None  # an older path label, whose connections this one takes over
    address_of: PathLabelNumber | None = None  # another path label, whose outside address a NAT uses
    hitless: bool = False  # two instances get every packet, so both change the connections' state
    addresses: tuple[Address, ...] = ()  # a NAT's outside addresses if not its own, or a balancer's back ends
    ports: tuple[Port, Port] | None = None  # the first and the last that a NAT may give out; None is any


@dataclass(frozen=True)
class InstanceRequest:
    """An instance that should be running."""

    name: str
    function: str
    node: str
    dpid: int
    definition: Function
    path_labels: tuple[PathLabelRequest, ...] = ()


def flaw_in(function: Function) -> str | None:
    """Why a definition cannot be run, if it cannot."""
    if function.kind == "shaper" and not 0 < (function.rate or 0) < math.inf:
        return "a shaper needs a rate above 0"
    if function.kind == "command" and not function.command:
        return "its command is empty"
    if (function.kind == "container") != bool(function.image):
        return "a container needs an image, and no other kind has one"
    if function.address and ("%" in function.address or not is_prefix(function.address)):
        return f"{function.address!r} is not an address"
    for _, reason in function_flaws(function):
        return reason
    if any(not signature.content for signature in function.signatures):
        return "a signature is empty"
    for number, rule in enumerate(function.rules, 1):
        if flaw := _flaw_in_match(rule.match):
            return f"rule {number}: {flaw}"
    return None


def _flaw_in_match(match: Match) -> str | None:
    for prefix in filter(None, (match.src, match.dst)):
        try:
            if "%" in prefix or ip_network(prefix).version != match.ip_version:
                return f"{prefix!r} is not a prefix of its IP version"
        except ValueError:
            return f"{prefix!r} is not a prefix"
    ports = (match.src_port, match.src_port_last, match.dst_port, match.dst_port_last)
    if not all(0 <= (port or 0) <= 0xFFFF for port in ports):
        return "a port is not from 0 to 65535"
    return None if 0 <= (match.vlan or 0) <= 0xFFF else "its VLAN is not from 0 to 4095"
