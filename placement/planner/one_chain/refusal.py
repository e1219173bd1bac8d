"""Why a chain was refused, and the nearest thing that would work.

A suggestion comes from routes that were really found for the chain, beside the other chains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Set
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from placement.analysis.availability.delivery import delivery
from placement.analysis.availability.nines import floored
from placement.model.elements import Element
from placement.model.hitless import unsuitable
from placement.model.scenario import Chain
from placement.model.throughput import too_busy
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design
from placement.planner.model.graph import Floats
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.choose import best_design
from placement.planner.one_chain.cuts import Cuts
from placement.planner.one_chain.flows import least_rate
from placement.planner.one_chain.layouts import out_of_reach
from placement.planner.one_chain.protect import shortfall
from placement.planner.one_chain.search import Search
from placement.solvers.obstacles import obstacle

__all__ = ["what_ran_out", "why_impossible", "why_refused"]

_BARE = Style("cpu", protect=False)
_SHORT = Style("bandwidth", protect=False)


def _obstacle(ledger: Ledger, chain: Chain) -> str | None:
    """A plain reason why the chain has no route. For an unordered chain, one that holds in any order."""
    if cause := too_busy(ledger.scenario, chain):
        return cause
    if chain.hitless and (cause := unsuitable(ledger.scenario, chain) or _bottleneck(ledger, chain)):
        return cause
    if chain.ordered:
        return obstacle(ledger.scenario, chain)
    compressed = replace(chain, bandwidth=least_rate(ledger.scenario, chain))
    parts = [(), *((name,) for name in chain.through if ledger.scenario.functions[name].compression <= 1)]
    return next(
        filter(None, (obstacle(ledger.scenario, replace(compressed, through=part)) for part in parts)), None
    )


def _bottleneck(ledger: Ledger, chain: Chain) -> str | None:
    """Why no two disjoint routes exist, where the network's shape alone shows it."""
    graph, needs = ledger.graph, "a hitless chain needs two disjoint routes"
    route = Search(ledger.empty(), replace(chain, through=(), max_delay=None, bandwidth=0.0), _BARE).find()
    ends = {Element.switch(chain.source), Element.switch(chain.target)}
    for element in sorted(route.elements - ends - graph.machines.keys()) if route else ():
        if graph.separates(element, chain.source, chain.target):
            return f"{needs}, and every path from {chain.source} to {chain.target} has {_in_words(element)}"
    for function in chain.through:
        if np.count_nonzero(ledger.hosts(function)) == 1:
            return f"{needs}, and only one server may run {function}"
    return None


def why_impossible(empty: Ledger, chain: Chain) -> str | None:
    """Why the chain cannot fit even with the network to itself. None unless that is proved."""
    if cause := _obstacle(empty, chain):
        return cause
    if chain.availability is None:
        return None
    opening = f"{chain.availability:.15g} is out of reach"
    if design := best_design(empty, replace(chain, availability=None), Style("cpu")):
        search = Search(empty, chain, _BARE)
        unavoidable = {
            element
            for element in sorted(design.fatal & empty.graph.element.keys())
            if empty.graph.separates(element, chain.source, chain.target)
            or (chain.ordered and search.rules_out([element]))
        }
        if cause := _ceiling(empty, replace(design, chain=chain), unavoidable, "it cannot do without"):
            return f"{opening}: {cause}"
    return opening if out_of_reach(empty, chain) else None


def what_ran_out(ledger: Ledger, chain: Chain) -> str:
    """A quick reason for refusing a chain that fits when it has the network to itself."""
    route = Search(ledger, chain, _BARE).find()
    if route is not None and chain.hitless:
        return "no room was found beside the other chains for two disjoint routes"
    if route is not None:
        return "no room was found beside the other chains for the backups that its target needs"
    with _lifted(ledger.free):
        route = Search(ledger, chain, _BARE).find()
    if route is None:
        return f"the other chains leave no route with {chain.bandwidth:g} Mbit/s of bandwidth for it"
    return "the servers are too full: no room was found for it beside the other chains"


def why_refused(ledger: Ledger, chain: Chain) -> str:
    """The limit that binds, and what would fit. This takes many searches."""
    for end in (chain.source, chain.target):
        if end not in ledger.graph.number:
            return (
                f"its end switch {end} is not in the network" if end else "one of its ends has not been found"
            )
        if Element.switch(end) in ledger.down:
            return f"its end switch {end} is down"
    best = best_design(ledger, chain, replace(_BARE, best_effort=True))
    if best is None:
        return _no_route(ledger, chain)
    if not shortfall(ledger, best):
        return "the search ended before it found room; with a time limit it goes on"
    # No other limit matters if the network's own shape rules the target out.
    fixed = {element for element in best.fatal if ledger.graph.separates(element, chain.source, chain.target)}
    remedies = [] if _ceiling(ledger, best, fixed, "") else _remedies(ledger, chain)
    opening = (
        why_impossible(ledger.empty(), chain)
        or f"no placement was found that reaches {chain.availability:.15g}"
    )
    if ":" not in opening:
        cause = _ceiling(ledger, best, best.fatal, "the best found depends on")
        cause = cause or ("" if remedies else _likeliest_cut(ledger, best))
        opening += f": {cause}" if cause else ""
    reach = floored(ledger.availability(best))
    fits = _fits(ledger, replace(chain, availability=float(reach)))
    return "; ".join(
        [opening, *remedies, f"{'fits with availability' if fits else 'the best found is'} {reach}"]
    )


def _no_route(ledger: Ledger, chain: Chain) -> str:
    remedies = _remedies(ledger, chain)
    if not remedies and chain.availability is not None:
        remedies = _remedies(ledger, replace(chain, availability=None))
        remedies[-1:] = [f"{last}, though not at its availability target" for last in remedies[-1:]]
    if remedies and not remedies[0].startswith("fits"):
        return "; ".join(remedies)  # they open with their cause
    cause = _obstacle(ledger, chain)
    if chain.hitless:
        cause = cause or "no two routes were found that share no link, switch or server, and fit its limits"
    if not remedies:
        return cause or _several_limits(ledger, replace(chain, max_delay=None, bandwidth=0.0))
    return "; ".join([cause or _none_found(chain), *remedies])


def _none_found(chain: Chain) -> str:
    return "no route that has room was found" + (
        "" if chain.max_delay is None else f" within {chain.max_delay:g} ms"
    )


def _remedies(ledger: Ledger, chain: Chain) -> list[str]:
    return [
        *_delay(ledger, chain),
        *_delay_difference(ledger, chain),
        *_bandwidth(ledger, chain),
        *_servers(ledger, chain),
    ]


def _fits(ledger: Ledger, chain: Chain, style: Style = _BARE) -> Design | None:
    design = best_design(ledger, chain, style)
    return design if design and not shortfall(ledger, design) else None


@contextmanager
def _lifted(limits: Floats, by: Floats | float = 1e9) -> Iterator[None]:
    before = limits.copy()
    limits += by
    try:
        yield
    finally:
        limits[:] = before


def _several_limits(ledger: Ledger, unlimited: Chain) -> str:
    if not _fits(ledger, replace(unlimited, availability=None)):
        with _lifted(ledger.free):
            if not _fits(ledger, replace(unlimited, availability=None)):
                return "every route through its functions needs something that is down"
        return "the servers have too little CPU or other resources left, and that is not its only limit"
    return "no route was found with both the bandwidth and the delay that it needs, or with just one eased"


def _delay(ledger: Ledger, chain: Chain) -> Iterator[str]:
    if chain.max_delay is None or not (design := _fits(ledger, replace(chain, max_delay=None))):
        return
    low, high = chain.max_delay, max(route.delay for route in design.routes)
    for _ in range(12):
        if high - low < 1e-3:
            break
        middle = (low + high) / 2
        if design := _fits(ledger, replace(chain, max_delay=middle)):
            high = max(route.delay for route in design.routes)
        else:
            low = middle
    yield f"fits with max_delay {math.ceil(high * 100 - SLACK) / 100:g} ms"


def _delay_difference(ledger: Ledger, chain: Chain) -> Iterator[str]:
    if chain.hitless and (design := _fits(ledger, replace(chain, max_delay_difference=math.inf))):
        fast, slow = sorted(route.delay for route in design.routes)
        yield f"fits with max_delay_difference {math.ceil((slow - fast) * 100 - SLACK) / 100:g} ms"


def _bandwidth(ledger: Ledger, chain: Chain) -> Iterator[str]:
    with _lifted(ledger.bandwidth):
        design = _fits(ledger, chain, _SHORT)
    if design is None:
        return
    left = ledger.bandwidth - ledger.reserved
    over = [arc for arc, rate in design.load.items() if rate > left[arc] + SLACK]
    if not over:
        return
    arc = min(over, key=lambda arc: left[arc] / design.load[arc])
    yield f"link {ledger.graph.arcs[arc][0]} has {max(0, round(left[arc], 6)):g} Mbit/s of bandwidth left"
    low, high, fitting = 0.0, chain.bandwidth, 0.0
    for _ in range(8):
        middle = (low + high) / 2
        if smaller := _fits(ledger, replace(chain, bandwidth=middle), _SHORT):
            fitting = low = middle * min(left[arc] / rate for arc, rate in smaller.load.items())
        else:
            high = middle
        if low >= high:
            break
    if fitting := math.floor(fitting * 1000 + SLACK) / 1000:
        yield f"fits with bandwidth {fitting:.10g} Mbit/s"


def _servers(ledger: Ledger, chain: Chain) -> Iterator[str]:
    with _lifted(ledger.free):
        design = _fits(ledger, chain)
    if design is None:
        return
    lacking = _lacking(ledger, design)
    for share in (1 / 8, 1 / 4, 1 / 2):  # with no limit, a search ignores free room and asks for too much
        with _lifted(ledger.free, np.ceil(share * lacking.max(axis=1, initial=0.0, keepdims=True))):
            design = _fits(ledger, chain)
        if design:
            lacking = min(lacking, _lacking(ledger, design), key=np.sum)
            break
    more = [
        f"{lacking[resource, slot]:g} more {'CPU' if resource == 0 else ledger.resources[resource]}"
        f" on {ledger.graph.servers[slot]}"
        for resource, slot in np.argwhere(lacking > SLACK)
    ]
    if more:
        yield f"the servers are too full; fits with {' and '.join(more)}"


def _lacking(ledger: Ledger, design: Design) -> Floats:
    lacking = -ledger.free
    for unit in design.units:
        if unit not in ledger.users:
            lacking[:, ledger.graph.slot[unit.node]] += ledger.demand(unit.function, unit.cpus)
    return np.maximum(lacking, 0.0)


def _in_words(element: str) -> str:
    return f"{Element(element).kind} {Element(element).name}"


def _ceiling(ledger: Ledger, design: Design, fatal: Set[str], needing: str) -> str:
    """Name the elements that all the routes need, if those alone rule the target out."""
    odds, target = ledger.graph.odds, design.chain.availability or 0.0
    needed = {element: risk for element, risk in design.routes[0].essential.items() if element in fatal}
    together = delivery([needed], odds.disasters).value
    if together >= target:
        return ""
    names = {unit.element: f"the one instance of {unit.function.name} that fits" for unit in design.units}
    alone = {names.get(element) or _in_words(element): 1 - risk for element, risk in needed.items() if risk}
    for disaster in odds.disasters:
        if (up := delivery([dict.fromkeys(needed, 0.0)], [disaster]).value) < 1:
            alone[_in_words(disaster.name)] = up
    worst = sorted(alone, key=lambda name: (alone[name], name != f"switch {design.chain.source}", name))
    if alone[worst[0]] < target:
        return f"{worst[0]} alone is {floored(alone[worst[0]])}"
    listed = ", ".join(worst[:4]) + (f" and {len(worst) - 4} more" if len(worst) > 4 else "")
    return f"{needing} {listed}, which together are {floored(together)}"


def _likeliest_cut(ledger: Ledger, design: Design) -> str:
    cut = next(iter(Cuts(design.routes, ledger.graph.odds, frozenset())), None)
    if cut is None:
        return ""
    names = {unit.element: f"{unit.function.name} on {unit.node}" for unit in design.units}
    parts = sorted(names.get(element) or _in_words(element) for element in cut.likeliest)
    return f"the best found does not survive losing {' and '.join(parts)}" + " together" * (len(parts) > 1)
