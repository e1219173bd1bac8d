"""Plain forwarding, for the traffic that no chain claims: a path to each host, and a tree for broadcasts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from controller.model.flows import Placed
from controller.model.installed import Installed
from controller.model.network_state import NetworkState
from controller.model.rule_set import RuleSet
from controller.model.wiring import Attachment, Port, Wiring
from controller.rules.broadcast import Tree, branch_rule, broadcast_rules, spanning_tree
from controller.rules.pipeline import ANSWER, PORTS, TO_CONTROLLER, host_rules
from controller.rules.users_app import handover_rules
from placement.model.elements import Element, piece_numbers, working_pieces

PathJob = tuple[Attachment, frozenset[str]]  # a host, and the elements that paths to it keep away from


class TreeChange(NamedTuple):
    """Break before make: links leave the broadcast tree before others join it, so no broadcast can loop."""

    closed: Sequence[Placed]  # the rules by which switches take broadcasts from what leaves
    pruned: RuleSet  # the tree without those links
    grown: RuleSet  # the new tree


def avoidable(observed: NetworkState) -> frozenset[str]:
    """The lossy elements that traffic can go round. Avoiding the others would cut hosts off."""
    if not observed.lossy:
        return frozenset()
    links = frozenset(element for element in observed.lossy if Element(element).kind != "switch")
    tree = spanning_tree(observed.network, Wiring(observed.links), observed.down, links)
    return links - {
        Element.link(name)
        for name, link in observed.network.links.items()
        if ((link.a, observed.links[name][0]), (link.b, observed.links[name][1])) in tree
    }


def _forwarding(elements: frozenset[str]) -> frozenset[str]:
    return frozenset(element for element in elements if Element(element).forwards)


def path_jobs(
    target: Installed, earlier: Mapping[Attachment, RuleSet], observed: NetworkState, reachable: Set[str]
) -> Iterator[PathJob]:
    """A job for each host and agent. `earlier` paths keep theirs, unless a failure or repair affects them."""
    down = _forwarding(observed.down | target.desired.drained)
    # While a working switch cannot be given new rules, the old paths are more likely to deliver.
    must_stay = any(node not in reachable and Element.switch(node) not in down for node in observed.dpids)
    avoided, dampened = down | _forwarding(avoidable(observed)), frozenset(observed.dampened)
    pieces = working_pieces(observed.network, avoided) if observed.bridges else []
    hosts = () if target.desired.plain_by_app else target.wiring.hosts
    seen = (at for known in hosts for at in _seen_at(known, observed.bridges, pieces))
    for host in (*observed.peers, *seen):
        paths = earlier.get(host)
        stays = paths and (must_stay or not paths.is_outdated(avoided, dampened))
        yield host, paths.avoided if paths and stays else avoided


def _seen_at(
    host: Attachment, bridges: Sequence[Sequence[Port]], pieces: Sequence[Sequence[str]]
) -> Iterator[Attachment]:
    """To the switches beyond a learning switch, a host is at the port that leads there."""
    reached: set[str] = set()
    port: Port | None = (host.node, host.port)
    while port:
        yield Attachment(*port, host.mac)
        reached.update([port[0]], *(nodes for nodes in pieces if port[0] in nodes))
        near = (ports for ports in bridges if any(node in reached for node, _ in ports))
        port = next((far for ports in near for far in ports if far[0] not in reached), None)


def _unanswered(target: Installed, observed: NetworkState) -> list[Placed]:
    """A switch answers ARP for a chain's far end. These rules stop that while no links lead there."""
    piece_of = piece_numbers(observed.network, observed.down)
    return [
        (node, rule._replace(priority=ANSWER + 1, actions=TO_CONTROLLER))
        for name, ends in target.hosts.items()
        if ends and piece_of.get(ends[0][0].node) != piece_of.get(ends[1][0].node)
        for node, rule in target.chains[name].rule_set.entries
        if (rule.table, rule.priority) == (PORTS, ANSWER) and node in observed.connected
    ]


def change_tree(target: Installed, observed: NetworkState, branches: Mapping[str, Set[int]]) -> TreeChange:
    """`branches` has each switch that can be given rules, with the ports from which it takes broadcasts."""
    network, wiring = observed.network, target.wiring
    down = _forwarding(observed.down | target.desired.drained)
    before, barred, out_of_reach = set(), set(), set()
    for name, link in network.links.items():
        ends = (link.a, wiring.links[name][0]), (link.b, wiring.links[name][1])
        nodes = (link.a, link.b)
        if branches.keys().isdisjoint(nodes) and not down.issuperset(map(Element.switch, nodes)):
            out_of_reach.add(ends)
        if all(port in branches[node] for node, port in ends if node in branches):
            before.add(ends)
        elif link.a not in branches or link.b not in branches:
            barred.add(Element.link(name))  # a switch that cannot be told keeps the links that it had
    tree = spanning_tree(network, wiring, down | barred, observed.lossy, frozenset(before))
    if out_of_reach - tree:
        # Neither end of such a link can be told to close it. A new link could make a loop with it.
        tree &= before
    if not observed.removed.isdisjoint(port for ports in observed.bridges for port in ports):
        tree &= before  # a new link would make a loop with a bridge's port, which the next pass blocks
    kept = {end for ends in tree for end in ends}
    leaving = ((node, port) for node, ports in branches.items() for port in ports if (node, port) not in kept)

    def exists(port: Port) -> bool:
        return port not in observed.removed

    unanswered = _unanswered(target, observed)

    def rules(links: Tree) -> RuleSet:
        if target.desired.plain_by_app:
            return RuleSet(entries=(*handover_rules(target.allocation, wiring), *unanswered))
        return RuleSet(entries=(*broadcast_rules(network.nodes, wiring, links, exists), *unanswered))

    closed = [(node, branch_rule(port)) for node, port in leaving]
    closed += host_rules(
        Wiring(edges=tuple(port for port in sorted(observed.blocked) if port[0] in branches))
    )
    # A switch that cannot be told still takes broadcasts from a link, so its neighbour must stop sending.
    return TreeChange(closed, rules(tree & before), rules(tree))
