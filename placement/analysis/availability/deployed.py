"""The availability of the chains of a plan, and what their downtime is owed to."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

from placement.analysis.availability.contention import (
    Contender,
    Option,
    Promise,
    Standby,
    as_contender,
    promise,
)
from placement.analysis.availability.delivery import Availability, delivery
from placement.analysis.availability.odds import REPAIR_HOURS, Odds, Risks
from placement.model.elements import Element
from placement.model.hitless import merge_points
from placement.model.routing import Needs, Routing
from placement.model.scenario import Function

__all__ = ["CONTENTION", "Cause", "availabilities", "causes"]

CONTENTION = "contention for shared standbys"


@dataclass(frozen=True)
class Cause:
    """One cause of a chain's downtime."""

    name: str  # an element, region:NAME or CONTENTION
    downtime: float  # the share of all time that the chain would gain if this never happened


def availabilities(routing: Routing) -> dict[str, Availability]:
    """For each admitted chain, the chance that it has a route, whoever claims shared standbys first."""
    model = _Model(routing)
    return {name: model.availability(name) for name in routing.order}


def causes(routing: Routing) -> dict[str, list[Cause]]:
    """For each admitted chain, the causes of its downtime, worst first.

    An outage that takes two failures counts for both, so the causes can add up to more than the downtime.
    """
    model = _Model(routing)
    return {name: model.causes(name) for name in routing.order}


class _Model:
    """A plan in the terms of `contention`: each chain's routes, and who waits for each shared standby."""

    def __init__(self, routing: Routing) -> None:
        self._routing = routing
        self._odds = Odds(routing.scenario.network)
        self._software: dict[str, Function] = {
            Element.instance(name): routing.scenario.functions[instance.function]
            for name, instance in routing.plan.instances.items()
        }
        self._odds.down.update(
            (e, 1 - f.availability) for e, f in self._software.items() if f.availability < 1
        )
        for name, node in merge_points(routing.scenario, routing.plan).items():
            if chance := 1 - routing.scenario.network.nodes[node].switch_availability:
                self._odds.down[Element.instance(name)] = chance
        self._overlapping = self._overlapping_pools()
        self._copies: dict[str, int] = {}
        self._options = {
            name: [
                Option(self._risks(needs), frozenset(routing.plan.chains[name].routes[route].instances))
                for route, needs in options
            ]
            for name, options in routing.options.items()
        }
        self._primary_users: dict[Hashable, set[str]] = defaultdict(set)
        self._waiting: dict[Hashable, dict[str, Contender]] = defaultdict(dict)
        self._shared = {name: self._join(name) for name in routing.order}

    def _overlapping_pools(self) -> set[frozenset[str]]:
        """Pools that overlap another, or whose copies also serve alone, and so are not independent."""
        needs = [needs for options in self._routing.options.values() for _, needs in options]
        pools = {pool for route in needs for pool in route.any_of}
        if not pools:
            return set()
        uses = Counter(copy for pool in pools for copy in pool)
        uses.update(frozenset().union(*(route.all_of for route in needs)))
        return {pool for pool in pools if any(uses[copy] > 1 for copy in pool)}

    def _risks(self, needs: Needs) -> Risks:
        risks = self._odds.risks(needs.all_of)
        for pool in needs.any_of:
            # A pool counts as one element, named by its first copy. If pools overlap, only that one counts.
            if chance := self._odds.down.get(first := min(pool)):
                self._copies[first] = 1 if pool in self._overlapping else len(pool)
                risks[first] = chance ** self._copies[first]
        return risks

    def _hours(self, element: str) -> float:
        if element not in self._software:
            return self._odds.hours(element)
        return (self._software[element].mttr or REPAIR_HOURS) / self._copies.get(element, 1)

    def _join(self, name: str) -> list[str]:
        """Record a chain as a user of its shared standbys, and return their names."""
        routing, options = self._routing, self._options[name]
        slots = [
            routing.shared_standbys(name, route) for route in range(len(routing.plan.chains[name].routes))
        ]
        shared = sorted(set().union(*slots))
        hours = {element: self._hours(element) for option in options if shared for element in option.risks}
        for standby in shared:
            if standby in slots[0]:
                self._primary_users[standby].add(name)
            else:
                self._waiting[standby][name] = as_contender(
                    options, standby, self._odds, hours, bool(slots[0])
                )
        return shared

    def _promise(self, name: str) -> Promise:
        standbys: dict[Hashable, Standby] = {
            standby: Standby(
                self._routing.room(standby) - len(self._primary_users[standby] - {name}),
                {other: waiting for other, waiting in self._waiting[standby].items() if other != name},
            )
            for standby in self._shared[name]
        }
        return promise(self._options[name], standbys, self._odds)

    def availability(self, name: str) -> Availability:
        figure = self._promise(name).figure(self._odds)
        overlapping = any(
            self._overlapping.intersection(needs.any_of) for _, needs in self._routing.options[name]
        )
        return replace(figure, exact=False) if overlapping else figure

    def causes(self, name: str) -> list[Cause]:
        own, disasters = [option.risks for option in self._options[name]], self._odds.disasters
        promised = self._promise(name)
        routes, now = promised.routes, delivery(promised.routes, disasters).value
        gains = {CONTENTION: delivery(own, disasters).value - promised.figure(self._odds).value}
        for element in {element for route in own for element, chance in route.items() if chance}:
            perfect = [{**route, element: 0.0} if element in route else route for route in routes]
            gains[element] = delivery(perfect, disasters).value - now
        for disaster in disasters:
            gains[disaster.name] = delivery(routes, [d for d in disasters if d is not disaster]).value - now
        found = [Cause(cause, round(gain, 13)) for cause, gain in gains.items()]
        return sorted((cause for cause in found if cause.downtime > 0), key=lambda c: (-c.downtime, c.name))
