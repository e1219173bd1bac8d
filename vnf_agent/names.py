"""What switches and links are called. Users name a failure in the controller's words, not the agent's."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count

from topologies.network import Link, Network, Node, Region
from vnf_agent.fabric import Bridge, Cable, Fabric

__all__ = ["LinkEnds", "Names"]

LinkEnds = tuple[tuple[int, int], tuple[int, int]]  # a datapath id and a port, twice


class Names:
    """The controller's names, or else the bridges' own. A failed part keeps its name for the repair."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._nodes: dict[str, int] = {}
        self._links: dict[str, frozenset[tuple[int, int]]] = {}
        self.regions: dict[str, Region] = {}
        self.machines: dict[str, str | None] = {}  # by node

    def learn(
        self,
        nodes: dict[str, int],
        links: dict[str, LinkEnds],
        regions: dict[str, Region] | None = None,
        machines: dict[str, str | None] | None = None,
    ) -> None:
        named = {name: frozenset(ends) for name, ends in links.items()}
        dpids, pairs = set(nodes.values()), set(named.values())
        self._nodes = {name: dpid for name, dpid in self._nodes.items() if dpid not in dpids} | nodes
        self._links = {name: ends for name, ends in self._links.items() if ends not in pairs} | named
        self.regions, self.machines = self.regions | (regions or {}), self.machines | (machines or {})

    def knows(self, dpid: int) -> bool:
        """Whether the controller has named this switch."""
        return dpid in self._nodes.values()

    def bridges(self) -> dict[str, Bridge]:
        """The bridges, by the names of their nodes."""
        served, named = self._fabric.bridges, set(self._nodes.values())
        unnamed = {bridge.name: bridge for dpid, bridge in served.items() if dpid not in named}
        return unnamed | {name: served[dpid] for name, dpid in self._nodes.items() if dpid in served}

    def cables(self) -> dict[str, Cable]:
        """The cables, by the names of their links."""
        return {name: cable for name, (_, cable) in self._described().items()}

    def network(self) -> Network:
        """The fabric as a network, in which every switch that the agent serves has a server."""
        nodes = {name: Node(name, cpu=1, machine=self.machines.get(name)) for name in self.bridges()}
        far = (tunnel.ports[1].bridge.name for tunnel in self._fabric.tunnels)
        nodes |= {name: Node(name, cpu=0) for name in far}
        return Network(nodes, {name: link for name, (link, _) in self._described().items()}, self.regions)

    def _described(self) -> dict[str, tuple[Link, Cable]]:
        nodes = {bridge: name for name, bridge in self.bridges().items()}
        given = {ends: name for name, ends in self._links.items()}
        found: dict[str, tuple[Link, Cable]] = {}
        for cable in (*self._fabric.cables, *self._fabric.tunnels):
            a, b = (nodes.get(port.bridge, port.bridge.name) for port in cable.ports)
            if name := given.get(frozenset(port.place for port in cable.ports)):
                pair, _, number = name.rpartition("#")
                parallel = number.isdecimal() and pair in (f"{a},{b}", f"{b},{a}")
                link = Link(a, b, number=int(number) if parallel else 1)
            else:
                free = (Link(a, b, number=number) for number in count(1))
                taken: Mapping[str, object] = {**self._links, **found}
                link = next(
                    link
                    for link in free
                    if link.name not in taken and Link(b, a, number=link.number).name not in taken
                )
            found[name or link.name] = link, cable
        return found
