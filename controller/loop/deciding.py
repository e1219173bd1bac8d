"""Having the worker run the slow functions of `decide`, unless the answer is known already.

Only the worker imports the planner. SciPy comes with it, and takes a second to load.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

from controller.decide import build, plain
from controller.model.allocation import Allocation
from controller.model.decision import Decision, Situation
from controller.model.installed import Built, Installed, Job, Selection
from controller.model.network_state import NetworkState
from controller.model.rule_set import Guards, RuleSet, Style
from controller.model.wiring import Attachment, Wiring
from controller.rules.compiler import Compiler
from controller.support.cache import Cache
from controller.support.clock import Clock
from controller.support.worker import Worker, side_by_side
from controller.verifier.proof import IndexedGuards
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from topologies.network import Network

_SHARE, _MOST_CORES = 10, 4  # a process of its own is worth starting for this many chains
_NO_FAILURE = Job(0, frozenset())


class Deciding:
    """Each method blocks its own thread, and no other."""

    def __init__(self, worker: Worker, clock: Clock) -> None:
        self._worker, self._clock = worker, clock
        self.seconds = 0.0  # spent on allocations
        self._decisions = Cache[Decision]()
        self._routing, self._compiler = Cache[Routing](), Cache[Compiler]()
        self._guards = Cache[Mapping[str, Guards]]()
        self._chains, self._paths = Cache[Built](), Cache[RuleSet]()

    def warm_up(self, scenario: Scenario | None) -> tuple[Scenario, Plan] | None:
        """Load the planner, and solve the scenario, while the switches connect."""
        with suppress(Exception):  # the first pass meets the same problem, reports it and tries again
            return self._worker.call(warm_up, scenario)
        return None

    def decide(self, situation: Situation) -> Decision:
        return self._decisions.get(situation, partial(self._allocate, situation))

    def _allocate(self, situation: Situation) -> Decision:
        started = self._clock.now()
        decision = self._worker.call(_allocate, situation)
        self.seconds += self._clock.now() - started
        return decision._replace(allocation=decision.allocation.sharing_with(situation.current))

    def compiler(self, allocation: Allocation, wiring: Wiring, style: Style) -> Compiler:
        planned = (allocation.scenario, allocation.plan)
        routing = self._routing.get(planned, lambda: Routing(*planned))
        return self._compiler.get((planned, wiring, style), lambda: Compiler(routing, wiring, style))

    def guards(self, compiler: Compiler, allocation: Allocation) -> Mapping[str, Guards]:
        waiting = allocation.waiting
        inputs = (_guard_inputs(compiler), waiting)
        return self._guards.get(inputs, lambda: build.guards(compiler, waiting.values()))

    def chains(
        self,
        target: Installed,
        selection: Selection,
        earlier: Mapping[str, Built],
        observed: NetworkState,
        is_urgent: bool,
    ) -> dict[str, Built]:
        """Each chain's rules. Those for its nominal plan stay cached, so that a repair needs no new proof."""
        allocation = target.allocation
        compiler = self.compiler(allocation, target.wiring, target.style)
        plan, nominal = allocation.plan.chains, allocation.nominal.chains
        due = build.chain_jobs(compiler, target, selection, earlier, observed, is_urgent)
        inputs = {
            (name, job, plan[name].routes == nominal[name].routes): declared
            for name, job, declared in self._clock.yielding(due)
        }

        def compute(keys: list[tuple[str, Job, bool]]) -> Iterator[tuple[tuple[str, Job, bool], Built]]:
            by_name, jobs = {key[0]: key for key in keys}, {name: job for name, job, _ in keys}
            arguments = (allocation.scenario, allocation.plan, target.wiring, target.style, jobs)
            for name, built in self._clock.yielding(self._worker.stream(build_chains, *arguments)):
                yield by_name[name], replace(built, inputs=inputs[by_name[name]])

        found = self._chains.get_many(inputs, compute)
        self._chains.retain(lambda key: key in found or (key[0] in plan and key[1:] == (_NO_FAILURE, True)))
        return {name: built for (name, _, _), built in found.items()}

    def paths(
        self, target: Installed, observed: NetworkState, reachable: Set[str]
    ) -> dict[Attachment, RuleSet]:
        """Plain forwarding to each host. `target` has the earlier paths. Those for no failure stay cached."""
        # Plain traffic has no instances to agree on, so its detours need no BFD. A lost carrier is enough.
        style = replace(target.style, detours=target.desired.recovery == "in-switch" and target.style.groups)
        inputs = (observed.network, Wiring(target.wiring.links, mtus=target.wiring.mtus), style)
        earlier = {
            host: paths
            for host, paths in target.paths.items()
            if self._paths.holds(inputs, (host, paths.avoided))
        }

        def compute(jobs: list[plain.PathJob]) -> Iterator[tuple[plain.PathJob, RuleSet]]:
            return self._clock.yielding(self._worker.stream(build_paths, *inputs, jobs))

        due = plain.path_jobs(target, earlier, observed, reachable)
        found = self._paths.get_many(dict.fromkeys(due, inputs), compute)
        paths = {host: rules for (host, _), rules in found.items()}
        self._paths.retain(lambda job: job in found or (job[0] in paths and not job[1]))
        return paths


def _guard_inputs(compiler: Compiler) -> object:
    """The inputs of the guards. No failure changes any of them."""
    return compiler.scenario, compiler.style, replace(compiler.wiring, instances={}, routers={})


# These run in the worker.

_indexed_guards = Cache[IndexedGuards]()


def warm_up(scenario: Scenario | None) -> tuple[Scenario, Plan] | None:
    from controller.decide.allocate import solve

    return (scenario, solve(scenario)) if scenario else None


def _allocate(situation: Situation) -> Decision:
    from controller.decide.allocate import allocate

    return allocate(situation)


def build_paths(
    network: Network, wiring: Wiring, style: Style, jobs: Sequence[plain.PathJob]
) -> Iterator[tuple[plain.PathJob, RuleSet]]:
    nothing = Routing(Scenario(network, {}, {}), Plan("none", "infeasible", {}, {}))
    compiler = Compiler(nothing, wiring, style)
    for job in jobs:
        yield job, compiler.plain(*job)


def build_chains(
    scenario: Scenario, plan: Plan, wiring: Wiring, style: Style, jobs: Mapping[str, Job]
) -> Iterator[tuple[str, Built]]:
    compiler = Compiler(Routing(scenario, plan), wiring, style)
    guards = _indexed_guards.get(_guard_inputs(compiler), partial(IndexedGuards, compiler))
    shares = max(1, min(len(jobs) // _SHARE, len(os.sched_getaffinity(0)), _MOST_CORES))
    parts = build.share_out(compiler, jobs, shares)
    yield from chain(*side_by_side([partial(build.build, compiler, guards, part) for part in parts]))
