"""From a plan to rule sets, and from rule sets to each switch's tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

from controller.model.flows import Placed
from controller.model.rule_set import Guards, RuleSet, Style, Tables
from controller.model.wiring import Attachment, Wiring
from controller.rules import pipeline
from controller.rules.broadcast import broadcast_rules, spanning_tree
from controller.rules.chain import ChainCompiler
from controller.rules.ends import Hosts, hosts_in
from controller.rules.guards import place_guards
from controller.rules.hitless import compile_hitless
from controller.rules.paths import Paths
from controller.rules.places import Places
from controller.rules.plain import paths_to
from placement.model import addressing
from placement.model.elements import Element
from placement.model.routing import Routing
from placement.model.scenario import Chain
from topologies.network import Network


class Compiler:
    """Compiles one plan, on one wiring."""

    def __init__(self, routing: Routing, wiring: Wiring, style: Style) -> None:
        self.routing, self.wiring, self.style = routing, wiring, style
        self.scenario = routing.scenario
        self._paths: dict[frozenset[str], Paths] = {}
        self._found: dict[str, tuple[Hosts, Hosts] | None] = {}

    @cached_property
    def contenders(self) -> dict[str, tuple[Chain, ...]]:
        return self.places.contenders(self.scenario.chains)

    @cached_property
    def _expected(self) -> dict[str, tuple[addressing.Host, ...]]:
        return addressing.hosts(self.scenario)

    @cached_property
    def places(self) -> Places:
        return Places(self.scenario, self.wiring.hosts, self.wiring.edges)

    def hosts(self, name: str) -> tuple[Hosts, Hosts] | None:
        """The hosts at the chain's source and at its target, once each has one."""
        if name not in self._found:
            chain = self.scenario.chains[name]
            if chain.source_prefixes or chain.target_prefixes:
                self._found[name] = hosts_in(chain, self.wiring)
            else:
                source, target = (self._host_of_node(chain, side) for side in (0, 1))
                self._found[name] = ((source,), (target,)) if source and target else None
        return self._found[name]

    def _host_of_node(self, chain: Chain, side: int) -> Attachment | None:
        """The host with the expected address. If it has given that up, the one host at the end's place."""
        expected = addressing.ends(self._expected, chain)[side]
        if found := self.wiring.find(expected):
            return found
        place, hosts = self.places.of(chain)[side], self.places.hosts(chain, side)
        is_alone = place and place.known and len(hosts) == 1 and chain.source != chain.target
        return hosts[0] if is_alone and hosts[0].node == expected.node else None

    def ends(self, chain: str) -> tuple[Attachment, Attachment] | None:
        """The two hosts that the plan's routes join."""
        hosts = self.hosts(chain)
        return (hosts[0][0], hosts[1][0]) if hosts else None

    def _paths_without(self, down: frozenset[str]) -> Paths:
        broken = frozenset(element for element in down if Element(element).forwards)
        if broken not in self._paths:
            self._paths[broken] = Paths(self.scenario.network, broken)
        return self._paths[broken]

    def chain(
        self, name: str, route: int | None = 0, down: frozenset[str] = frozenset(), *, refuse: bool = False
    ) -> RuleSet:
        hosts = self.hosts(name)
        if hosts is None:
            return RuleSet()
        paths, chain = self._paths_without(down), self.scenario.chains[name]
        compiler = ChainCompiler(
            self.routing, self.wiring, paths, self.style, down, chain, hosts, self.contenders[name]
        )
        if refuse or not self.routing.plan.chains[name].admitted:
            return compiler.refusal()
        return compile_hitless(compiler, route) if chain.hitless else compiler.compile(route)

    def guards(self, unplanned: Iterable[Chain] = ()) -> dict[str, Guards]:
        """Each switch's guards, for the scenario's chains and any others."""
        ends = [(chain, self.ends(name)) for name, chain in self.scenario.chains.items()]
        return place_guards([*ends, *((chain, None) for chain in unplanned)], self.scenario, self.wiring)

    def plain(self, host: Attachment, down: frozenset[str] = frozenset()) -> RuleSet:
        """Plain forwarding to a host, away from the elements in `down`."""
        rules = paths_to(host, self.wiring, self._paths_without(down), self.style)
        return replace(rules, avoided=down, intact=len(rules.entries) == len(self.scenario.network.nodes))

    def guard_tables(self) -> Tables:
        """The guards without their cookies."""
        return {node: {key: rule for key, (rule, _) in own.items()} for node, own in self.guards().items()}

    def tables(self, rule_sets: Iterable[RuleSet], guarded: bool = True) -> Tables:
        """Each switch's rules, except plain unicast. Each chain is on the route it was compiled for."""
        network = self.scenario.network
        tables = base_tables(network, self.wiring)
        for node, own in self.guard_tables().items() if guarded else ():
            tables[node] |= own
        tree = spanning_tree(network, self.wiring, frozenset(), frozenset())
        add_to(tables, broadcast_rules(network.nodes, self.wiring, tree))
        for rule_set in rule_sets:
            add_to(tables, rule_set.rules(rule_set.route))
        return tables


def base_tables(network: Network, wiring: Wiring) -> Tables:
    """The fixed rules, and those of links and edge ports."""
    fixed = {rule.key: rule for rule in pipeline.FIXED}
    tables: Tables = {node: fixed.copy() for node in network.nodes}
    add_to(tables, pipeline.link_rules(network, wiring))
    add_to(tables, pipeline.host_rules(wiring))
    return tables


def add_to(tables: Tables, rules: Iterable[Placed]) -> None:
    for node, rule in rules:
        tables[node][rule.key] = rule
