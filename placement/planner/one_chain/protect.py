"""One chain's routes: a primary, a route around each single failure, then more until it meets its target."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from placement.analysis.availability.delivery import delivery
from placement.model.elements import Element
from placement.model.scenario import Chain
from placement.model.throughput import has_copies
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design, ServicePath, Unit
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.copies import lane_routes
from placement.planner.one_chain.cuts import Cuts
from placement.planner.one_chain.hitless import route_pair
from placement.planner.one_chain.search import Layout, Search

__all__ = ["NOTHING", "Start", "place", "shortfall"]

_MOST_ROUTES = 48
_MOST_WORK = 600
_NEAR = 1.1  # short of its target, a chain stops within this factor of the downtime that nothing can remove


@dataclass(frozen=True)
class Start:
    """What a chain already has."""

    routes: Sequence[ServicePath] = ()  # to keep where they still fit
    pinned: bool = False  # the first of them carries traffic, and stays the primary
    units: Collection[Unit] = ()  # running instances, which are preferred to any others
    layout: Layout = ()  # if given, the chain uses no other units
    lanes: Sequence[ServicePath] = ()  # the routes of its lanes so far, broken or not


NOTHING = Start()


def shortfall(ledger: Ledger, design: Design) -> float:
    target = design.chain.availability
    return 0.0 if target is None else max(0.0, target - ledger.availability(design))


def place(ledger: Ledger, chain: Chain, style: Style, start: Start = NOTHING) -> Design | None:
    """The best design found, which may fall short of its target; None if the chain has no route at all.

    It fits the ledger, and takes no other chain below its target. The ledger is left as it was.
    """
    if known := start.routes or start.lanes:
        style = replace(style, order=tuple(unit.function.name for unit in known[0].units))
    if chain.hitless:
        return route_pair(ledger, chain, style, start.routes, start.units, start.layout)
    if has_copies(ledger.scenario, chain):
        return None if start.layout else _with_lanes(ledger, chain, replace(style, copies=1), start)
    return _protected(ledger, chain, style, start)


def _with_lanes(ledger: Ledger, chain: Chain, style: Style, start: Start) -> Design | None:
    """The lanes are placed first. Then the first lane gets backups, whose standbys serve all the lanes."""
    running = [unit for unit in start.units if not unit.pooled and ledger.has_slot(unit)]
    if not (lanes := lane_routes(ledger, chain, style, start.lanes, running)):
        return None
    first, *further = lanes
    busy = dict.fromkeys(unit for route in further for unit in route.units if unit not in first.units)
    spare = [unit for unit in start.units if not unit.pooled and unit not in busy]
    backups = [
        route
        for route in start.routes
        if {*spare, *first.units}.issuperset(route.units) and not route.is_same(first)
    ]
    servers = {unit.node for unit in busy} - {unit.node for unit in first.units}
    style = replace(style, avoid=frozenset(map(Element.server, servers)))
    held = ledger.hold([*first.units, *busy])
    try:
        protected = _protected(ledger, chain, style, Start([first, *backups], True, spare))
    finally:
        ledger.release(held)
    design = protected and Design(chain, (*protected.routes, *further), len(further))
    return design if design and ledger.would_fit(design) else None


def _protected(ledger: Ledger, chain: Chain, style: Style, start: Start) -> Design | None:
    refused: set[Unit] = set()
    for _ in range(3):
        design = _Draft(ledger, chain, style, start, refused).finish()
        if design is None:
            return None
        pinned = design.routes[0].units if start.pinned else ()
        contested = [unit for unit in ledger.contested(design) if unit not in pinned]
        if not contested:
            return design
        harmed = [unit for unit in contested if not ledger.may_wait(unit, design.triggers[unit])]
        harmed = harmed or (
            contested if shortfall(ledger, design) else _harmed(ledger, design, contested, start)
        )
        if not harmed:
            return design
        refused.update(harmed)
    return _Draft(ledger, chain, style, start, ledger.users).finish()


def _harmed(ledger: Ledger, design: Design, contested: Sequence[Unit], start: Start) -> list[Unit]:
    """The standbys where this chain's waiting would take another chain below its target."""
    contenders = {unit: list(ledger.users[unit]) for unit in contested}
    before = {name: ledger.margin(name) for names in contenders.values() for name in names}
    ledger.add(design)
    harmed = [
        unit
        for unit, names in contenders.items()
        if any(ledger.margin(name) < 0 and (before[name] >= 0 or unit not in start.units) for name in names)
    ]
    ledger.remove(design.chain.name)
    return harmed


class _Draft:
    """One attempt at a design. It adopts routes one at a time, and then drops those that it does not need."""

    def __init__(
        self, ledger: Ledger, chain: Chain, style: Style, start: Start, refused: Collection[Unit]
    ) -> None:
        self._ledger, self._chain, self._style = ledger, chain, style
        self._start, self._refused = start, refused
        self._search = Search(ledger, chain, style, start.units, start.layout)
        self._allowed = 1.0 if chain.availability is None else 1 - chain.availability
        self._work_limit = ledger.meter.work + _MOST_WORK
        self._random = random.Random(style.seed)
        self._unavoidable: list[frozenset[str]] = []  # every route needs one of each set
        self._found: dict[frozenset[str], ServicePath] = {}

    def _design(self) -> Design:
        return Design(self._chain, tuple(self._search.routes))

    def finish(self) -> Design | None:
        search, start, links_first = self._search, self._start, self._style.links_first
        kept = next((route for route in start.routes if start.pinned or search.may_adopt(route)), None)
        primary = kept or search.find(avoid=search.crowding() if links_first else None)
        if primary is None:
            return None
        search.adopt(primary)
        fatal = self._ledger.graph.ends(self._chain.source, self._chain.target)
        self._adopt_again(route for route in start.routes if list(route.units) == list(primary.units))
        if links_first and (self._style.protect or self._chain.availability is not None):
            hosts = {element for unit in primary.units for element in self._ledger.graph.at[unit.node]}
            others = {element for element in primary.elements if not Element(element).forwards}
            self._cover(fatal | hosts | others, primary.units)
        search.offer_standbys(self._design().fatal - fatal, self._allowed, self._refused)
        self._adopt_again(start.routes)
        if self._style.protect:
            fatal = self._cover(fatal)
        if self._chain.availability is not None:
            self._reach_target(frozenset(fatal))
        return self._fastest_first(self._pruned(self._design()))

    def _adopt_again(self, routes: Iterable[ServicePath]) -> None:
        for route in routes:
            if route not in self._search.routes and self._search.may_adopt(route):
                self._search.adopt(route)

    def _cover(self, fatal: set[str], units: Sequence[Unit] = ()) -> set[str]:
        """Adopt routes, through any `units`, around all elements but `fatal`. Returns those that remain."""
        search, chain, first_backup = self._search, self._chain, True
        while exposed := self._design().fatal - fatal:
            if not first_backup:  # this test is slow, and most chains need only one backup
                separates = self._ledger.graph.separates
                if cut := {element for element in exposed if separates(element, chain.source, chain.target)}:
                    fatal = fatal | cut
                    continue
            first = min(
                exposed,
                key=lambda element: (
                    Element(element).kind != "server",
                    Element(element).kind == "link",
                    element,
                ),
            )
            overlap_price = self._style.overlap_price if first_backup else min(self._style.overlap_price, 3.0)
            if route := search.find([first], dict.fromkeys(exposed, overlap_price), units):
                search.adopt(route)
                first_backup = False
            else:
                fatal = fatal | {first}
        return fatal

    def _reach_target(self, fatal: frozenset[str]) -> None:
        ledger, search = self._ledger, self._search
        assert self._chain.availability is not None
        while len(search.routes) < _MOST_ROUTES:
            design = self._design()
            promise = ledger.availability(design)
            if promise >= self._chain.availability:
                return
            needed = {
                element: chance for element, chance in search.routes[0].essential.items() if element in fatal
            }
            floor = 1 - delivery([needed], ledger.graph.odds.disasters).value
            if floor <= self._allowed and ledger.contested(design):
                floor += ledger.availability(design, contention=False) - promise
                if floor > self._allowed:
                    return  # `place` will try again without these standbys
            route = self._best_addition(1 - promise, floor, fatal)
            if route is None:
                return
            if not search.units.issuperset(route.units) or self._style.objective in ("bandwidth", "load"):
                self._found.clear()  # prices have changed
            search.adopt(route)

    def _best_addition(self, down: float, floor: float, fatal: frozenset[str]) -> ServicePath | None:
        """A route around the likeliest cut that costs nothing, or failing that the best value for money."""
        search = self._search
        cuts = Cuts(search.routes, self._ledger.graph.odds, fatal)
        avoid = self._reuse_prices()
        costly: list[tuple[float, frozenset[str], ServicePath]] = []
        for cut in cuts:
            near = 1 / _NEAR if self._start.layout else _NEAR  # `floor` is a slight overestimate
            if floor > self._allowed and (not self._style.best_effort or down <= max(near * floor, SLACK)):
                return None
            goal = self._allowed if floor <= self._allowed else _NEAR * floor
            if costly and floor + sum(chance for chance, _, _ in costly) > goal:
                break  # free routes alone cannot be enough
            if self._ledger.meter.work > self._work_limit:
                break
            route = self._route_around(cut.elements, avoid)
            if route is not None and search.price(route) == 0:
                return route
            if route is not None and (self._style.objective in ("bandwidth", "load") or not cuts.refine(cut)):
                costly.append((cut.chance, cut.elements, route))
            elif route is None and not cuts.refine(cut) and not cut.disastrous:
                floor += cut.chance * (1 - cut.chance)

        def value(route: ServicePath) -> float:
            gain = sum(chance for chance, elements, _ in costly if elements.isdisjoint(route.essential))
            return gain / search.price(route) * self._random.lognormvariate(0, min(self._style.noise, 1.0))

        return max((route for _, _, route in costly), key=value, default=None)

    def _route_around(self, cut: frozenset[str], avoid: dict[str, float]) -> ServicePath | None:
        if any(known <= cut for known in self._unavoidable):
            return None
        route = self._found.get(cut) or self._search.find(cut, avoid)
        if route is None:
            self._unavoidable.append(cut)
        else:
            self._found[cut] = route
        return route

    def _reuse_prices(self) -> dict[str, float]:
        """A price for relying yet again on an element, so that one new route mends many cuts."""
        routes = self._search.routes
        reliance: Counter[str] = Counter()
        for route in routes:
            reliance.update(route.essential)
        most = (
            max((reliance[element] for element in reliance.keys() - self._design().fatal), default=0.0) or 1.0
        )
        weight = 0.3 if self._style.objective in ("bandwidth", "load") else max(3.0, self._style.risk_price)
        return {element: weight * min(1.0, share / most) for element, share in reliance.items()}

    def _pruned(self, design: Design) -> Design:
        """The design without the units, and then the routes, that later additions have made needless."""
        if len(design.routes) < 3:
            return design
        target = self._chain.availability
        goal = None if target is None else min(target, self._ledger.availability(design))
        backups, shares = design.routes[1:], self._style.links_first or self._ledger.contested(design)
        groups = [{route for route in backups if unit in route.units} for unit in design.triggers]
        for group in [*groups, *({route} for route in backups)]:
            less = Design(self._chain, tuple(route for route in design.routes if route not in group))
            if len(less.routes) == len(design.routes) or (self._style.protect and less.fatal != design.fatal):
                continue
            if shares and any(less.triggers[unit] - design.triggers[unit] for unit in less.triggers):
                continue
            if goal is None or self._ledger.availability(less) >= goal:
                design = less
        return design

    def _fastest_first(self, design: Design) -> Design:
        routes = design.routes
        # With shared bandwidth, another primary would need other reservations.
        if self._start.pinned or self._ledger.shared_bandwidth:
            return design
        free = len(routes)
        if self._start.units or self._style.links_first or self._ledger.contested(design):
            # Which instances are the standbys, and which failures turn to them, must not change.
            free = next(
                (n for n, route in enumerate(routes) if list(route.units) != list(routes[0].units)), free
            )
        return replace(design, routes=(*sorted(routes[:free], key=_speed), *routes[free:]))


def _speed(route: ServicePath) -> tuple[float, int]:
    return round(route.delay, 9), len(route.load)
