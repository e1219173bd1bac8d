"""Guards: rules that drop what a chain claims, wherever the chain does not take it.

Guards by address are on every switch. They hold for a host that has moved or has not been found yet, for a
frame with another MAC address or a broadcast one, and for a chain that has no plan. Guards by place are on
the sender's switch. They hold for addresses that nobody has learned yet.

Every guard has a *twin*, which stops the same packets. So deleting one rule opens no way round. Guards use no
group, so deleting a group takes none of them with it.

With many chains, guards would be most of every switch's rules. So where no host has a guard's source address,
a *source guard* stands for all the guards with that source and its neighbours. It stops every packet from
there, and shows it to the controller. Such a *stray* packet comes from a host that has moved, and its switch
then gets all the guards. A switch with a known router has them from the start.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

from controller.model.flows import Rule, cookie_of, fields
from controller.model.rule_set import Guards
from controller.model.wiring import Attachment, Wiring
from controller.rules import classify
from controller.rules.ends import transit_ports
from controller.rules.pipeline import (
    CLASSIFY,
    GROUP_ADDRESS,
    GUARD,
    IPV4,
    IPV6,
    PLAIN,
    SOURCE_GUARD,
    STOP_STRAY,
    TWIN,
)
from controller.rules.places import PlaceClaim, Places
from placement.model.classifiers import outranked, rank, replies
from placement.model.ends import claimed, ends_of, is_range, written
from placement.model.gateways import far_side, is_gateway, reached_at, routes_of, subnets_of
from placement.model.prefixes import ANYWHERE, LINK_LOCAL, among, covers, merged, network, ordered
from placement.model.scenario import Chain, Match, Scenario

_BEFORE_PLAIN = (PLAIN, GUARD)
FEW = 500  # pairs of guards; up to so many, every switch has them all

Prefixes = tuple[str, ...]
Ends = tuple[Attachment, Attachment] | None  # the two hosts of a chain between nodes, once they are found


def place_guards(
    chains: Sequence[tuple[Chain, Ends]], scenario: Scenario, wiring: Wiring
) -> dict[str, Guards]:
    """The guards of each switch. `chains` may have more than `scenario`, which has those with a plan."""
    placed: dict[str, Guards] = {node: {} for node in scenario.network.nodes}
    by_source: dict[str | None, Guards] = {}
    homes: dict[str | None, set[str]] = {}
    transit = {*wiring.strays, *(host.node for host in wiring.gateways)}
    for chain, node, rule in guards(chains, scenario, wiring):
        if node is None:
            source = _source(rule)
            homes.setdefault(source, set(transit)).update((chain.source, chain.target))
        table = by_source.setdefault(source, {}) if node is None else placed.get(node, {})
        table.setdefault(rule.key, (rule, cookie_of(chain.name)))
    are_many = sum(map(len, by_source.values())) > 2 * FEW
    at_address: dict[str, list[str]] = {}
    for host in wiring.hosts if are_many else ():
        for address in host.addresses:
            at_address.setdefault(str(network(address)), []).append(host.node)
    distant: dict[str, list[str]] = {node: [] for node in placed}
    for source, exact in by_source.items():
        if source and are_many:
            homes[source].update(_nodes_with(source, wiring.hosts, at_address))
        for node, own in placed.items():
            if source and are_many and node not in homes[source]:
                distant[node].append(source)
            else:
                own |= exact
    for node, sources in distant.items():
        placed[node] |= {rule.key: (rule, 0) for prefix in merged(sources) for rule in _source_guards(prefix)}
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


@lru_cache(maxsize=4096)
def _source_guards(source: str) -> tuple[Rule, ...]:
    match = (
        {"eth_type": IPV6, "ipv6_src": source} if ":" in source else {"eth_type": IPV4, "ipv4_src": source}
    )
    return tuple(Rule(PLAIN, SOURCE_GUARD, fields(**match, **twin), STOP_STRAY) for twin in ({}, TWIN))


def guards(
    chains: Sequence[tuple[Chain, Ends]], scenario: Scenario, wiring: Wiring
) -> Iterator[tuple[Chain, str | None, Rule]]:
    """Each guard, with its chain and its switch. None is every switch."""
    places = Places(scenario, wiring.hosts, wiring.edges)
    contenders = places.contenders({chain.name: chain for chain, _ in chains})
    for chain, ends in chains:
        planned = [other for other in contenders[chain.name] if other.name in scenario.chains]
        # Just below the chain's own entries, a guard also keeps its traffic from a chain that it outranks.
        # An end that is not known may be anyone, and must not stop the other chains.
        outranks = all(end.prefixes for end in ends_of(chain, scenario)) and outranked(chain, planned)
        level = (CLASSIFY, rank(chain, planned)) if outranks else _BEFORE_PLAIN
        for at, port, mac, match in _by_address(chain, scenario, wiring, ends):
            yield from ((chain, at, rule) for rule in _dropping(match, *level, in_port=port, eth_dst=mac))
        for node, match in _behind_nodes(chain, scenario):
            yield from ((chain, node, rule) for rule in _dropping(match, *_BEFORE_PLAIN))
        yield from ((chain, node, rule) for node, rule in _far_side(chain, scenario, wiring))
        level = level if places.are_known(chain) else _BEFORE_PLAIN
        for forward in (True, False):
            for at, port, mac, match in (
                *places.claims(chain, forward),
                *places.in_broadcasts(chain, forward),
            ):
                yield from ((chain, at, rule) for rule in _dropping(match, *level, in_port=port, eth_dst=mac))


def _by_address(chain: Chain, scenario: Scenario, wiring: Wiring, ends: Ends) -> list[PlaceClaim]:
    matches = claimed(chain, scenario)
    if routes_of(chain):
        return [claim for forward in (True, False) for claim in _near_side(chain, scenario, wiring, forward)]
    if ends and not chain.source_prefixes:
        source, target = (_routable(host) for host in ends)
        if source and target:
            matches += claimed(replace(chain, source_prefixes=source, target_prefixes=target), scenario)
    both_ways = dict.fromkeys(way for match in matches for way in (match, replies(match)))
    return [PlaceClaim(None, None, None, match) for match in both_ways]


def _near_side(chain: Chain, scenario: Scenario, wiring: Wiring, forward: bool) -> Iterator[PlaceClaim]:
    """The guards by address of a chain that ends beyond a router. They spare the router's other side."""
    transit = transit_ports(chain, wiring, forward)
    shared = {node for node, _ in transit}
    ports = set(wiring.open_ports) - transit
    places: list[tuple[str, int | None, Any]] = [
        *((node, None, None) for node in scenario.network.nodes if node not in shared),
        *((node, port, None) for node, port in sorted(ports) if node in shared),
        *((node, None, GROUP_ADDRESS) for node in sorted(shared)),
    ]
    # No packet on the far side is for the hosts or the routers that the chain delivers to.
    is_outward = forward == far_side(chain)
    receivers = [
        host.mac
        for host in wiring.hosts
        if (is_gateway(chain, host.addresses) if is_outward else reached_at(chain, forward, host.addresses))
    ]
    places += [(node, None, mac) for node in sorted(shared) for mac in receivers]
    for (node, port, mac), match in product(places, claimed(chain, scenario)):
        yield PlaceClaim(node, port, mac, match if forward else replies(match))


def _far_side(chain: Chain, scenario: Scenario, wiring: Wiring) -> Iterator[tuple[str | None, Rule]]:
    """A named host beyond the router must not get round the chain under an address that it does not know yet.

    So what the chain would claim is dropped on that host's own side, unless it has a known address.
    """
    far, prefixes = far_side(chain), (chain.source_prefixes, chain.target_prefixes)
    if far is None or is_range(written(chain)[far], prefixes[far]):
        return
    beyond = [part for part, _ in routes_of(chain) if network(part).num_addresses == 1]
    for host in (host for host in wiring.hosts if host.addresses_in(beyond)):
        for router, near, known, possible in _new_addresses(host, prefixes[1 - far], prefixes[far], wiring):
            for own, priority, goto in ((known, 2, PLAIN), (possible, 1, None)):
                source, target = (near, own) if far else (own, near)
                between = replace(chain, source_prefixes=source, target_prefixes=target)
                for match in claimed(between, scenario):
                    to_host, from_host = (match, replies(match))[:: 1 if far else -1]
                    coming = _dropping(to_host, CLASSIFY, priority, eth_dst=host.mac, eth_src=router)
                    leaving = _dropping(from_host, CLASSIFY, priority, in_port=host.port, eth_dst=router)
                    for node, rules in ((None, coming), (host.node, leaving)):
                        yield from ((node, rule._replace(goto=goto)) for rule in rules)


def _new_addresses(
    host: Attachment, near: Prefixes, known: Prefixes, wiring: Wiring
) -> Iterator[tuple[str | None, Prefixes, Prefixes, Prefixes]]:
    """For any router or for one: the other end's addresses, the host's known ones, and those it may take.

    A router may masquerade, and the near end may have a new address too. So between the host and each of its
    routers, every packet counts as the near end's. A host that routes also forwards for its neighbours.
    """
    if host in wiring.gateways:
        known = ordered((*known, *(address for other in wiring.hosts for address in other.addresses)))
    else:
        yield None, near, known, ANYWHERE
    hops = {hop for _, hop in host.routes}
    for router in wiring.gateways:
        is_beside = host.addresses_in(subnets_of(router)) or hops.intersection(router.addresses)
        subnets = ordered((*subnets_of(router), *subnets_of(host))) if host.name else ANYWHERE
        if is_beside and subnets and router != host:
            yield router.mac, ANYWHERE, tuple(among(known, subnets)) or known, subnets


def _behind_nodes(chain: Chain, scenario: Scenario) -> list[tuple[str, Match]]:
    """Where a node's match names addresses, those are claimed from any port of its switch, known or not."""
    found = []
    if chain.match.src and not chain.source_hosts:
        wide = replace(chain, source_prefixes=(chain.match.src,))
        found += [(chain.source, match) for match in claimed(wide, scenario)]
    if chain.match.dst and not chain.target_hosts:
        wide = replace(chain, target_prefixes=(chain.match.dst,))
        found += [(chain.target, replies(match)) for match in claimed(wide, scenario)]
    return found


def _routable(host: Attachment) -> tuple[str, ...]:
    return ordered(address for address in host.addresses if not covers(LINK_LOCAL, address))


@lru_cache(maxsize=16384)
def _dropping(match: Match, table: int, priority: int, **place: Any) -> tuple[Rule, ...]:
    headers = (*classify.packets(match), *classify.fragments(match))
    return tuple(
        Rule(table, priority, fields(**wanted, **place, **twin)) for wanted in headers for twin in ({}, TWIN)
    )
