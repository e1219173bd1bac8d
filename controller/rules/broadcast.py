"""Broadcast and multicast: along a spanning tree, so that each host gets one copy even if the links loop."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Set

from controller.model.flows import Action, Key, Placed, Rule, fields
from controller.model.wiring import Port, Wiring
from controller.rules.pipeline import (
    ADVERTISE,
    BROADCAST,
    GROUP_ADDRESS,
    HOPS,
    ICMPV6,
    IPV4,
    IPV6,
    NORMAL,
    PLAIN,
    TO_CONTROLLER,
)
from placement.model.elements import Element
from topologies.network import Network

Tree = frozenset[tuple[Port, Port]]  # its links, each by its two ends

# The controller passes these on itself. They tell of a moved IPv6 address, and of a new DHCP client.
_FOR_THE_CONTROLLER = tuple(
    Rule(PLAIN, NORMAL + 1, match, TO_CONTROLLER)
    for match in (
        fields(eth_type=IPV6, ipv6_dst="ff02::1/128", ip_proto=ICMPV6, icmpv6_type=ADVERTISE),
        fields(eth_dst=BROADCAST, eth_type=IPV4, ipv4_src="0.0.0.0/32", ip_proto=17, udp_dst=67),
    )
)


def spanning_tree(
    network: Network, wiring: Wiring, down: Set[str], lossy: Set[str], before: Tree = frozenset()
) -> Tree:
    """A tree of working links. It keeps what it can of the tree `before`, and takes lossy links last."""
    candidates = []
    for name, link in network.links.items():
        elements = (Element.link(name), Element.switch(link.a), Element.switch(link.b))
        if down.isdisjoint(elements):
            ends = (link.a, wiring.links[name][0]), (link.b, wiring.links[name][1])
            candidates.append((not lossy.isdisjoint(elements), ends not in before, link.delay, ends))
    piece_of, tree = {node: {node} for node in network.nodes}, set()
    for *_, (one, other) in sorted(candidates):
        if other[0] not in piece_of[one[0]]:
            joined = piece_of[one[0]] | piece_of[other[0]]
            piece_of |= dict.fromkeys(joined, joined)
            tree.add((one, other))
    return frozenset(tree)


def branch_rule(port: int, outputs: tuple[Action, ...] = ()) -> Rule:
    """A switch takes broadcasts from a link only while it has this rule."""
    return Rule(HOPS, NORMAL, fields(in_port=port, eth_dst=GROUP_ADDRESS), outputs)


def branch_ports(keys: Iterable[Key]) -> list[int]:
    """The ports from which a switch with these rules takes broadcasts."""
    matches = (dict(match) for table, _, match in keys if table == HOPS and len(match) > 1)
    return [match["in_port"] for match in matches if "in_port" in match]


def broadcast_rules(
    nodes: Collection[str], wiring: Wiring, tree: Tree, exists: Callable[[Port], bool] = lambda _: True
) -> list[Placed]:
    """A switch never sends a frame back where it came from, so one list of ports serves all its rules.

    A host's port that no longer `exists` is left out. A link may get its number, and would make a loop.
    """
    branches: dict[str, set[int]] = defaultdict(set)
    edges: dict[str, set[int]] = defaultdict(set)
    for node, port in (end for ends in tree for end in ends):
        branches[node].add(port)
    for node, port in filter(exists, wiring.open_ports):
        edges[node].add(port)
    rules = []
    for node in nodes:
        outputs = tuple(("output", port) for port in sorted(branches[node] | edges[node]))
        rules.append((node, Rule(PLAIN, NORMAL, fields(eth_dst=GROUP_ADDRESS), outputs)))
        rules += [(node, rule) for rule in _FOR_THE_CONTROLLER]
        rules += [(node, branch_rule(port, outputs)) for port in sorted(branches[node])]
    return rules
