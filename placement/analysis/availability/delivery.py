"""The chance that none of several routes is intact, when routes have elements in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from placement.analysis.availability.odds import Disaster, Risks

__all__ = ["MOST_STATES", "Availability", "delivery"]

MOST_STATES = 8192
_DIGITS = 14  # further digits would be floating-point noise

_States = dict[int, float]  # the chance of each set of intact routes, which is a bit mask


@dataclass(frozen=True)
class Availability:
    """The share of time for which a chain delivers."""

    value: float
    exact: bool  # False: a lower bound

    @property
    def known(self) -> bool:
        """The value is never rounded up to 1, so 1 means that a route needs nothing with a failure rate."""
        return self.value < 1


def delivery(
    routes: Sequence[Risks], disasters: Sequence[Disaster] = (), most_states: int = MOST_STATES
) -> Availability:
    """The chance that at least one route has nothing down.

    Elements are decided one at a time, keeping the distribution of which routes are still intact, so each
    counts once however many routes use it. A state leaves as a success once one of its routes has nothing
    undecided. Past `most_states`, the least likely states count as failures, which gives a lower bound.
    The work is at most the number of elements times `most_states`.

    >>> delivery([{"a": 0.1, "c": 0.5}, {"b": 0.1, "c": 0.5}])
    Availability(value=0.495, exact=True)
    """
    users: dict[str, int] = {}
    chances: dict[str, float] = {}
    for number, route in enumerate(routes):
        bit = 1 << number
        chances.update(route)
        for element in route:
            users[element] = users.get(element, 0) | bit
    states, exact = {(1 << len(routes)) - 1: 1.0}, True

    for disaster in disasters:
        struck = states
        for broken, chance in _merged((users[e], disaster.fails[e]) for e in users.keys() & disaster.fails):
            struck = _decide(struck, broken, chance, 0)
            exact &= _trim(struck, most_states)
        if struck is not states:
            states = {intact: share * (1 - disaster.probability) for intact, share in states.items()}
            for intact, share in struck.items():
                states[intact] = states.get(intact, 0.0) + share * disaster.probability

    steps = _merged((users[element], chance) for element, chance in chances.items() if chance)
    undecided = [0]
    for broken, _ in reversed(steps):
        undecided.append(undecided[-1] | broken)
    undecided.pop()
    for broken, chance in steps:
        states = _decide(states, broken, chance, ~undecided.pop())
        exact &= _trim(states, most_states)
    down = states.get(0, 0.0)
    return Availability(max(0.0, round(1 - max(down, 10**-_DIGITS), _DIGITS)) if down else 1.0, exact)


def _merged(elements: Iterable[tuple[int, float]]) -> list[tuple[int, float]]:
    """Elements that break the same routes act as one. The first route's come first, to settle it early."""
    down: dict[int, float] = {}
    for broken, chance in sorted(elements):
        before = down.get(broken, 0.0)
        down[broken] = before + chance - before * chance
    return sorted(down.items(), key=lambda step: (step[0] & -step[0], -step[0].bit_count()))


def _decide(states: _States, broken: int, chance: float, settled: int) -> _States:
    after: _States = {}
    for intact, share in states.items():
        if intact & broken:
            left = intact & ~broken
            if not left & settled:
                after[left] = after.get(left, 0.0) + share * chance
            share *= 1 - chance
        if not intact & settled:
            after[intact] = after.get(intact, 0.0) + share
    return after


def _trim(states: _States, most: int) -> bool:
    """Count the least likely states as failures if there are too many. Returns whether all were kept."""
    if len(states) <= most:
        return True
    unlikely = sorted(states, key=states.__getitem__)[: -(most * 3 // 4)]
    lost = sum(states.pop(intact) for intact in unlikely)
    states[0] = states.get(0, 0.0) + lost
    return False
