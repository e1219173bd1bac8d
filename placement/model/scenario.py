"""What exists and what is wanted. Bandwidth is in Mbit/s, delay in ms and rates are per second."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from topologies.network import Link, Network, Node

__all__ = [
    "Appliance",
    "Chain",
    "Discovery",
    "FirewallRule",
    "Function",
    "IpRoute",
    "Match",
    "Placement",
    "Scenario",
    "Signature",
]

Kind = Literal["firewall", "nat", "balancer", "ids", "monitor", "shaper", "command", "container"]
Attach = Literal["inline", "routed"]
Objective = Literal["cpu", "bandwidth", "nodes", "load"]
Protocol = Literal["tcp", "udp", "icmp"]
IpRoute = tuple[str, str]  # a prefix, and the address of its router; "" if it is reached directly


@dataclass(frozen=True)
class Match:
    """A set of packets, as they travel from a chain's source. None matches anything."""

    protocol: Protocol | None = None
    src_port: int | None = None  # ports need tcp or udp
    dst_port: int | None = None
    src: str | None = None  # a prefix in canonical form, such as 10.0.0.0/24
    dst: str | None = None
    ip_version: Literal[4, 6] | None = None  # always set when `src` or `dst` is
    src_port_last: int | None = None  # the end of a range that begins at `src_port`
    dst_port_last: int | None = None
    vlan: int | None = None  # None matches tagged and untagged frames alike


@dataclass(frozen=True)
class FirewallRule:
    """What a firewall does with a new connection that fits `match`."""

    action: Literal["accept", "drop"]
    match: Match = Match()


@dataclass(frozen=True)
class Signature:
    """Text that an intrusion detector looks for in packets."""

    name: str
    content: str
    action: Literal["alert", "drop"] = "alert"


@dataclass(frozen=True)
class Function:
    """A network function: what its instances do, and what each of them needs."""

    name: str
    kind: Kind | Literal["merge"] = "monitor"  # a merge point is Backstop's own, in hitless chains
    cpu: float = 1
    availability: float = 1.0  # of each instance's software
    mttr: float | None = None
    delay: float = 0.0
    max_chains: int = 1
    compression: float = 1.0  # bandwidth out over bandwidth in
    service_rate: float | None = None
    resources: Mapping[str, float] = field(default_factory=dict)
    setup_cost: float = 0.0
    fail_open: bool = False
    stands_for: str | None = None  # the real function that this kind plays, such as "WAN optimiser"
    rules: tuple[FirewallRule, ...] = ()  # firewall: the first match decides a new connection
    policy: Literal["accept", "drop"] = "accept"  # firewall: when no rule matches
    signatures: tuple[Signature, ...] = ()  # ids
    rate: float | None = None  # shaper
    command: tuple[str, ...] = ()  # command, container
    image: str | None = None  # container
    attach: Attach = "inline"  # a routed one forwards IP packets, and rewrites their MAC addresses
    tap: bool = False  # it gets a copy of each packet; it is then also `fail_open`
    # One for each of `files`, as the file was when the scenario was read; "" where there was no file.
    digests: tuple[str, ...] = field(default=(), repr=False)
    address: str | None = None  # nat: a prefix with an outside address for each chain; balancer: its own
    copies: int | None = None  # how many share a chain's load; None leaves it to the planner
    backends: tuple[str, ...] = ()  # balancer: addresses, or the names of hosts or switches

    @property
    def offered(self) -> str | None:
        """The address that a balancer offers."""
        return self.address.partition("/")[0] if self.address and self.kind == "balancer" else None

    @property
    def files(self) -> tuple[str, ...]:
        """The absolute paths in its command, also those in `--option=PATH`. A container's are its own."""
        paths = (word if word.startswith("/") else word.partition("=")[2] for word in self.command)
        return tuple(path for path in paths if path.startswith("/") and self.kind == "command")


@dataclass(frozen=True)
class Chain:
    """Traffic between two ends, the functions that it must cross, and the service that it is promised."""

    name: str
    source: str
    target: str
    through: tuple[str, ...]
    bandwidth: float = 1.0
    max_delay: float | None = None
    availability: float | None = None  # the target
    match: Match = Match()
    priority: int = 0  # 0 to 100; the higher wins overlapping traffic and contended standbys
    ordered: bool = True
    arrival_rate: float | None = None
    reduced_capacity: bool = False  # accepts carrying only part of its load after a failure
    # An end as the user wrote it, unless that is a node of a declared network: a host's name, an address, a
    # prefix, or a switch yet to be discovered. `source` or `target` is its node, or "" until it is found.
    source_hosts: str | None = None
    target_hosts: str | None = None
    # The addresses of each end, once found. Both are empty for a chain between two nodes' first hosts.
    source_prefixes: tuple[str, ...] = ()
    target_prefixes: tuple[str, ...] = ()
    protection: Literal["standby", "hitless"] = "standby"
    max_delay_difference: float = 50.0  # between a hitless chain's two routes
    via: str | None = None  # the router's name or address, as the user wrote it
    # The parts of an end that lie beyond routers, once found. At most one end has any.
    source_routes: tuple[IpRoute, ...] = ()
    target_routes: tuple[IpRoute, ...] = ()
    nat_addresses: tuple[str, ...] = ()  # of its last NAT, for each IP version whose default does not serve
    offered: str | None = None  # the address of its balancer
    backends: tuple[str, ...] = ()  # the addresses of that balancer's back ends, as far as they are known

    @property
    def hitless(self) -> bool:
        """Whether its packets take two routes at once."""
        return self.protection == "hitless"


@dataclass(frozen=True)
class Appliance:
    """An instance of a function that is already cabled to ports of a switch."""

    name: str
    function: str
    node: str
    ports: tuple[int, int]  # where forward traffic goes in, and where it comes out; they may be one


@dataclass(frozen=True)
class Placement:
    """How to plan: the strategy, and what it minimises."""

    strategy: str = "auto"
    objective: Objective = "cpu"
    time_limit: float | None = None  # seconds; None leaves it to the strategy
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)  # the strategy's own


@dataclass(frozen=True)
class Discovery:
    """The figures to give a network that is discovered, and not declared."""

    node: Node = field(default_factory=lambda: Node("", cpu=16))  # any switch; its server needs an agent
    link: Link = field(default_factory=lambda: Link("", ""))
    nodes: Mapping[str, Node] = field(default_factory=dict)  # single switches, in place of `node`


@dataclass(frozen=True)
class Scenario:
    """A network, the functions that can run in it, and the chains that are wanted.

    Attributes:
        network: The nodes, links and regions. It starts empty if the network is to be discovered.
        functions: The network functions by name.
        chains: The service function chains by name.
        placement: How to plan.
        appliances: Instances that are already cabled to switches, by name.
        discovery: The figures for switches and links that are discovered. None if the network is declared.

    Example:
        >>> import backstop
        >>> scenario = backstop.load_scenario("tests/stored/scenario-1.yaml")
        >>> scenario.network.servers
        ('north', 'south')
    """

    network: Network
    functions: Mapping[str, Function]
    chains: Mapping[str, Chain]
    placement: Placement = Placement()
    appliances: Mapping[str, Appliance] = field(default_factory=dict)
    discovery: Discovery | None = None

    def demand(self, function: str) -> dict[str, float]:
        """What one whole instance takes from its server, by resource."""
        wanted = self.functions[function]
        demand = {"cpu": wanted.cpu, "instances": 1.0, **wanted.resources}
        if self.appliances:
            demand[f"{function} appliances"] = 1.0
        return demand

    def capacity(self, node: str, resource: str) -> float:
        """How much of a resource named by `demand` a server has; unlimited where it does not say."""
        server = self.network.nodes[node]
        if resource == "cpu":
            return server.cpu
        if resource == "instances":
            return math.inf if server.max_instances is None else server.max_instances
        if self.appliances and resource.endswith(" appliances"):
            cabled = self.appliances.values()
            return sum(box.node == node and resource == f"{box.function} appliances" for box in cabled)
        return server.resources.get(resource, math.inf)

    def may_run(self, node: str, function: str) -> bool:
        """Whether the node has a server that is allowed to run the function."""
        server = self.network.nodes[node]
        return server.cpu > 0 and (server.functions is None or function in server.functions)
