"""A lower bound for a chain that waits for shared standbys, whichever chain claims them first.

1. Each contending chain has a *trigger*: the elements of its primary route whose failure can send it to this
   standby. While all of its trigger is up, it does not claim a slot.
2. So a route through a standby with *n* slots counts only while at most *n* - 1 contenders have part of their
   trigger down.
3. An element is left out of a trigger if the contender has an earlier route that avoids it and needs no other
   standby. The contender then takes a slot only if a second of its elements fails before the first is
   repaired.
4. The chance of that is subtracted. With exponential times, each second element adds at most its
   unavailability x (1 + the first element's `mttr` / its own `mttr`).
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from placement.analysis.availability.delivery import MOST_STATES, Availability, delivery
from placement.analysis.availability.odds import DISASTER_HOURS, Odds, Risks

__all__ = ["Contender", "Option", "Promise", "Standby", "as_contender", "promise"]


class Option(NamedTuple):
    """A route, as what it needs. A chain's options come in the order in which it tries them."""

    risks: Risks
    instances: Set[Hashable]


@dataclass(frozen=True)
class Contender:
    """The failures that can put another chain in a shared standby's slot."""

    trigger: Risks  # any one of these is enough
    second_order: Risks  # one of these counts only if one of `others` also fails in its outage
    others: Risks
    hours: Mapping[str, float]  # how long each stays down

    @cached_property
    def chance(self) -> float:
        """A bound on the chance that part of its trigger is down."""
        return math.fsum(self.trigger.values())


@dataclass(frozen=True)
class Standby:
    """A shared standby as one chain sees it."""

    slots: int  # not taken by other chains' primary routes
    contenders: Mapping[str, Contender]

    @property
    def contended(self) -> bool:
        return len([one for one in self.contenders.values() if one.trigger or one.second_order]) >= self.slots

    @cached_property
    def triggers(self) -> list[Risks]:
        """Its contenders' triggers, the likeliest first."""
        by_name = map(self.contenders.__getitem__, sorted(self.contenders))
        return [contender.trigger for contender in sorted(by_name, key=attrgetter("chance"), reverse=True)]


@dataclass(frozen=True)
class Promise:
    """The routes that a chain can count on, whatever the other chains do."""

    routes: Sequence[Risks]  # the chain has a route while any one of these is all up
    slot_taken: float  # the chance that a contender has taken the slot nevertheless
    contended: bool

    def figure(self, odds: Odds, most_states: int = MOST_STATES) -> Availability:
        found = delivery(self.routes, odds.disasters, most_states)
        # The primary route needs no slot, so the figure is never below the primary's own.
        least = delivery(self.routes[:1], odds.disasters).value if self.slot_taken else 0.0
        return Availability(
            max(least, round(found.value - self.slot_taken, 14)), found.exact and not self.contended
        )


def as_contender(
    options: Sequence[Option], standby: Hashable, odds: Odds, hours: Mapping[str, float], primary_shared: bool
) -> Contender:
    """Which failures can put a chain in one of its standbys.

    A chain takes its first intact route that has free slots. So it does not take a route while an earlier one
    is intact and needs no other standby.
    """
    primary = options[0]
    spares = [option.instances - primary.instances for option in options]
    through = [number for number, wanted in enumerate(spares) if standby in wanted]
    # Without one of these the chain has no use for the standby.
    needed = set(options[through[0]].risks).intersection(*(options[number].risks for number in through))
    preferred = {
        number: [options[n].risks for n in range(1, number) if spares[n] <= spares[number] - {standby}]
        for number in through
    }
    trigger, second_order, others = {}, {}, dict(primary.risks)
    for element, chance in primary.risks.items():
        if element in needed:
            continue
        better = [
            next((risks for risks in preferred[number] if element not in risks), None)
            for number in through
            if element not in options[number].risks
        ]
        if primary_shared or element in odds.exposed or None in better:
            trigger[element] = chance
        else:
            second_order[element] = chance
            for risks in better:
                others.update(risks or {})
    others = {element: chance for element, chance in others.items() if element not in needed}
    return Contender(trigger, second_order, others, hours)


def promise(options: Sequence[Option], standbys: Mapping[Hashable, Standby], odds: Odds) -> Promise:
    contended = {key: standby for key, standby in standbys.items() if standby.contended}
    if not contended:
        return Promise([option.risks for option in options], 0.0, False)
    primary = options[0].risks
    routes = [primary]
    for risks, instances in options[1:]:
        routes += _with_certain_slots(
            risks, primary, [standby for key, standby in contended.items() if key in instances]
        )
    exposed = {e: chance for e, chance in primary.items() if any(e not in option.risks for option in options)}
    chances: dict[tuple[str, str, frozenset[str]], float] = {}
    for standby in contended.values():
        for name, contender in standby.contenders.items():
            for cause in contender.second_order:
                others = frozenset(contender.others)
                chances[name, cause, others] = _slot_taken(contender, cause, exposed, odds)
    return Promise(routes, math.fsum(chances.values()), True)


def _with_certain_slots(route: Risks, primary: Risks, standbys: Sequence[Standby]) -> list[Risks]:
    """A slot is certain if all contenders but `slots - 1` have no cause to claim one.

    The bound holds whichever contenders are left out. For each element that can break the chain's `primary`,
    it is tightest if those left out are the ones that the same element breaks.
    """
    if any(standby.slots < 1 for standby in standbys):
        return []
    found: dict[frozenset[str], Risks] = {}
    causes = sorted(primary.keys() - route.keys()) if any(standby.slots > 1 for standby in standbys) else []
    for cause in causes or [""]:
        needs = dict(route)
        for standby in standbys:
            triggers = sorted(standby.triggers, key=lambda risks: cause not in risks)
            for trigger in triggers[standby.slots - 1 :]:
                needs.update(trigger)
        found[frozenset(needs)] = needs
    return list(found.values())


def _slot_taken(other: Contender, cause: str, exposed: Risks, odds: Odds) -> float:
    """A bound on the chance that `cause` has a contender in the slot while one of `exposed` is down."""
    outage = other.hours[cause]
    touched = {e: chance * (1 + outage / other.hours[e]) for e, chance in other.others.items() if e != cause}
    disasters = sum(disaster.probability for disaster in odds.disasters) * (1 + outage / DISASTER_HOURS)
    # What the two chains do not share is independent of this one's trouble, and multiplies with its chance.
    primary_down = 1.0 if cause in exposed else min(1.0, math.fsum(exposed.values()))
    both = math.fsum(
        chance if element in exposed else chance * primary_down for element, chance in touched.items()
    )
    return other.second_order[cause] * min(1.0, both + disasters)
