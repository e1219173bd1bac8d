"""The routes of a chain whose functions have several copies: one for each lane, on servers apart."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack

from placement.model.lanes import split
from placement.model.scenario import Chain
from placement.model.throughput import copies_of
from placement.planner.model.design import ServicePath, Unit
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.search import Search

__all__ = ["lane_routes"]

_Copy = tuple[int, int]  # a stage, and the number of one of its copies


def lane_routes(
    ledger: Ledger, chain: Chain, style: Style, before: Sequence[ServicePath], running: Collection[Unit]
) -> list[ServicePath] | None:
    """A route for each lane, or None. The ledger is left as it was.

    A copy that is `running` keeps the place that it had in the lanes `before`, so its connections stay. With
    `style.best_effort`, a lane that can get no live route keeps its broken one, and relies on the others.
    """
    counts = [copies_of(ledger.scenario.functions[name], chain) for name in style.order or chain.through]
    lanes, kept = split(counts), _kept(ledger, counts, before, running)
    chosen: dict[_Copy, Unit] = {}
    routes, has_live = [], False
    with ExitStack() as holding:
        for number, lane in enumerate(lanes):
            own, old = list(enumerate(lane.copies)), before[number : number + 1]
            fixed = kept | chosen
            route = _route(ledger, chain, style, own, fixed, old, running)
            if not route and fixed != chosen:  # A copy that still runs may be out of reach.
                fixed = {copy: unit for copy, unit in fixed.items() if copy in chosen or copy not in own}
                route = _route(ledger, chain, style, own, fixed, old, running)
            has_live |= bool(route)
            if not route and style.best_effort and old and _suits(old[0], own, fixed):
                route = old[0]
            if not route:
                return None
            routes.append(route)
            chosen.update(zip(own, route.units, strict=True))
            holding.callback(ledger.release, ledger.hold(route.units))
    return routes if has_live else None


def _kept(
    ledger: Ledger, counts: Sequence[int], before: Sequence[ServicePath], running: Collection[Unit]
) -> dict[_Copy, Unit]:
    """The copies that stay in their places. While nothing is down, one that shares a server may move."""
    kept: dict[_Copy, Unit] = {}
    for stage, count in enumerate(counts):
        units = list(dict.fromkeys(route.units[stage] for route in before))[:count]
        for number, unit in enumerate(units):
            may_move = not ledger.down and any(other.node == unit.node for other in units[:number])
            if unit in running and not may_move:
                kept[stage, number] = unit
    return kept


def _suits(route: ServicePath, own: Sequence[_Copy], fixed: Mapping[_Copy, Unit]) -> bool:
    """Whether a route crosses the lane's own copies where those are fixed, and no other lane's."""
    return all(
        fixed[copy] is unit if copy in fixed else unit not in fixed.values()
        for copy, unit in zip(own, route.units, strict=True)
    )


def _route(
    ledger: Ledger,
    chain: Chain,
    style: Style,
    own: Sequence[_Copy],
    fixed: Mapping[_Copy, Unit],
    old: Sequence[ServicePath],
    running: Collection[Unit],
) -> ServicePath | None:
    """A live route through a lane's `own` copies. It is the `old` one if that still serves."""
    search = Search(ledger, chain, style, running, [[fixed[copy]] if copy in fixed else None for copy in own])
    for route in old:
        has_the_same_copies = list(route.units) == [fixed.get(copy) for copy in own]
        if has_the_same_copies and route.elements.isdisjoint(ledger.down) and search.may_adopt(route):
            return route
    others = {copy: unit for copy, unit in fixed.items() if copy not in own}
    for (stage, _), unit in others.items():
        search.keep_apart(stage, unit.node)
    return search.find([unit.element for unit in others.values()])
