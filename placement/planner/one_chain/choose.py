"""What makes one plan better than another, and the best of a few designs for one chain."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.protect import NOTHING, Start, place, shortfall

__all__ = ["Score", "admit", "best_design", "score"]


class Score(NamedTuple):
    """Lower is better, field by field."""

    refused: list[int]  # their priorities, the highest first
    unprotected: list[int]  # single points of failure, and copies that share a server, by priority
    objective: float
    ties: tuple[float, ...]


def score(ledger: Ledger, chains: Iterable[Chain], protect: bool) -> Score:
    """The whole ledger's cost, with the shortcomings of just these chains."""
    refused, exposed, delay = [], Counter[int](), 0.0
    for chain in chains:
        design = ledger.designs.get(chain.name)
        exposed[chain.priority] += len(design.fatal) if design and protect else 0
        if design:
            exposed[chain.priority] += design.stacked
            delay += design.routes[0].delay
        else:
            refused.append(chain.priority)
    cost, objective = ledger.cost(), ledger.scenario.placement.objective
    crowding = 0.0
    if objective == "load":  # the peak falls only once every link at the peak has been relieved
        crowding = int(np.count_nonzero(ledger.reserved / ledger.graph.bandwidth > cost.load - SLACK))
    ties = (crowding, cost.cpu, cost.bandwidth, round(delay, 9), cost.nodes)
    unprotected = [exposed[priority] for priority in sorted(exposed, reverse=True)]
    return Score(sorted(refused, reverse=True), unprotected, cost.of(objective), ties)


def best_design(ledger: Ledger, chain: Chain, style: Style, start: Start = NOTHING) -> Design | None:
    """The best that `style` gives or, if that misses the target, that more cautious styles do."""
    found: list[tuple[float, Design]] = []
    for variant in _styles(ledger, chain, style):
        met = any(not short for short, _ in found)
        if (variant.copies > 1 or not met) and (design := place(ledger, chain, variant, start)):
            found.append((shortfall(ledger, design), design))
        if not chain.reduced_capacity and (not found[-1][0] if found else chain.ordered):
            break

    def rank(entry: tuple[float, Design]) -> tuple[float, Score]:
        ledger.add(entry[1])
        result = entry[0], score(ledger, [chain], style.protect)
        ledger.remove(chain.name)
        return result

    return None if not found else found[0][1] if len(found) == 1 else min(found, key=rank)[1]


def _styles(ledger: Ledger, chain: Chain, style: Style) -> Iterator[Style]:
    functions = ledger.scenario.functions
    if style.links_first and not any(map(ledger.worth_sharing, chain.through)):
        style = replace(style, links_first=False)
    if not chain.ordered and style.order is None:
        style = replace(style, order=tuple(sorted(chain.through, key=lambda f: functions[f].compression)))
    yield style
    if chain.availability is not None:
        yield replace(style, risk_price=1e5, share=False, links_first=False, avoid=frozenset())
    if not chain.ordered and style.order:
        yield replace(style, order=chain.through)
        yield replace(style, order=style.order[::-1])
    if chain.reduced_capacity and chain.through and not ledger.scenario.appliances:
        yield from (replace(style, copies=copies) for copies in (2, 3, 4))


def admit(ledger: Ledger, chain: Chain, style: Style, start: Start = NOTHING) -> bool:
    """Put the chain in the ledger, if it can meet its target."""
    design = best_design(ledger, chain, style, start)
    if design is None or shortfall(ledger, design):
        return False
    ledger.add(design)
    return True
