"""The steps of planning a whole scenario, from the first plan to the last improvement."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from placement.model.scenario import Chain
from placement.model.throughput import has_copies
from placement.model.tolerance import TOLERANCE
from placement.planner.all_chains.improve import Improver
from placement.planner.all_chains.joint import JointSearch
from placement.planner.gap.bounds import least_cpu
from placement.planner.gap.proof import Proof
from placement.planner.model.design import Design
from placement.planner.model.graph import Floats
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.choose import Score, admit, score
from placement.planner.one_chain.layouts import admit_by_layout, cheaper_design
from placement.planner.one_chain.refusal import why_impossible
from placement.solvers.budget import Budget

__all__ = ["Run"]

# The default effort, in the meter's units of about one shortest path.
_LOCAL_WORK = 1500
_LAYOUT_WORK = 6000  # for all the chains that the quick search could not admit
_JOINT_WORK, _JOINT_WORK_A_CHAIN = 8000, 1200  # whichever is less
_PACKING_WORK_A_CHAIN = 40  # on top of that
_BOUND_WORK = 12_000
_JOINT_SIZE = 200_000  # chains times arcs, beyond which the joint search needs a time limit to be tried
_MANY_CHAINS = 100  # with more, placing them all again is slow, and waits until after the joint search
_PATIENCE = 40  # local moves for each chain, without gain, before giving up


class Run:
    """One search under one set of options. After a step raises TimeoutError, call `finish`."""

    def __init__(
        self, ledger: Ledger, style: Style, budget: Budget, quiet: bool = False, stricter: bool = False
    ) -> None:
        self._stricter = stricter  # a bound under stricter options than the user's must not be reported
        self._quiet = quiet  # a search within another reports no progress of its own
        self.ledger, self._style, self._budget = ledger, style, budget
        self._chains = sorted(ledger.scenario.chains.values(), key=lambda chain: -chain.priority)
        self._empty, self._meter = ledger.empty(), ledger.meter
        self.tried: set[str] = set()
        self.fit_alone: set[str] = set()  # chains that were refused at first, but fit alone
        self.impossible: dict[str, str] = {}  # why these cannot fit even alone
        self._improver = Improver(ledger, style)
        self._joint: JointSearch | None = None
        self.searched_locally: Score | None = None  # the score that `search_locally` reached
        self.best: dict[str, Design] = {}

    def first_plan(self) -> None:
        """Place the chains one at a time, the most important first, until the meter expires."""
        ledger, hard = self.ledger, set()
        with suppress(TimeoutError):
            for number, chain in enumerate(self._chains):
                if number:
                    self._budget.report("auto", f"{number} of {len(self._chains)} chains")
                admit(ledger, chain, self._style)
                self.tried.add(chain.name)
            for chain in self._refused():
                if admit(self._empty, chain, replace(self._style, protect=False)):
                    self.fit_alone.add(self._empty.remove(chain.name).chain.name)
                elif reason := why_impossible(self._empty, chain):
                    self.impossible[chain.name] = reason
                else:
                    hard.add(chain.name)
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
        if len(self._chains) <= _MANY_CHAINS:
            self._make_room()
        self._local_moves()
        self._fill()
        self._keep()
        self.searched_locally = self._score

    def _make_room(self) -> None:
        self._improver.make_room()
        self._keep()

    def _local_moves(self) -> None:
        improver, proof = self._improver, self.proof
        patience, idle, first = _PATIENCE * len(improver.chains), 0, self._meter.work
        while improver.chains:
            self._meter.spend(0)
            spent = (self._meter.work - first) / _LOCAL_WORK
            if spent > 1 or idle > (patience // 3 if proof.settled else patience):
                break
            # Sideways moves cross plateaus of the objective. The rest of the work goes to breaking ties.
            sideways = not proof.settled and spent < 0.6 and idle < patience / 2
            if not sideways and improver.moved_sideways:
                improver.restore(self.best)
            idle = 0 if improver.step(sideways) and self._keep() else idle + 1
            self._report()
        improver.restore(self.best)

    def _report(self) -> None:
        if not self._quiet:
            bound = "trying stricter options" if self._stricter else f"at least {self.proof.bound:g}"
            cost = f"{self._style.objective} {self.proof.cost:g}, {bound}"
            self._budget.report("auto", f"{len(self.best)} chains, {cost}")

    def _fill(self) -> None:
        """Admit the refused chains for which there is room by now."""
        for chain in self._refused():
            if not admit(self.ledger, chain, self._style):
                admit(self.ledger, chain, Style("cpu", protect=False))

    def may_beat(self, other: Run) -> bool:
        """False if it is proved that this search, with stricter options, cannot beat the other's plan."""
        complete = all(run.proof.protected and not run._refused() for run in (self, other))
        return not complete or self.proof.bound < other.proof.cost - TOLERANCE

    def consider(self, designs: Iterable[Design]) -> None:
        """Take another valid plan, if it is better in more than ties once refused chains are tried in it."""
        chains, ledger = self.ledger.scenario.chains, self.ledger
        ledger.restore(
            {design.chain.name: replace(design, chain=chains[design.chain.name]) for design in designs}
        )
        # Joint searches count only an instance's slots, so chains that overload one are placed again.
        for design in sorted(ledger.designs.values(), key=lambda design: design.chain.priority):
            if any(map(ledger.overloaded, design.units)):
                ledger.remove(design.chain.name)
        try:
            self._fill()
        finally:
            if score(ledger, self._chains, self._style.protect)[:3] < self._score[:3]:
                self._keep()
            self._improver.restore(self.best)

    def search_widely(self, jointly: bool, again: bool) -> None:
        """Try the slower improvements on a plan that is not proved best. A time limit repeats this."""
        if self._refused() and self.proof.admission_gap and not again:
            self._admit_by_layouts()
        if self._style.objective == "cpu" and not again:
            self._trim_replicas()
        small = len(self._chains) * len(self.ledger.graph.arcs) <= _JOINT_SIZE
        if jointly and (small or again) and not self.proof.settled and self._coupled():
            self._search_jointly()
        if len(self._chains) > _MANY_CHAINS and not again and self.proof.admission_gap:
            self._make_room()
        if again or self._score[:3] < (self.searched_locally or self._score)[:3]:
            self._local_moves()

    def _coupled(self) -> bool:
        """Whether planning the chains together can gain anything over planning each alone."""
        ledger = self.ledger
        if self._style.objective != "cpu" or ledger.graph.servers_priced or not self.proof.protected:
            return True
        multi = any(unit.function.max_chains > 1 for unit in ledger.users)
        crowded = (ledger.free.min(axis=1, initial=math.inf) < self._largest()).any()
        rate = max((rate for design in self.best.values() for rate in design.load.values()), default=0.0)
        return bool(multi or crowded or self._refused() or (ledger.bandwidth - ledger.reserved < rate).any())

    def _largest(self) -> Floats:
        """The most that any one chain takes of each resource."""
        ledger, nothing = self.ledger, np.zeros(len(self.ledger.resources))
        demands = (
            sum((ledger.demand(unit.function, unit.cpus) for unit in design.units), nothing)
            for design in self.best.values()
        )
        return np.max([nothing, *demands], axis=0)

    def _admit_by_layouts(self) -> None:
        limit = self._meter.work + _LAYOUT_WORK
        for chain in self._refused():
            # With many chains refused, the joint search makes better use of the work.
            if self._meter.work < limit and (chain.name not in self.fit_alone or len(self._refused()) < 4):
                admit_by_layout(self.ledger, chain, self._style)
                self._keep()

    def _trim_replicas(self) -> None:
        """Give each chain the cheapest layout beside the others."""
        ledger, improvable = self.ledger, []
        for name, design in list(self.best.items()):
            own = [unit for unit in design.units if len(ledger.users[unit]) == 1]
            prices = ledger.graph.server_price
            cost = sum(sum(unit.cpus) * prices[ledger.graph.slot[unit.node]] for unit in own)
            if design.further_lanes or not self.proof.cost_gap:
                continue
            if cost <= least_cpu(ledger, design, self._style.protect) + TOLERANCE:
                continue
            ledger.remove(name)
            style = replace(self._style, order=tuple(unit.function.name for unit in design.routes[0].units))
            cheaper, may_improve = cheaper_design(ledger, design.chain, style, cost, len(design.fatal))
            self._replace(design, cheaper)
            if may_improve and len(own) == len(design.units):
                improvable.append(design.chain)
        # Where a cheaper design may exist, a chain of a batch gets the whole search that it would get alone.
        for chain in improvable if len(self._chains) > 1 and not self._refused() else ():
            alone = self._alone(chain)
            self._replace(ledger.remove(chain.name), alone)

    def _replace(self, old: Design, new: Design | None) -> None:
        """Add `new` in place of a design that was taken out, if it fits and makes the plan better."""
        if new:
            self.ledger.add(new)
            if self.ledger.fits(new) and self._keep():
                return self._report()
            self.ledger.remove(new.chain.name)
        return self.ledger.add(old)

    def _alone(self, chain: Chain) -> Design | None:
        ledger = self.ledger
        scenario = replace(ledger.scenario, chains={chain.name: chain})
        own = Ledger(scenario, ledger.share_standbys, graph=ledger.graph, meter=self._meter)
        run = Run(own, self._style, self._budget, quiet=True)
        run.first_plan()
        run.search_locally()
        if not run.proof.settled:
            run.search_widely(jointly=True, again=False)
        return run.best.get(chain.name)

    def _search_jointly(self) -> None:
        """Chains with copies take no part. `consider` fits them in around each proposal."""
        chains = [chain for chain in self._chains if chain.name not in self.impossible]
        if not (chains := [chain for chain in chains if not has_copies(self.ledger.scenario, chain)]):
            return
        known = [design for design in self.best.values() if not design.further_lanes]
        work = min(_JOINT_WORK, _JOINT_WORK_A_CHAIN * len(chains)) + _PACKING_WORK_A_CHAIN * len(chains)
        if self._joint is None:
            joint = JointSearch(self._empty, chains, self._style, self.proof.cost)
            joint.learn(known)
            first = self._meter.work
            joint.generate(work // 2, self._budget)
            self._joint, work = joint, max(work // 2, work - (self._meter.work - first))
            self.proof.limit_admission(joint.prices)
            if self._style.objective == "load":  # so that the packing knows when to stop
                self.tighten_bound()
        self._joint.learn(known)
        for designs in (
            () if self.proof.settled else self._joint.proposals(work, self.proof.bound, self._budget)
        ):
            self.consider(designs)
            self._report()
            if self.proof.settled:
                break

    def tighten_bound(self) -> None:
        prices = self._joint and self._joint.prices
        self.proof.tighten(prices[0] if prices else None, _BOUND_WORK, self._budget)
