"""One term of leadership: where messages and requests come in, and what a pass does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from controller import status
from controller.dataplane.agent import Agent, Appliances
from controller.dataplane.table import Table
from controller.decide import start, steps, timing
from controller.loop.deciding import Deciding
from controller.loop.executor import Executor
from controller.loop.failover import Failover
from controller.loop.instances import Instances
from controller.loop.observing import TICK, Observing
from controller.loop.passes import RETRY, Passes
from controller.loop.reporter import Reporter
from controller.loop.scheduler import Scheduler
from controller.model.allocation import Allocation
from controller.model.decision import Situation
from controller.model.desired import Desired
from controller.model.flows import Key
from controller.model.installed import Installed
from controller.model.status import Status, SwitchStatus
from controller.model.stored import Store
from controller.observe import frames
from controller.observe.observer import News, Observer
from controller.openflow.connection import Connection
from controller.openflow.switch import RefusedError, SwitchError
from controller.rules.pipeline import PORTS, TABLES
from controller.support.events import Events
from controller.support.worker import Worker
from placement.model.ends import locate, missing, written
from placement.model.plan import Plan
from placement.model.prefixes import is_prefix
from placement.model.scenario import Chain, Scenario
from topologies.errors import InputError

_FIRST_CHECK = 0.5  # seconds that a pass waits for a new route's first check
_REPLANNING = 3.0  # seconds after a failure in which routine checks give way to a pass
_TURNS_AT_REST = 4  # between two reports of the states, while a large network is at rest
_CATCH_UP = 10  # turns that the switches' readers get, before a status says that messages are unread


class Setup(NamedTuple):
    """What a controller starts from."""

    desired: Desired  # from the scenario and the settings; the stored state adds the changes made at run time
    hold_down: float
    given: Plan | None = None  # deployed instead of solving, where it fits
    generation: int | None = None  # of its leadership, where there are several controllers


class Controller:
    """Connects the parts. The runtime hands it the switches' messages, and users' requests."""

    def __init__(
        self, setup: Setup, scheduler: Scheduler, events: Events, worker: Worker, store: Store, agent: Agent
    ) -> None:
        self.setup, self.scheduler, self._events = setup, scheduler, events
        stored, declared = store.load(), setup.desired.declared
        resumed = stored if stored and start.can_resume(setup.desired, setup.given, stored) else None
        if stored:
            anew = "the scenario or settings differ from the stored state: planning anew"
            events.add("notice", "resuming from the stored state" if resumed else anew)
        self._first_desired = start.first_desired(setup.desired, stored)
        self._first = resumed.allocation if resumed else Allocation.empty(declared)
        self._given = None if resumed else setup.given
        self._solved: tuple[Scenario, Plan] | None = None
        running = resumed.running if resumed else {}
        self._agent = Appliances(declared.appliances, running, agent) if declared.appliances else agent
        self.ready = self._closed = False

        self.tables: dict[str, Table] = {}
        self.observer = Observer(self._first_desired, running, setup.hold_down, scheduler, events)
        # What was discovered holds under a new scenario too. Links to a silent switch would pass for hosts.
        self.observer.recall(
            stored if stored and stored.declared.discovery and declared.discovery else resumed
        )
        self._observing = Observing(self.observer, self._agent, self.tables, scheduler, events, self._react)
        self.passes = Passes(self._run_pass, scheduler, events)
        self.failover = Failover(self.observer.faults, self.tables, scheduler, events, self.passes.wake)
        self._deciding = Deciding(worker, scheduler)
        self._reporter = Reporter(self._observing, self.failover, scheduler, events)
        self._instances = Instances(self._agent, self._observing, scheduler, events)
        self.executor = Executor(
            self._observing,
            self._deciding,
            self.failover,
            self._reporter,
            self._instances,
            self.tables,
            lambda state: worker.call(store.save, state),
            scheduler,
            events,
        )

    def start(self) -> None:
        self.scheduler.spawn(self._observing.run_rounds, self._check)
        self.scheduler.spawn(self._observing.poll_agent)
        self.scheduler.spawn(self._run_passes)
        self.scheduler.spawn(self._report_states)

    def close(self) -> None:
        self._closed = True
        self.passes.refuse_all("the controller stopped leading; the change may or may not have been stored")
        for switch in self.observer.switches.values():
            switch.lost()
        self.scheduler.close()

    @property
    def installed(self) -> Installed | None:
        return self.executor.installed

    @property
    def desired(self) -> Desired:
        return self.installed.desired if self.installed else self._first_desired

    # Messages from the switches. None of these waits.

    def connected(self, connection: Connection) -> None:
        self.scheduler.spawn(
            self._observing.greet, self.observer.connected(connection), self.setup.generation
        )

    def disconnected(self, connection: Connection) -> None:
        if switch := self.observer.switches.of(connection):
            self.tables.pop(switch.node, None)
            self.observer.disconnected(switch)
            self._observing.pass_on()

    def port_changed(self, connection: Connection, number: int, when: float) -> None:
        if switch := self.observer.switches.of(connection):
            self.observer.port_changed(switch, number)
            self._observing.pass_on(when)

    def packet_in(self, connection: Connection, table: int, number: int, frame: bytes) -> bool:
        """Returns whether the frame is kept from other apps, which might send on what a chain claims."""
        if table not in TABLES or not (switch := self.observer.switches.of(connection)):
            return table in TABLES
        ours = self.observer.packet_in(switch, table, number, frame)
        self._observing.pass_on()
        if self.setup.desired.plain_by_app and not ours:
            from_host = (switch.node, number) in self.observer.discovery.edges
            said = frames.read(frame).announcement
            return not (table == PORTS and from_host and said and said.asks_for)
        return ours

    def rule_removed(self, connection: Connection, key: Key) -> None:
        switch = self.observer.switches.of(connection)
        if (
            switch
            and (table := self.tables.get(switch.node))
            and table.switch is switch
            and key in table.rules
        ):
            self.observer.monitor.auditor.removed(switch, self.scheduler.now())
            self._observing.pass_on()

    def refused(self, connection: Connection, problem: str) -> None:
        if (switch := self.observer.switches.of(connection)) and switch.tables_known:  # errors come in bursts
            self.observer.refused(switch, problem)
            if not self.passes.busy:  # a pass that is refused backs off by itself
                self._react(News.NETWORK, self.scheduler.wall())

    def _react(self, news: News, when: float) -> None:
        if News.FAULTS in news:
            self.failover.react(news, when)
        # A failover that is holding off wakes the passes itself.
        if News.NETWORK in news and not self.failover.holding_off:
            self.passes.wake()

    def _check(self) -> None:
        is_urgent = self.passes.busy and self.scheduler.now() < self.observer.faults.failed_at + _REPLANNING
        self.observer.check(self.failover.selection, TICK, gives_way=is_urgent)
        self._observing.pass_on()

    # Passes

    def _run_passes(self) -> None:
        scenario = self.desired.scenario
        has_plan = self._first.scenario.network.nodes or self._given
        ends_known = all(chain.source and chain.target for chain in scenario.chains.values())
        self._solved = self._deciding.warm_up(
            scenario if ends_known and not (has_plan or scenario.discovery) else None
        )
        self.passes.wake()
        self.passes.run()

    def _situation(self, requested: Desired | None) -> Situation:
        observed, current = self._observing.snapshot(), self._first
        if self.installed:
            current = replace(self.installed.allocation, routes=self.failover.selection.routes)
        situation = Situation(
            desired=requested or self.desired,
            observed=observed,
            current=current,
            is_installed=self.installed is not None,
            before=self.desired if requested else None,
            given=self._given,
            solved=self._solved,
        )
        return replace(situation, is_discovered=not timing.discovery_left(situation))

    def _run_pass(self, requested: Desired | None = None) -> float | None:
        """Returns the seconds until the next. A user's change is refused, or else seen through to its end."""
        self._observing.read_unknown_tables()
        if timing.must_wait(situation := self._situation(requested)):
            return timing.discovery_left(situation)
        decision = self._deciding.decide(situation)
        if not requested and situation.observed.down != self.observer.faults.down:
            # A switch's failure shows in steps. Installing for the first step would hold up the real answer.
            decision = self._deciding.decide(situation := self._situation(None))
        for problem in decision.problems:
            self._events.add("error", problem)
        self._carry_out(situation, decision.allocation)
        self._await_checks()
        if situation.is_discovered and not self.ready:
            self._become_ready(situation)
        self._reporter.chains(in_pass=False)  # the first checks are in
        has_work_left = self.executor.stored is None or self._instances.can_retry(decision.allocation)
        waits = [RETRY] if has_work_left else []
        if (seconds := timing.again_after(situation, decision.allocation, self.ready)) is not None:
            waits.append(max(0.001, situation.observed.taken_at + seconds - self.scheduler.now()))
        return min(waits, default=None)

    def _carry_out(self, situation: Situation, allocation: Allocation) -> None:
        chains = self._reporter.chains(in_pass=True) if allocation.plan is not situation.current.plan else {}
        exposed = {name for name, chain in chains.items() if chain.state != "protected"}
        for stage in steps.stages(situation, allocation, exposed, self.failover.selection.stranded):
            before = self.installed
            try:
                self.executor.run(situation, stage)
            except (SwitchError, InputError) as error:
                is_committed = self.installed is not before
                if isinstance(error, RefusedError) and not is_committed:
                    self._make_room()
                if not (situation.before and is_committed):  # the next pass finishes a change that is stored
                    raise
            finally:
                if self.installed and self.installed.allocation.plan.chains:
                    self._given = self._solved = None
            if stage.is_urgent:
                self._reporter.chains(in_pass=True)

    def _make_room(self) -> None:
        """A switch's table may be full of what the failed stage put there."""
        with suppress(SwitchError):
            self._observing.read_unknown_tables()
            self.executor.tidy()

    def _await_checks(self) -> None:
        """Wait until each active route has passed or failed a check, and hosts have shown their routes."""
        deadline = self.scheduler.now() + _FIRST_CHECK
        self.observer.check(self.failover.selection, 0.0, gives_way=False)
        self._observing.pass_on()
        while self.observer.awaits_evidence() and self.scheduler.now() < deadline:
            self.scheduler.sleep(0.01)

    def _become_ready(self, situation: Situation) -> None:
        found = situation.observed
        text = f"found {len(found.connected)} switches, {len(found.links)} links and {len(found.hosts)} hosts"
        seconds = found.changed_at - self.observer.inventory.last_connection
        self._events.add("found", text, seconds=round(max(0.0, seconds), 3))
        self.ready = True
        self._events.add("notice", "ready")

    # Requests

    def change(self, edit: Callable[[Desired], Desired], dry_run: bool = False) -> Allocation:
        """Make a user's change between two passes. If it is refused, by InputError, nothing has changed."""

        def work() -> Allocation | None:
            desired = edit(self.desired)
            if dry_run:
                return self._deciding.decide(self._situation(desired)).allocation
            told = {table.switch for table in self.executor.reachable().tables.values()}
            self._run_pass(desired)
            if any(table.switch not in told for table in self.executor.reachable().tables.values()):
                with suppress(SwitchError, InputError):  # a switch came back meanwhile, with the old rules
                    self._run_pass()
            return self.installed.allocation if self.installed else None

        return self.submit(work)

    def await_ends(self, chains: Sequence[Chain], seconds: float) -> None:
        """Give discovery a moment to find what new chains need. A user may add one as the network starts."""
        deadline = self.scheduler.now() + seconds
        while self.desired.declared.discovery and self.scheduler.now() < deadline:
            observed = self._observing.snapshot()
            scenario = replace(self.desired.scenario, network=observed.network)
            stations = [host.station for host in observed.hosts]
            lost = [chain for chain in chains if missing(locate(chain, scenario, stations))]
            has_servers = observed.network.servers or not any(chain.through for chain in chains)
            if self.ready and has_servers and not lost:
                return
            self.observer.discovery.seek(text for chain in lost for text in written(chain) if is_prefix(text))
            self.scheduler.sleep(0.05)

    def submit(self, work: Callable[[], object]) -> Any:
        if not self.ready or self._closed:
            raise InputError("the controller is still waiting for its network")
        return self.passes.submit(work)

    # Status

    @property
    def settled(self) -> bool:
        """Whether all that the switches have sent is read, and there is nothing left to do about it."""
        return self._is_idle and not self._has_unread()

    @property
    def _is_idle(self) -> bool:
        is_waiting = self.failover.holding_off or self.observer.discovery.is_probing
        is_damaged = any(switch.damage and switch.responsive for switch in self.observer.switches.values())
        return self.ready and self.passes.is_idle and not (is_waiting or is_damaged)

    def _has_unread(self) -> bool:
        return any(switch.connection.has_unread for switch in self.observer.switches.values())

    def status(self) -> Status:
        for _ in range(_CATCH_UP):  # checks come back all the time, so some message is often waiting
            if not (self._is_idle and self._has_unread()):
                break
            self.scheduler.sleep(0.001)
        was_settled, passes = self.settled, self.passes.count
        chains = self._reporter.chains(self.passes.busy)  # other threads may run meanwhile
        sizes = {
            node: SwitchStatus(True, len(table.rules), len(table.groups))
            for node, table in self.tables.items()
            if table.switch.responsive
        }
        return replace(
            status.overview(self.desired, self.installed, self.observer.state(), sizes, chains),
            ready=self.ready,
            settled=was_settled and self._is_idle and self.passes.count == passes,
            generation=self._reporter.generation,
            solver_seconds=round(self._deciding.seconds, 4),
            notices=self._events.standing(),
            errors=self._events.errors,
        )

    def _report_states(self) -> None:
        for turn in count():
            self.scheduler.sleep(2 * TICK)
            can_wait = self.observer.monitor.is_at_rest and turn % _TURNS_AT_REST
            if self.ready and not (self.failover.holding_off or can_wait):
                chains = self._reporter.chains(self.passes.busy)
                self.failover.history.conclude(chains, not (self.passes.busy or self.failover.holding_off))
