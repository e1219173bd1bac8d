"""Plain forwarding, for the traffic that no chain claims: a path to each host, and a tree for broadcasts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from controller.dataplane.update import Installer
from controller.decide.build import build_plain, is_outdated
from controller.decide.jobs import Worker
from controller.model.network_state import NetworkState
from controller.model.rule_set import RuleSet, Tables
from controller.model.wiring import Attachment, Port, Wiring
from controller.rules.broadcast import branch_ports, branch_rule, broadcast_rules, spanning_tree
from controller.support.scheduler import Scheduler
from placement.model.elements import Element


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


class PlainForwarding:
    """Owns the plain paths and the spanning tree, and compiles again only those that a change affects."""

    def __init__(self, worker: Worker, scheduler: Scheduler) -> None:
        self._worker, self._scheduler = worker, scheduler
        self._paths: dict[Attachment, RuleSet] = {}
        self._compiled_on: object = None
        self._broadcast = RuleSet()

    def tables(self) -> Iterator[Tables]:
        for rule_set in (self._broadcast, *self._paths.values()):
            yield rule_set.tables(None)

    def install(
        self, installer: Installer, observed: NetworkState, wiring: Wiring, drained: frozenset[str]
    ) -> None:
        down = frozenset(element for element in observed.down | drained if Element(element).forwards)
        # While a switch cannot be told of new rules, the old ones are the better bet.
        frozen = any(
            node not in installer.switches and Element.switch(node) not in down for node in observed.dpids
        )
        self._install_paths(installer, observed, wiring, down | avoidable(observed), frozen)
        self._install_tree(installer, observed, wiring, down)

    def _install_paths(
        self, installer: Installer, observed: NetworkState, wiring: Wiring, down: frozenset[str], frozen: bool
    ) -> None:
        network, dampened = observed.network, frozenset(observed.dampened)
        down = frozenset(element for element in down if Element(element).forwards)
        hosts = [Attachment(host.node, host.port, host.mac) for host in wiring.hosts]
        known = self._paths if self._compiled_on == (network, wiring.links) else {}
        paths = {host: known[host] for host in hosts if host in known}
        due = [
            host
            for host in hosts
            if host not in paths or (not frozen and is_outdated(paths[host], down, dampened))
        ]
        if due:
            built = self._worker.stream(build_plain, network, replace(wiring, hosts=(), edges=()), due, down)
            paths.update(self._scheduler.yielding(built))
        for rule_set in paths.values():
            installer.prepare(rule_set)
        installer.confirm()
        self._paths, self._compiled_on = paths, (network, wiring.links)
        installer.put(entry for rule_set in paths.values() for entry in rule_set.entries)
        installer.confirm()

    def _install_tree(
        self, installer: Installer, observed: NetworkState, wiring: Wiring, down: frozenset[str]
    ) -> None:
        """Break before make: links leave the tree before others join it, so no broadcast can loop."""
        network = observed.network
        switches, before, barred, out_of_reach = installer.switches, set(), set(), set()
        for name, link in network.links.items():
            ends = (link.a, wiring.links[name][0]), (link.b, wiring.links[name][1])
            nodes = (link.a, link.b)
            if switches.keys().isdisjoint(nodes) and not down.issuperset(map(Element.switch, nodes)):
                out_of_reach.add(ends)
            if all(branch_rule(port).key in switches[node].rules for node, port in ends if node in switches):
                before.add(ends)
            elif link.a not in switches or link.b not in switches:
                barred.add(Element.link(name))  # a switch that cannot be told keeps the links that it had
        tree = spanning_tree(network, wiring, down | barred, observed.lossy, frozenset(before))
        if out_of_reach - tree:
            # Neither end of such a link can be told to close it. A new link could make a loop with it.
            tree &= before
        branches = {end for ends in tree for end in ends}
        installer.remove(
            (node, branch_rule(port))
            for node, switch in installer.switches.items()
            for port in branch_ports(switch.rules)
            if (node, port) not in branches
        )

        def exists(port: Port) -> bool:
            return port[0] not in switches or port[1] in switches[port[0]].connection.ports

        # A switch that cannot be told still takes broadcasts from a link, so its neighbour must stop sending.
        for links in dict.fromkeys((tree & before, tree)):
            self._broadcast = RuleSet(entries=tuple(broadcast_rules(network.nodes, wiring, links, exists)))
            installer.put(self._broadcast.entries)
            installer.confirm()
