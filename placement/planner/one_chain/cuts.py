"""The sets of failures that leave a chain no route, the likeliest first."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

from placement.analysis.availability.odds import Odds
from placement.model.elements import Element
from placement.planner.model.design import ServicePath

__all__ = ["Cut", "Cuts"]

_MOST_STEPS = 3000


@dataclass(frozen=True)
class _Group:
    """Elements that break the same routes, or that one disaster takes down."""

    broken: int  # the routes, as bits
    chance: float
    members: tuple[tuple[float, str], ...]
    disaster: str = ""


@dataclass(frozen=True)
class Cut:
    """A set of groups such that one failure in each of them breaks every route."""

    groups: tuple[_Group, ...]

    @property
    def chance(self) -> float:
        return math.prod(group.chance for group in self.groups)

    @property
    def elements(self) -> frozenset[str]:
        return frozenset(element for group in self.groups for _, element in group.members)

    @property
    def likeliest(self) -> list[str]:
        return [group.disaster or group.members[0][1] for group in self.groups]

    @property
    def disastrous(self) -> bool:
        return any(group.disaster for group in self.groups)


class Cuts:
    """A best-first search over groups of elements. Those that every route needs are left out."""

    def __init__(self, routes: Sequence[ServicePath], odds: Odds, fatal: frozenset[str]) -> None:
        users: dict[str, int] = defaultdict(int)
        chances: dict[str, float] = {}
        for number, route in enumerate(routes):
            chances.update(route.essential)
            for element in route.essential.keys() - fatal:
                users[element] |= 1 << number
        self._groups = []
        for disaster in odds.disasters:
            if met := sorted(users.keys() & disaster.fails):
                broken = 0
                for element in met:
                    broken |= users[element]
                    chances[element] += disaster.probability * disaster.fails[element]
                chance = disaster.probability * max(disaster.fails[element] for element in met)
                members = tuple((0.0, element) for element in disaster.fails if element not in fatal)
                self._groups.append(_Group(broken, chance, members, disaster.name))
        alike: dict[tuple[int, str], list[tuple[float, str]]] = defaultdict(list)
        for element in sorted(users):
            kind = "" if Element(element).forwards else element
            alike[users[element], kind].append((chances[element], element))
        self._groups += [_group(broken, members) for (broken, _), members in alike.items()]
        self._groups.sort(key=lambda group: -group.chance)
        self._serial = count()
        self._queue: list[tuple[float, int, int, tuple[_Group, ...], int]] = []
        self._push(1.0, (1 << len(routes)) - 1, (), 0)

    def _push(self, chance: float, intact: int, groups: tuple[_Group, ...], passed: int) -> None:
        heapq.heappush(self._queue, (-chance, next(self._serial), intact, groups, passed))

    def __iter__(self) -> Iterator[Cut]:
        for _ in range(_MOST_STEPS):
            if not self._queue:
                return
            chance, _, intact, groups, passed = heapq.heappop(self._queue)
            if not intact:
                yield Cut(groups)
                continue
            first = intact & -intact
            for number, group in enumerate(self._groups):
                if group.broken & first and not passed >> number & 1:
                    if _minimal(groups, group):
                        self._push(
                            -chance * min(group.chance, 1), intact & ~group.broken, (*groups, group), passed
                        )
                    passed |= 1 << number  # so that no set is reached twice

    def refine(self, cut: Cut) -> bool:
        """Queue the two halves of a cut that is too wide to route around. False if it has no halves."""
        widest = max(cut.groups, key=lambda group: 0 if group.disaster else len(group.members))
        if widest.disaster or len(widest.members) == 1:
            return False
        others, middle = tuple(group for group in cut.groups if group is not widest), len(widest.members) // 2
        for members in (widest.members[:middle], widest.members[middle:]):
            half = Cut((*others, _group(widest.broken, members)))
            self._push(half.chance, 0, half.groups, 0)
        return True


def _group(broken: int, members: Sequence[tuple[float, str]]) -> _Group:
    return _Group(broken, sum(chance for chance, _ in members), tuple(sorted(members, reverse=True)))


def _minimal(groups: Sequence[_Group], added: _Group) -> bool:
    """Whether each group still breaks a route that no other does."""
    once, twice = added.broken, 0
    for group in groups:
        twice |= once & group.broken
        once |= group.broken
    return all(group.broken & ~twice for group in groups)
