"""The planner's own forms of an instance, a route and a chain's plan. They never change once made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from placement.analysis.availability.contention import Contender, Option, as_contender
from placement.analysis.availability.odds import REPAIR_HOURS, Odds, Risks
from placement.model.elements import Element
from placement.model.routing import route_order
from placement.model.scenario import Chain, Function
from placement.planner.model.graph import Graph

__all__ = ["Design", "ServicePath", "Unit"]


@dataclass(slots=True, eq=False)
class Unit:
    """An instance, or a pool of copies on one server."""

    function: Function
    node: str
    element: str
    cpus: tuple[float, ...]  # of each copy
    delay: float
    names: tuple[str, ...] = ()  # of each copy, if it comes from an earlier plan

    @property
    def pooled(self) -> bool:
        return len(self.cpus) > 1

    @property
    def risk(self) -> float:
        return (1 - self.function.availability) ** len(self.cpus)


class ServicePath:
    """A route. What can break it is worked out on demand, because `replan` looks at only a few routes."""

    def __init__(
        self, graph: Graph, chain: Chain, units: Sequence[Unit], legs: Sequence[Sequence[int]]
    ) -> None:
        self._graph, self._source = graph, chain.source
        self.units, self.legs = units, legs  # each leg is a list of arc numbers
        self.load: dict[int, float] = {}
        self.delay, rate = 0.0, chain.bandwidth
        for stage, leg in enumerate(legs):
            if stage:
                rate *= units[stage - 1].function.compression
                self.delay += units[stage - 1].delay
            for arc in leg:
                self.load[arc] = self.load.get(arc, 0.0) + rate
                self.delay += graph.arc_delays[arc]

    def is_same(self, other: ServicePath) -> bool:
        return [*self.units, *map(list, self.legs)] == [*other.units, *map(list, other.legs)]

    @cached_property
    def _crossed(self) -> set[str]:
        return {
            *self._graph.at[self._source],
            *(element for arc in self.load for element in self._graph.crossed[arc]),
        }

    @cached_property
    def elements(self) -> frozenset[str]:
        """The elements that the route needs."""
        return self._elements(self.units)

    @cached_property
    def elements_bypassing(self) -> frozenset[str]:
        """`elements` without the functions that fail open."""
        return self._elements([unit for unit in self.units if not unit.function.fail_open])

    def _elements(self, units: Sequence[Unit]) -> frozenset[str]:
        servers = (Element.server(unit.node) for unit in units)
        return frozenset((*self._crossed, *servers, *(unit.element for unit in units if not unit.pooled)))

    @cached_property
    def risks(self) -> Risks:
        return self._risks(self.units)

    @cached_property
    def essential(self) -> Risks:
        """`risks` without the functions that fail open."""
        closed = [unit for unit in self.units if not unit.function.fail_open]
        return self.risks if len(closed) == len(self.units) else self._risks(closed)

    def _risks(self, units: Sequence[Unit]) -> Risks:
        risks = self._graph.odds.risks(
            sorted([*self._crossed, *(Element.server(unit.node) for unit in units)])
        )
        risks.update((unit.element, unit.risk) for unit in units if unit.function.availability < 1)
        return risks


@dataclass(frozen=True, eq=False)
class Design:
    """A chain's routes: the primary, its backups, and last the routes of its `further_lanes`."""

    chain: Chain
    routes: tuple[ServicePath, ...]
    further_lanes: int = 0

    @property
    def lanes(self) -> tuple[ServicePath, ...]:
        """The routes that carry traffic while nothing is down."""
        return self.routes[0], *self.routes[len(self.routes) - self.further_lanes :]

    @cached_property
    def stacked(self) -> int:
        """How many copies share a server with an earlier copy of their stage."""
        stages = zip(*(route.units for route in self.lanes), strict=True) if self.further_lanes else ()
        return sum(len(set(units)) - len({unit.node for unit in units}) for units in stages)

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        return tuple(dict.fromkeys(unit for route in self.routes for unit in route.units))

    @cached_property
    def load(self) -> Mapping[int, float]:
        """What it reserves on each arc: it is on one route at a time, unless it is hitless."""
        if self.chain.hitless:
            arcs = dict.fromkeys(arc for route in self.routes for arc in route.load)
            return {arc: sum(route.load.get(arc, 0.0) for route in self.routes) for arc in arcs}
        return _peak(route.load for route in self.routes)

    @cached_property
    def fatal(self) -> frozenset[str]:
        """What no backup avoids. The other lanes do not count, because they have their own load."""
        protecting = self.routes[: len(self.routes) - self.further_lanes]
        return frozenset.intersection(*(route.elements for route in protecting))

    @cached_property
    def exposure(self) -> frozenset[str]:
        """`fatal` with each unit named by its function, so that two designs can be compared."""
        names = {unit.element: Element.instance(unit.function.name) for unit in self.routes[0].units}
        return frozenset(names.get(element, element) for element in self.fatal)

    @cached_property
    def _order(self) -> list[tuple[ServicePath, bool]]:
        fails_open = any(unit.function.fail_open for unit in self.routes[0].units)
        return [(self.routes[number], bypass) for number, bypass in route_order(len(self.routes), fails_open)]

    @cached_property
    def options(self) -> Sequence[Option]:
        """Its routes as the availability engine takes them, in the order in which the chain tries them."""
        return [
            Option(route.essential if bypass else route.risks, frozenset(route.units))
            for route, bypass in self._order
        ]

    @cached_property
    def moves(self) -> Sequence[tuple[ServicePath | None, frozenset[str]]]:
        """Each route that a single failure can move the chain to, with those failures. None is no route."""
        moves: list[tuple[ServicePath | None, frozenset[str]]] = []
        left = self.routes[0].elements
        for route, bypass in self._order[1:]:
            needed = route.elements_bypassing if bypass else route.elements
            moves.append((route, left - needed))
            left &= needed
        return [*moves, (None, left)]

    @cached_property
    def triggers(self) -> Mapping[Unit, frozenset[str]]:
        """For each standby, the elements whose failure alone sends the chain to it."""
        if self.chain.hitless:
            return {}  # all its instances work all the time
        working = {unit for route in self.lanes for unit in route.units}
        found = {unit: frozenset[str]() for unit in self.units if unit not in working}
        for route, failures in self.moves[: len(self.routes) - 1]:
            assert route is not None
            found.update((unit, found[unit] | failures) for unit in route.units if unit in found)
        if len(self._order) > len(self.routes):  # a chain that bypasses a function may take any of its routes
            stranding = {element for element in self.fatal if not Element(element).forwards}
            return {unit: trigger | stranding for unit, trigger in found.items()}
        return found

    @cached_property
    def _contenders(self) -> dict[tuple[Unit, bool], Contender]:
        return {}

    def as_contender(self, standby: Unit, odds: Odds, primary_shared: bool) -> Contender:
        """How the chain looks to the others that wait for one of its standbys."""
        if (standby, primary_shared) not in self._contenders:
            hours = {
                unit.element: (unit.function.mttr or REPAIR_HOURS) / len(unit.cpus) for unit in self.units
            }
            hours.update((e, odds.hours(e)) for route in self.routes for e in route.risks if e not in hours)
            self._contenders[standby, primary_shared] = as_contender(
                self.options, standby, odds, hours, primary_shared
            )
        return self._contenders[standby, primary_shared]


def _peak(loads: Iterable[Mapping[int, float]]) -> dict[int, float]:
    peak: dict[int, float] = {}
    for load in loads:
        for arc, rate in load.items():
            if rate > peak.get(arc, -1.0):
                peak[arc] = rate
    return peak
