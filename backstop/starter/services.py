"""The functions, appliances and chains that a first scenario asks for."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from backstop.experiments.workload import Mix, Service
from placement.model.scenario import Chain
from topologies.network import Attachment

__all__ = ["FIRST_CHAIN", "TARGET", "appliance_entries", "function_entries", "generated_chains"]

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
    """An appliance for each bridging middlebox. Names that differ only by a number are one function."""
    return {
        box.name: {
            "function": re.sub(r"[-_]?\d+$", "", box.name) or "box",
            "node": box.node,
            "ports": box.ports,
        }
        for box in attachments
        if box.role == "middlebox" and not box.routed
    }


def function_entries(appliances: Entries, chains: int | None) -> Entries:
    """The appliances' functions if there are any, since chains then use nothing else."""
    if appliances:
        names = dict.fromkeys(appliance["function"] for appliance in appliances.values())
        shared = {"max_chains": chains} if chains else {}
        return {
            name: {"kind": _KIND_BY_NAME.get(name.lower(), "monitor"), "availability": 0.999, **shared}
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
