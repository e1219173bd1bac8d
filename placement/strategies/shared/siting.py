"""Choosing a server for one more instance."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from random import Random

from placement.strategies.shared.layout import Layout, in_time
from placement.strategies.shared.problem import Request, Stage

_SHORTLIST = 12  # of the servers nearest a chain's way; keeps the work for an instance flat on large networks


def open_servers(
    layout: Layout, request: Request, stage: Stage, stops: Sequence[Collection[str]], standby: bool
) -> Iterator[str]:
    """The servers with room for a stage's primary or standby, in time and apart from its other instances."""
    fits, taken = in_time(request, stops, stage.position), stops[stage.position + 1]
    for node in request.hosts[stage.position]:
        if node not in taken and layout.has_room(stage.function, node, standby) and fits(node):
            yield node


@dataclass(frozen=True)
class Preference:
    """How a server is judged, in hops of detour."""

    random: Random
    reliability: float = 0.1  # for each factor of e in its unavailability
    noise: float = 0.0

    @classmethod
    def drawn(cls, random: Random) -> Preference:
        return cls(random, 10 ** random.uniform(-1, 1.3), 10 ** random.uniform(-1, 0.7))

    def best(
        self,
        layout: Layout,
        request: Request,
        stage: Stage,
        stops: Sequence[Collection[str]],
        *,
        standby: bool,
        avoid: Collection[str] = (),
    ) -> str | None:
        down, at = layout.problem.down[stage.function], stage.position
        sides = [next(filter(None, side)) for side in (stops[at::-1], stops[at + 2 :])]
        near = [(request.paths.shortest(node).length, 1 / len(side)) for side in sides for node in side]
        packing = layout.problem.scenario.placement.objective == "nodes"

        def score(node: str) -> float:
            detour = sum([hops[node] * share for hops, share in near])
            saving = layout.has_free_slot(stage.function, node, standby) + (
                packing and layout.used.get((node, "instances"), 0) > 0
            )
            chance = self.noise * self.random.random()
            return detour + self.reliability * math.log(down[node] + 1e-9) + chance - 4 * saving

        found = (node for node in open_servers(layout, request, stage, stops, standby) if node not in avoid)
        return min(islice(found, None if self.reliability > 5 else _SHORTLIST), key=score, default=None)

    def add_standby(self, layout: Layout, request: Request, stage: Stage) -> bool:
        """Give a stage a new standby of its own, if a server can take it."""
        if len(layout.standbys[stage]) >= layout.problem.options.max_standbys:
            return False
        node = self.best(layout, request, stage, layout.stops(request), standby=True)
        if node is not None:
            layout.join(stage, layout.fresh(stage.function, node))
        return node is not None
