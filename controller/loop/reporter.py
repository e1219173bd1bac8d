"""Telling users what the controller has done: events for new plans, and for chains that change state."""

from __future__ import annotations

from controller import status
from controller.loop.executor import Applier
from controller.loop.failover import Failover
from controller.model.allocation import Allocation
from controller.model.installed import Installed
from controller.model.network_state import NetworkState
from controller.observe.observer import Observer
from controller.support.events import Events
from controller.support.scheduler import Scheduler

_FIRST_CHECK = 1.0  # seconds for which a pass may hold back the event that a chain's state is unknown


class Reporter:
    """Reads the rest of the controller, and remembers only what it has already said."""

    def __init__(
        self, observer: Observer, failover: Failover, applier: Applier, scheduler: Scheduler, events: Events
    ) -> None:
        self._observer, self._failover, self._applier = observer, failover, applier
        self._scheduler, self._events = scheduler, events
        self.generation = 0  # rises when the plan, the scenario or the hosts change
        self._inferred_from: object = None
        self._inferred: dict[str, status.State] = {}
        self._reported: dict[str, str] = {}
        self._unknown_since: dict[str, float] = {}

    def announce(self, before: Installed | None, installed: Installed, observed: NetworkState) -> None:
        """Tell of what a pass is about to put in force."""
        new = installed.allocation
        old = before.allocation if before else Allocation.empty(new.scenario)
        falls_back = installed.desired.recovery == "in-switch" and not installed.compiler.style.detours
        lacking = "BFD" if observed.has_groups else "fast-failover groups"
        notice = f"the switches lack {lacking}: using controller recovery"
        self._events.notice("recovery", [notice] if falls_back and new.plan.chains else [])
        self._events.notice("network", self._observer.inventory.differences())
        same_plan = old.plan is new.plan and old.scenario.chains.keys() == new.scenario.chains.keys()
        same_hosts = before is not None and before.wiring.hosts == installed.wiring.hosts
        if not (same_plan and same_hosts and old.scenario == new.scenario and old.waiting == new.waiting):
            self.generation += 1
        if not same_plan and (old.plan.chains or new.plan.chains):
            self._announce_plan(new)

    def _announce_plan(self, allocation: Allocation) -> None:
        plan = allocation.plan
        refused = [
            f"chain {name} is refused: {chain.reason}" for name, chain in plan.chains.items() if chain.reason
        ]
        self._events.notice("refused", refused)
        admitted = len(plan.chains) - len(refused)
        text = f"plan: {admitted} of {len(plan.chains)} chains on {len(plan.instances)} instances"
        self._events.add("plan", text, seconds=plan.seconds)

    def chain_states(self, in_pass: bool) -> dict[str, status.State]:
        """The states as of now. Each change becomes an event."""
        # Other threads run while the states are inferred, and may change what they rest on. The second try
        # gives them no turn, or a network that keeps changing would keep us here for ever.
        for pace in (self._scheduler.yielding, iter):
            installed, observed = self._applier.installed, self._observer.state()
            if installed is None:
                return {}
            moment = (installed, dict(self._failover.routes), self._failover.stranded, observed)
            if moment == self._inferred_from:
                break
            self._inferred, self._inferred_from = dict(pace(status.inferred(*moment))), moment
        assert installed
        evidence = self._observer.monitor.evidence()
        states = {
            name: status.confirmed(installed, name, state, observed, evidence)
            for name, state in self._inferred.items()
        }
        self._announce_states(states, in_pass)
        return states

    def _announce_states(self, states: dict[str, status.State], in_pass: bool) -> None:
        now = self._scheduler.now()
        unknown = [name for name, state in states.items() if state["state"] == "unknown"]
        self._unknown_since = {name: self._unknown_since.get(name, now) for name in unknown}
        self._reported = {name: state for name, state in self._reported.items() if name in states}
        for name, state in states.items():
            awaits_check = in_pass and name in unknown and now < self._unknown_since[name] + _FIRST_CHECK
            if state["state"] != self._reported.get(name) and not awaits_check:
                self._reported[name] = state["state"]
                why = f": {state['reason']}" if state["reason"] else ""
                self._events.add(
                    "state", f"{name} is {state['state']}{why}", chain=name, state=state["state"]
                )
