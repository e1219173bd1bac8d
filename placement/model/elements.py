"""The parts of a deployment that can fail."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace
from functools import lru_cache

from topologies.network import Network
from topologies.pieces import pieces

__all__ = ["Element", "working_pieces"]


class Element(str):
    """A link, a switch, a server or an instance.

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

    @property
    def kind(self) -> str:
        return self.partition(":")[0]

    @property
    def name(self) -> str:
        return self.partition(":")[2]

    @property
    def forwards(self) -> bool:
        """True for a link or a switch, which carry packets. False for what runs functions."""
        return self.startswith(("link:", "switch:"))


@lru_cache(maxsize=1 << 16)  # the planner and the compiler name the same elements millions of times
def _made(kind: str, name: str) -> Element:
    return Element(f"{kind}:{name}")


def working_pieces(network: Network, down: Set[str]) -> dict[str, int]:
    """For each node, the number of its part of the network once the elements in `down` have failed."""
    working = {
        name: link
        for name, link in network.links.items()
        if down.isdisjoint((Element.link(name), Element.switch(link.a), Element.switch(link.b)))
    }
    return {node: n for n, piece in enumerate(pieces(replace(network, links=working))) for node in piece}
