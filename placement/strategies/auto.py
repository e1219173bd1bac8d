"""`auto`: each chain's availability, delay and capacity at the least cost, surviving single failures."""

from __future__ import annotations

import logging
import math
import time

from placement.model.plan import ChainPlan, Plan, Status
from placement.model.scenario import Scenario
from placement.planner.bounds import fully_protected, lower_bound
from placement.planner.choose import admit
from placement.planner.convert import Writer
from placement.planner.improve import Improver
from placement.planner.ledger import Ledger
from placement.planner.refusal import why_refused
from placement.planner.style import Style
from placement.solvers.budget import Budget, budget_for
from placement.solvers.options import Options, read_options

__all__ = ["AutoOptions", "auto"]

_log = logging.getLogger("backstop.progress")

_WORK = 1500  # without a time limit: about this many shortest paths beyond the first plan
_PATIENCE = 40  # attempts for each chain, without gain, before giving up
_SECONDS_BETWEEN_REPORTS = 2


class AutoOptions(Options):
    share_standbys: bool | None = None  # None: only those of functions whose max_chains is above 1
    survive_single_failures: bool = True

    def style(self, scenario: Scenario) -> Style:
        objective = scenario.placement.objective
        return Style(
            objective, protect=self.survive_single_failures, links_first=objective in ("cpu", "nodes")
        )


def auto(scenario: Scenario) -> Plan:
    options = read_options(scenario, AutoOptions)
    ledger = Ledger(scenario, options.share_standbys)
    alone = Ledger(scenario, options.share_standbys, graph=ledger.graph)
    style = options.style(scenario)
    with budget_for(scenario, default=math.inf) as budget:
        improver = Improver(ledger, style, budget)
        improver.construct(alone)
        proof = _Proof(ledger, alone, style)
        if improver.chains:
            _improve(ledger, improver, proof, budget)
        for chain in improver.chains:  # a later move may have made room
            for each in (style, Style("cpu", protect=False)):
                if chain.name not in ledger.designs and not budget.stop.is_set():
                    admit(ledger, chain, each)
        writer, chains = Writer(ledger), {}
        for name, chain in scenario.chains.items():
            if name in ledger.designs:
                chains[name] = writer.chain(ledger.designs[name])
            elif budget.stop.is_set() and name not in improver.hopeless:
                chains[name] = ChainPlan(reason="it had not been placed when Ctrl-C ended the search")
            else:
                chains[name] = ChainPlan(reason=why_refused(ledger, chain))
    if chains and not ledger.designs:
        return Plan("auto", "infeasible", {}, chains)
    proof.update()
    notes = ("Ctrl-C ended the search; this is the best plan found",) if budget.stop.is_set() else ()
    status: Status = "optimal" if proof.optimal else "feasible"
    return Plan("auto", status, writer.instances({}), chains, proof.gap, proof.bound, notes=notes)


class _Proof:
    """How far the ledger's plan may be from the best."""

    def __init__(self, ledger: Ledger, alone: Ledger, style: Style) -> None:
        self._ledger, self._alone, self._style = ledger, alone, style
        self._covers: dict[str, frozenset[str]] | None = None
        self.update()

    def update(self) -> None:
        ledger, protect = self._ledger, self._style.protect
        covers = {name: design.fatal if protect else frozenset() for name, design in ledger.designs.items()}
        if covers != self._covers:
            self._covers = covers
            self.bound = lower_bound(ledger, protect) if covers else 0.0
            self._complete = not protect or fully_protected(ledger, self._alone)
        self.cost = getattr(ledger.cost(), self._style.objective)
        self.gap = max(0.0, round(1 - self.bound / self.cost, 7)) if self.cost else 0.0
        self.settled = self._complete and self.gap == 0
        self.optimal = self.settled and len(covers) == len(ledger.scenario.chains)


def _improve(ledger: Ledger, improver: Improver, proof: _Proof, budget: Budget) -> None:
    """Until the time limit or a proof. With no time limit, for a fixed amount of work."""
    timed = budget.deadline < math.inf
    best, designs = improver.score(), dict(ledger.designs)
    patience, attempts, idle = _PATIENCE * len(improver.chains), 0, 0
    first_work, reported = ledger.work, time.monotonic()
    while budget.left > 0:
        spent = (ledger.work - first_work) / _WORK
        settled = proof.settled and not best.refused
        if (settled or not timed) and (spent > 1 or idle > (patience // 3 if settled else patience)):
            break
        # Wandering crosses plateaus of the objective. The rest of the time goes to breaking ties.
        wander = not settled and (
            attempts // patience % 2 == 0 if timed else spent < 0.6 and idle < patience / 2
        )
        if not wander and improver.strayed:
            improver.restore(designs)
        attempts, idle = attempts + 1, idle + 1
        if improver.step(wander) and (now := improver.score()) < best:
            if now[:3] < best[:3]:
                proof.update()
            best, designs, idle = now, dict(ledger.designs), 0
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
            reported = time.monotonic()
            objective = ledger.scenario.placement.objective
            _log.info(
                "auto: %s %g, at least %g, after %d attempts", objective, proof.cost, proof.bound, attempts
            )
    improver.restore(designs)
