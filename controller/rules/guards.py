"""Guards: rules on every switch that drop what a chain claims, wherever the chain does not take it.

A guard knows only addresses. So it holds for a host that has moved or has not been found yet, for a frame
with another MAC address or a broadcast one, and for a chain that has no plan.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from controller.rules import classify
from controller.rules.model import Key, Placed, Rule, fields
from controller.rules.pipeline import CLASSIFY, GUARD, PLAIN
from controller.rules.wiring import Attachment
from placement.model.classifiers import precedence, replies
from placement.model.ends import claimed
from placement.model.prefixes import covers, ordered
from placement.model.scenario import Chain, Match, Scenario

_LINK_LOCAL = "fe80::/10"


class Guards(NamedTuple):
    """The guards of all chains."""

    everywhere: dict[Key, tuple[Rule, int]]  # for every switch, each with its chain's cookie
    local: dict[str, list[Placed]]  # for one switch, by chain


def guards(chain: Chain, scenario: Scenario, ends: tuple[Attachment, Attachment] | None = None) -> list[Rule]:
    """The chain's guards for every switch. `ends` are the two hosts of a chain between nodes, once found."""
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
