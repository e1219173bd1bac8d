"""Guards: rules on every switch that drop what a chain claims, wherever the chain does not take it.

A guard knows only addresses. So it holds for a host that has moved or has not been found yet, for a frame
with another MAC address or a broadcast one, and for a chain that has no plan.

With many chains, guards would be most of every switch's rules. So where no host has a guard's source address,
one *source guard* stands for all the guards with that source. It stops every packet from there, and shows it
to the controller. Such a *stray* packet comes from a router or a host that has moved, and its switch then
gets all the guards.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from controller.model.flows import Rule, cookie_of, fields
from controller.model.rule_set import Guards
from controller.model.wiring import Attachment, Wiring
from controller.rules import classify
from controller.rules.pipeline import CLASSIFY, GUARD, IPV4, IPV6, PLAIN, SOURCE_GUARD, STOP_STRAY
from placement.model.classifiers import precedence, replies
from placement.model.ends import claimed
from placement.model.prefixes import covers, network, ordered
from placement.model.scenario import Chain, Match, Scenario

_LINK_LOCAL = "fe80::/10"
FEW = 500  # guards; up to so many, every switch has them all

Ends = tuple[Attachment, Attachment] | None  # the two hosts of a chain between nodes, once they are found

_placed: list[tuple[object, dict[str, Guards]]] = []


def place_guards(
    chains: Sequence[tuple[Chain, Ends]], scenario: Scenario, wiring: Wiring
) -> dict[str, Guards]:
    """The guards of each switch. No failure changes them, so the last answer is kept. Do not alter it."""
    question = (chains, scenario, wiring.hosts, wiring.strays, FEW)
    if not _placed or _placed[0][0] != question:
        _placed[:] = [(question, _place(chains, scenario, wiring))]
    return _placed[0][1]


def _place(chains: Sequence[tuple[Chain, Ends]], scenario: Scenario, wiring: Wiring) -> dict[str, Guards]:
    by_source: dict[str | None, Guards] = {}
    homes: dict[str | None, set[str]] = {}
    for chain, ends in chains:
        for rule in guards(chain, scenario, ends):
            source = _source(rule)
            by_source.setdefault(source, {}).setdefault(rule.key, (rule, cookie_of(chain.name)))
            homes.setdefault(source, set(wiring.strays)).update((chain.source, chain.target))
    placed: dict[str, Guards] = {node: {} for node in scenario.network.nodes}
    are_many = sum(map(len, by_source.values())) > FEW
    at_address: dict[str, list[str]] = {}
    for host in wiring.hosts if are_many else ():
        for address in host.addresses:
            at_address.setdefault(str(network(address)), []).append(host.node)
    for source, exact in by_source.items():
        elsewhere = exact
        if source and are_many:
            homes[source].update(_nodes_with(source, wiring.hosts, at_address))
            elsewhere = _source_guard(source)
        for node, own in placed.items():
            own |= exact if node in homes[source] else elsewhere
    for chain, _ in chains:
        for node, rule in node_guards(chain, scenario):
            placed.get(node, {}).setdefault(rule.key, (rule, cookie_of(chain.name)))
    return placed


def _nodes_with(prefix: str, hosts: Sequence[Attachment], at_address: Mapping[str, list[str]]) -> list[str]:
    """Where the hosts of a prefix are. Most prefixes are one address, which needs no search."""
    if network(prefix).num_addresses == 1:
        return at_address.get(str(network(prefix)), [])
    return [host.node for host in hosts if host.addresses_in([prefix])]


def _source(guard: Rule) -> str | None:
    """The source address of a guard for which a source guard can stand."""
    match = dict(guard.match)
    return match.get("ipv4_src") or match.get("ipv6_src") if guard.table == PLAIN else None


def _source_guard(source: str) -> Guards:
    match = (
        {"eth_type": IPV6, "ipv6_src": source} if ":" in source else {"eth_type": IPV4, "ipv4_src": source}
    )
    rule = Rule(PLAIN, SOURCE_GUARD, fields(**match), STOP_STRAY)
    return {rule.key: (rule, 0)}


def guards(chain: Chain, scenario: Scenario, ends: Ends = None) -> list[Rule]:
    """The guards of one chain."""
    # Just below the chain's own entries, a guard also keeps its traffic from a chain that it outranks.
    outranks = chain.source_prefixes and chain.target_prefixes and precedence(chain) > 0
    table, priority = (CLASSIFY, precedence(chain)) if outranks else (PLAIN, GUARD)
    matches = claimed(chain, scenario)
    if ends and not chain.source_prefixes:
        source, target = (_routable(host) for host in ends)
        matches += claimed(replace(chain, source_prefixes=source, target_prefixes=target), scenario)
    both_ways = dict.fromkeys(way for match in matches for way in (match, replies(match)))
    return [rule for match in both_ways for rule in _dropping(match, table, priority)]


def node_guards(chain: Chain, scenario: Scenario) -> list[tuple[str, Rule]]:
    """Where a node's match names addresses, those are claimed from any port of its switch, known or not."""
    found = []
    if chain.match.src and not chain.source_hosts:
        wide = replace(chain, source_prefixes=(chain.match.src,))
        found += [(chain.source, match) for match in claimed(wide, scenario)]
    if chain.match.dst and not chain.target_hosts:
        wide = replace(chain, target_prefixes=(chain.match.dst,))
        found += [(chain.target, replies(match)) for match in claimed(wide, scenario)]
    return [(node, rule) for node, match in found for rule in _dropping(match, PLAIN, GUARD)]


def _routable(host: Attachment) -> tuple[str, ...]:
    return ordered(address for address in host.addresses if not covers(_LINK_LOCAL, address))


@lru_cache(maxsize=16384)
def _dropping(match: Match, table: int, priority: int) -> tuple[Rule, ...]:
    headers = (*classify.packets(match), *classify.fragments(match))
    return tuple(Rule(table, priority, fields(**wanted)) for wanted in headers)
