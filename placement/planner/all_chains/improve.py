"""Local search: take a few related chains out of a plan, and put them back differently."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from placement.model.elements import Element
from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.planner.model.design import Design
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.choose import admit, score
from placement.planner.one_chain.protect import NOTHING, Start

__all__ = ["Improver"]

_MOST_MOVED = 10


class Improver:
    """Local moves on the plan in a ledger. A move that makes the plan worse is undone."""

    def __init__(self, ledger: Ledger, style: Style) -> None:
        self._ledger, self._style = ledger, style
        self.chains: list[Chain] = []  # those that it may move, the most important first
        self._random = random.Random(ledger.scenario.placement.seed)
        self.moved_sideways = False  # a move that lost on tie-breaks was kept since the last `restore`

    def make_room(self) -> None:
        """If chains are refused, admit all first and protect them afterwards."""
        # One chain's protection must not cost another its place.
        for style in (
            replace(self._style, objective="cpu"),
            replace(self._style, objective="bandwidth", links_first=False),
        ):
            if self._refused():
                self._rebuild(self.chains, [style] * len(self.chains), admit_first=True)

    def _refused(self) -> list[Chain]:
        return [chain for chain in self.chains if chain.name not in self._ledger.designs]

    def restore(self, designs: dict[str, Design]) -> None:
        self.moved_sideways = False
        self._ledger.restore(designs)

    def step(self, sideways: bool) -> bool:
        """Try one move, and return whether it gained. With `sideways`, it may lose on tie-breaks."""
        chance = self._random
        moved, avoid, reduce = self._related()
        chance.shuffle(moved)
        designs = self._ledger.designs
        crowded = any(chain.name not in designs for chain in moved)
        moved.sort(key=lambda chain: (-chain.priority, chain.name in designs) if crowded else (0, False))
        style = replace(self._some_style(), avoid=avoid, reduce=reduce)
        styles = [self._varied(style, chain) for chain in moved]
        start = self._some_of(designs[moved[0].name]) if not crowded and chance.random() < 0.3 else NOTHING
        return self._rebuild(moved, styles, crowded and chance.random() < 0.5, start, sideways)

    def _related(self) -> tuple[list[Chain], frozenset[str], str]:
        """Chains that may do better if placed again together, and a server or function to use less."""
        ledger, chance = self._ledger, self._random
        chain = chance.choice(self.chains)
        if len(ledger.designs) < len(self.chains) and chance.random() < 0.5:
            chain = chance.choice(self._refused())
        design, objective, kind = ledger.designs.get(chain.name), self._style.objective, chance.random()
        others: list[Design] = []
        avoid: set[str] = set()
        reduce = ""
        if design and objective == "load" and kind < 0.6 and design.load:
            load = ledger.reserved / ledger.graph.bandwidth
            arc = chance.choice(np.flatnonzero(load > load.max() - SLACK).tolist())
            others = [user for user in ledger.designs.values() if arc in user.load]
            chain = chance.choice(others or [design]).chain
            others = chance.sample(others, min(len(others), chance.randint(0, 2)))
        elif design and design.units and kind < (0.5 if objective == "nodes" else 0.15):
            node = chance.choice(design.units).node
            others = [
                user for unit, users in ledger.users.items() if unit.node == node for user in users.values()
            ]
            avoid = {Element.server(node)} if chance.random() < 0.7 else set()
        elif design and design.units and kind < 0.5:
            unit = chance.choice(design.units)
            others, reduce = list(ledger.users[unit].values()), unit.function.name
        moved = {member.name: member for member in [chain, *(other.chain for other in others)]}
        extra = chance.choice((0, 0, 1, 1, 2, 4) if design else (1, 2, 4, 6))
        moved.update(
            (member.name, member) for member in chance.sample(self.chains, min(extra, len(self.chains)))
        )
        return list(moved.values())[:_MOST_MOVED], frozenset(avoid), reduce

    def _some_style(self) -> Style:
        choice = self._random.choice
        return replace(
            self._style,
            links_first=self._style.links_first and choice((True, True, False)),
            skip_contended=choice((True, True, False)),
            risk_price=choice((0.002, 0.002, 1.0, 30.0, 300.0)),
            overlap_price=choice((1e8, 1e8, 1e8, 3.0, 0.7)),
            noise=choice((0.0, 0.1, 0.5, 1.5, 4.0)),
        )

    def _varied(self, style: Style, chain: Chain) -> Style:
        chance = self._random
        order = None if chain.ordered else tuple(chance.sample(chain.through, len(chain.through)))
        return replace(style, order=order, seed=chance.getrandbits(32), share=chance.random() < 0.93)

    def _some_of(self, design: Design) -> Start:
        """A start for a chain: one of the design's routes, or all that avoid one of its units."""
        chance = self._random
        if design.units and len(design.routes) > 2 and chance.random() < 0.5:
            unit = chance.choice(design.units)
            return Start([route for route in design.routes if unit not in route.units])
        return Start([chance.choice(design.routes)])

    def _rebuild(
        self,
        chains: Sequence[Chain],
        styles: Sequence[Style],
        admit_first: bool,
        start: Start = NOTHING,
        sideways: bool = False,
    ) -> bool:
        """Place the chains again, the first from `start`, and undo that if it is no better."""
        ledger = self._ledger
        before = score(ledger, chains, self._style.protect)
        old = [ledger.remove(chain.name) for chain in chains if chain.name in ledger.designs]
        refusals = 0
        for chain, style in zip(chains, styles, strict=True):
            refusals += not admit(
                ledger, chain, replace(style, protect=style.protect and not admit_first), start
            )
            start = NOTHING
            if refusals and not before.refused:
                break
        for chain, style in zip(chains, styles, strict=True):
            if admit_first and chain.name in ledger.designs:
                self._protect(chain, replace(style, objective=self._style.objective))
        after = score(ledger, chains, self._style.protect)
        if after[:3] > before[:3] or (after > before and not sideways):
            for chain in chains:
                if chain.name in ledger.designs:
                    ledger.remove(chain.name)
            for design in old:
                ledger.add(design)
        elif after > before:
            self.moved_sideways = True
        return after < before

    def _protect(self, chain: Chain, style: Style) -> None:
        ledger = self._ledger
        unprotected = ledger.remove(chain.name)
        if admit(ledger, chain, style):
            if not style.protect or len(ledger.designs[chain.name].fatal) <= len(unprotected.fatal):
                return
            ledger.remove(chain.name)
        ledger.add(unprotected)
