"""The two ends of a chain: which hosts they hold, where those are, and what traffic that gives the chain.

An end is written as a node, a host's name, an address or a prefix. The planner needs one node for it, and
the switches need its addresses. `locate` works out both from the hosts that are known.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from placement.model.addressing import dpids, hosts
from placement.model.balancers import address_of, balancer_of
from placement.model.gateways import ambiguity, far_side, next_hops, onward, routes_of, table_of
from placement.model.prefixes import ANYWHERE, among, common, covers, is_prefix, network, ordered, without
from placement.model.scenario import Chain, IpRoute, Match, Scenario
from placement.model.shapes import chain_flaw

__all__ = [
    "ANY",
    "ANYWHERE",
    "End",
    "Station",
    "between_nodes",
    "claimed",
    "ends_of",
    "expected_stations",
    "is_range",
    "left_out",
    "locate",
    "missing",
    "unusable",
    "written",
]

ANY = "any"
# Routers forward nothing to these, and hosts need them for DHCP, neighbour discovery and routing protocols.
_NOT_FORWARDED = ("224.0.0.0/3", "fe00::/7")


@dataclass(frozen=True)
class Station:
    """One interface of a host. A router has one on each of its switches, all with the same name."""

    node: str
    addresses: tuple[str, ...]
    name: str | None = None
    routes: tuple[IpRoute, ...] = ()  # those that lead out of this interface

    @cached_property
    def prefixes(self) -> tuple[str, ...]:
        return ordered(self.addresses)


@dataclass(frozen=True)
class End:
    """One end of a chain, as far as it is known."""

    text: str  # as the user wrote it
    prefixes: tuple[str, ...]  # empty while its name is not resolved

    def within(self, prefix: str | None, version: int) -> list[str]:
        """Its prefixes of one IP version, cut down to `prefix`. An unresolved name may be any address."""
        own = [part for part in self.prefixes or ANYWHERE if network(part).version == version]
        return [shared for part in own if (shared := common(part, prefix or part))]


def written(chain: Chain) -> tuple[str, str]:
    """The chain's `from` and `to`, as the user wrote them."""
    return chain.source_hosts or chain.source, chain.target_hosts or chain.target


def is_range(text: str, prefixes: Sequence[str] = ()) -> bool:
    """Whether an end is written as addresses. `any` is, unless its `prefixes` are a host's of that name."""
    if text == ANY:
        return not prefixes or any(network(prefix).num_addresses > 1 for prefix in prefixes)
    return is_prefix(text)


def _range(text: str, other: str) -> tuple[str, ...]:
    """The addresses of an end that `is_range`. An end of every address leaves out the other end's subnet."""
    if text != ANY and text not in ANYWHERE:
        return ordered([text])
    inner = [other] if _is_group(other, set()) and other not in (ANY, *ANYWHERE) else []
    return without(ANYWHERE if text == ANY else [text], (*_NOT_FORWARDED, *inner))


def expected_stations(scenario: Scenario) -> tuple[Station, ...]:
    """The hosts that the lab builds for the scenario, under the lab's names."""
    return tuple(station for group in _expected(scenario).values() for station in group)


_latest: tuple[Scenario, dict[str, list[Station]]] | None = None


def _expected(scenario: Scenario) -> dict[str, list[Station]]:
    """The expected hosts by node. The latest answer is cached, because callers ask for every chain."""
    global _latest
    latest = _latest
    if latest is None or latest[0] is not scenario:
        numbers = dpids(scenario)
        if max(numbers.values(), default=0) >= 0xFFFF:  # too long for an interface's name
            numbers = {node: position for position, node in enumerate(numbers, 1)}
        stations = {
            node: [
                Station(node, (host.ipv4, host.ipv6), f"h{numbers[node]}" + (f"_{nth}" if nth > 1 else ""))
                for nth, host in enumerate(group, 1)
            ]
            for node, group in hosts(scenario).items()
        }
        latest = _latest = scenario, stations
    return latest[1]


def _first_host(chain: Chain, scenario: Scenario, side: int) -> Station | None:
    """The host that a declared node stands for. A chain from a node to itself ends at its second host."""
    names = written(chain)
    group = _expected(scenario).get(names[side], [])
    index = side if names[0] == names[1] else 0
    return group[index] if index < len(group) else None


def _addresses(stations: Iterable[Station]) -> tuple[str, ...]:
    return ordered(address for station in stations for address in station.addresses)


def _holds(prefix: str | None, station: Station) -> bool:
    return bool(prefix and any(covers(prefix, address) for address in station.addresses))


def locate(chain: Chain, scenario: Scenario, stations: Iterable[Station]) -> Chain:
    """The chain with the node and the addresses of each end. An end that is not found stays as it was.

    An end's node is the one with most of its hosts. It changes only when none of them is left there, so
    that hosts which come and go do not move the chain.
    """
    known = [station for station in stations if station.addresses]
    located = _with_backends(_with_hosts(_without_backends(chain), scenario, known), scenario, known)
    if chain.via or routes_of(chain) or any(gateway for host in known for _, gateway in host.routes):
        return _with_routers(located, chain, scenario, known)
    return located


def _without_backends(chain: Chain) -> Chain:
    """Remove the addresses that a balancer gave the target. A declared node would otherwise keep them."""
    if not chain.offered:
        return chain
    given = () if chain.target_hosts else (chain.offered, *chain.backends)
    return replace(chain, target_prefixes=without(chain.target_prefixes, given), offered=None, backends=())


def _with_backends(chain: Chain, scenario: Scenario, known: Sequence[Station]) -> Chain:
    """The chain with its balancer's addresses in its target. A prefix at its source leaves them out."""
    balancer = balancer_of(chain, scenario)
    if not (balancer and balancer.offered):
        return chain
    found = (address_of(backend, balancer, known) for backend in balancer.backends)
    backends = tuple(dict.fromkeys(filter(None, found)))
    (source, target), added = ends_of(chain, scenario), (balancer.offered, *backends)
    servers = [host for address in backends for host in known if address in host.addresses]
    sources = source.prefixes
    if chain.source_hosts and is_range(source.text, sources):
        sources = without(sources, (*added, *_addresses(servers))) or sources
        clients = [host.node for host in known if any(_holds(prefix, host) for prefix in sources)]
        chain = replace(chain, source=clients[0]) if clients and chain.source not in clients else chain
    if servers and is_range(target.text, target.prefixes) and all(at.node != chain.target for at in servers):
        chain = replace(chain, target=servers[0].node)
    # A name that is not resolved yet stands for every address.
    targets = target.prefixes and ordered((*target.prefixes, *without(added, target.prefixes)))
    return replace(
        chain, source_prefixes=sources, target_prefixes=targets, offered=balancer.offered, backends=backends
    )


def _with_routers(chain: Chain, before: Chain, scenario: Scenario, known: Sequence[Station]) -> Chain:
    """The chain with the parts of one end that lie beyond routers. That end's node is then a router's."""
    ends, texts = ends_of(chain, scenario), (chain.source_hosts, chain.target_hosts)
    members = [[host for host in known if any(_holds(part, host) for part in end.prefixes)] for end in ends]
    if (earlier := far_side(before)) is not None and not members[1 - earlier]:
        return before  # the hosts that know the routes are away
    owners = {address: host for host in known for address in host.addresses}
    named = [host for host in known if chain.via and chain.via in (host.name, *host.addresses)]
    for far in [side for side in (1, 0) if texts[side] in (ANY, *ANYWHERE)] or (1, 0):
        if not (members[1 - far] and ends[1 - far].prefixes and ends[far].prefixes):
            continue
        if chain.via and not named:
            return before if earlier is not None else _moved(chain, ends, far, "")
        routes = _routes_to(ends[far], members[1 - far], named, owners)
        if routes and (behind := _behind(ends[far], members[1 - far], named, owners)):
            wider = End(ends[far].text, ordered((*behind, *without(ends[far].prefixes, behind))))
            ends = (ends[0], wider) if far else (wider, ends[1])
            routes = _routes_to(wider, members[1 - far], named, owners)
        at = sorted(owners[gateway].node for _, gateway in routes if gateway in owners)
        if at or (far == earlier and routes):  # a router that is away keeps its place
            was = (before.source, before.target)[far]
            both = ((), routes) if far else (routes, ())
            return replace(
                _moved(chain, ends, far, was if was in at or not at else at[0]),
                source_routes=both[0],
                target_routes=both[1],
            )
    return replace(chain, source_routes=(), target_routes=())


def _moved(chain: Chain, ends: tuple[End, End], side: int, node: str) -> Chain:
    """The chain with one end at another node. An end that was a declared node now goes by addresses."""
    chain = replace(chain, source_prefixes=ends[0].prefixes, target_prefixes=ends[1].prefixes)
    if side:
        return replace(chain, target=node, target_hosts=ends[1].text)
    return replace(chain, source=node, source_hosts=ends[0].text)


def _is_on_link(host: Station, other: Station) -> bool:
    return any(not gateway and covers(prefix, other.addresses[0]) for prefix, gateway in host.routes)


def _routes_to(
    end: End, near: Sequence[Station], via: Sequence[Station], owners: Mapping[str, Station]
) -> tuple[IpRoute, ...]:
    """The parts of an end that the `near` hosts send to routers. `via` has the named router's interfaces."""
    if not any(host.routes for host in near):  # no agent sees them, so their neighbours' routes must serve
        # The other end's own table says nothing of the way to it.
        others = (host for host in owners.values() if host.name != end.text)
        near = [host for host in others if any(_is_on_link(host, other) for other in near)] or near
    seen = [host for host in near if host.routes]
    hops = {gateway for host in near for _, gateway in host.routes if gateway}
    senders = [host for host in near if hops.isdisjoint(host.addresses) and host not in via] or near

    def is_beside(leg: Station) -> bool:
        return any(_is_on_link(host, leg) for host in senders)

    def is_a_neighbours(part: str) -> bool:
        owner = owners.get(part.partition("/")[0]) if network(part).num_addresses == 1 else None
        return bool(owner and seen and all(_is_on_link(host, owner) for host in seen))

    def first_address(gateway: str) -> str:
        return owners[gateway].addresses[0] if gateway in owners else gateway

    leg = max(
        via, key=lambda leg: (not hops.isdisjoint(leg.addresses), leg in near, is_beside(leg)), default=None
    )
    whole = {table_of(host, senders) for host in senders}
    tables = frozenset(tuple((part, first_address(hop)) for part, hop in table) for table in whole)
    routes = next_hops(tables, end.prefixes, leg.addresses[0] if leg else None)
    # A neighbour of all the senders may have a further address in a subnet that only some of them share.
    direct = {part for part, gateway in routes if not gateway and is_a_neighbours(part)}
    routes = tuple(route for route in routes if route[0] not in direct)
    # A chain to a router ends there, whichever of its addresses a packet is for.
    return tuple(route for route in routes if route[1] not in owners or owners[route[1]].name != end.text)


def _behind(
    end: End, near: Sequence[Station], via: Sequence[Station], owners: Mapping[str, Station]
) -> tuple[str, ...]:
    """What the routers on the way send through a named end. It belongs to the end, as on the near side.

    No switch could tell a new address of that host from one behind it.
    """
    if is_range(end.text, end.prefixes):
        return ()
    routes = _routes_to(End(end.text, without(ANYWHERE, _NOT_FORWARDED)), near, via, owners)
    return ordered(part for part, hop in onward(routes, owners) if hop and among([hop], end.prefixes))


def _with_hosts(chain: Chain, scenario: Scenario, known: Sequence[Station]) -> Chain:
    texts = (chain.source_hosts, chain.target_hosts)
    if texts == (None, None) and not (chain.match.src or chain.match.dst):
        return chain
    switches = {station.node for station in known} if scenario.discovery else set()
    nodes = [chain.source, chain.target]
    prefixes = [chain.source_prefixes, chain.target_prefixes]
    names = switches.union(station.name or "" for station in known)
    ranges = [
        _range(text, written(chain)[1 - side]) if text and text not in names and is_range(text, found) else ()
        for side, (text, found) in enumerate(zip(texts, prefixes, strict=True))
    ]
    for side, switch in enumerate(reversed(texts)):
        if texts[side] in (ANY, *ANYWHERE) and switch and switch in (*switches, nodes[1 - side]):
            # This end is every address but those of the switch at the other end.
            held = _addresses(station for station in known if station.node == switch)
            ranges[side] = without(ranges[side], held or prefixes[1 - side])
    members = [
        _at_declared_node(chain, scenario, side, known)
        if text is None
        else _named(text, ranges[side], switches, known)
        for side, text in enumerate(texts)
    ]
    if texts == (None, None):
        firsts = [_first_host(chain, scenario, side) for side in (0, 1)]
        if not any(prefixes) and all(
            first is None or first.addresses[0] in station.addresses
            for first, group in zip(firsts, members, strict=True)
            for station in group
        ):
            return chain
    if texts[0] == texts[1] and texts[0] in switches:
        members = _split(chain, scenario, members[0])
    elif written(chain)[0] == written(chain)[1] and texts == (None, None):
        members[1] = [station for station in members[1] if station not in members[0]]
    for side, text in enumerate(texts):
        # A host inside the other end's prefix belongs to the end that names it.
        other = members[1 - side]
        own = members[side]
        if len(other) == 1 and (len(own) > 1 or _is_group(text, switches) or (side and own == other)):
            own = [station for station in own if station != other[0]]
        if text is None:
            wanted = (chain.match.src, chain.match.dst)[side]
            # Addresses are only added, so that a host which moves away does not escape the chain.
            prefixes[side] = ordered((*prefixes[side], *_addresses(own))) or ordered(
                [wanted] if wanted else []
            )
            continue
        if ranges[side]:
            prefixes[side] = ranges[side]
        else:
            prefixes[side] = _addresses(own if text in switches else members[side]) or prefixes[side]
        counts = Counter(station.node for station in own)
        if counts and nodes[side] not in counts:
            nodes[side] = max(sorted(counts), key=counts.__getitem__)
    return replace(
        chain, source=nodes[0], target=nodes[1], source_prefixes=prefixes[0], target_prefixes=prefixes[1]
    )


def _is_group(text: str | None, switches: set[str]) -> bool:
    return text in (*switches, ANY) or bool(text and is_prefix(text) and network(text).num_addresses > 1)


def _named(text: str, prefixes: Sequence[str], switches: set[str], known: Sequence[Station]) -> list[Station]:
    if text in switches:
        return [station for station in known if station.node == text]
    if prefixes:
        return [station for station in known if any(_holds(prefix, station) for prefix in prefixes)]
    return [station for station in known if station.name == text]


def _at_declared_node(chain: Chain, scenario: Scenario, side: int, known: Sequence[Station]) -> list[Station]:
    """The hosts at the node that the match covers. If the match has no address there, the first host."""
    first, wanted = _first_host(chain, scenario, side), (chain.match.src, chain.match.dst)[side]
    if first is None:
        return []
    here = [station for station in known if station.node == first.node]
    if not any(first.addresses[0] in station.addresses for station in here):
        here.append(first)
    if not wanted:
        return [station for station in here if first.addresses[0] in station.addresses]
    opposite = _first_host(chain, scenario, 1 - side) if written(chain)[1 - side] == first.node else None
    return [
        station
        for station in here
        if _holds(wanted, station) and not (opposite and opposite.addresses[0] in station.addresses)
    ]


def _split(chain: Chain, scenario: Scenario, here: list[Station]) -> list[list[Station]]:
    """A chain from a discovered switch to itself leads from one host there to all the others."""
    listed = scenario.discovery.nodes.get(here[0].node) if scenario.discovery else None
    preferred = chain.source_prefixes or (listed.hosts[:1] if listed else ())

    def rank(station: Station) -> tuple[bool, int, int]:
        lowest = network(_addresses([station])[0])
        return not any(_holds(part, station) for part in preferred), lowest.version, int(lowest[0])

    first, *others = sorted(here, key=rank)
    return [[first], others]


def missing(chain: Chain) -> str | None:
    """Why the chain cannot be planned yet, if one of its ends has no node."""
    if (
        chain.via
        and bool(chain.source) != bool(chain.target)
        and chain.source_prefixes
        and chain.target_prefixes
    ):
        return f"no way from {' to '.join(written(chain))} through the router {chain.via} has been found"
    if chain.offered and chain.source and not chain.target and is_range(written(chain)[1]):
        return f"no back end of the balancer at {chain.offered} has been found"
    reasons = [
        f"no router to {text} has been found; give the hosts a route, or name the router with `via`"
        if text in (ANY, *ANYWHERE)
        else f"no host has been found at {text}"
        if is_prefix(text)
        else f"no host named {text}, and no switch of that name with a host, has been found"
        for text, node in zip(written(chain), (chain.source, chain.target), strict=True)
        if not node
    ]
    return "; ".join(dict.fromkeys(reasons)) or None


def ends_of(chain: Chain, scenario: Scenario) -> tuple[End, End]:
    """The chain's source and target. A written address or prefix is known before it is located."""

    def end(side: int, text: str | None, prefixes: tuple[str, ...]) -> End:
        if not prefixes and text is None:
            first = _first_host(chain, scenario, side)
            prefixes = first.prefixes if first else ()
        elif not prefixes and text and is_range(text):
            prefixes = _range(text, written(chain)[1 - side])
        return End(written(chain)[side], prefixes)

    return (
        end(0, chain.source_hosts, chain.source_prefixes),
        end(1, chain.target_hosts, chain.target_prefixes),
    )


def claimed(chain: Chain, scenario: Scenario) -> list[Match]:
    """The forward traffic that the chain claims: its match, narrowed to each pair of its ends' prefixes.

    `src` or `dst` is None where it is any address. That is so for a name that is not resolved yet, because
    its traffic must not pass unfiltered in the meantime.
    """
    source, target = ends_of(chain, scenario)
    match = chain.match
    return [
        replace(
            match, src=None if src in ANYWHERE else src, dst=None if dst in ANYWHERE else dst, ip_version=ip
        )
        for ip in ((match.ip_version,) if match.ip_version else (4, 6))
        for src, dst in product(source.within(match.src, ip), target.within(match.dst, ip))
    ]


def between_nodes(chain: Chain, scenario: Scenario) -> bool:
    """Whether both ends are written as nodes that the scenario lists."""
    return all(text in scenario.network.nodes for text in written(chain))


def unusable(chain: Chain, scenario: Scenario) -> str | None:
    """Why the chain can never carry anything, or cannot tell its two directions apart."""
    if flaw := chain_flaw(chain, scenario) or ambiguity(chain):
        return flaw
    if between_nodes(chain, scenario):
        return None if scenario.discovery else _names_other_nodes(chain, scenario)
    source, target = ends_of(chain, scenario)
    claims = claimed(chain, scenario)
    if not claims:
        return (
            f"it can claim nothing: no packet from {source.text} to {target.text} fits its match; "
            "check the addresses and their IP versions"
        )
    if not (source.prefixes and target.prefixes):
        return None
    at_switch = chain.source == chain.source_hosts or chain.target == chain.target_hosts
    for version, anywhere in zip((4, 6), ANYWHERE, strict=True):
        both = (common(c.src or anywhere, c.dst or anywhere) for c in claims if c.ip_version == version)
        shared = ordered(filter(None, both))
        # Several addresses of one named host are fine. Those of a switch belong to several hosts.
        if any(network(prefix).num_addresses > 1 for prefix in shared) or (at_switch and len(shared) > 1):
            return (
                f"both ends hold {' and '.join(shared[:2])}, so a packet between two hosts there could be "
                "a request or a reply; use ends that do not overlap"
            )
    if all(claim.src == claim.dst for claim in claims):
        return f"it can claim nothing: {source.text} and {target.text} are the same host"
    return None


def _names_other_nodes(chain: Chain, scenario: Scenario) -> str | None:
    """A host may route for addresses that the scenario does not list, so only listed ones are certain."""
    for key, prefix, node in (("src", chain.match.src, chain.source), ("dst", chain.match.dst, chain.target)):
        if not prefix or network(prefix).num_addresses > len(scenario.network.nodes):
            continue
        held = [station for station in expected_stations(scenario) if _holds(prefix, station)]
        if len(held) == network(prefix).num_addresses and all(station.node != node for station in held):
            return (
                f"it can claim nothing: its match has {key} {prefix}, which is at {held[0].node} and not at "
                f"{node}; change the match or the end"
            )
    return None


def left_out(chain: Chain, scenario: Scenario) -> list[Station]:
    """The expected hosts at an end that is written as a node, whose traffic the chain does not claim."""
    ends = ends_of(chain, scenario)
    held = {*ends[0].prefixes, *ends[1].prefixes}
    return [
        station
        for node in dict.fromkeys(written(chain))
        for station in _expected(scenario).get(node, ())
        if not any(_holds(prefix, station) for prefix in held)
    ]
