"""Which chain gets a packet. A *flow* is a `Match` with nothing left open: the headers of one packet."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

from placement.model.ends import ANYWHERE, End, claimed, ends_of, is_range, written
from placement.model.prefixes import common, covers, is_prefix, network, span
from placement.model.scenario import Chain, Match, Scenario

__all__ = [
    "contenders_of",
    "matches",
    "outranked",
    "overlaps",
    "owner",
    "port_ranges",
    "precedence",
    "rank",
    "replies",
]

_EXACT = ("protocol", "ip_version", "vlan")
_ANY_PORT = (0, 65535)
_PER_PRIORITY = 600
_HOST = 32  # how narrow an end of one host is; a prefix counts less


def replies(match: Match) -> Match:
    """The replies to the packets that `match` matches."""
    return Match(
        match.protocol,
        match.dst_port,
        match.src_port,
        match.dst,
        match.src,
        match.ip_version,
        match.dst_port_last,
        match.src_port_last,
        match.vlan,
    )


def port_ranges(match: Match) -> tuple[tuple[int, int], tuple[int, int]]:
    """The first and last source port, and the same for the destination. Any port is 0 to 65535."""
    return (
        _ANY_PORT if match.src_port is None else (match.src_port, match.src_port_last or match.src_port),
        _ANY_PORT if match.dst_port is None else (match.dst_port, match.dst_port_last or match.dst_port),
    )


def matches(match: Match, flow: Match) -> bool:
    """Whether the flow fits the match. A flow whose `vlan` is None is untagged."""
    return (
        match.protocol in (None, flow.protocol)
        and _in_range(flow.dst_port, match.dst_port, match.dst_port_last)
        and _in_range(flow.src_port, match.src_port, match.src_port_last)
        and match.ip_version in (None, flow.ip_version)
        and match.vlan in (None, flow.vlan)
        and (not match.src or bool(flow.src and covers(match.src, flow.src)))
        and (not match.dst or bool(flow.dst and covers(match.dst, flow.dst)))
    )


def _in_range(port: int | None, first: int | None, last: int | None) -> bool:
    return first is None or first <= (port or 0) <= (last or first)


def owner(scenario: Scenario, flow: Match, among: Iterable[Chain] | None = None) -> tuple[Chain, bool] | None:
    """The chain that claims the flow by its addresses, and whether the flow goes forward in it."""
    directions = ((True, flow), (False, replies(flow)))
    found = [
        (chain, forward)
        for chain in (scenario.chains.values() if among is None else among)
        for forward, seen in directions
        if matches(chain.match, seen) and any(matches(claim, seen) for claim in claimed(chain, scenario))
    ]
    return max(found, key=lambda claim: precedence(claim[0]), default=None)


def precedence(chain: Chain) -> int:
    """Which chain gets a packet: the higher priority, then the narrower claim. It is below 64,000.

    The value is the same in both directions. It is the priority of rules on running switches, so the value
    for a chain between nodes must not change.
    """
    match = chain.match
    source, target = written(chain)
    exact = sum(getattr(match, name) is not None for name in _EXACT)
    ports = sum(0 if ports == _ANY_PORT else 1 + (ports[0] == ports[1]) for ports in port_ranges(match))
    # Two opposite chains both claim a connection between their ports. The last term breaks that tie.
    base = chain.priority * _PER_PRIORITY + (source < target)
    ends = _narrowness(chain)
    if ends == (None, None):
        lengths = sum(network(prefix).prefixlen for prefix in (match.src, match.dst) if prefix)
        return base + 2 * (exact + lengths) + ports
    sides = sum(
        max(end or 0, _length(prefix)) for end, prefix in zip(ends, (match.src, match.dst), strict=True)
    )
    # Chains to two servers in one subnet can tie in the same way, so a hash of the target is added.
    return base + 8 * (sides + exact + ports) + 2 * (sum(target.encode()) % 4)


def outranked(chain: Chain, contenders: Iterable[Chain]) -> set[int]:
    """The precedences of the contenders that would get some of the chain's traffic without it."""
    return {
        precedence(other)
        for other in contenders
        if (_meet(chain.match, other.match) or _meet(chain.match, replies(other.match)))
        and precedence(other) < precedence(chain)
    }


def rank(chain: Chain, contenders: Iterable[Chain]) -> int:
    """The precedence, raised where that leaves room for a guard above each chain that it outranks."""
    level = -2
    for value in (*sorted(outranked(chain, contenders)), precedence(chain)):
        level = max(value, level + 2)
    return level


def _length(prefix: str | None) -> int:
    """A prefix's length, with IPv6 scaled to the range of IPv4."""
    parsed = network(prefix or ANYWHERE[0])
    return parsed.prefixlen * _HOST // parsed.max_prefixlen


def _narrowness(chain: Chain) -> tuple[int | None, int | None]:
    """How narrow each end is. None for a switch, an unresolved name, or a chain between two nodes."""
    if not (chain.source_hosts or chain.target_hosts):
        return None, None

    def of(text: str | None, node: str, prefixes: tuple[str, ...]) -> int | None:
        if text is None:
            return _HOST
        if text != node and is_range(text, prefixes):
            return _length(text) if is_prefix(text) else 0
        return _HOST if prefixes and text != node else None

    return (
        of(chain.source_hosts, chain.source, chain.source_prefixes),
        of(chain.target_hosts, chain.target, chain.target_prefixes),
    )


def contenders_of(scenario: Scenario) -> dict[str, tuple[Chain, ...]]:
    """For each chain, the others whose ends may hold the same pair of hosts, in the scenario's order."""
    chains = list(scenario.chains.values())
    numbers: dict[tuple[str, ...], int] = {}
    pairs = [
        [numbers.setdefault(end.prefixes or ANYWHERE, len(numbers)) for end in ends_of(chain, scenario)]
        for chain in chains
    ]
    near = _sharing_addresses(list(numbers))
    joined: dict[int, dict[int, list[int]]] = {}
    for index, (source, target) in enumerate(pairs):
        joined.setdefault(source, {}).setdefault(target, []).append(index)
        joined.setdefault(target, {}).setdefault(source, []).append(index)
    found = {}
    for index, (source, target) in enumerate(pairs):
        others = {
            other
            for one in near[source]
            for far in joined[one].keys() & near[target]
            for other in joined[one][far]
        }
        found[chains[index].name] = tuple(chains[other] for other in sorted(others - {index}))
    return found


def _sharing_addresses(ends: list[tuple[str, ...]]) -> list[set[int]]:
    """For each end, those that have an address in common with it, itself included."""
    near = [{number} for number in range(len(ends))]
    reaching: list[tuple[int, int]] = []
    for (first, last), number in sorted((span(part), n) for n, end in enumerate(ends) for part in end):
        reaching = [(end, other) for end, other in reaching if end >= first]
        for _, other in reaching:
            near[number].add(other)
            near[other].add(number)
        reaching.append((last, number))
    return near


def overlaps(scenario: Scenario) -> list[tuple[str, str]]:
    """Each chain whose traffic another also claims with nothing to order them, and a message naming both."""
    found, done = [], set()
    for name, others in contenders_of(scenario).items():
        first = scenario.chains[name]
        done.add(name)
        for second in others:
            if (
                second.name not in done
                and first.priority == second.priority
                and _clash(first, second, scenario)
            ):
                source, target = written(first)
                message = (
                    f"chains {first.name} and {second.name} both claim some traffic between {source} "
                    f"and {target}; give each its own match, or one a higher priority"
                )
                found.append((second.name, message))
            if first.offered and _takes_replies(second, first, scenario):
                message = (
                    f"chain {second.name} would take the replies of a back end past the balancer of chain "
                    f"{first.name}; give each its own match, or {first.name} a higher priority"
                )
                found.append((second.name, message))
    return found


def _takes_replies(other: Chain, balanced: Chain, scenario: Scenario) -> bool:
    """Whether the other chain wins traffic between a client and a back end, but none to the balancer."""
    theirs = claimed(other, scenario)
    theirs += [] if other.match.dst_port else map(replies, list(theirs))

    def meets(address: str) -> bool:
        ours = claimed(replace(balanced, target_prefixes=(address,)), scenario)
        return any(_meet(one, two) for one, two in product(ours, theirs))

    wins = precedence(other) > precedence(balanced)
    return wins and any(map(meets, balanced.backends)) and not meets(str(balanced.offered))


def _clash(first: Chain, second: Chain, scenario: Scenario) -> bool:
    ours, theirs = written(first), written(second)
    same_ends = ours in (theirs, theirs[::-1])
    for opposite in (ours != theirs,) if same_ends else (False, True):
        one, other = first.match, replies(second.match) if opposite else second.match
        if not _meet(one, other):
            continue
        ends = (True, True) if same_ends else _compare_ends(first, second, opposite, scenario)
        if ends is None:
            continue
        if not same_ends:  # comparing the ends has covered these
            one, other = (replace(match, src=None, dst=None, ip_version=None) for match in (one, other))
        inside, outside = ends[0] and _within(one, other), ends[1] and _within(other, one)
        lead = precedence(first) - precedence(second)
        if inside != outside:
            settled = lead > 0 if inside else lead < 0
        else:
            two_services = one.dst_port and other.src_port and not (one.src_port or other.dst_port)
            settled = bool(opposite and two_services and lead)
        if not settled:
            return True
    return False


def _compare_ends(
    first: Chain, second: Chain, opposite: bool, scenario: Scenario
) -> tuple[bool, bool] | None:
    """Whether the first's ends lie within the second's, and the reverse. None if they share no two hosts."""
    theirs = list(_sides(second, scenario))[:: -1 if opposite else 1]
    sides = list(zip(_sides(first, scenario), theirs, strict=True))
    # What an unresolved name holds is unknown, so only the same name is sure to meet it.
    if any(a.text != b.text and not (a.prefixes and b.prefixes) for (a, _, _), (b, _, _) in sides):
        return None
    met, inside, outside = False, True, True
    for version in (4, 6):
        if {first.match.ip_version, second.match.ip_version} - {None, version}:
            continue
        held = [[end.within(prefix, version) for end, prefix, _ in side] for side in sides]
        sources, targets = ({common(a, b) for a, b in product(*side)} - {None} for side in held)
        if not any(a != b or network(str(a)).num_addresses > 1 for a, b in product(sources, targets)):
            continue
        met = True
        for (ours, others), ((_, _, one_host), (_, _, other_host)) in zip(held, sides, strict=True):
            if one_host or other_host:
                inside, outside = inside and one_host, outside and other_host
            else:
                inside, outside = inside and _all_in(ours, others), outside and _all_in(others, ours)
    return (inside, outside) if met else None


def _sides(chain: Chain, scenario: Scenario) -> Iterator[tuple[End, str | None, bool]]:
    """Each end, the match's prefix for it, and whether the two leave only one host."""
    nodes = not (chain.source_hosts or chain.target_hosts or chain.source_prefixes)
    prefixes = (chain.match.src, chain.match.dst)
    for end, prefix, narrow in zip(ends_of(chain, scenario), prefixes, _narrowness(chain), strict=True):
        yield end, prefix, nodes or _HOST in (narrow, _length(prefix))


def _all_in(inner: list[str], outer: list[str]) -> bool:
    return all(any(covers(prefix, part) for prefix in outer) for part in inner)


def _meet(one: Match, other: Match) -> bool:
    """Whether some packet fits both matches. Ports come first, because they most often differ."""
    for (first, last), (start, end) in zip(port_ranges(one), port_ranges(other), strict=True):
        if first > end or start > last:
            return False
    exact = ((getattr(one, name), getattr(other, name)) for name in _EXACT)
    return all(a is None or b is None or a == b for a, b in exact) and all(
        not a or not b or common(a, b) for a, b in ((one.src, other.src), (one.dst, other.dst))
    )


def _within(inner: Match, outer: Match) -> bool:
    """Whether `outer` matches all that `inner` does."""
    ports = zip(port_ranges(inner), port_ranges(outer), strict=True)
    return (
        all(getattr(outer, name) in (None, getattr(inner, name)) for name in _EXACT)
        and all(b[0] <= a[0] and a[1] <= b[1] for a, b in ports)
        and all(not b or (a and covers(b, a)) for a, b in ((inner.src, outer.src), (inner.dst, outer.dst)))
    )
