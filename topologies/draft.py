"""A topology as its source states it, before defaults fill the gaps."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from topologies.layers import layered, with_availability
from topologies.network import Attachment, Link, Network, Node
from topologies.quantities import bandwidth_text

__all__ = ["MAX_LINKS", "MAX_NODES", "Draft", "DraftLink", "Position", "great_circle", "listed", "some"]

MAX_NODES = 20_000
MAX_LINKS = 200_000

Position = tuple[float, float]

_KM_PER_MS = 200  # the speed of light in fibre
_LEAST_DELAY = 0.01  # two sites in one city often have the same coordinates


def great_circle(one: Position, other: Position) -> float:
    """Kilometres between two points given as longitude and latitude."""
    x1, y1, x2, y2 = map(math.radians, (*one, *other))
    haversine = math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    return 2 * 6371 * math.asin(min(1, math.sqrt(haversine)))


def some(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def listed(names: Collection[str], most: int = 3) -> str:
    return ", ".join(islice(names, most)) + (", ..." if len(names) > most else "")


@dataclass
class DraftLink:
    """A link with only the values that its source states."""

    a: str
    b: str
    values: dict[str, Any] = field(default_factory=dict)
    km: float | None = None  # its stated length
    module: float | None = None  # the largest capacity that SNDlib offers for it


@dataclass
class Draft:
    """What a reader returns. A scenario may change it before `network` fills in the defaults."""

    nodes: dict[str, dict[str, Any]] = field(default_factory=dict)
    links: list[DraftLink] = field(default_factory=list)
    located: dict[str, Position] = field(default_factory=dict)  # the nodes with geographic coordinates
    notes: list[str] = field(default_factory=list)  # these become the network's assumptions
    attachments: list[Attachment] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    demands: dict[tuple[str, str], float] = field(default_factory=dict)  # SNDlib's traffic, in its own unit

    def network(self, node_defaults: Mapping[str, Any], link_defaults: Mapping[str, Any]) -> Network:
        """Fill each gap from the defaults, or else with a guess. Raises ValueError."""
        nodes = [
            Node(name, **with_availability(layered(node_defaults, own))) for name, own in self.nodes.items()
        ]
        values = [with_availability(layered(link_defaults, link.values)) for link in self.links]
        notes = [*self.notes, *self._guess_speeds(values), *self._guess_delays(values)]
        links = [Link(link.a, link.b, **fields) for link, fields in zip(self.links, values, strict=True)]
        network = Network.of(nodes, links)
        if len(network.links) < len(links):
            raise ValueError("commas or # in node names give two links the same name; rename those nodes")
        attachments = tuple(host for host in self.attachments if host.node in self.nodes)
        return replace(network, assumptions=tuple(notes), attachments=attachments, unused=tuple(self.unused))

    def _guess_speeds(self, values: list[dict[str, Any]]) -> list[str]:
        modules = unknown = 0
        for link, fields in zip(self.links, values, strict=True):
            if "bandwidth" not in fields and link.module:
                fields["bandwidth"] = link.module
                modules += 1
            unknown += "bandwidth" not in fields
        notes = []
        if modules:
            notes.append(f"no installed capacity{self._on_how_many(modules)}: the largest module on offer")
        if unknown:
            notes.append(f"no link speeds{self._on_how_many(unknown)}: {bandwidth_text(Link.bandwidth)}")
        return notes

    def _guess_delays(self, values: list[dict[str, Any]]) -> list[str]:
        counts = {"length": 0, "great-circle distance": 0}
        unknown = 0
        for link, fields in zip(self.links, values, strict=True):
            if "delay" in fields:
                continue
            if link.km is not None:
                km, method = link.km, "length"
            elif link.a in self.located and link.b in self.located:
                km, method = great_circle(self.located[link.a], self.located[link.b]), "great-circle distance"
            else:
                unknown += 1
                continue
            fields["delay"] = max(_LEAST_DELAY, round(km / _KM_PER_MS, 3))
            counts[method] += 1
        notes = [
            f"delay from {method}{self._on_how_many(count)}: {_KM_PER_MS} km per ms"
            for method, count in counts.items()
            if count
        ]
        if unknown:
            notes.append(
                f"no delays or geographic coordinates{self._on_how_many(unknown)}: {Link.delay:g} ms"
            )
        return notes

    def _on_how_many(self, count: int) -> str:
        return "" if count == len(self.links) else f" on {count} of {len(self.links)} links"
