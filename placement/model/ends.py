"""The two ends of a chain: which hosts they hold, where those are, and what traffic that gives the chain.

An end is written as a node, a host's name, an address or a prefix. The planner needs one node for it, and
the switches need its addresses. `locate` works out both from the hosts that are known.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

from placement.model.addressing import dpids, hosts
from placement.model.prefixes import common, covers, is_prefix, network, ordered
from placement.model.scenario import Chain, Match, Scenario
from placement.model.shapes import chain_flaw

__all__ = [
    "ANYWHERE",
    "End",
    "Station",
    "between_nodes",
    "claimed",
    "ends_of",
    "expected_stations",
    "left_out",
    "locate",
    "missing",
    "unusable",
    "written",
]

ANYWHERE = ("0.0.0.0/0", "::/0")


@dataclass(frozen=True)
class Station:
    """One interface of a host. A router has one on each of its switches, all with the same name."""

    node: str
    addresses: tuple[str, ...]
    name: str | None = None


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


def expected_stations(scenario: Scenario) -> tuple[Station, ...]:
    """The hosts that the lab builds for the scenario, under the lab's names."""
    return tuple(station for group in _expected(scenario).values() for station in group)


_latest: tuple[Scenario, dict[str, list[Station]]] | None = None


def _expected(scenario: Scenario) -> dict[str, list[Station]]:
    """By node. The latest answer is kept, because callers ask once for every chain."""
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
    texts = (chain.source_hosts, chain.target_hosts)
    if texts == (None, None) and not (chain.match.src or chain.match.dst):
        return chain
    known = [station for station in stations if station.addresses]
    switches = {station.node for station in known} if scenario.discovery else set()
    nodes = [chain.source, chain.target]
    prefixes = [chain.source_prefixes, chain.target_prefixes]
    members = [
        _at_declared_node(chain, scenario, side, known) if text is None else _named(text, switches, known)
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
        if text not in switches and is_prefix(text):
            prefixes[side] = ordered([text])
        else:
            prefixes[side] = _addresses(own if text in switches else members[side]) or prefixes[side]
        counts = Counter(station.node for station in own)
        if counts and nodes[side] not in counts:
            nodes[side] = max(sorted(counts), key=counts.__getitem__)
    return replace(
        chain, source=nodes[0], target=nodes[1], source_prefixes=prefixes[0], target_prefixes=prefixes[1]
    )


def _is_group(text: str | None, switches: set[str]) -> bool:
    return text in switches or bool(text and is_prefix(text) and network(text).num_addresses > 1)


def _named(text: str, switches: set[str], known: Sequence[Station]) -> list[Station]:
    if text in switches:
        return [station for station in known if station.node == text]
    if is_prefix(text):
        return [station for station in known if _holds(text, station)]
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
    reasons = [
        f"no host has been found at {text}"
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
            prefixes = _addresses([first] if first else [])
        elif not prefixes and text and is_prefix(text):
            prefixes = ordered([text])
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
    if flaw := chain_flaw(chain, scenario):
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
