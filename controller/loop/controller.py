"""The controller: an observer, a reconciler and a failover, and the little that joins them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from controller import status
from controller.decide import jobs
from controller.decide.jobs import Outcome, Question, Worker
from controller.decide.urgency import urgent_steps
from controller.loop.executor import Applier
from controller.loop.failover import Failover
from controller.loop.passes import RETRY, Loop
from controller.loop.reporter import Reporter
from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.installed import Installed
from controller.model.network_state import NetworkState
from controller.observe.agent import Agent, Appliances
from controller.observe.observer import TICK, Observer
from controller.openflow.switch import RefusedError, SwitchError
from controller.runtime.store import Store, starting_point
from controller.support.events import Events
from controller.support.scheduler import Scheduler
from placement.model.ends import locate, missing, written
from placement.model.plan import Plan
from placement.model.prefixes import is_prefix
from placement.model.scenario import Chain
from topologies.errors import InputError

_FIRST_CHECK = 0.5  # seconds that a pass waits for a new route's first check


class Setup(NamedTuple):
    """What a controller starts from."""

    desired: Desired  # from the scenario and the settings; the stored state adds the changes made at run time
    hold_down: float
    given: Plan | None = None  # deployed instead of solving, where it fits
    generation: int | None = None  # of its leadership, where there are several controllers


class Controller:
    """One term of leadership. The runtime hands the switches' events to `observer`."""

    def __init__(
        self, setup: Setup, scheduler: Scheduler, events: Events, worker: Worker, store: Store, agent: Agent
    ) -> None:
        self.setup, self.scheduler, self.events, self.worker = setup, scheduler, events, worker
        earlier = store.load()
        self._first_desired, stored = starting_point(setup.desired, setup.given, earlier, events)
        self._first = stored.allocation if stored else Allocation.empty(setup.desired.declared)
        self._given = None if stored else setup.given
        running = stored.running if stored else {}
        if appliances := setup.desired.declared.appliances:
            agent = Appliances(appliances, running, agent)
        self.observer = Observer(self, scheduler, events, agent, running, setup.hold_down, setup.generation)
        # What was discovered holds under a new scenario too. Links to a silent switch would pass for hosts.
        if earlier and (stored or (earlier.declared.discovery and setup.desired.declared.discovery)):
            self.observer.inventory.recall(
                earlier.scenario.network, earlier.switches, earlier.wiring, earlier.cables
            )
        if stored:
            self.observer.routers.recall(stored.wiring.routers)
        self._loop = Loop(self._run_pass, scheduler, events)
        self.failover = Failover(self.observer, scheduler, events, self._loop.wake)
        self.applier = Applier(self.observer, self.failover, worker, store, scheduler, events)
        self.ready = self._closed = False
        self._reporter = Reporter(self.observer, self.failover, self.applier, scheduler, events)
        self.solver_seconds = 0.0
        self._answered: tuple[Question, Outcome] | None = None

    def start(self) -> None:
        self.observer.start()
        self.scheduler.spawn(self._reconcile)
        self.scheduler.spawn(self._report_states)

    def close(self) -> None:
        self._closed = True
        self._loop.refuse_all("the controller stopped leading; the change may or may not have been stored")
        self.observer.close()
        self.scheduler.close()

    # What the observer reads and tells

    @property
    def installed(self) -> Installed | None:
        return self.applier.installed

    @property
    def desired(self) -> Desired:
        return self.installed.desired if self.installed else self._first_desired

    @property
    def active_routes(self) -> Mapping[str, int]:
        return self.failover.routes

    @property
    def is_installing(self) -> bool:
        return self._loop.busy

    def failures_changed(self, when: float, more_are_down: bool) -> None:
        self.failover.failures_changed(when, more_are_down)

    def failed_unseen(self, when: float) -> None:
        self.failover.move_now(when)

    def network_changed(self) -> None:
        if not self.failover.holding_off:  # or it wakes the loop when it is done
            self._loop.wake()

    # Passes

    @property
    def settled(self) -> bool:
        return self.ready and self._loop.is_idle and not (self.failover.holding_off or self.observer.is_busy)

    @property
    def passes(self) -> int:
        return self._loop.passes

    def _reconcile(self) -> None:
        scenario = self.desired.scenario
        has_plan = self._first.scenario.network.nodes or self._given
        ends_known = all(chain.source and chain.target for chain in scenario.chains.values())
        solvable = ends_known and not has_plan and not scenario.discovery
        with suppress(Exception):  # the first pass meets the same problem, reports it and tries again
            self.worker.call(jobs.warm_up, scenario if solvable else None)
        self._loop.wake()
        self._loop.run()

    def _decide(self, desired: Desired, before: Desired | None) -> tuple[Outcome, NetworkState]:
        installed, observed = self.installed, self.observer.state()
        current = (
            replace(installed.allocation, routes=dict(self.failover.routes)) if installed else self._first
        )
        question = Question(
            desired, observed, current, installed is not None, before, self._given, self.ready
        )
        if self._answered and question == self._answered[0] and self._answered[1].again_after is None:
            return self._answered[1], observed
        started = self.scheduler.now()
        outcome = self.worker.call(jobs.decide, question)
        self.solver_seconds += self.scheduler.now() - started
        if outcome.allocation:
            allocation = jobs.reusing(current, outcome.allocation)
            outcome = outcome._replace(allocation=allocation)
            # Its own answer is what a question next holds, and asking that would change nothing.
            asked = Question(desired, observed, allocation)
            self._answered = asked, outcome._replace(problems=())
        return outcome, observed

    def _run_pass(self, desired: Desired | None = None) -> float | None:
        """With `desired`, this is a user's change. It is refused whole, or else seen through to its end."""
        requested, before = desired is not None, self.installed
        self.applier.read_unknown_tables()
        outcome, observed = self._decide(desired or self.desired, self.desired if requested else None)
        if not requested and observed.down != self.observer.down:
            # A switch's failure shows in steps. Installing for the first step would hold up the real answer.
            outcome, observed = self._decide(self.desired, None)
        if outcome.allocation is None:
            return outcome.again_after
        for problem in outcome.problems:
            self.events.add("error", problem)
        try:
            if not requested:
                before = self._hurry(outcome.allocation, observed)
            installed, installer = self.applier.prepare(
                desired or self.desired, outcome.allocation, observed, requested
            )
        except RefusedError:
            self._make_room()
            raise
        if installed.allocation.plan.chains:
            self._given = None
        self._reporter.announce(before, installed, observed)
        try:
            self.applier.enter(installed, installer)
            self.applier.finish(installed, installer, observed)
        except (SwitchError, InputError):
            if not requested:
                raise
        self.observer.await_checks(_FIRST_CHECK)
        if outcome.is_whole and not self.ready:
            self._become_ready(observed)
        self._reporter.chain_states(in_pass=False)  # the first checks are in
        waits = [RETRY] if self.applier.has_work_left else []
        if outcome.again_after is not None:
            waits.append(max(0.001, observed.taken_at + outcome.again_after - self.scheduler.now()))
        return min(waits, default=None)

    def _hurry(self, allocation: Allocation, observed: NetworkState) -> Installed | None:
        """Put in force what cannot wait for the rest of the pass. Returns what is then installed."""
        if self.installed and allocation.plan is not self.installed.allocation.plan:
            current = replace(self.installed.allocation, routes=dict(self.failover.routes))
            exposed = {name for name, state in self.chain_states().items() if state["state"] != "protected"}
            for step in urgent_steps(current, allocation, exposed, self.failover.stranded):
                installed, installer = self.applier.prepare(self.desired, step, observed, False, urgent=True)
                self._reporter.announce(self.installed, installed, observed)
                self.applier.enter(installed, installer)
                self.chain_states()
        return self.installed

    def _make_room(self) -> None:
        """A switch's table may be full of what the failed pass put there."""
        with suppress(SwitchError):
            self.applier.read_unknown_tables()
            self.applier.tidy(self.applier.installer())

    def change(self, edit: Callable[[Desired], Desired], dry_run: bool = False) -> Allocation:
        """Make a user's change between two passes. If it is refused, by InputError, nothing has changed."""

        def work() -> Allocation | None:
            desired = edit(self.desired)
            if dry_run:
                return self._decide(desired, self.desired)[0].allocation
            told = set(self.applier.installer().switches.values())
            self._run_pass(desired)
            if not told.issuperset(self.applier.installer().switches.values()):
                with suppress(SwitchError, InputError):  # a switch came back meanwhile, with the old rules
                    self._run_pass()
            return self.installed.allocation if self.installed else None

        return self.submit(work)

    def await_ends(self, chains: Sequence[Chain], seconds: float) -> None:
        """Give discovery a moment to find what new chains need. A user may add one as the network starts."""
        deadline = self.scheduler.now() + seconds
        while self.desired.declared.discovery and self.scheduler.now() < deadline:
            observed = self.observer.state()
            scenario = replace(self.desired.scenario, network=observed.network)
            stations = [host.station for host in observed.hosts]
            lost = [chain for chain in chains if missing(locate(chain, scenario, stations))]
            if (
                self.ready
                and not lost
                and (observed.network.servers or not any(chain.through for chain in chains))
            ):
                return
            self.observer.discovery.seek(text for chain in lost for text in written(chain) if is_prefix(text))
            self.scheduler.sleep(0.05)

    def submit(self, work: Callable[[], object]) -> Any:
        if not self.ready or self._closed:
            raise InputError("the controller is still waiting for its network")
        return self._loop.submit(work)

    def _become_ready(self, observed: NetworkState) -> None:
        found = (
            f"{len(observed.connected)} switches, {len(observed.links)} links and {len(observed.hosts)} hosts"
        )
        seconds = observed.changed_at - self.observer.inventory.last_connection
        self.events.add("found", f"found {found}", seconds=round(max(0.0, seconds), 3))
        self.ready = True
        self.events.add("notice", "ready")

    # Status

    @property
    def generation(self) -> int:
        return self._reporter.generation

    @property
    def recovery(self) -> str:
        """As the switches allow."""
        asked = self.desired.recovery
        style = self.installed.compiler.style if self.installed else None
        return "controller" if asked == "in-switch" and style and not style.detours else asked

    def chain_states(self) -> dict[str, status.State]:
        """The states as of now. Each change becomes an event."""
        return self._reporter.chain_states(self._loop.busy)

    def _report_states(self) -> None:
        while True:
            self.scheduler.sleep(2 * TICK)
            if self.ready and not self.failover.holding_off:
                self.chain_states()
