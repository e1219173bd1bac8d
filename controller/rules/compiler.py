"""From a plan to bundles of rules, and from bundles to each switch's tables."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

from controller.rules import pipeline
from controller.rules.bundle import Bundle, Tables
from controller.rules.chain import ChainCompiler, Style
from controller.rules.model import Placed, Rule, fields
from controller.rules.paths import Paths
from controller.rules.ways import Choices, Stop, Ways, actions_for
from controller.rules.wiring import Attachment, Wiring
from placement.model.addressing import ends, hosts
from placement.model.classifiers import rivals
from placement.model.elements import Element
from placement.model.routing import Routing
from placement.model.scenario import Chain
from topologies.network import Network


class Compiler:
    def __init__(self, routing: Routing, wiring: Wiring, style: Style) -> None:
        self.routing, self.wiring, self.style = routing, wiring, style
        self.scenario = routing.scenario
        self._hosts = hosts(self.scenario)
        self._paths: dict[frozenset[str], Paths] = {}

    @cached_property
    def rivals(self) -> dict[str, tuple[Chain, ...]]:
        return {
            chain.name: tuple(other for other in group if other is not chain)
            for group in rivals(self.scenario)
            for chain in group
        }

    def ends(self, chain: str) -> tuple[Attachment, Attachment] | None:
        """The chain's two hosts, once both have been found."""
        source, target = map(self.wiring.find, ends(self._hosts, self.scenario.chains[chain]))
        return (source, target) if source and target else None

    def _paths_without(self, down: frozenset[str]) -> Paths:
        broken = frozenset(each for each in down if Element(each).forwards)
        if broken not in self._paths:
            self._paths[broken] = Paths(self.scenario.network, broken)
        return self._paths[broken]

    def chain(
        self, name: str, route: int | None = 0, down: frozenset[str] = frozenset(), *, refuse: bool = False
    ) -> Bundle:
        both = self.ends(name)
        if both is None:
            return Bundle()
        paths, chain = self._paths_without(down), self.scenario.chains[name]
        compiler = ChainCompiler(
            self.routing, self.wiring, paths, self.style, down, chain, both, self.rivals[name]
        )
        return compiler.refusal() if refuse else compiler.compile(route)

    def plain(self, host: Attachment, down: frozenset[str] = frozenset()) -> Bundle:
        """Shortest paths to a host from everywhere. They are labelled too, so changing them cannot loop."""
        paths = self._paths_without(down)
        ways = Ways(self.wiring, paths)
        stop = Stop(host.node, (host.port,), (("eth_dst", host.mac),))
        choices: dict[str, Choices] = {}
        touches = set()
        for node, (_, link) in paths.tree(host.node).items():
            if link is None:
                choices[node] = ways.follow(node, (), (stop,))
            else:
                choices[node] = (ways.step(node, link, choices[link.other(node)]),)
                touches |= {Element.link(link.name), Element.switch(node)}
        match = fields(eth_dst=host.mac)
        entries = [
            (node, Rule(pipeline.PLAIN, pipeline.NORMAL, match, actions_for(each, None)))
            for node, each in choices.items()
        ]
        whole = len(choices) == len(self.scenario.network.nodes)
        return Bundle(tuple(ways.hops), tuple(entries), touches=frozenset(touches), avoided=down, whole=whole)

    def tables(self, bundles: Iterable[Bundle]) -> Tables:
        """Each switch's rules: the fixed ones, and the bundles on the routes that they were compiled for."""
        tables = base_tables(self.scenario.network, self.wiring)
        for bundle in bundles:
            add_to(tables, bundle.rules(bundle.route))
        return tables


def base_tables(network: Network, wiring: Wiring, others: Iterable[str] = ()) -> Tables:
    """The rules that belong to no chain, for the network's switches and any `others`."""
    tables: Tables = {node: {rule.key: rule for rule in pipeline.FIXED} for node in (*network.nodes, *others)}
    add_to(tables, pipeline.link_rules(network, wiring))
    add_to(tables, pipeline.host_rules(wiring))
    return tables


def add_to(tables: Tables, rules: Iterable[Placed]) -> None:
    for node, rule in rules:
        tables[node][rule.key] = rule
