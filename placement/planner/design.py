"""The planner's working forms of an instance, a route and a chain's plan. None changes once made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from placement.analysis.availability.contention import Option, Rival, rival
from placement.analysis.availability.odds import REPAIR_HOURS, Odds, Risks
from placement.model.elements import Element
from placement.model.scenario import Chain, Function
from placement.planner.graph import Graph

__all__ = ["Design", "Unit", "Way"]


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


class Way:
    """A route. What can break it is worked out on demand, as a change to a plan asks few routes."""

    def __init__(
        self, graph: Graph, chain: Chain, units: Sequence[Unit], legs: Sequence[Sequence[int]]
    ) -> None:
        self._graph, self._source = graph, chain.source
        self.units, self.legs = units, legs  # legs are of arcs
        self.load: dict[int, float] = {}
        self.delay, rate = 0.0, chain.bandwidth
        for stage, leg in enumerate(legs):
            if stage:
                rate *= units[stage - 1].function.compression
                self.delay += units[stage - 1].delay
            for arc in leg:
                self.load[arc] = self.load.get(arc, 0.0) + rate
                self.delay += graph.arc_delays[arc]

    @cached_property
    def _crossed(self) -> set[str]:
        return {
            Element.switch(self._source),
            *(each for arc in self.load for each in self._graph.crossed[arc]),
        }

    @cached_property
    def elements(self) -> frozenset[str]:
        """Any one of these breaks it."""
        servers = (Element.server(unit.node) for unit in self.units)
        return frozenset(
            (*self._crossed, *servers, *(unit.element for unit in self.units if not unit.pooled))
        )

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
    """A chain's routes, the primary first."""

    chain: Chain
    ways: tuple[Way, ...]

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        return tuple(dict.fromkeys(unit for way in self.ways for unit in way.units))

    @cached_property
    def load(self) -> Mapping[int, float]:
        """What it reserves on each arc: it is on one route at a time."""
        return _peak(way.load for way in self.ways)

    @cached_property
    def fatal(self) -> frozenset[str]:
        return frozenset.intersection(*(way.elements for way in self.ways))

    @cached_property
    def options(self) -> Sequence[Option]:
        """In the order of `placement.model.routing`: doing without a fail-open function comes last."""
        options = [Option(way.risks, frozenset(way.units)) for way in self.ways]
        if any(unit.function.fail_open for unit in self.ways[0].units):
            options += [Option(way.essential, frozenset(way.units)) for way in self.ways]
        return options

    @cached_property
    def triggers(self) -> Mapping[Unit, frozenset[str]]:
        """For each standby, the elements whose failure alone sends the chain to it."""
        found = dict.fromkeys(self.units[len(self.ways[0].units) :], frozenset[str]())
        exposed = self.ways[0].elements
        for way in self.ways[1:]:
            found.update(
                (unit, found[unit] | (exposed - way.elements)) for unit in way.units if unit in found
            )
            exposed &= way.elements
        if len(self.options) > len(self.ways):  # left with no route, it tries them all again, failing open
            stranding = {each for each in exposed if not Element(each).forwards}
            return {unit: trigger | stranding for unit, trigger in found.items()}
        return found

    @cached_property
    def _rivals(self) -> dict[tuple[Unit, bool], Rival]:
        return {}

    def rival(self, standby: Unit, odds: Odds, primary_shared: bool) -> Rival:
        """How the chain looks to the others that wait for one of its standbys."""
        if (standby, primary_shared) not in self._rivals:
            hours = {
                unit.element: (unit.function.mttr or REPAIR_HOURS) / len(unit.cpus) for unit in self.units
            }
            hours.update((e, odds.hours(e)) for way in self.ways for e in way.risks if e not in hours)
            self._rivals[standby, primary_shared] = rival(self.options, standby, odds, hours, primary_shared)
        return self._rivals[standby, primary_shared]


def _peak(loads: Iterable[Mapping[int, float]]) -> dict[int, float]:
    peak: dict[int, float] = {}
    for load in loads:
        for arc, rate in load.items():
            if rate > peak.get(arc, -1.0):
                peak[arc] = rate
    return peak
