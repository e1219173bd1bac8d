"""The parts of a deployment that can fail."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace
from functools import lru_cache

from topologies.network import Network
from topologies.pieces import pieces

__all__ = ["Element", "machines_of", "parts_of", "piece_numbers", "working_pieces"]


class Element(str):
    """A link, a switch, a server, an instance or a machine.

    It is a string, so JSON and sets of plain strings take it as it is.

    >>> Element.link("west,east")
    'link:west,east'
    >>> Element("server:north").name
    'north'
    """

    __slots__ = ()

    @staticmethod
    def of(kind: str, name: str) -> Element:
        return _made(kind, name)

    @staticmethod
    def link(name: str) -> Element:
        return _made("link", name)

    @staticmethod
    def switch(node: str) -> Element:
        return _made("switch", node)

    @staticmethod
    def server(node: str) -> Element:
        return _made("server", node)

    @staticmethod
    def instance(name: str) -> Element:
        return _made("instance", name)

    @staticmethod
    def machine(name: str) -> Element:
        return _made("machine", name)

    @property
    def kind(self) -> str:
        return self.partition(":")[0]

    @property
    def name(self) -> str:
        return self.partition(":")[2]

    @property
    def forwards(self) -> bool:
        """True for a link, a switch or a machine, which carry packets. False for what runs functions."""
        return self.startswith(("link:", "switch:", "machine:"))


@lru_cache(maxsize=1 << 16)  # the planner and the compiler name the same elements millions of times
def _made(kind: str, name: str) -> Element:
    return Element(f"{kind}:{name}")


def machines_of(network: Network) -> dict[str, Element]:
    """The machine of each node that has one. A route needs the machines of all its switches.

    A machine that holds the whole network cannot be avoided, so it is left out unless it has a failure rate.
    """
    nodes = network.nodes.values()
    if len({node.machine for node in nodes}) < 2 and all(node.machine_availability == 1 for node in nodes):
        return {}
    return {node.name: Element.machine(node.machine) for node in nodes if node.machine}


def parts_of(network: Network, element: str) -> tuple[Element, ...]:
    """The switches and servers of a machine. Any other element is its own only part."""
    named = Element(element)
    if named.kind != "machine":
        return (named,)
    nodes = network.machines.get(named.name, ())
    return (*map(Element.switch, nodes), *(Element.server(node) for node in nodes if node in network.servers))


def working_pieces(network: Network, down: Set[str]) -> list[list[str]]:
    """The nodes of each part of the network once the elements in `down` have failed."""
    working = {
        name: link
        for name, link in network.links.items()
        if down.isdisjoint((Element.link(name), Element.switch(link.a), Element.switch(link.b)))
    }
    return pieces(replace(network, links=working))


def piece_numbers(network: Network, down: Set[str]) -> dict[str, int]:
    """For each node, the number of its part among the `working_pieces`."""
    return {node: number for number, piece in enumerate(working_pieces(network, down)) for node in piece}
