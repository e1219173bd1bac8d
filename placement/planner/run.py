"""The steps of planning a whole scenario, from the first plan to the last improvement."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from placement.model.scenario import Chain
from placement.model.tolerance import TOLERANCE
from placement.planner.bounds import least_cpu
from placement.planner.choose import admit, score
from placement.planner.design import Design
from placement.planner.improve import Improver
from placement.planner.joint import JointSearch
from placement.planner.layouts import admit_by_layout, cheaper_design
from placement.planner.ledger import Ledger
from placement.planner.proof import Proof
from placement.planner.refusal import why_impossible
from placement.planner.style import Style
from placement.solvers.budget import Budget

__all__ = ["Run"]

# The default effort, in the meter's units of about one shortest path.
_LOCAL_WORK = 1500
_LAYOUT_WORK = 6000  # for all the chains that the quick search could not admit
_JOINT_WORK, _JOINT_WORK_A_CHAIN = 8000, 40
_BOUND_WORK = 12_000
_JOINT_SIZE = 200_000  # chains times arcs, beyond which the joint search needs a time limit to be tried
_PATIENCE = 40  # local moves for each chain, without gain, before giving up


class Run:
    """One search under one set of options. Any step may raise TimeoutError; `finish` then restores the best."""

    def __init__(self, ledger: Ledger, style: Style, budget: Budget) -> None:
        self.ledger, self._style, self._budget = ledger, style, budget
        self._chains = sorted(ledger.scenario.chains.values(), key=lambda chain: -chain.priority)
        self._empty, self._meter = ledger.empty(), ledger.meter
        self.tried: set[str] = set()
        self.fit_alone: set[str] = set()  # of the chains that were refused at first
        self.impossible: dict[str, str] = {}  # why these cannot fit even alone
        self._improver = Improver(ledger, style)
        self._joint: JointSearch | None = None
        self._bounded: set[str] = set()
        self.best: dict[str, Design] = {}

    def first_plan(self) -> None:
        """Place the chains one at a time, the most important first, until the meter expires."""
        ledger, hard = self.ledger, set()
        with suppress(TimeoutError):
            for number, chain in enumerate(self._chains):
                self._budget.report("auto", f"{number} of {len(self._chains)} chains")
                if not admit(ledger, chain, self._style):
                    if admit(self._empty, chain, replace(self._style, protect=False)):
                        self.fit_alone.add(self._empty.remove(chain.name).chain.name)
                    elif reason := why_impossible(self._empty, chain):
                        self.impossible[chain.name] = reason
                    else:
                        hard.add(chain.name)
                self.tried.add(chain.name)
        # Local moves use the same search, so they would only fail again on these.
        self._improver.chains = [
            chain for chain in self._chains if chain.name not in hard | self.impossible.keys()
        ]
        self.proof = Proof(ledger, self._style, self.impossible.keys())
        self.best, self._score = dict(ledger.designs), score(ledger, self._chains, self._style.protect)

    def _keep(self) -> bool:
        """Take the ledger's plan as the best, if it is better."""
        now = score(self.ledger, self._chains, self._style.protect)
        if not now < self._score:
            return False
        self.best, self._score, before = dict(self.ledger.designs), now, self._score
        if now[:3] < before[:3]:
            self.proof.update()
        return True

    def finish(self) -> None:
        """Leave the best plan in the ledger."""
        self.ledger.restore(self.best)
        self.proof.update()

    def _refused(self) -> list[Chain]:
        done = self.ledger.designs.keys() | self.impossible.keys()
        return [chain for chain in self._chains if chain.name not in done]

    def search_locally(self) -> None:
        """The first and cheapest improvements, which are all that most scenarios need."""
        self._improver.make_room()
        self._keep()
        self._local_moves()
        self._fill()
        self._keep()

    def _local_moves(self) -> None:
        improver, proof = self._improver, self.proof
        patience, idle, first = _PATIENCE * len(improver.chains), 0, self._meter.work
        while improver.chains:
            self._meter.spend(0)
            spent = (self._meter.work - first) / _LOCAL_WORK
            if spent > 1 or idle > (patience // 3 if proof.settled else patience):
                break
            # Wandering crosses plateaus of the objective. The rest of the work goes to breaking ties.
            wander = not proof.settled and spent < 0.6 and idle < patience / 2
            if not wander and improver.strayed:
                improver.restore(self.best)
            idle = 0 if improver.step(wander) and self._keep() else idle + 1
            self._report()
        improver.restore(self.best)

    def _report(self) -> None:
        state = f"{len(self.best)} chains, {self._style.objective} {self.proof.cost:g}, at least {self.proof.bound:g}"
        self._budget.report("auto", state)

    def _fill(self) -> None:
        """Admit the refused chains for which there is room by now."""
        for chain in self._refused():
            if not admit(self.ledger, chain, self._style):
                admit(self.ledger, chain, Style("cpu", protect=False))

    def consider(self, designs: Iterable[Design]) -> None:
        """Take another plan that fits, if it is better once its gaps are filled. A mere tie changes nothing."""
        chains, ledger = self.ledger.scenario.chains, self.ledger
        ledger.restore(
            {design.chain.name: Design(chains[design.chain.name], design.routes) for design in designs}
        )
        try:
            self._fill()
        finally:
            if score(ledger, self._chains, self._style.protect)[:3] < self._score[:3]:
                self._keep()
            self._improver.restore(self.best)

    def search_widely(self, jointly: bool, again: bool) -> None:
        """For a plan that is not proved best. With a time limit, this is called again and again."""
        before = self._score
        if self._refused() and self.proof.admission_gap and not again:
            self._admit_by_layouts()
        if self._style.objective == "cpu" and not again:
            self._trim_replicas()
        small = len(self._chains) * len(self.ledger.graph.arcs) <= _JOINT_SIZE
        if jointly and (small or again) and not self.proof.settled and self._coupled():
            self._search_jointly()
        if self._score < before or again or not jointly:
            self._local_moves()

    def _coupled(self) -> bool:
        """Whether planning the chains together can gain anything over planning each alone."""
        ledger, designs = self.ledger, self.best.values()
        if self._style.objective != "cpu" or self._refused() or ledger.graph.servers_priced:
            return True
        if any(unit.function.max_chains > 1 for unit in ledger.users):
            return True
        # Otherwise they affect each other only where one more chain might not fit.
        demands = [
            sum(ledger.demand(unit.function, unit.cpus) for unit in design.units)
            for design in designs
            if design.units
        ]
        rate = max((rate for design in designs for rate in design.load.values()), default=0.0)
        full_server = bool(demands) and (ledger.free.min(axis=1) < np.max(demands, axis=0)).any()
        return bool(
            full_server or not self.proof.protected or (ledger.bandwidth - ledger.reserved < rate).any()
        )

    def _admit_by_layouts(self) -> None:
        limit = self._meter.work + _LAYOUT_WORK
        for chain in self._refused():
            # With many chains refused, the joint search makes better use of the work.
            if self._meter.work < limit and (chain.name not in self.fit_alone or len(self._refused()) < 4):
                admit_by_layout(self.ledger, chain, self._style)
                self._keep()

    def _trim_replicas(self) -> None:
        """Give each chain the cheapest layout beside the others. Every chain gets as much work as a lone one."""
        ledger = self.ledger
        for name, design in list(self.best.items()):
            own = [unit for unit in design.units if len(ledger.users[unit]) == 1]
            cost = sum(
                sum(unit.cpus) * ledger.graph.server_price[ledger.graph.slot[unit.node]] for unit in own
            )
            if not self.proof.cost_gap or cost <= least_cpu(ledger, design, self._style.protect) + TOLERANCE:
                continue
            ledger.remove(name)
            style = replace(self._style, order=tuple(unit.function.name for unit in design.routes[0].units))
            ledger.add(cheaper_design(ledger, design.chain, style, cost, len(design.fatal)) or design)
            self._keep()
            self._report()

    def _search_jointly(self) -> None:
        chains = [chain for chain in self._chains if chain.name not in self.impossible]
        self._joint = joint = self._joint or JointSearch(self._empty, chains, self._style, self.proof.cost)
        work = _JOINT_WORK + _JOINT_WORK_A_CHAIN * len(chains)
        for designs in joint.proposals(self.best, work, self._budget):
            self.consider(designs)
            self._report()
            self.proof.limit_admission(joint.prices)
            if self.proof.settled:
                break

    def tighten_bound(self) -> None:
        """Once for each set of admitted chains."""
        if self._bounded != self.best.keys() and self.best:
            self._bounded = set(self.best)
            self.proof.tighten(
                self._joint.prices[0] if self._joint and self._joint.prices else None,
                _BOUND_WORK,
                self._budget,
            )
