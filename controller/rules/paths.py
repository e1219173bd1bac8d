"""Shortest paths around a failure. The compiler asks for tens of thousands, so each is an A* search."""

from __future__ import annotations

from collections.abc import Set
from heapq import heappop, heappush

from placement.model.elements import Element, machines_of, parts_of
from topologies.network import Link, Network

_PER_HOP = 1e-3  # of two paths with the same delay, the one with fewer links


class Paths:
    """Least-delay paths in a network without the elements in `down`."""

    def __init__(self, network: Network, down: Set[str]) -> None:
        self._network, self._machines = network, machines_of(network)
        self._arcs = {
            node: [
                (
                    link.other(node),
                    link.delay + _PER_HOP,
                    link,
                    Element.link(link.name),
                    Element.switch(link.other(node)),
                )
                for link in links
                if down.isdisjoint((Element.link(link.name), Element.switch(link.a), Element.switch(link.b)))
            ]
            for node, links in network.adjacent.items()
        }
        self._trees: dict[str, dict[str, tuple[float, Link | None]]] = {}
        self._ahead: dict[tuple[str, str], frozenset[str]] = {}
        self._found: dict[tuple[str, str, frozenset[str]], tuple[Link, ...] | None] = {}

    def tree(self, goal: str) -> dict[str, tuple[float, Link | None]]:
        """For each node that reaches the goal, nearest first: its distance and its first link."""
        if goal not in self._trees:
            tree: dict[str, tuple[float, Link | None]] = {}
            heap: list[tuple[float, str, str, Link | None]] = [(0.0, goal, "", None)]
            while heap:
                distance, node, _, first = heappop(heap)
                if node not in tree:
                    tree[node] = (distance, first)
                    for far, weight, link, name, _ in self._arcs[node]:
                        if far not in tree:
                            heappush(heap, (distance + weight, far, name, link))
            self._trees[goal] = tree
        return self._trees[goal]

    def ahead(self, node: str, link: Link) -> frozenset[str]:
        """What may have failed when a node finds a link dead: the link, the far switch, or its machine."""
        if (key := (node, link.name)) not in self._ahead:
            machine = self._machines.get(far := link.other(node))
            entered = [machine] if machine and machine != self._machines.get(node) else []
            self._ahead[key] = frozenset((Element.link(link.name), Element.switch(far), *entered))
        return self._ahead[key]

    def find(self, start: str, goal: str, banned: frozenset[str] = frozenset()) -> tuple[Link, ...] | None:
        key = (start, goal, banned)
        if key not in self._found:
            if self._machines:
                banned = frozenset(part for element in banned for part in parts_of(self._network, element))
            self._found[key] = self._search(start, goal, banned)
        return self._found[key]

    def _search(self, start: str, goal: str, banned: frozenset[str]) -> tuple[Link, ...] | None:
        tree = self.tree(goal)
        if start not in tree or Element.switch(goal) in banned:
            return None
        seen = set()
        heap: list[tuple[float, str, str, float, tuple[Link, ...]]] = [(0.0, start, "", 0.0, ())]
        while heap:
            _, node, _, distance, path = heappop(heap)
            if (rest := self._along_tree(node, goal, banned)) is not None:
                return path + rest
            if node not in seen:
                seen.add(node)
                for far, weight, link, name, switch in self._arcs[node]:
                    if far not in seen and name not in banned and switch not in banned:
                        estimate = distance + weight + tree[far][0]
                        heappush(heap, (estimate, far, name, distance + weight, (*path, link)))
        return None

    def _along_tree(self, node: str, goal: str, banned: frozenset[str]) -> tuple[Link, ...] | None:
        """The shortest path of all, unless it is banned. A search can stop at the first node that has one."""
        tree, links = self._trees[goal], []
        while link := tree[node][1]:
            if not banned.isdisjoint(self.ahead(node, link)):
                return None
            links.append(link)
            node = link.other(node)
        return tuple(links)
