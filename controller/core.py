"""The controller at work: events from the switches come in, and each tier of recovery gets its turn."""

from __future__ import annotations

import gc
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from controller.events import Events
from controller.fabric import Fabric
from controller.framework import hub
from controller.health import Health
from controller.intent import Intent, edited
from controller.observe.survey import Survey
from controller.openflow.switch import SwitchError
from controller.reconcile.install import politely
from controller.reconcile.instances import Instances
from controller.reconcile.reconciler import Reconciler
from controller.reconcile.steering import Steering
from controller.rules.chain import Style
from controller.runtime.settings import Settings
from controller.runtime.startup import manager_for, starting_point
from controller.runtime.store import Store
from controller.runtime.worker import Worker, WorkerError
from controller.status import ChainStates
from controller.vnf_manager import Inventory
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from topologies.errors import InputError

_TICK = 0.1
_ROUND = 5  # ticks between rounds of probes and of questions to the VNF manager
_GRACE = 0.1  # seconds that the switches carry a chain alone: false alarms pass, and all notices arrive
_RETRY = 2.0


@dataclass
class _Request:
    work: Callable[[], Any]
    done: Any = field(default_factory=hub.Event)
    result: Any = None
    error: str | None = None


class Controller:
    def __init__(
        self,
        settings: Settings,
        declared: Scenario,
        given: Plan | None,
        store: Store,
        worker: Worker,
        events: Events,
        generation: int | None,
    ) -> None:
        self.generation = generation  # of its leadership, where there are several controllers
        self.settings, self.events, self.worker = settings, events, worker
        self._start, self._resumed = starting_point(declared, given, store.load(), settings.recovery, events)
        self.health = Health(settings.hold_down, self._health_changed)
        self.survey = Survey(edited(self._start.declared, self._start.edits), self.health, self._wake)
        self.fabric = Fabric(self.survey, self.health, events, generation, self._react_soon)
        self.switches = self.fabric.switches
        self.steering = Steering(self.switches, events)
        self.instances = Instances(manager_for(settings, self._start, generation))
        self.reconciler = Reconciler(
            self.survey, self.health, self.steering, self.instances, worker, store, events
        )
        self.states = ChainStates(self.steering, self.health, events)
        if self._resumed:
            self.survey.recall(self._start.scenario.network, dict(self._start.switches), self._start.wiring)
            self.instances.recall(self._start)
        else:
            self.reconciler.given = given
        self.health.is_silent = lambda port: not self.health.has_bfd and self.survey.links.silent(port)
        self.recovery = settings.recovery  # as the switches allow
        self.ready = self._closed = False
        self._requests: deque[_Request] = deque()
        self._work = hub.Event()
        self._busy = self._reacting = self._replan_due = self._manager_answers = False
        self._notified: float | None = None
        self._retry_at: float | None = None
        self._failed_passes = 0
        self._shaky: frozenset[str] = frozenset()
        self._threads = [
            hub.spawn(loop) for loop in (self._reconcile_loop, self._tick_loop, self._manager_loop)
        ]

    def close(self) -> None:
        self._closed = True
        for thread in self._threads:
            hub.kill(thread)
        for request in self._requests:
            request.error = "the controller stopped leading; the change may or may not have been stored"
            request.done.set()

    @property
    def settled(self) -> bool:
        pending = self._busy or self._reacting or self._work.is_set() or self._retry_at or self._shaky
        return self.ready and not pending and not self._replan_due

    def _wake(self) -> None:
        self._work.set()

    # Tier 2

    def _health_changed(self, element: str, down: bool, when: float) -> None:
        if down and self._notified is None:
            self._notified = when
        if self.recovery != "in-switch":
            self.steering.fail_over(self.health.down, when, "controller")
        self.events.add("down" if down else "up", f"{element} is {'down' if down else 'up'}", element=element)
        self._react_soon(when)

    def _react_soon(self, when: float) -> None:
        """Not at once: the switches are failing over, and may share their cores with us."""
        if not self._reacting:
            self._reacting = True
            hub.spawn_after(0 if self.recovery == "reactive" else _GRACE, self._react, when)

    def _react(self, notified: float) -> None:
        if self._closed:
            return
        self._reacting = False
        self.steering.fail_over(
            self.health.down, notified, "switch" if self.recovery == "in-switch" else "controller"
        )
        self._wake()

    # Tier 3

    def submit(self, work: Callable[[], Any]) -> Any:
        """Run something between passes, and wait for its result."""
        if not self.ready or self._closed:
            raise InputError("the controller is still waiting for its network")
        request = _Request(work)
        self._requests.append(request)
        self._wake()
        request.done.wait()
        if request.error:
            raise InputError(request.error)
        return request.result

    def intent(self) -> Intent:
        installed = self.steering.intent
        return replace(installed, active=dict(self.steering.active)) if installed else self._start

    def run_pass(self, change: Callable[..., Intent] | None = None) -> None:
        self._take_stock()
        self.fabric.reread()
        notified, self._notified = self._notified, None
        intent = self.reconciler.decide(self.intent(), change, self._is_quiet() or self.survey.is_complete())
        self.reconciler.realise(intent, self._style(), requested=change is not None, notified=notified)
        self.events.notice("network", self.survey.differences(intent.scenario.network))

    def _style(self) -> Style:
        groups = all(switch.has_groups for switch in self.switches.values())
        lacking = "fast-failover groups" if not groups else "BFD" if not self.health.has_bfd else None
        fall_back = lacking and self.settings.recovery == "in-switch"
        self.recovery = "controller" if fall_back else self.settings.recovery
        self.events.notice(
            "recovery", [f"the switches lack {lacking}: using controller recovery"] if fall_back else []
        )
        return Style(detours=self.recovery == "in-switch", groups=groups)

    def _is_quiet(self) -> bool:
        """Nothing new has turned up for a while. A lab may be slow to start, but will be whole."""
        patience = 1.5 if self._resumed and not self.ready else 3 if self._start.declared.appliances else 10
        return bool(self.switches) and time.monotonic() - self.survey.changed > patience

    def _reconcile_loop(self) -> None:
        if not self._resumed and self.reconciler.given is None:
            self._attempt(lambda: self.reconciler.solve(edited(self._start.declared, self._start.edits)))
        while not (self._is_quiet() or (self.survey.is_complete() and self._manager_answers)):
            hub.sleep(0.02)
        survey = self.survey
        links, hosts = len(survey.links.peer) // 2, len(survey.hosts.at)
        found = f"{len(survey.switches)} switches, {links} links and {hosts} hosts"
        self.events.add("found", f"found {found}", seconds=round(survey.changed - survey.last_connection, 3))
        self._wake()
        while True:
            self._work.wait()
            self._work.clear()
            self._busy, self._retry_at = True, None
            self._shaky = self.health.shaky()
            if self._requests:
                request = self._requests[0]
                request.result, request.error = self._attempt(request.work, quietly=True)
                self._requests.popleft().done.set()
                self._wake()  # to tidy up after a refusal, and for the next request
            elif self.switches and not self._attempt(self.run_pass)[1] and not self.ready:
                self._become_ready()
            if self.instances.failed or self.reconciler.unfinished:
                self._retry_at = time.monotonic() + _RETRY
            intent = self.intent()
            self._replan_due = self.survey.network(intent.declared.network)[0] != intent.scenario.network
            self.states.refresh()
            self._busy = False

    def _become_ready(self) -> None:
        self.ready = self.fabric.programmed = True
        self.events.add("notice", "ready")
        gc.freeze()  # so that no full collection of the rules delays a failover

    def _attempt(self, work: Callable[[], Any], quietly: bool = False) -> tuple[Any, str | None]:
        """The result, or why there is none. Nothing may end the loop."""
        try:
            result = work()
        except InputError as error:
            if quietly:
                return None, str(error)
            self.events.add("error", problem := str(error))
        except SwitchError as error:
            problem = str(error)
        except WorkerError as error:
            self.events.add("error", problem := str(error))
        except Exception:
            self.events.add("error", problem := traceback.format_exc())
        else:
            self._failed_passes = 0
            return result, None
        self.reconciler.forget()
        self._retry_at = time.monotonic() + min(_RETRY * 2**self._failed_passes, 30)
        self._failed_passes += 1
        return None, problem.strip().splitlines()[-1]

    # Clocks

    def _tick_loop(self) -> None:
        for tick in range(2**62):
            hub.sleep(_TICK)
            if not self._reacting:
                self.states.refresh()
            overdue = self._retry_at and time.monotonic() > self._retry_at
            if overdue or self.health.shaky() != self._shaky or (self._replan_due and self._is_quiet()):
                self._wake()
            if tick % _ROUND == 0 or not self.ready:
                for node in politely(list(self.switches)):
                    self.survey.sweep(node)
                if not self.health.has_bfd:
                    self.health.review()

    def _manager_loop(self) -> None:
        while True:
            inventory = self._poll_manager()
            if inventory and not self._busy and inventory.lab != self.instances.lab:
                self._wake()
            hub.sleep(_TICK * _ROUND if self.ready else _TICK)

    def _poll_manager(self) -> Inventory | None:
        inventory = self.instances.manager.inventory()
        self._manager_answers = inventory is not None or not any(
            each.through for each in self._start.declared.chains.values()
        )
        if inventory:
            self.health.servers_failed(inventory.servers_down)
        if inventory and inventory.has_bfd is not None:
            self.survey.check_bfd, has_bfd = False, inventory.has_bfd
        else:
            has_bfd = not self.survey.links.without_bfd if self.survey.check_bfd else self.health.has_bfd
        if has_bfd != self.health.has_bfd:
            self.health.has_bfd = has_bfd
            self._wake()
        return inventory

    def _take_stock(self) -> None:
        if inventory := self._poll_manager():
            self.instances.take_stock(inventory)
