"""Algorithm 1: add a replica to a chain's weakest function until the chain meets its target."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from placement.strategies.reach.series import Replicas, Series, Service, Shape

# Places chains of given shapes together. A chain that has no place even alone maps to None, and if they
# only fail together the answer is None.
Place = Callable[[Mapping[Service, Shape]], Mapping[Service, Series | None] | None]


class Growth:
    """One chain's progress. A stage that cannot grow is skipped, so this ends where the paper may not."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self.least_down: float | None = None  # of the best placement seen
        self._begin(apart=True)

    def _begin(self, apart: bool) -> None:
        self.shape = Shape((1,) * len(self.service.hosts), apart)
        self._last: Replicas | None = None
        self._grown = 0
        self._full: set[int] = set()

    def grow(self, replicas: Replicas) -> bool:
        """Go on from a placement that missed the target; False if nothing is left to try."""
        self._last = replicas
        self.least_down = min(self.service.down(replicas), self.least_down or 1.0)
        down = {
            stage: self.service.stage_down(stage, nodes)
            for stage, nodes in enumerate(replicas)
            if stage not in self._full and len(nodes) < len(self.service.hosts[stage])
        }
        if not any(down.values()):
            return self._share_servers()
        self._grown = max(down, key=down.__getitem__)
        counts = tuple(len(nodes) + (stage == self._grown) for stage, nodes in enumerate(replicas))
        self.shape = replace(self.shape, counts=counts)
        return True

    def retreat(self) -> bool:
        """Go on from a shape that had no place; False if nothing is left to try."""
        if self._last is None:
            return self._share_servers()
        self._full.add(self._grown)
        return self.grow(self._last)

    def _share_servers(self) -> bool:
        if self.shape.apart and self.shape.counts:
            self._begin(apart=False)
            return True
        return False


def replicate(growths: Sequence[Growth], place: Place) -> dict[Service, Series] | None:
    """Every chain at its target, or None."""
    while (answer := place({growth.service: growth.shape for growth in growths})) is not None:
        placed = {service: series for service, series in answer.items() if series is not None}
        if len(placed) < len(growths):
            going = [growth.retreat() for growth in growths if growth.service not in placed]
        else:
            replicas = [(growth, placed[growth.service].replicas) for growth in growths]
            going = [growth.grow(now) for growth, now in replicas if not growth.service.meets_target(now)]
        if not going:
            return placed
        if not all(going):
            break
    return None
