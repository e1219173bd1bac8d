"""How a chain's connections are shared among the copies of its functions.

Each connection has a hash of 16 bits, which is the same in both directions. Each copy of a function owns an
equal range of hashes. A *lane* is a range in which no function's copy changes, so it crosses one instance of
each function. Three firewalls and one NAT make three lanes, and three firewalls and two NATs make four.

A NAT changes what is hashed. So it gives out only the ports in its lane's range, and beyond it the port
stands for the hash. Two lanes therefore never give out the same port.
"""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from placement.model.addressing import PathLabel
from placement.model.elements import Element
from placement.model.plan import ChainPlan, Route

__all__ = ["SINGLE_LANE", "Lane", "labels_of", "lanes_of", "split"]

_HASHES = 1 << 16
_STEP = 64  # A range begins at a multiple of this, so that a few masks match it.
_FIRST_PORT = 1024  # A NAT gives out no well-known port.


class Lane(NamedTuple):
    """The connections whose hashes lie from `first` to `last`."""

    first: int = 0
    last: int = _HASHES - 1
    copies: tuple[int, ...] = ()  # For each stage, this says which of its copies the lane crosses.
    own_route: int | None = None  # A lane with no route of its own follows the chain's.

    @property
    def share(self) -> float:
        return (self.last + 1 - self.first) / _HASHES

    def label(self, stage: PathLabel) -> PathLabel:
        """The path label of this lane at a stage. It tells a NAT which ports to give out."""
        if self.share == 1:
            return stage
        label = PathLabel.of(f"{self.first}-{self.last}", (), stage.number)
        return replace(label, ports=(max(self.first, _FIRST_PORT), self.last))

    def route(self, placed: ChainPlan, number: int, down: Set[str] = frozenset()) -> Route:
        """The lane's route while the chain is on route `number`, through one live copy of each pool."""
        route = placed.routes[self.own_route or number]
        pools = (self._pool(placed, stage, lead) for stage, lead in enumerate(route.instances))
        live = (min(pool, key=lambda name: Element.instance(name) in down) for pool in pools)
        return replace(route, instances=tuple(live)) if placed.pools else route

    def stages(self, placed: ChainPlan) -> list[tuple[str, ...]]:
        """Each stage's instances in the order in which the lane falls back on them: standbys come first."""
        numbers = sorted(range(len(placed.routes)), key=lambda number: number in placed.lanes)
        return [
            tuple(dict.fromkeys(name for lead in leads for name in self._pool(placed, stage, lead)))
            for stage, leads in enumerate(zip(*(placed.routes[n].instances for n in numbers), strict=True))
        ]

    def _pool(self, placed: ChainPlan, stage: int, lead: str) -> tuple[str, ...]:
        pool = placed.pool(lead)
        own = self.copies[stage] % len(pool) if self.copies else 0
        return pool[own:] + pool[:own]


SINGLE_LANE = Lane()


def split(counts: Sequence[int]) -> list[Lane]:
    """The lanes of a chain whose stages have so many copies.

    >>> [(round(lane.share, 2), lane.copies) for lane in split([3, 2])]
    [(0.33, (0, 0)), (0.17, (1, 0)), (0.17, (1, 1)), (0.33, (2, 1))]
    """
    starts = [[_HASHES * copy // count // _STEP * _STEP for copy in range(1, count)] for count in counts]
    return [
        Lane(first, end - 1, tuple(sum(start <= first for start in stage) for stage in starts))
        for first, end in pairwise(sorted({0, _HASHES}.union(*starts)))
    ]


def lanes_of(placed: ChainPlan) -> list[Lane]:
    """The lanes of copies that have routes of their own, or else of the pools on the chain's routes."""
    if placed.lanes:
        stages = zip(*(placed.routes[number].instances for number in placed.lanes), strict=True)
        lanes = zip(split([len(set(stage)) for stage in stages]), placed.lanes, strict=True)
        return [lane._replace(own_route=number or None) for lane, number in lanes]
    if placed.pools:
        stages = zip(*(route.instances for route in placed.routes), strict=True)
        return split([max(len(placed.pool(lead)) for lead in stage) for stage in stages])
    return [SINGLE_LANE]


def labels_of(placed: ChainPlan, stage: PathLabel) -> list[PathLabel]:
    """A stage's own path label, which checks use, and that of each lane there."""
    return list(dict.fromkeys([stage, *(lane.label(stage) for lane in lanes_of(placed))]))
