"""Which switches can still reach one another."""

from __future__ import annotations

from collections.abc import Set

from placement.model.elements import Element
from topologies.network import Network
from topologies.pieces import pieces


def working_pieces(network: Network, down: Set[str]) -> list[list[str]]:
    """The nodes of each part of the network that working links join."""
    working = [
        link
        for name, link in network.links.items()
        if down.isdisjoint((Element.link(name), Element.switch(link.a), Element.switch(link.b)))
    ]
    return pieces(Network.of(network.nodes.values(), working))
