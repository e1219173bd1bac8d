"""Learning switches and Linux bridges that join several of our ports. They pass our probes, but not LLDP."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence, Set

from controller.model.wiring import Port

_MISSES = 8  # probes in a row, from either of two ports


class Bridges:
    """A bridge's ports are edges, since it may have hosts. Like a spanning tree, we block those that loop."""

    def __init__(self) -> None:
        self.of: dict[Port, tuple[Port, ...]] = {}  # for each such port, all the ports of its bridge
        self.version = 0  # rises with every change of `of`
        self._missed: dict[frozenset[Port], int] = {}  # for two ports between which a probe has passed

    @property
    def groups(self) -> list[tuple[Port, ...]]:
        return sorted(set(self.of.values()))

    def crossed(self, one: Port, other: Port) -> None:
        pair = frozenset((one, other))
        is_new, self._missed[pair] = pair not in self._missed, 0
        if is_new:
            self._regroup()

    def expect(self, port: Port, has_carrier: Callable[[Port], bool]) -> None:
        """A probe leaves this port. Ports that could hear it, and long have not, are joined to it no more."""
        for pair in self._missed:
            self._missed[pair] += port in pair and all(map(has_carrier, pair))
        self._drop([pair for pair, missed in self._missed.items() if missed > _MISSES])

    def forget(self, port: Port) -> None:
        self._drop([pair for pair in self._missed if port in pair])

    def _drop(self, pairs: Sequence[frozenset[Port]]) -> None:
        for pair in pairs:
            del self._missed[pair]
        if pairs:
            self._regroup()

    def _regroup(self) -> None:
        self.of, self.version = {}, self.version + 1
        for pair in self._missed:
            group = tuple(sorted({other for port in pair for other in self.of.get(port, (port,))}))
            self.of |= dict.fromkeys(group, group)

    def blocked(
        self, pieces: Iterable[Sequence[str]], usable: Iterable[Port], edges: Set[Port]
    ) -> frozenset[Port]:
        """All but the ports that join our `pieces` to bridges with no loop. Edges stay if they can."""
        tree_of: dict[object, set[object]] = {group: {group} for group in self.groups}
        for nodes in pieces:
            piece: set[object] = {*nodes}
            tree_of |= dict.fromkeys(nodes, piece)
        blocked = set(self.of)
        for port in sorted(usable, key=lambda port: (port not in edges, port)):
            ours, theirs = tree_of.get(port[0]), tree_of[self.of[port]]
            # A port that hears its own probes leads to a loop in the bridges themselves.
            if ours and ours is not theirs and frozenset([port]) not in self._missed:
                joined = ours | theirs
                tree_of |= dict.fromkeys(joined, joined)
                blocked.remove(port)
        return frozenset(blocked)
