"""Plain forwarding, for the traffic that no chain claims: a path to each host, and a tree for broadcasts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from controller.model.flows import Placed
from controller.model.installed import Installed
from controller.model.network_state import NetworkState
from controller.model.rule_set import RuleSet, Style
from controller.model.wiring import Attachment, Port, Wiring
from controller.rules.broadcast import Tree, branch_rule, broadcast_rules, spanning_tree
from controller.rules.compiler import Compiler
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from topologies.network import Network

PathJob = tuple[Attachment, frozenset[str]]  # a host, and the elements that paths to it keep away from


class TreeChange(NamedTuple):
    """Break before make: links leave the broadcast tree before others join it, so no broadcast can loop."""

    closed: Sequence[Placed]  # the rules by which switches take broadcasts from the links that leave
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
    """A job for each host. Its `earlier` paths keep theirs, unless a failure or a repair affects them."""
    down = _forwarding(observed.down | target.desired.drained)
    # While a working switch cannot be given new rules, the old paths are more likely to deliver.
    must_stay = any(node not in reachable and Element.switch(node) not in down for node in observed.dpids)
    avoided, dampened = down | _forwarding(avoidable(observed)), frozenset(observed.dampened)
    for known in target.wiring.hosts:
        paths = earlier.get(host := Attachment(known.node, known.port, known.mac))
        stays = paths and (must_stay or not paths.is_outdated(avoided, dampened))
        yield host, paths.avoided if paths and stays else avoided


def build_paths(network: Network, wiring: Wiring, jobs: Sequence[PathJob]) -> Iterator[RuleSet]:
    nothing = Routing(Scenario(network, {}, {}), Plan("none", "infeasible", {}, {}))
    compiler = Compiler(nothing, wiring, Style())
    for host, avoided in jobs:
        yield compiler.plain(host, avoided)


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
    kept = {end for ends in tree for end in ends}
    leaving = ((node, port) for node, ports in branches.items() for port in ports if (node, port) not in kept)

    def exists(port: Port) -> bool:
        return port not in observed.removed

    def rules(links: Tree) -> RuleSet:
        return RuleSet(entries=tuple(broadcast_rules(network.nodes, wiring, links, exists)))

    # A switch that cannot be told still takes broadcasts from a link, so its neighbour must stop sending.
    return TreeChange(
        [(node, branch_rule(port)) for node, port in leaving], rules(tree & before), rules(tree)
    )
