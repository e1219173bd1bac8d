"""Judging the controller's reports by what the lab has really broken, and by what really arrives."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from typing import Any

from backstop.harness.deployment import Deployment
from mininet_scenarios.flows import accepted
from mininet_scenarios.probes import Probes
from placement.model.elements import Element
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from topologies.errors import InputError

__all__ = ["Oracle"]

_IN_FLIGHT, _RECENT, _SAMPLE = 0.05, 1.0, 0.2  # seconds
_LOSSY = 0.03  # of recent probes; a lossy link of the storm drops over three times that


class Oracle:
    """`nominal` is the routing with nothing failed."""

    def __init__(self, deployment: Deployment, nominal: Routing) -> None:
        self._deployment, self._nominal = deployment, nominal
        self.longest_wrong = 0.0  # seconds for which any state has disagreed with the packets

    def _broken(self) -> set[str]:
        return {element for held in self._deployment.lab.status()["broken"].values() for element in held}

    def untruths(self, scenario: Scenario, probes: Probes, added: Set[str]) -> Iterator[str]:
        """All that is wrong with a settled controller's report. `added` are the chains given to it since."""
        deployment, broken = self._deployment, self._broken()
        states, routing = deployment.status()["chains"], Routing(scenario, deployment.plan())
        if states.keys() != deployment.scenario.chains.keys() | added:
            yield f"the controller has chains {sorted(states)}, not those that it acknowledged"
        carried = {name for name, state in states.items() if state["state"] != "down"}
        given = f"with {sorted(broken)} broken"
        for name, (flowing, wrong) in self._compare(scenario, probes, states).items():
            if wrong:
                yield f"{wrong}, {given}"
            if not flowing and any(
                _has_route(plan, name, broken, carried) for plan in (routing, self._nominal)
            ):
                yield f"{name} has an intact route but has not recovered, {given}"
            intact = [needs for _, needs in routing.options.get(name, ()) if needs.met(broken)]
            if (
                states[name]["state"] == "protected"
                and len(intact) < 2
                and not (routing.plan.chains[name].pools or routing.plan.chains[name].lanes)
            ):
                yield f"{name} is reported protected but has no intact backup, {given}"

    def _compare(
        self, scenario: Scenario, probes: Probes, states: Mapping[str, Any]
    ) -> dict[str, tuple[bool, str | None]]:
        """For each chain, whether its probes get through, and how its state contradicts them if it does."""
        found, now, broken = {}, time.time() - _IN_FLIGHT, self._broken()
        for name, both in probes.traces().items():
            chain = scenario.chains[name]
            if name not in states or not accepted(scenario, chain, probes.flows[name]):
                continue
            state, recent = states[name]["state"], [trace.between(now - _RECENT, now) for trace in both]
            flowing = all(trace.between(0, now).flowing for trace in both)
            lossy = sum(trace.lost for trace in recent) > _LOSSY * sum(len(trace.sent) for trace in recent)
            # The controller can be excused for not knowing only where it cannot reach an end's switch.
            blind = not broken.isdisjoint(map(Element.switch, (chain.source, chain.target)))
            true = {"down": not flowing, "unknown": blind and not flowing, "protected": flowing and not lossy}
            fact = "not flowing" if not flowing else "losing packets" if lossy else "flowing"
            found[name] = (
                flowing,
                None if true.get(state, flowing) else f"{name} is reported {state} but is {fact}",
            )
        return found

    @contextmanager
    def timing(self, scenario: Scenario, probes: Probes) -> Iterator[None]:
        """While the block runs, time how long any state stays wrong. The block must not read the probes."""
        ending = threading.Event()

        def sample() -> None:
            since: dict[str, float] = {}
            while not ending.wait(_SAMPLE):
                try:
                    states = self._deployment.status()["chains"]
                except (OSError, InputError):  # a dead controller reports nothing
                    states = {}
                now, compared = time.monotonic(), self._compare(scenario, probes, states)
                # Replies through a NAT cannot be made for a chain that was down when the probes began.
                wrong = [name for name, (_, text) in compared.items() if text and name not in probes.guessed]
                since = {name: since.get(name, now) for name in wrong}
                self.longest_wrong = max(self.longest_wrong, now - min(since.values(), default=now))

        sampler = threading.Thread(target=sample, daemon=True)
        sampler.start()
        try:
            yield
        finally:
            ending.set()
            sampler.join()


def _has_route(routing: Routing, chain: str, broken: set[str], carried: set[str]) -> bool:
    """Whether a route is intact, and needs no shared standby that another chain may be using."""
    theirs = {
        name
        for other in carried & routing.options.keys() - {chain}
        for stage in routing.plan.chains[other].stages
        for name in stage
    }
    options = routing.options.get(chain, ())
    return any(
        needs.met(broken) and theirs.isdisjoint(routing.shared_standbys(chain, route))
        for route, needs in options
    )
