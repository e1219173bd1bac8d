"""The six tables, and the rules that belong to no chain. A packet that matches nothing is dropped.

| table    | matches                           | then                                                  |
|----------|-----------------------------------|-------------------------------------------------------|
| PORTS    | LLDP, ARP, neighbour discovery    | the controller, or an ARP reply                       |
|          | an instance's port, a path label  | on to the chain's next stage                          |
|          | an edge port, where hosts are     | CLASSIFY                                              |
|          | a link's port                     | HOPS                                                  |
| CLASSIFY | a chain's ends and its match      | on to its first stage; anything else goes to PLAIN    |
| PLAIN    | a chain's addresses and its match | dropped by a guard                                    |
|          | a chain's places and its match    | dropped by a guard                                    |
|          | a chain's source, far from home   | stopped by a source guard, which tells the controller |
|          | a host's MAC address              | on to that host                                       |
|          | a broadcast or multicast address  | every edge port, and the links of a spanning tree     |
|          | anything else                     | the controller, which looks for the host              |
| HOPS     | a hop label                       | the next hop, a detour, an instance or a host         |
|          | a broadcast on the spanning tree  | as in PLAIN                                           |
| HASH     | a chain with copies, a protocol   | LANES, with the connection's hash                     |
| LANES    | that chain, a range of hashes     | on to that lane's copy                                |

A host's packets never reach HOPS or a path label's rule, so forging a label gains it nothing.
"""

from __future__ import annotations

from collections.abc import Mapping

from controller.model.flows import CONTROLLER, Action, Placed, Rule, fields
from controller.model.wiring import Wiring, are_seen
from placement.model.plan import Instance
from topologies.network import Network

PORTS, CLASSIFY, PLAIN, HOPS, HASH, LANES = TABLES = range(6)

# Priorities. Chains' classifiers lie between 1 and NEIGHBOURS.
NORMAL, SOURCE_GUARD, PUNT, GUARD, CHECK, ANSWER, NEIGHBOURS = 100, 150, 200, 200, 250, 300, 65000
TRAP = CHECK - 1
BOTH_ROUTES, ONE_ROUTE = 260, 270  # a hitless chain's traffic, and its checks

IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
ICMPV6, SOLICIT, ADVERTISE = 58, 135, 136
BROADCAST = "ff:ff:ff:ff:ff:ff"
GROUP_ADDRESS = ("01:00:00:00:00:00", "01:00:00:00:00:00")  # a value and a mask: broadcast or multicast
UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
# No rule writes metadata, so this fits every packet. It lets a table hold a guard twice at one priority.
TWIN = {"metadata": 0}
CONTROLLER_MAC = "02:42:53:54:4f:50"
CHAIN_MAC = "02:42:53:54:4f:51"  # of a balancer, and the source on delivery where an end has many hosts
STRAY_MAC = "02:42:53:54:4f:55"  # the destination of a packet that a source guard has stopped
CHECK_OPCODE = 24  # of the ARP frames that check chains and instances; RFC 5494 keeps it for experiments
PROBE_PROTOCOL = 253  # of the IP packets that probe routed instances; RFC 3692 keeps it for experiments
ROUTE_PORTS = (1021, 1022)  # of the TCP segments that ask hosts for their routes; RFC 4727 keeps these too
ROUTE_CODE = 254  # of the pings that ask the same; an echo has its request's code, which is otherwise 0

TO_CONTROLLER = (("output", CONTROLLER),)
STOP_STRAY = (("eth_dst", STRAY_MAC), *TO_CONTROLLER)
FIXED = (
    Rule(PORTS, PUNT, fields(eth_type=LLDP), TO_CONTROLLER),
    Rule(PORTS, PUNT, fields(eth_type=ARP, eth_dst=BROADCAST), TO_CONTROLLER),
    Rule(PORTS, PUNT, fields(eth_dst=CONTROLLER_MAC), TO_CONTROLLER),
    Rule(PORTS, PUNT, fields(eth_src=CONTROLLER_MAC, eth_type=IPV4), TO_CONTROLLER),
    Rule(
        PORTS,
        PUNT,
        fields(
            eth_type=IPV6,
            eth_dst=("33:33:ff:00:00:00", "ff:ff:ff:00:00:00"),
            ip_proto=ICMPV6,
            icmpv6_type=SOLICIT,
        ),
        TO_CONTROLLER,
    ),
    Rule(CLASSIFY, 0, (), goto=PLAIN),
    # A chain between nodes knows link-local traffic only by MAC address, so a broadcast must not carry it.
    Rule(PLAIN, GUARD, fields(eth_dst=GROUP_ADDRESS, eth_type=IPV6, ipv6_dst="fe80::/10")),
    Rule(PLAIN, GUARD, fields(eth_dst=GROUP_ADDRESS, eth_type=IPV6, ipv6_dst="fe80::/10", **TWIN)),
    Rule(PLAIN, 0, (), TO_CONTROLLER),
)
# The controller answers a routed instance's requests for its neighbours, and takes its own probes back.
# A router with one interface also sends ICMP redirects, which tell hosts to go round it. Those are dropped.
_FROM_ROUTERS: tuple[tuple[dict[str, int], tuple[Action, ...]], ...] = (
    ({"eth_type": ARP}, TO_CONTROLLER),
    ({"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": SOLICIT}, TO_CONTROLLER),
    ({"eth_type": IPV4, "ip_proto": PROBE_PROTOCOL}, TO_CONTROLLER),
    ({"eth_type": IPV4, "ip_proto": 1, "icmpv4_type": 5}, ()),
)
_RESET = {"ip_proto": 6, "tcp_dst": ROUTE_PORTS[0], "tcp_src": ROUTE_PORTS[1]}
_ROUTE_ANSWERS = (
    {"eth_type": IPV4, **_RESET},
    {"eth_type": IPV6, **_RESET},
    {"eth_type": IPV4, "ip_proto": 1, "icmpv4_type": 0, "icmpv4_code": ROUTE_CODE},
    {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": 129, "icmpv6_code": ROUTE_CODE},
)


def hop_label(rule: Rule) -> str | None:
    """The label by which a rule takes packets from a link. A hitless chain's may be a path label instead."""
    if (rule.table, rule.priority) == (PORTS, BOTH_ROUTES) or (
        rule.key[:2] == (HOPS, NORMAL) and len(rule.match) == 1
    ):
        return str(dict(rule.match)["eth_dst"])
    return None


def link_rules(network: Network, wiring: Wiring) -> list[Placed]:
    return [
        (node, Rule(PORTS, NORMAL, fields(in_port=port), goto=HOPS))
        for name, link in network.links.items()
        for node, port in zip((link.a, link.b), wiring.links[name], strict=True)
    ]


def trap_rules(instances: Mapping[str, Instance], wiring: Wiring) -> list[Placed]:
    """These catch any check that leaves an instance and has no rule of its own, so none can reach a host."""
    check = {"eth_type": ARP, "arp_op": CHECK_OPCODE}
    return [
        (instances[name].node, Rule(PORTS, TRAP, fields(in_port=port, **check, **twin), TO_CONTROLLER))
        for name, ports in wiring.instances.items()
        for port in ports
        for twin in ({}, TWIN)
    ] + [
        (instances[name].node, Rule(PORTS, PUNT, fields(in_port=port, **match), actions))
        for name in wiring.routers
        for port in wiring.instances[name]
        for match, actions in _FROM_ROUTERS
    ]


def host_rules(wiring: Wiring) -> list[Placed]:
    """These let hosts' traffic in, so they are installed after the classifiers and the guards."""
    answers = [
        (host.node, Rule(PORTS, PUNT, fields(in_port=host.port, **answer), TO_CONTROLLER))
        for host in (() if are_seen(wiring.hosts) else wiring.hosts)
        for answer in _ROUTE_ANSWERS
    ]
    return answers + [
        (node, Rule(PORTS, NORMAL, fields(in_port=port), goto=CLASSIFY)) for node, port in wiring.open_ports
    ]
