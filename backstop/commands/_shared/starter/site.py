"""Where the first chain goes, and how much of a large network is kept around it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice

import networkx as nx

from topologies.access import with_access_switches
from topologies.network import Network
from topologies.pieces import pieces

__all__ = ["Site", "choose_site", "with_host_links"]

_MOST_SWITCHES = 60  # that a small machine starts in seconds, and then times well
_KEPT_SWITCHES = 24  # of a larger network
_HOPS = 3
_TRIES = 20


@dataclass(frozen=True)
class Site:
    """The ends of the first chain, and the part of the network to use."""

    source: str
    target: str
    two_paths: bool  # whether two paths with no node in common join the ends
    nodes: list[str]  # those that the ends can reach, the nearest first
    trimmed: bool  # whether distant nodes were left out to suit the lab


def choose_site(network: Network) -> Site:
    """Ends a few hops apart, with two separate paths if possible, and at real hosts if there are any."""
    graph = nx.Graph()
    graph.add_nodes_from(network.nodes)
    graph.add_edges_from((link.a, link.b) for link in network.links.values())
    # Leaving nodes out could cut the chain off from a middlebox.
    trimmed = len(graph) > _MOST_SWITCHES and not any(
        host.role == "middlebox" for host in network.attachments
    )
    path, second = _two_paths(network, graph, _KEPT_SWITCHES if trimmed else _MOST_SWITCHES)
    on_paths = [*path, *second[1:-1]]
    near = [node for layer in nx.bfs_layers(graph, on_paths) for node in layer]
    kept = near[: max(_KEPT_SWITCHES, len(on_paths))] if trimmed else near
    return Site(path[0], path[-1], bool(second), kept, trimmed)


def with_host_links(network: Network, site: Site) -> Network:
    """Give hosts' links switches of their own. In a large network, only the ends' hosts get them."""
    whole = with_access_switches(network)[0]
    if len(whole.nodes) <= _MOST_SWITCHES:
        return whole
    addresses = {*network.nodes[site.source].hosts[:2], *network.nodes[site.target].hosts[:2]}
    at_ends = tuple(host for host in network.attachments if host.address in addresses)
    others = tuple(host for host in network.attachments if host.address not in addresses)
    part = with_access_switches(replace(network, attachments=at_ends))[0]
    return replace(part, attachments=(*part.attachments, *others))


def _two_paths(network: Network, graph: nx.Graph, most_nodes: int) -> tuple[list[str], list[str]]:
    """A path between suitable ends, and another with none of its inner nodes. The other may be empty."""
    parts = pieces(network)
    with_hosts = max(([node for node in part if network.nodes[node].hosts] for part in parts), key=len)
    if len(with_hosts) == 1 and len(network.nodes[with_hosts[0]].hosts) > 1:
        return with_hosts, []  # the chain joins two hosts on one switch
    ends = with_hosts if len(with_hosts) > 1 else [node for part in parts for node in part]
    on_cycles, allowed = nx.k_core(graph, 2), set(ends)
    starts = sorted(ends, key=lambda node: (node not in on_cycles, -graph.degree[node]))
    for start in islice((node for node in starts if node in on_cycles), _TRIES):
        for path in _paths(on_cycles, start, allowed)[:_TRIES]:
            rest = nx.restricted_view(on_cycles, path[1:-1], [(start, path[-1])])
            if second := nx.single_source_shortest_path(rest, start, most_nodes - len(path) + 1).get(
                path[-1]
            ):
                return path, second
    return next(iter(_paths(graph, starts[0], allowed)), starts[:1]), []


def _paths(graph: nx.Graph, start: str, ends: Collection[str]) -> list[list[str]]:
    """Shortest paths to the `ends`: those of a few hops, longest first, or else to the nearest ends."""
    for most_hops in (_HOPS, None):
        reached = nx.single_source_shortest_path(graph, start, most_hops)
        if paths := [path for end, path in reached.items() if end in ends and end != start]:
            return sorted(paths, key=len, reverse=most_hops is not None)
    return []
