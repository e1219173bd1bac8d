"""Reservations where backups share bandwidth: a link holds the most that any single failure puts on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Set

import numpy as np

from placement.model.tolerance import SLACK
from placement.planner.model.design import Design
from placement.planner.model.graph import Floats

__all__ = ["SharedBandwidth"]


class SharedBandwidth:
    """What each arc carries with nothing down, and how the failure of each element changes that."""

    def __init__(self, arcs: int) -> None:
        self._normal = np.zeros(arcs)
        self._by_arc: list[dict[str, float]] = [{} for _ in range(arcs)]
        self._by_element: dict[str, dict[int, float]] = defaultdict(dict)

    def count(self, design: Design, times: int) -> None:
        """Add a design (1) or take it away (-1)."""
        in_full = design.chain.hitless or design.further_lanes
        primary = design.load if in_full else design.routes[0].load
        for arc, rate in primary.items():
            self._normal[arc] += times * rate
        for route, failures in () if in_full else design.moves:
            backup = route.load if route else {}
            for arc in primary.keys() | backup.keys():
                change = times * (backup.get(arc, 0.0) - primary.get(arc, 0.0))
                for element in failures if change else ():
                    total = self._by_arc[arc].get(element, 0.0) + change
                    self._by_arc[arc][element] = self._by_element[element][arc] = total
                    if abs(total) < SLACK:
                        del self._by_arc[arc][element], self._by_element[element][arc]
                        if not self._by_element[element]:
                            del self._by_element[element]

    def reserved(self, arc: int) -> float:
        return float(self._normal[arc]) + max([0.0, *self._by_arc[arc].values()])

    def needed(self, elements: Set[str]) -> Floats:
        """The most that each arc carries with nothing down, or with one of these elements down."""
        extra = np.zeros(len(self._normal))
        for element in elements:
            for arc, change in self._by_element.get(element, {}).items():
                extra[arc] = max(extra[arc], change)
        return self._normal + extra
