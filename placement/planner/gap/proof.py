"""How far a plan may be from the best."""

from __future__ import annotations

import math
from collections.abc import Set

from placement.planner.gap.bounds import fully_protected, lower_bound, most_admitted
from placement.planner.model.graph import Floats
from placement.planner.model.ledger import Ledger, Meter
from placement.planner.model.style import Style
from placement.planner.one_chain.flows import Flows
from placement.solvers.budget import Budget

__all__ = ["Proof"]


class Proof:
    """Bounds for the plan in a ledger. Call `update` after changing it.

    `impossible` names the chains that are proved not to fit even with the network to themselves.
    """

    def __init__(self, ledger: Ledger, style: Style, impossible: Set[str]) -> None:
        self._ledger, self._empty, self._style = ledger, ledger.empty(), style
        # This meter never expires, because a plan needs its bounds even after the time limit.
        self._empty.meter = Meter()
        self._possible = [chain for name, chain in ledger.scenario.chains.items() if name not in impossible]
        self._fatal: dict[str, frozenset[str]] | None = None
        self._tightened_at = math.inf  # the cost at the last `tighten` of this bound
        self.most_admitted = len(self._possible)
        self.update()
        self.limit_admission(None)

    def update(self) -> None:
        ledger, protect = self._ledger, self._style.protect
        fatal = {name: design.exposure if protect else frozenset() for name, design in ledger.designs.items()}
        if fatal != self._fatal:
            self.bound = lower_bound(ledger, protect) if fatal else 0.0
            self.protected = not protect or fully_protected(ledger, self._empty)
            self._fatal, self._tightened_at = fatal, math.inf
        self.cost = ledger.cost().of(self._style.objective)

    def limit_admission(self, tolls: tuple[Floats, Floats] | None) -> None:
        """Tighten `most_admitted`, with the master problem's prices if there are any."""
        if len(self._ledger.designs) < self.most_admitted:
            self.most_admitted = min(self.most_admitted, most_admitted(self._empty, self._possible, tolls))

    def tighten(self, tolls: Floats | None, work: int, budget: Budget) -> None:
        """Raise the bound on bandwidth or load, by methods too slow for every `update`."""
        objective = self._style.objective
        # Only the bound on load looks at the plan, and so may gain from a second try.
        new = self.cost < self._tightened_at if objective == "load" else math.isinf(self._tightened_at)
        if self.cost_gap and new and objective in ("bandwidth", "load"):
            self._ledger.meter.spend(0)
            self._tightened_at = self.cost
            flows = Flows(self._ledger, self._style.protect)
            if objective == "load":
                bound = flows.load(tolls, self.bound, work, budget)
            else:
                bound = flows.bandwidth(tolls, work, budget)
            self.bound = max(self.bound, round(bound, 9))

    @property
    def cost_gap(self) -> float:
        return max(0.0, round(1 - self.bound / self.cost, 7)) if self.cost else 0.0

    @property
    def admission_gap(self) -> float:
        """The share of chains that might be admitted and are not. It is 0 only if every refusal is proved."""
        designs = self._ledger.designs
        refused = [chain.priority for chain in self._possible if chain.name not in designs]
        if not refused:
            return 0.0
        # Even when no more chains fit, a refused one might take the place of a less important one.
        outranked = any(design.chain.priority < max(refused) for design in designs.values())
        return max(self.most_admitted - len(designs), outranked) / max(self.most_admitted, 1)

    @property
    def gap(self) -> float:
        return max(self.cost_gap, round(self.admission_gap, 7))

    @property
    def settled(self) -> bool:
        """Whether nothing but ties is left to improve."""
        return self.protected and not self.gap
