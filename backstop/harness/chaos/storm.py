"""Rounds of faults, each followed by a comparison of the controller's status with real packets."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from backstop.harness.chaos.faults import RandomFaults
from backstop.harness.chaos.oracle import Oracle
from backstop.harness.deployment import Deployment
from mininet_scenarios.probes import Probes
from mininet_scenarios.probes.figures import bypasses
from placement.model.routing import Routing
from placement.model.scenario import Scenario

_ROUND = 8  # faults between checks
_PROBES_A_SECOND = 400  # each way, shared by all chains
_ATTEMPTS, _SECONDS_EACH = 6, 2.0  # before a check fails; seconds for each


class Storm:
    """`gray` adds the failures that no switch reports: loss, blackhole, freeze and rules."""

    def __init__(
        self, deployment: Deployment, seed: int, progress: Callable[[str], None], gray: bool = True
    ) -> None:
        self._deployment, self._seed, self._progress = deployment, seed, progress
        self._nominal = Routing(deployment.scenario, deployment.plan())
        self._faults = RandomFaults(deployment, seed, self._nominal.order, gray)
        self._oracle = Oracle(deployment, self._nominal)
        self._violations: list[str] = []
        self._errors: dict[tuple[float, int], str] = {}
        self._delivered = self._checks = self._injected = 0

    def run(self, faults: int) -> dict[str, Any]:
        deployment, before = self._deployment, self._sizes()
        # The faults overlap, so the whole storm is one trial. The trial loop repairs what is left of them.
        deployment.trial(None, lambda *_: self._rounds(faults))
        deployment.settle()
        if self._faults.added:
            deployment.call("change", remove=sorted(self._faults.added))
            self._faults.added.clear()
        with self._checked():
            self._check_the_end()
        return {
            "version": 1,
            "seed": self._seed,
            "faults": self._injected,
            "actions": dict(self._faults.counts),
            "checks": self._checks,
            "probes_delivered": self._delivered,
            "longest_wrong_seconds": round(self._oracle.longest_wrong, 2),
            "before": before,
            "after": self._sizes(),
            "violations": self._violations
            + [f"the controller reported: {error}" for error in self._errors.values()],
            "log": self._faults.log,
        }

    def _rounds(self, faults: int) -> None:
        while self._injected < faults and not self._violations:
            with self._checked() as (scenario, probes), self._oracle.timing(scenario, probes):
                for _ in range(min(_ROUND, faults - self._injected)):
                    # The last controller lives through half the storm, so that a leak would show.
                    self._faults.inject(spare_controller=2 * self._injected >= faults)
                    self._injected += 1
                self._deployment.controller.start()
                self._deployment.settle()
            self._faults.change_chains()
            self._progress(f"{self._injected} of {faults} faults, {len(self._violations)} violations")
        with self._checked():
            pass

    def _sizes(self) -> dict[str, float]:
        switches = self._deployment.settle()["switches"].values()
        return {
            "memory_mb": round(self._deployment.controller.memory(), 1),
            **{what: sum(switch[what] for switch in switches) for what in ("rules", "groups")},
            "instances": len(self._deployment.lab.status()["instances"]),
        }

    def _violated(self, text: str) -> None:
        self._violations.append(f"after fault {self._injected}: {text}")

    @contextmanager
    def _checked(self) -> Iterator[tuple[Scenario, Probes]]:
        """Check the status. Then probe while the block runs, to find packets that skip a function."""
        self._checks += 1
        for attempt in range(1, _ATTEMPTS + 1):
            self._deployment.settle()
            events = (event for event in self._deployment.events() if event["kind"] == "error")
            self._errors |= {(event["time"], event["id"]): event["text"] for event in events}
            scenario = self._deployment.discovered()
            interval = min(0.04, max(1, len(scenario.chains)) / _PROBES_A_SECOND)
            with Probes(
                self._deployment.lab, scenario, dict.fromkeys(scenario.chains, 1), interval
            ) as probes:
                deadline = time.monotonic() + _SECONDS_EACH
                time.sleep(0.4)
                while (
                    untrue := list(self._oracle.untruths(scenario, probes, self._faults.added))
                ) and time.monotonic() < deadline:
                    time.sleep(0.2)
                if final := not untrue or attempt == _ATTEMPTS:
                    for text in untrue:
                        self._violated(text)
                    yield scenario, probes
                self._count_bypasses(scenario, probes)
            if final:
                return

    def _count_bypasses(self, scenario: Scenario, probes: Probes) -> None:
        traces, visits = probes.traces(), probes.visits()
        for name, both in traces.items():
            self._delivered += sum(len(trace.numbers) for trace in both)
            counted = bypasses(scenario.chains[name], scenario.functions, both, visits)
            if skipped := counted["bypassed"] - counted["bypassed_fail_open"]:
                self._violated(f"{skipped} probes of {name} skipped a function")

    def _check_the_end(self) -> None:
        deployment = self._deployment
        status, plan = deployment.settle(), deployment.plan()
        for text in deployment.call("audit")["differences"][:10]:
            self._violated(text)
        if stray := deployment.lab.status()["instances"].keys() ^ plan.instances.keys():
            self._violated(f"instances {sorted(stray)} are in only one of the plan and the lab")
        for name in self._nominal.order:
            if not status["chains"][name]["on_primary"]:
                self._violated(f"{name} has not returned to its primary")
