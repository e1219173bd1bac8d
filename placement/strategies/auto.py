"""`auto`: each chain's availability, delay and capacity at the least cost, surviving single failures."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

from placement.model.plan import ChainPlan, Plan, Status
from placement.model.scenario import Scenario
from placement.planner.model.convert import Writer
from placement.planner.model.graph import Graph
from placement.planner.model.ledger import Ledger, Meter
from placement.planner.model.style import Style
from placement.planner.one_chain.refusal import what_ran_out, why_refused
from placement.planner.run import Run
from placement.solvers.budget import Budget, budget_for
from placement.solvers.highs import SolverError
from placement.solvers.options import Options, read_options

__all__ = ["AutoOptions", "auto"]

_GRACE = 0.3  # seconds past the time limit, to finish the first plan or to explain refusals
_SURE_WORK = 1000  # this work is always allowed, so that a busy machine still plans a small scenario
_EXPLAINING_WORK = 6000  # after this much, further refusals are explained briefly


class AutoOptions(Options):
    """The options of `auto`, which docs/planner.md describes."""

    share_standbys: bool | None = None  # None: only those of functions whose max_chains is above 1
    share_bandwidth: bool = False
    survive_single_failures: bool = True

    def style(self, scenario: Scenario) -> Style:
        objective = scenario.placement.objective
        return Style(
            objective, protect=self.survive_single_failures, links_first=objective in ("cpu", "nodes")
        )


class _Freedoms(NamedTuple):
    """What a plan may do to save cost. With all of them false, a plan is valid under any options."""

    share_multi: bool  # share the standbys of functions whose max_chains is above 1
    share_single: bool  # and those of the other functions
    share_bandwidth: bool
    leave_exposed: bool
    reshape: bool  # reorder or split functions, where a chain accepts that

    def stricter(self) -> Iterator[_Freedoms]:
        """Each set that has one freedom fewer."""
        for name, allowed in self._asdict().items():
            if allowed and not (name == "share_multi" and self.share_single):
                yield self._replace(**{name: False})


class _Planner:
    """Plans a scenario. Unless that plan is proved best, it also plans with each freedom taken away.

    A stricter plan is still valid, and the search goes on from the best. So more freedom never costs more.
    """

    def __init__(self, scenario: Scenario, options: AutoOptions, budget: Budget) -> None:
        self._scenario, self._options, self._budget = scenario, options, budget
        self._graph, self._meter = Graph(scenario.network), Meter()
        chains = scenario.chains.values()
        multi = {scenario.functions[name].max_chains > 1 for chain in chains for name in chain.through}
        self._freedoms = _Freedoms(
            share_multi=True in multi and options.share_standbys is not False,
            share_single=False in multi and options.share_standbys is True,
            share_bandwidth=options.share_bandwidth,
            leave_exposed=not options.survive_single_failures,
            reshape=any(chain.reduced_capacity or not chain.ordered for chain in chains),
        )
        self._runs: dict[_Freedoms, Run] = {}
        self._notes: list[str] = []

    def _run(self, freedoms: _Freedoms, budget: Budget) -> Run:
        """The search with these freedoms. A new one makes its first plan."""
        if freedoms in self._runs:
            return self._runs[freedoms]
        scenario = self._scenario
        if freedoms.reshape != self._freedoms.reshape:
            chains = scenario.chains.items()
            rigid = {name: replace(chain, ordered=True, reduced_capacity=False) for name, chain in chains}
            scenario = replace(scenario, chains=rigid)
        share = True if freedoms.share_single else None if freedoms.share_multi else False
        ledger = Ledger(
            scenario, share, graph=self._graph, share_bandwidth=freedoms.share_bandwidth, meter=self._meter
        )
        style = replace(self._options.style(scenario), protect=not freedoms.leave_exposed)
        run = self._runs[freedoms] = Run(ledger, style, budget, stricter=freedoms != self._freedoms)
        run.first_plan()
        return run

    def _search(self, freedoms: _Freedoms, budget: Budget, again: bool, done: set[_Freedoms]) -> Run:
        """One pass over these freedoms and all stricter ones. The first pass is the default effort."""
        run = self._run(freedoms, budget)
        if freedoms in done:
            return run
        done.add(freedoms)
        if not run.searched_locally:
            run.search_locally()
        for stricter in freedoms.stricter():
            if not run.proof.settled and self._run(stricter, budget).may_beat(run):
                try:
                    self._search(stricter, budget, again, done)
                finally:  # also when time has run out
                    run.consider(self._runs[stricter].best.values())
        if not run.proof.settled:
            shares = freedoms.share_multi or freedoms.share_single or freedoms.share_bandwidth
            run.search_widely(jointly=not shares, again=again)
        return run

    def _allow_grace(self, most_work: float = math.inf) -> None:
        """Let the next step run a little past the time limit."""
        meter, budget, first = self._meter, self._budget, self._meter.work
        # A limit of 0, which only Python can give, asks for the whole first plan and no search.
        late = math.inf if self._scenario.placement.time_limit == 0 else budget.deadline + _GRACE
        meter.expired = lambda: (
            budget.stop.is_set()
            or meter.work - first > most_work
            or (meter.work > _SURE_WORK and time.monotonic() > late)
        )

    @contextmanager
    def _until_stopped(self) -> Iterator[None]:
        """Neither the time limit nor a failure of the solver may lose the best plan so far."""
        try:
            yield
        except TimeoutError:
            pass
        except SolverError as error:
            self._notes.append(f"the search ended early: {error}")

    def plan(self) -> Plan:
        self._allow_grace()
        timed = self._budget.deadline < math.inf
        # The last twentieth of the time is for explaining refusals and checking the plan.
        budget = self._budget.share(0.95) if timed else self._budget
        run = self._run(self._freedoms, budget)
        # The bound of these objectives takes time of its own, which the first pass must leave.
        bounding = timed and self._scenario.placement.objective in ("bandwidth", "load")
        first = budget.share(0.7) if bounding else budget
        self._meter.expired = lambda: not first.left
        with self._until_stopped():
            self._meter.spend(0)
            self._search(self._freedoms, first, False, set())
        self._meter.expired = lambda: not budget.left
        with self._until_stopped():
            for started in self._runs.values():
                started.finish()
            run.tighten_bound()
            while timed and budget.left and not run.proof.settled:
                self._search(self._freedoms, budget, True, set())
        run.finish()
        return self._written(run)

    def _reasons(self, run: Run) -> dict[str, str]:
        """The reason for each refusal. The less time is left, the less detail it has."""
        ledger, chains = run.ledger, self._scenario.chains
        refused = sorted(
            chains.keys() - ledger.designs.keys(),
            key=lambda name: (name in run.fit_alone, -chains[name].priority, name),
        )
        reasons = dict.fromkeys(
            refused, f"it had not been placed when {self._budget.ending} ended the search"
        )
        refused = [name for name in refused if name in run.tried]
        reasons.update((name, run.impossible.get(name, "no room was found for it")) for name in refused)
        with suppress(TimeoutError):
            self._allow_grace()
            for name in refused:
                if name in run.fit_alone:
                    reasons[name] = what_ran_out(ledger, chains[name])
            self._allow_grace(_EXPLAINING_WORK)
            for name in refused:
                reasons[name] = why_refused(ledger, chains[name])
        return reasons

    def _written(self, run: Run) -> Plan:
        ledger, proof, writer, reasons = run.ledger, run.proof, Writer(run.ledger), self._reasons(run)
        chains = {
            name: ChainPlan(reason=reasons[name]) if name in reasons else writer.chain(ledger.designs[name])
            for name in self._scenario.chains
        }
        if chains and not ledger.designs:
            return Plan("auto", "infeasible", {}, chains)
        notes = list(dict.fromkeys(self._notes))
        if self._budget.stop.is_set():
            notes.append("Ctrl-C ended the search; this is the best plan found")
        if reasons and proof.most_admitted < len(chains):
            notes.append(f"no plan admits more than {proof.most_admitted} of the {len(chains)} chains")
        status: Status = "optimal" if proof.settled and not reasons else "feasible"
        shared = self._options.share_bandwidth
        return Plan(
            "auto", status, writer.instances({}), chains, proof.gap, proof.bound, shared, tuple(notes)
        )


def auto(scenario: Scenario) -> Plan:
    options = read_options(scenario, AutoOptions)
    with budget_for(scenario, default=math.inf) as budget:
        return _Planner(scenario, options, budget).plan()
