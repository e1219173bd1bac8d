"""What is plugged in where."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from placement.model.addressing import ROUTER_MAC, Host, mac_text
from placement.model.ends import Station, expected_stations
from placement.model.hitless import deployed_instances
from placement.model.plan import Plan
from placement.model.prefixes import among
from placement.model.scenario import IpRoute, Scenario
from topologies.network import Link

Port = tuple[str, int]  # a node, and a port number on its switch


@dataclass(frozen=True)
class Attachment:
    """A host's interface on a switch port. A port may have several."""

    node: str
    port: int
    mac: str
    ipv4: str | None = None  # the first of its IPv4 addresses
    addresses: tuple[str, ...] = ()  # all of them, IPv6 too
    name: str | None = None
    routes: tuple[IpRoute, ...] = ()  # those that lead out of it, if an agent has read them

    def __post_init__(self) -> None:
        if self.ipv4 and not self.addresses:  # as in state that was stored with one address for each host
            object.__setattr__(self, "addresses", (self.ipv4,))

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.name or next(iter(self.addresses), self.mac)

    @property
    def owner(self) -> str:
        """What all the interfaces of its host have in common, as far as an agent has told."""
        return self.name or self.mac

    @property
    def station(self) -> Station:
        return Station(self.node, self.addresses, self.name, self.routes)

    def addresses_in(self, prefixes: Collection[str]) -> list[str]:
        return among(self.addresses, prefixes)


def are_seen(hosts: Iterable[Attachment]) -> bool:
    """Whether an agent has told of any of these hosts, and so of their routes."""
    return any(host.name for host in hosts)


@dataclass(frozen=True)
class Wiring:
    """The port numbers and addresses that turn a plan into rules."""

    links: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # the ports at its `a` and `b`
    instances: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # forward traffic's way in and out
    hosts: tuple[Attachment, ...] = ()
    edges: tuple[Port, ...] = ()  # ports that are open to hosts, whether or not one has spoken there
    # A NAT's outside address follows from its path label. One that outlived a change of its chain keeps the
    # address of its first path label, so that connections go on. These are the path labels' numbers, the
    # present one first.
    nat_origins: Mapping[int, int] = field(default_factory=dict)
    routers: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # routed instances' MAC addresses
    strays: tuple[str, ...] = ()  # the nodes where a source guard has stopped a packet
    bridges: tuple[tuple[Port, ...], ...] = ()  # the edges by which each learning switch joins our switches
    mtus: Mapping[str, int] = field(default_factory=dict)  # of the links that are narrower than some port

    def router_macs(self, instance: str) -> tuple[str, str]:
        """The addresses of a routed instance's two sides."""
        return self.routers.get(instance, (ROUTER_MAC, ROUTER_MAC))

    def port(self, link: Link, node: str) -> int:
        return self.links[link.name][node != link.a]

    @cached_property
    def _by_address(self) -> dict[tuple[str, str], Attachment]:
        return {(host.node, address): host for host in self.hosts for address in host.addresses}

    @cached_property
    def open_ports(self) -> list[Port]:
        """The hosts' ports, and the edges where no host has spoken."""
        return list(dict.fromkeys((*((host.node, host.port) for host in self.hosts), *self.edges)))

    @cached_property
    def gateways(self) -> list[Attachment]:
        """The interfaces of the hosts that others use as routers."""
        hops = {gateway for host in self.hosts for _, gateway in host.routes}
        return self.legs(host for host in self.hosts if not hops.isdisjoint(host.addresses))

    def legs(self, interfaces: Iterable[Attachment]) -> list[Attachment]:
        """These interfaces, and the others of the same hosts."""
        owners = {host.owner for host in interfaces}
        return [host for host in self.hosts if host.owner in owners]

    def find(self, host: Host) -> Attachment | None:
        return self._by_address.get((host.node, host.ipv4))

    @classmethod
    def imagined(cls, scenario: Scenario, plan: Plan) -> Wiring:
        """Made-up ports and addresses, for compiling a plan with no network at hand."""
        free = {node: count(1) for node in scenario.network.nodes}
        return cls(
            {name: (next(free[link.a]), next(free[link.b])) for name, link in scenario.network.links.items()},
            {
                name: (next(free[instance.node]), next(free[instance.node]))
                for name, instance in deployed_instances(scenario, plan).items()
            },
            tuple(
                Attachment(
                    host.node,
                    next(free[host.node]),
                    mac_text(number),
                    host.addresses[0],
                    host.addresses,
                    host.name,
                )
                for number, host in enumerate(expected_stations(scenario), 1)
            ),
        )
