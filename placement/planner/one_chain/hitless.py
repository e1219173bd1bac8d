"""A hitless chain's design: two routes that share nothing but the end switches, with similar delays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from placement.model.hitless import LONGEST_DELAY, unsuitable
from placement.model.scenario import Chain
from placement.model.throughput import too_busy
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design, ServicePath, Unit
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.search import Layout, Search

__all__ = ["route_pair"]

_ROUNDS = 8
_OVERLAP = 1e8  # the price of an element that the first route has too; above that of any new instance


def route_pair(
    ledger: Ledger,
    chain: Chain,
    style: Style,
    live: Sequence[ServicePath] = (),
    prefer: Collection[Unit] = (),
    layout: Layout = (),
) -> Design | None:
    """The cheapest first route may leave no way for a second. Each round prices what was in the way.

    A running chain keeps the first of its `live` routes. With `style.best_effort` it takes a second route
    that overlaps the first, or none, where a failure has left nothing better. Two routes share a
    machine only if no other pair is found.
    """
    if unsuitable(ledger.scenario, chain) or too_busy(ledger.scenario, chain):
        return None
    style = replace(style, copies=1, links_first=False)
    limit = min(LONGEST_DELAY, LONGEST_DELAY if chain.max_delay is None else chain.max_delay)
    ends = ledger.graph.ends(chain.source, chain.target)
    in_the_way: dict[str, float] = defaultdict(float)
    first_limit, sharing_a_machine = limit, None
    for _ in range(1 if live else _ROUNDS):
        search = Search(ledger, replace(chain, max_delay=first_limit), style, prefer, layout)
        if not (first := live[0] if live else search.find(avoid=in_the_way)):
            break
        search.adopt(first)
        own = first.elements - ends
        search.chain = replace(chain, max_delay=min(limit, first.delay + chain.max_delay_difference))
        kept = (route for route in live[1:] if own.isdisjoint(route.elements) and search.may_adopt(route))
        units = [unit.element for unit in first.units]
        second = next(kept, None) or search.find(units, dict.fromkeys(own, _OVERLAP))
        overlap = own & second.elements if second else own
        disjoint = overlap <= ledger.graph.machines.keys()
        close = second and abs(first.delay - second.delay) <= chain.max_delay_difference + SLACK
        settles = bool(live) and style.best_effort
        if second and (settles or (close and disjoint)):
            routes = (first, second) if live or first.delay <= second.delay else (second, first)
            if ledger.would_fit(design := Design(chain, routes)):
                if settles or not overlap:
                    return design
                sharing_a_machine = sharing_a_machine or design
        if settles:
            return Design(chain, (first,))
        if second and disjoint and not (close and overlap):  # the first route is too slow beside the second
            first_limit = min(first_limit, second.delay + chain.max_delay_difference)
        for element in overlap:
            in_the_way[element] += 1e5
    return sharing_a_machine
