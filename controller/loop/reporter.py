"""The status, and the events for new plans and for chains that change state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from controller import status
from controller.loop.failover import Failover
from controller.loop.observing import Observing
from controller.model.allocation import Allocation
from controller.model.installed import Installed
from controller.model.network_state import NetworkState
from controller.model.status import ChainStatus
from controller.support.cache import Cache
from controller.support.clock import Clock
from controller.support.events import Events

_FIRST_CHECK = 1.0  # seconds for which a pass may hold back the event that a chain's state is unknown


class Reporter:
    """Reads the rest of the controller, and remembers only what it has already said."""

    def __init__(self, observing: Observing, failover: Failover, clock: Clock, events: Events) -> None:
        self._observing, self._failover, self._clock, self._events = observing, failover, clock, events
        self.generation = 0  # rises when the plan, the scenario or the hosts change
        self._installed: Installed | None = None
        self._inferred = Cache[dict[str, ChainStatus]]()
        self._reported: dict[str, tuple[str, list[str]]] = {}  # each chain's state, and what is to blame
        self._unknown_since: dict[str, float] = {}

    def announce(self, installed: Installed, observed: NetworkState) -> None:
        """Tell of what a pass is about to put in force."""
        before, self._installed, new = self._installed, installed, installed.allocation
        old = before.allocation if before else Allocation.empty(new.scenario)
        for topic, texts in status.notices(installed, observed).items():
            self._events.notice(topic, texts)
        self._events.notice("network", self._observing.observer.inventory.differences())
        same_plan = old.plan is new.plan and old.scenario.chains.keys() == new.scenario.chains.keys()
        same_hosts = before is not None and before.wiring.hosts == installed.wiring.hosts
        if not (same_plan and same_hosts and old.scenario == new.scenario and old.waiting == new.waiting):
            self.generation += 1
        if not same_plan and (old.plan.chains or new.plan.chains):
            plan = new.plan
            admitted = sum(not chain.reason for chain in plan.chains.values())
            text = f"plan: {admitted} of {len(plan.chains)} chains on {len(plan.instances)} instances"
            self._events.add("plan", text, seconds=plan.seconds)

    def chains(self, in_pass: bool) -> dict[str, ChainStatus]:
        """Each chain's status as of now. Each change of state or of its culprit becomes an event."""
        # Other threads run while the states are inferred, and may change what they rest on. The second try
        # gives them no turn, or a network that keeps changing would keep us here for ever.
        self._infer(self._clock.yielding)
        observed, inferred = self._infer(iter)
        if not (installed := self._installed):
            return {}
        evidence, counts = self._observing.observer.evidence(), self._failover.counts
        chains = {
            name: status.confirmed(installed, name, chain, observed, evidence, counts[name])
            for name, chain in inferred.items()
        }
        self._announce_states(chains, in_pass)
        return chains

    def _infer(self, pace: Callable[..., Any]) -> tuple[NetworkState, dict[str, ChainStatus]]:
        observed, installed, selection = self._observing.snapshot(), self._installed, self._failover.selection
        return observed, self._inferred.get(
            (installed, selection, observed),
            lambda: dict(pace(status.inferred(installed, selection, observed))) if installed else {},
        )

    def _announce_states(self, chains: dict[str, ChainStatus], in_pass: bool) -> None:
        now = self._clock.now()
        unknown = [name for name, chain in chains.items() if chain.state == "unknown"]
        self._unknown_since = {name: self._unknown_since.get(name, now) for name in unknown}
        self._reported = {name: state for name, state in self._reported.items() if name in chains}
        for name, chain in chains.items():
            awaits_check = in_pass and name in unknown and now < self._unknown_since[name] + _FIRST_CHECK
            blamed = [chain.cause.element] if chain.cause and chain.cause.element else []
            if (chain.state, blamed) != self._reported.get(name) and not awaits_check:
                self._reported[name] = chain.state, blamed
                text = f"{name} is {chain.state}" + (f": {chain.reason}" if chain.reason else "")
                self._events.add(
                    "state", text, chain=name, state=chain.state, reason=chain.reason, cause=blamed
                )
