"""Rounds of faults, each followed by a check of the controller's word against real packets."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from backstop.harness.chaos.weather import Weather
from backstop.harness.deployment import Deployment
from mininet_scenarios.flows import accepted
from mininet_scenarios.probes import Probes
from mininet_scenarios.probes.figures import bypasses
from placement.model.routing import Routing
from placement.model.scenario import Scenario

_ROUND = 8  # faults between checks
_PROBES_A_SECOND = 400  # each way, shared by all chains
_LOOKS, _LOOK = 6, 2.0  # a check fails only if it fails for this many looks of this many seconds


def _has_a_way(routing: Routing, chain: str, broken: set[str], carried: set[str]) -> bool:
    """Whether a route is whole, and needs no shared standby that another chain may be using."""
    theirs = {
        name
        for other in carried & routing.options.keys() - {chain}
        for stage in routing.plan.chains[other].stages
        for name in stage
    }
    options = routing.options.get(chain, ())
    return any(
        needs.met(broken) and theirs.isdisjoint(routing.seats(chain, route)) for route, needs in options
    )


class Storm:
    def __init__(self, deployment: Deployment, seed: int, progress: Callable[[str], None]) -> None:
        self._deployment, self._seed, self._progress = deployment, seed, progress
        self._home = Routing(deployment.scenario, deployment.plan())
        self._weather = Weather(deployment, seed, self._home.order)
        self._violations: list[str] = []
        self._errors: dict[tuple[float, int], str] = {}
        self._delivered = self._checks = self._struck = 0

    def run(self, faults: int) -> dict[str, Any]:
        deployment, before = self._deployment, self._sizes()
        while self._struck < faults and not self._violations:
            with self._checked():
                for _ in range(min(_ROUND, faults - self._struck)):
                    # The last controller lives through half the storm, so that a leak would show.
                    self._weather.strike(spare_controller=2 * self._struck >= faults)
                    self._struck += 1
                deployment.controller.start()
            deployment.wait_until(bool, "ready")
            self._weather.change_chains()
            self._progress(f"{self._struck} of {faults} faults, {len(self._violations)} violations")
        with self._checked():
            pass
        deployment.repair()
        if self._weather.added:
            deployment.call("change", remove=sorted(self._weather.added))
            self._weather.added.clear()
        with self._checked():
            self._check_the_end()
        return {
            "version": 1,
            "seed": self._seed,
            "faults": self._struck,
            "actions": dict(self._weather.counts),
            "checks": self._checks,
            "probes_delivered": self._delivered,
            "before": before,
            "after": self._sizes(),
            "violations": self._violations
            + [f"the controller reported: {each}" for each in self._errors.values()],
            "log": self._weather.log,
        }

    def _sizes(self) -> dict[str, float]:
        switches = self._deployment.settle()["switches"].values()
        return {
            "memory_mb": round(self._deployment.controller.memory(), 1),
            **{what: sum(each[what] for each in switches) for what in ("rules", "groups")},
            "instances": len(self._deployment.lab.status()["instances"]),
        }

    def _violated(self, text: str) -> None:
        self._violations.append(f"after fault {self._struck}: {text}")

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """Check the state of things, then keep probing, for skipped functions, while the block runs."""
        self._checks += 1
        for look in range(1, _LOOKS + 1):
            self._deployment.settle()
            events = (each for each in self._deployment.events() if each["kind"] == "error")
            self._errors |= {(each["time"], each["id"]): each["text"] for each in events}
            scenario = self._deployment.discovered()
            interval = min(0.04, max(1, len(scenario.chains)) / _PROBES_A_SECOND)
            with Probes(
                self._deployment.lab, scenario, dict.fromkeys(scenario.chains, 1), interval
            ) as probes:
                deadline = time.monotonic() + _LOOK
                time.sleep(0.4)
                while (untrue := list(self._untruths(scenario, probes))) and time.monotonic() < deadline:
                    time.sleep(0.2)
                if final := not untrue or look == _LOOKS:
                    for text in untrue:
                        self._violated(text)
                    yield
                self._count_bypasses(scenario, probes)
            if final:
                return

    def _count_bypasses(self, scenario: Scenario, probes: Probes) -> None:
        traces, visits = probes.traces(), probes.visits()
        for name, both in traces.items():
            self._delivered += sum(len(each.numbers) for each in both)
            counted = bypasses(scenario.chains[name], scenario.functions, both, visits)
            if skipped := counted["bypassed"] - counted["bypassed_fail_open"]:
                self._violated(f"{skipped} probes of {name} skipped a function")

    def _untruths(self, scenario: Scenario, probes: Probes) -> Iterator[str]:
        """Judged by what the lab has really broken and what really arrives, not by the controller's view."""
        deployment = self._deployment
        broken = {element for each in deployment.lab.status()["broken"].values() for element in each}
        states, routing = deployment.status()["chains"], Routing(scenario, deployment.plan())
        if states.keys() != deployment.scenario.chains.keys() | self._weather.added:
            yield f"the controller has chains {sorted(states)}, not those that it acknowledged"
        carried = {name for name, state in states.items() if state["state"] != "down"}
        now, given = time.time() - 0.05, f"with {sorted(broken)} broken"
        for name, both in probes.traces().items():
            if not accepted(scenario, scenario.chains[name], probes.flows[name]):
                continue
            flowing, state = all(each.between(0, now).flowing for each in both), states[name]["state"]
            if flowing == (state == "down"):
                yield f"{name} is reported {state} but is {'' if flowing else 'not '}flowing, {given}"
            if not flowing and any(_has_a_way(each, name, broken, carried) for each in (routing, self._home)):
                yield f"{name} has a whole route but has not recovered, {given}"
            whole = [needs for _, needs in routing.options.get(name, ()) if needs.met(broken)]
            if state == "protected" and len(whole) < 2 and not routing.plan.chains[name].pools:
                yield f"{name} is reported protected but has no whole backup, {given}"

    def _check_the_end(self) -> None:
        deployment = self._deployment
        status, plan = deployment.settle(), deployment.plan()
        for text in deployment.call("audit")["differences"][:10]:
            self._violated(text)
        if stray := deployment.lab.status()["instances"].keys() ^ plan.instances.keys():
            self._violated(f"instances {sorted(stray)} are in only one of the plan and the lab")
        for name in self._home.order:
            if not status["chains"][name]["on_primary"]:
                self._violated(f"{name} has not returned to its primary")
