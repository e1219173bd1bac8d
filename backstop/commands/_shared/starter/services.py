"""The functions, appliances and chains that a first scenario asks for."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from backstop.studies.experiments.workload import Mix, Service
from placement.model.scenario import Chain
from topologies.network import Attachment

__all__ = ["FIRST_CHAIN", "TARGET", "appliance_entries", "function_entries", "generated_chains", "is_usable"]

Entries = dict[str, dict[str, Any]]

TARGET = 0.999
FIRST_CHAIN = ("fw", "tm")

_FUNCTIONS = {"fw": ("firewall", 2), "tm": ("monitor", 1), "nat": ("nat", 1), "ids": ("ids", 2)}  # kind, cpu
_SERVICES = {  # share, functions, Mbit/s
    "web": (5, FIRST_CHAIN, 10.0),
    "voice": (2, ("fw", "nat"), 1.0),
    "video": (3, ("fw", "ids", "tm"), 20.0),
}
_KIND_BY_NAME = {"fw": "firewall", "firewall": "firewall", "nat": "nat", "ids": "ids", "snort": "ids"}


def appliance_entries(attachments: Sequence[Attachment]) -> Entries:
    """An appliance for each middlebox. Names that differ only by a number are one function."""
    boxes = list(filter(is_usable, attachments))
    return {
        box.name: {
            "function": _function_of(box, boxes),
            "node": box.node,
            "ports": box.ports,
            **({"attach": "routed"} if box.routed else {}),
        }
        for box in boxes
    }


def _stem(name: str) -> str:
    return re.sub(r"[-_]?\d+$", "", name) or "box"


def _function_of(box: Attachment, boxes: Sequence[Attachment]) -> str:
    """A bridge and a router cannot stand by for each other."""
    stem = _stem(box.name)
    has_bridges = any(_stem(other.name) == stem and not other.routed for other in boxes)
    return f"{stem}-routed" if box.routed and has_bridges else stem


def is_usable(box: Attachment) -> bool:
    """A router that translates addresses cannot be an appliance."""
    return box.role == "middlebox" and not (box.routed and _stem(box.name).lower() == "nat")


def function_entries(appliances: Entries, chains: int | None) -> Entries:
    """The appliances' functions if there are any, since chains then use nothing else."""
    if appliances:
        names = dict.fromkeys(appliance["function"] for appliance in appliances.values())
        routed = {appliance["function"] for appliance in appliances.values() if "attach" in appliance}
        return {
            name: {"kind": _KIND_BY_NAME.get(name.lower(), "monitor"), "availability": 0.999}
            | ({"max_chains": chains} if chains and name not in routed else {})
            for name in names
        }
    return {
        name: {"kind": kind, "cpu": cpu, "availability": 0.999}
        for name, (kind, cpu) in _FUNCTIONS.items()
        if chains or name in FIRST_CHAIN
    }


def generated_chains(
    count: int,
    seed: int,
    ends: Sequence[str],
    demands: Mapping[tuple[str, str], float],
    *,
    through: tuple[str, ...],
    target: float | None,
    narrowest_link: float,
) -> list[Chain]:
    """Chains of three services. `through`, unless empty, replaces each service's functions.

    Their rates are scaled down until all of them would fit on the narrowest link.
    """
    crossings = 1 + max(len(through or functions) for _, functions, _ in _SERVICES.values())
    scale = min(1.0, narrowest_link / (count * crossings * max(rate for _, _, rate in _SERVICES.values())))
    services = []
    for name, (share, functions, full_rate) in _SERVICES.items():
        rate = float(f"{full_rate * scale:.2g}")
        services.append(
            Service(Chain(name, "", "", through or functions, availability=target), (rate, rate), share)
        )
    return list(islice(Mix.between(services, ends, demands).chains(seed), count))
