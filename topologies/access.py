"""Turns hosts' links into links of the network, so that plans and the lab keep their bandwidth and delay."""

from __future__ import annotations

from dataclasses import replace

from topologies.network import Link, Network, Node

__all__ = ["with_access_switches"]


def with_access_switches(network: Network) -> tuple[Network, dict[str, str]]:
    """Move each end host whose link has a bandwidth or delay to a new switch, named after the host.

    The host's link then joins the new switch to the old one. Also returns, for each old switch whose first
    host moved, the new switch: a chain that ended at the old one should end there.
    """
    nodes, links = dict(network.nodes), dict(network.links)
    ends = {}
    attachments = []
    for host in network.attachments:
        stated = host.bandwidth is not None or host.delay is not None
        if host.role != "host" or not host.address or not stated or host.name in nodes:
            attachments.append(host)
            continue
        switch = nodes[host.node]
        if network.nodes[host.node].hosts[:1] == (host.address,):
            ends[host.node] = host.name
        others = tuple(address for address in switch.hosts if address != host.address)
        nodes[host.node] = replace(switch, hosts=others)
        nodes[host.name] = Node(host.name, hosts=(host.address,))
        link = Link(host.name, host.node, host.bandwidth or Link.bandwidth, host.delay or 0.0, loss=host.loss)
        links[link.name] = link
        attachments.append(replace(host, node=host.name, ports=(), bandwidth=None, delay=None, loss=0.0))
    return replace(network, nodes=nodes, links=links, attachments=tuple(attachments)), ends
