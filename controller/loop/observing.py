"""Running the observer: handshakes, rounds of probes, readings of tables, and the agent's answers."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count

from controller.dataplane.agent import Agent
from controller.dataplane.table import Table
from controller.loop.scheduler import Scheduler, answer, run_task
from controller.model.network_state import NetworkState
from controller.observe.observer import News, Observer
from controller.openflow.switch import Reply, Switch, SwitchError, Task
from controller.rules import pipeline
from controller.support.events import Events
from placement.model.elements import Element

TICK = 0.25  # seconds between rounds of heartbeats, probes and polls
_ANSWER = 0.05  # of each round, seconds for the heartbeats to be answered before the rest is done
_HEARTBEATS = 32  # in one round; with more switches they take turns
_QUIET = 0.3  # seconds after a failure in which nothing is sent: the switches may share their cores with us
_GATHER = 0.02  # seconds for the rest of somebody's deletion to be over
_RECONNECT = 5.0  # seconds before a switch whose handshake failed is made to connect again


class Observing:
    """`react` is given the observer's news, and the time of the message that brought them."""

    def __init__(
        self,
        observer: Observer,
        agent: Agent,
        tables: dict[str, Table],
        scheduler: Scheduler,
        events: Events,
        react: Callable[[News, float], None],
    ) -> None:
        self.observer, self._agent, self._tables = observer, agent, tables
        self._scheduler, self._events, self._react = scheduler, events, react

    def pass_on(self, when: float | None = None) -> None:
        """Call it after telling the observer anything. It does not wait."""
        observer, spawn = self.observer, self._scheduler.spawn
        if news := observer.take_news():
            self._react(news, when or self._scheduler.wall())
        while observer.tasks:
            spawn(self._run_probes, observer.tasks.pop(0))
        while observer.monitor.auditor.due:
            spawn(self._audit, *observer.monitor.auditor.due.pop(0))
        while observer.monitor.locator.queue_requests:
            spawn(self._read_queues, *observer.monitor.locator.queue_requests.pop(0))

    def snapshot(self) -> NetworkState:
        self.observer.update()
        self.pass_on()
        return self.observer.state()

    def _run_probes(self, task: Task[None]) -> None:
        def judge() -> None:
            self.observer.judge_probes()
            self.pass_on()

        run_task(self._scheduler, task, judge)
        judge()

    def _read_queues(self, ports: list[tuple[int, int]], reply: Reply) -> None:
        reply.finish(self._agent.queues(ports), None)

    # Switches' tables

    def greet(self, switch: Switch, generation: int | None) -> None:
        try:
            run_task(self._scheduler, switch.handshake(generation))
            table = self._adopt(switch)
            had_rules = bool(table.rules)
            for rule in pipeline.FIXED:
                table.put(rule)
            answer(self._scheduler, switch.barrier())
        except SwitchError as error:
            if switch.connected:
                self._events.add("error", f"{error}; it cannot be used until it connects again")
                self._scheduler.sleep(_RECONNECT)
                switch.connection.close()
        else:
            self.observer.opened(switch, had_rules)
            self.pass_on()

    def _adopt(self, switch: Switch) -> Table:
        found = run_task(self._scheduler, switch.read())
        if not switch.connected:
            raise SwitchError(f"switch {switch.node} disconnected")
        table = self._tables[switch.node] = Table(switch, found)
        return table

    def read_unknown_tables(self) -> None:
        """After a refusal nobody knows which change the switch lacks."""
        for switch in list(self.observer.switches.values()):
            if switch.responsive and not switch.tables_known:
                self._adopt(switch)

    def _audit(self, switch: Switch, only: int | None) -> None:
        """Read a switch's tables, or only one of them, and have the dataplane undo any drift."""
        scheduler, monitor, table = self._scheduler, self.observer.monitor, self._tables.get(switch.node)
        try:
            if switch.damage:
                scheduler.sleep(_GATHER)
            started, changes, damage = scheduler.now(), switch.changes, switch.damage
            found = run_task(scheduler, switch.read(only))
            if not (table and table is self._tables.get(switch.node) and switch.usable):
                return
            if switch.changes != changes:  # our own changes have overtaken the reading
                return
            if only is None and (differences := table.restore(found)):
                listed = ", ".join(f"{what}: {number}" for what, number in differences.items())
                text = (
                    f"the tables of {switch.node} were changed by somebody else, and are put back ({listed})"
                )
                self._events.add("drift", text, element=Element.switch(switch.node))
                damage += 1
                answer(scheduler, switch.barrier())
                monitor.auditor.drifted[switch.node] = scheduler.now()
            else:
                monitor.count(switch, found, started, all_tables=only is None)
            if only is None and 0 < damage == switch.damage:
                table.repaired()
                answer(scheduler, switch.barrier())
        except SwitchError:
            pass  # the observer has told of it, and the tables are read again when the switch is back
        finally:
            monitor.auditor.done(switch.node, len(table.rules) if table else 0)

    # Threads that last as long as the controller

    def poll_agent(self) -> None:
        instances = self.observer.instances
        while True:
            revision = instances.revision
            instances.polled(self._agent.inventory(), revision)
            self.observer.agent_answered()
            self.pass_on()
            self._scheduler.sleep(self._ticks_between_polls * TICK if instances.answers else TICK / 2)

    @property
    def _ticks_between_polls(self) -> int:
        """The agent and the ports are polled less often at rest, unless those polls stand in for BFD."""
        return 6 if self.observer.monitor.is_at_rest and self.observer.instances.inventory.has_bfd else 2

    def run_rounds(self, check: Callable[[], None]) -> None:
        observer, scheduler = self.observer, self._scheduler
        for tick in count():
            if (left := observer.faults.failed_at + _QUIET - scheduler.now()) > 0:
                scheduler.sleep(left)
            turns = 1 if observer.discovery.is_probing else 1 + len(observer.switches) // _HEARTBEATS
            for switch in list(observer.switches.values())[tick % turns :: turns]:
                switch.heartbeat(turns * TICK)
            scheduler.sleep(_ANSWER)
            observer.heartbeats_answered()
            self.pass_on()
            observer.discover(is_full_round=tick % self._ticks_between_polls == 1)
            self.pass_on()
            check()
            scheduler.sleep(TICK - _ANSWER)
