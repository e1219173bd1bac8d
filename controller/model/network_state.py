"""Snapshots of what has been observed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

from controller.model.wiring import Attachment, Port
from placement.model.elements import Element
from topologies.network import Network


class Running(NamedTuple):
    """An instance that has been started, or an appliance that is in use."""

    function: str
    node: str
    ports: tuple[int, int]


@dataclass(frozen=True)
class NetworkState:
    """The network at one moment. Two are equal if nothing but the time has changed."""

    network: Network  # as found, with the scenario's figures
    links: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # each link's ports
    mtus: Mapping[str, int] = field(default_factory=dict)  # of the links that are narrower than some port
    dpids: Mapping[str, int] = field(default_factory=dict)  # of the switches that have ever connected
    hosts: tuple[Attachment, ...] = ()
    peers: tuple[Attachment, ...] = ()  # the ports at which machines' agents exchange connection state
    edges: tuple[Port, ...] = ()  # ports that lead to no switch and no instance
    strays: tuple[str, ...] = ()  # the nodes where a source guard has stopped a packet
    bridges: tuple[tuple[Port, ...], ...] = ()  # the edges by which each learning switch joins our switches
    blocked: frozenset[Port] = frozenset()  # the ports at which a learning switch would make a loop
    unplugged: frozenset[Port] = frozenset()  # hosts' ports that have no carrier
    removed: frozenset[Port] = frozenset()  # edge ports that their switch no longer has
    running: Mapping[str, Running] = field(default_factory=dict)
    routers: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # routed instances' MAC addresses
    connected: frozenset[str] = frozenset()  # the switches that answer
    refusals: Mapping[str, str] = field(default_factory=dict)  # why a switch does not hold all its rules
    down: frozenset[str] = frozenset()
    lossy: frozenset[str] = frozenset()  # elements that lose some packets, and are best avoided
    faulty_since: Mapping[str, float] = field(default_factory=dict)  # of what is down or lossy
    # Elements that are up again, with the time until which each is dampened: no chain returns to it sooner.
    dampened: Mapping[str, float] = field(default_factory=dict)
    has_bfd: bool = False
    has_groups: bool = True
    has_extensions: bool = True  # every switch is an Open vSwitch
    has_agent: bool = False
    complete: bool = False  # all that the scenario or the stored state names has been found
    changed_at: float = 0.0  # when discovery last found something new
    taken_at: float = field(default=0.0, compare=False)

    @cached_property
    def unreachable(self) -> frozenset[str]:
        """Switches that may still forward, but cannot be told anything."""
        silent = (Element.switch(node) for node in self.network.nodes if node not in self.connected)
        return frozenset(silent) - self.down


class ChainEvidence(NamedTuple):
    """What the checks say of one chain."""

    confirmed_at: float | None = None  # when checks last came through its active route, both ways
    loss: float | None = None  # the share of its packets lost lately
    failing: frozenset[int] = frozenset()  # routes that lose every check
    route_losses: Mapping[int, float] = MappingProxyType({})  # of a hitless chain: each route's own `loss`


@dataclass(frozen=True)
class Evidence:
    """What the controller's own packets have shown."""

    chains: Mapping[str, ChainEvidence] = field(default_factory=dict)
    elements: Mapping[str, float] = field(default_factory=dict)  # when each link and instance last passed one
    packets: Mapping[str, int] = field(default_factory=dict)  # that have entered each chain
    silent: Mapping[str, Attachment] = field(default_factory=dict)  # by chain: a host with unknown routes
    fresh_for: float = 0.0  # seconds for which a confirmation holds
