"""Links found by LLDP, and the network that they make with the scenario's figures."""

from __future__ import annotations

import secrets
from collections.abc import Collection, Mapping
from dataclasses import replace

from controller.observe import frames
from topologies.network import Link, Network, Node

Port = tuple[str, int]  # a node and a port number
_MISSES = 4  # rounds, not seconds: a controller that was held up has missed nothing


class Links:
    def __init__(self) -> None:
        self.peer: dict[Port, Port] = {}
        self.without_bfd: set[Port] = set()
        self._probes: dict[Port, tuple[bytes, bytes]] = {}
        self._senders: dict[bytes, Port] = {}
        self._unanswered: dict[Port, int] = {}

    def probes(self, port: Port, dpid: int) -> tuple[bytes, bytes]:
        """The BFD probe and the LLDP frame to send out of a port, in that order."""
        if port not in self._probes:
            token = secrets.token_hex(12).encode()
            self._probes[port] = (frames.bfd_probe(token), frames.link_probe(dpid, port[1], token))
            self._senders.update(dict.fromkeys(self._probes[port], port))
        return self._probes[port]

    def heard(self, port: Port, frame: bytes) -> bool:
        """Whether the frame is one of our probes. If it is, the link that it crossed is now known."""
        sender = self._senders.get(frame)
        if sender is None:
            return False
        if sender[0] == port[0]:
            return True  # through an instance, or a cable from a switch to itself
        if frame == self._probes[sender][0]:
            self.without_bfd.add(port)
        else:
            self._unanswered.pop(sender, None)
            self.join(port, sender)
        return True

    def join(self, one: Port, other: Port) -> None:
        if self.peer.get(one) != other:
            for end in (one, other):
                if end in self.peer:
                    del self.peer[self.peer.pop(end)]
            self.peer[one], self.peer[other] = other, one

    def expect(self, port: Port) -> None:
        self._unanswered[port] = self._unanswered.get(port, 0) + 1

    def silent(self, port: Port) -> bool:
        return self._unanswered.get(port, 0) > _MISSES

    def forget_silence(self) -> None:
        self._unanswered.clear()


def as_found(
    declared: Network, switches: Mapping[str, int], peer: Mapping[Port, Port]
) -> tuple[Network, dict[str, tuple[int, int]]]:
    """The network of the switches (with their datapath ids) and links found, and each link's ports."""
    nodes = {
        name: node if name in switches else replace(node, cpu=0) for name, node in declared.nodes.items()
    }
    nodes |= {name: Node(name, dpid=switches[name]) for name in sorted(switches.keys() - nodes.keys())}
    cables: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for (a, port_a), (b, port_b) in sorted(peer.items()):
        cables.setdefault((a, b), []).append((port_a, port_b))
    found = []

    def take(link: Link) -> None:
        ports = cables[link.a, link.b].pop(0)
        cables[link.b, link.a].remove(ports[::-1])
        found.append((link, ports))

    for link in declared.links.values():
        if cables.get((link.a, link.b)):
            take(link)
    for (a, b), left in cables.items():
        while left:
            take(Link(a, b))
    network = Network.of(nodes.values(), [link for link, _ in found])
    regions = {
        name: replace(
            region, links={link: fails for link, fails in region.links.items() if link in network.links}
        )
        for name, region in declared.regions.items()
    }
    ports = dict(zip(network.links, (ports for _, ports in found), strict=True))
    return replace(network, regions=regions, assumptions=declared.assumptions), ports


def differences(declared: Network, found: Network, switches: Collection[str]) -> list[str]:
    lists = {
        "switches in the scenario that have not connected": [
            name for name in declared.nodes if name not in switches
        ],
        "switches that are not in the scenario, used with no server": [
            name for name in found.nodes if name not in declared.nodes
        ],
        "links in the scenario that were not found": [
            name for name in declared.links if name not in found.links
        ],
        "links that are not in the scenario, taken as 1 Gbit/s and 1 ms": [
            name for name in found.links if name not in declared.links
        ],
    }
    return [f"{what}: {'; '.join(names)}" for what, names in lists.items() if names]
