"""The network model. Bandwidth is in Mbit/s, delay in ms and repair time in hours."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

__all__ = ["Attachment", "Link", "Network", "Node", "Region"]


@dataclass(frozen=True)
class Node:
    """A switch, with a server attached if `cpu` is above zero."""

    name: str
    cpu: float = 0
    availability: float = 1.0  # the server's availability
    switch_availability: float = 1.0
    mttr: float | None = None
    functions: tuple[str, ...] | None = None  # the functions that the server may run; None allows all
    max_instances: int | None = None
    resources: Mapping[str, float] = field(default_factory=dict)  # other than CPU, such as memory
    position: tuple[float, float] | None = None  # x, y; longitude and latitude where geographic
    dpid: int | None = None
    hosts: tuple[str, ...] = ()  # its hosts' IPv4 addresses, if they are not the default ones
    price: float = 1.0  # the price of one core of its server
    machine: str | None = None  # the computer that runs the switch and its server
    machine_availability: float = 1.0  # a machine has the lowest that any of its nodes gives
    switch_mttr: float | None = None  # if it differs from `mttr`


@dataclass(frozen=True)
class Link:
    """A full-duplex link: each direction has the whole `bandwidth`."""

    a: str
    b: str
    bandwidth: float = 1000.0
    delay: float = 1.0
    availability: float = 1.0
    mttr: float | None = None
    number: int = 1  # 2, 3... for further links between the same two nodes
    price: float = 1.0  # the price of reserving one Mbit/s on it
    loss: float = 0.0  # the share of packets that it drops; recorded, but not planned for

    @cached_property
    def name(self) -> str:
        return f"{self.a},{self.b}" + (f"#{self.number}" if self.number > 1 else "")

    def other(self, node: str) -> str:
        return self.b if node == self.a else self.a


@dataclass(frozen=True)
class Region:
    """A disaster. When it strikes, each link and switch listed fails with its own probability."""

    name: str
    probability: float
    links: Mapping[str, float] = field(default_factory=dict)
    nodes: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Attachment:
    """A Mininet host: its role, and how it is connected.

    Only an end host's address is also in its node's `hosts`. A router is itself a node.
    """

    name: str
    role: Literal["host", "middlebox", "router"]
    node: str
    address: str | None = None
    ports: tuple[int, ...] = ()  # the switch's ports, in the order of the host's own interfaces
    routed: bool = False  # a middlebox that forwards as an IP router does, not as a bridge
    bandwidth: float | None = None  # its first link's bandwidth, if the source states one
    delay: float | None = None
    loss: float = 0.0


@dataclass(frozen=True)
class Network:
    """Nodes, links and regions, each by name, in the order in which they were declared."""

    nodes: Mapping[str, Node]
    links: Mapping[str, Link]
    regions: Mapping[str, Region] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()  # what a reader had to assume
    # These two describe the source. No plan depends on them, so they do not make two networks differ.
    attachments: tuple[Attachment, ...] = field(default=(), compare=False)
    unused: tuple[str, ...] = field(default=(), compare=False)  # what the source states and we ignore

    @classmethod
    def of(
        cls, nodes: Collection[Node], links: Collection[Link], regions: Collection[Region] = ()
    ) -> Network:
        """Index the parts by name, numbering parallel links."""
        seen: dict[frozenset[str], int] = {}
        numbered = []
        for link in links:
            pair = frozenset((link.a, link.b))
            seen[pair] = seen.get(pair, 0) + 1
            numbered.append(replace(link, number=seen[pair]))
        return cls(
            {node.name: node for node in nodes},
            {link.name: link for link in numbered},
            {region.name: region for region in regions},
        )

    @cached_property
    def adjacent(self) -> Mapping[str, tuple[Link, ...]]:
        """Each node's links."""
        found: dict[str, list[Link]] = {name: [] for name in self.nodes}
        for link in self.links.values():
            found[link.a].append(link)
            found[link.b].append(link)
        return {name: tuple(links) for name, links in found.items()}

    @cached_property
    def servers(self) -> tuple[str, ...]:
        return tuple(name for name, node in self.nodes.items() if node.cpu > 0)

    @cached_property
    def machines(self) -> Mapping[str, tuple[str, ...]]:
        """Each named machine's nodes."""
        found: dict[str, list[str]] = {}
        for name, node in self.nodes.items():
            if node.machine:
                found.setdefault(node.machine, []).append(name)
        return {machine: tuple(nodes) for machine, nodes in found.items()}

    def between(self, a: str, b: str) -> tuple[Link, ...]:
        return tuple(link for link in self.adjacent[a] if link.other(a) == b)
