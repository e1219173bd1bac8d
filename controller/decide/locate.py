"""Which chains can be planned: those whose ends have been found, and that fit the scenario."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

from controller.decide.changes import placed_as
from controller.decide.nat import with_nat_addresses
from controller.decide.unservable import unservable
from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.network_state import NetworkState
from controller.model.wiring import Wiring
from controller.rules.ends import hosts_in
from placement.model.balancers import conflict
from placement.model.classifiers import contenders_of, overlaps
from placement.model.elements import piece_numbers
from placement.model.ends import is_range, locate, unusable, written
from placement.model.gateways import far_side, is_gateway, reached_at, routes_of
from placement.model.scenario import Chain, Scenario


def locate_chains(
    desired: Desired, observed: NetworkState, current: Allocation, is_early: bool
) -> tuple[Scenario, dict[str, Chain], dict[str, str]]:
    """The scenario with the chains that can be planned, the chains that must wait, and why some do not fit.

    While it `is_early` in discovery, every new chain waits. The guards drop a waiting chain's traffic.
    """
    scenario = replace(desired.scenario, network=observed.network)
    stations = [host.station for host in observed.hosts]
    known = {**current.waiting, **current.scenario.chains}
    piece_of = piece_numbers(observed.network, observed.down)
    located = {}
    for name, chain in scenario.chains.items():
        if known.get(name, chain) != chain and _as_written(known[name]) == _as_written(chain):
            chain = known[name]  # an end that is not found now stays where it was
        chain = _within_reach(locate(chain, scenario, stations), observed, piece_of)
        located[name] = _without_absent_backends(chain, observed, piece_of)
    translated, misfits = with_nat_addresses(replace(scenario, chains=located), observed.hosts, current)
    located |= translated
    misfits |= dict(_misfits(desired, replace(scenario, chains=located)))
    misfits |= {name: text for name, chain in located.items() if (text := unservable(chain, observed))}
    misfits |= {
        name: text for name, chain in located.items() if (text := conflict(chain, scenario, stations))
    }
    ready, waiting = {}, {}
    for name, chain in located.items():
        found = chain.source in scenario.network.nodes and chain.target in scenario.network.nodes
        is_located = chain.source_prefixes or routes_of(chain)
        usable = found and name not in misfits and not (is_located and unusable(chain, scenario))
        if usable and (name in current.scenario.chains or not is_early):
            ready[name] = chain
        else:
            waiting[name] = chain
    return replace(scenario, chains=ready), waiting, misfits


def _within_reach(chain: Chain, observed: NetworkState, piece_of: Mapping[str, int]) -> Chain:
    """If failures have parted the chain's two nodes, it is planned between hosts that are still joined."""
    if piece_of.get(chain.source) == piece_of.get(chain.target) or not (chain.source and chain.target):
        return chain

    def nodes(side: int, node: str, text: str | None) -> list[str]:
        hosts = [host for host in observed.hosts if text and reached_at(chain, side, host.addresses)]
        if side == far_side(chain):
            hosts = [host for host in hosts if is_gateway(chain, host.addresses)]
        others = sorted({host.node for host in hosts})
        is_group = is_range(text or "", prefixes[side]) or (side and chain.offered)
        return [node, *(others if is_group else ())]

    prefixes = chain.source_prefixes, chain.target_prefixes
    pairs = product(nodes(0, chain.source, chain.source_hosts), nodes(1, chain.target, chain.target_hosts))
    for source, target in pairs:
        moved = replace(chain, source=source, target=target)
        if piece_of.get(source) == piece_of.get(target) and hosts_in(moved, Wiring(hosts=observed.hosts)):
            return moved
    return chain


def _without_absent_backends(chain: Chain, observed: NetworkState, piece_of: Mapping[str, int]) -> Chain:
    """A back end that is unplugged or cut off stays in the chain's target, but gets no connections."""
    absent = {
        address
        for host in (observed.hosts if chain.backends else ())
        if (host.node, host.port) in observed.unplugged
        or piece_of.get(host.node) != piece_of.get(chain.source)
        for address in host.addresses
    }
    return replace(chain, backends=tuple(address for address in chain.backends if address not in absent))


def _as_written(chain: Chain) -> Chain:
    source, target = written(chain)
    return replace(placed_as(chain), source=source, target=target)


def _misfits(desired: Desired, scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Why chains cannot run after a start with another scenario than the one that they were added to."""
    added = [chain for name, chain in scenario.chains.items() if name in desired.edits]
    contenders = contenders_of(scenario) if 0 < len(added) < len(scenario.chains) else {}
    for chain in added:
        for other in contenders.get(chain.name, ()):
            pair = {other.name: other, chain.name: chain}
            if other.name not in desired.edits and (clashes := overlaps(replace(scenario, chains=pair))):
                # Both must stop, because either would carry the other's traffic round its functions.
                yield from dict.fromkeys(pair, clashes[0][1]).items()
        if problem := desired.unknown_in(chain, None):
            yield (
                chain.name,
                f"{problem} in the scenario; add the function, or change or remove the chain",
            )
