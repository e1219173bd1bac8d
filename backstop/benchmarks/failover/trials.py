"""Repeated trials of one failure, and their summary."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import bootstrap

from backstop.benchmarks.static import StaticRoute
from backstop.deployment import Deployment
from backstop.trials import FalseAlarmError, fail_if_calm
from mininet_scenarios.probes import measure
from placement.plan import Route

_AFTER = 0.5  # seconds of probes after the failure, at least
_ENOUGH = 6  # trials: fewer cannot bound a median with 95 % confidence


def percentile(values: Sequence[float], share: int = 50) -> float | None:
    return round(float(np.percentile(values, share)), 2) if values else None


def ratio_range(ours: Sequence[float], baseline: Sequence[float]) -> list[float] | None:
    """The ratio of two medians lies between these with 95 % confidence, by a percentile bootstrap."""
    if min(len(ours), len(baseline)) < _ENOUGH:
        return None
    interval = bootstrap(
        (ours, baseline),
        lambda above, below, axis: np.median(above, axis) / np.median(below, axis),
        method="percentile",
        random_state=np.random.default_rng(1),
    ).confidence_interval
    return [round(float(end), 2) for end in interval]


@dataclass
class Series:
    outages: list[float] = field(default_factory=list)
    quiet_gaps: list[float] = field(default_factory=list)
    in_controller: list[float] = field(default_factory=list)
    unrecovered: int = 0
    missed: int = 0  # trials that a false alarm had spoilt before the failure
    bypassed: int = 0
    bfd_ms: int = 0

    @property
    def median(self) -> float | None:
        return percentile(self.outages)

    def add(self, figures: dict[str, Any]) -> None:
        self.bypassed += figures["bypassed"]
        if figures["outage_ms"] is None:
            self.unrecovered += 1
        elif not figures["lost"]:
            self.missed += 1
        else:
            self.outages.append(figures["outage_ms"])
            self.quiet_gaps.append(figures["baseline_gap_ms"])

    def details(self) -> dict[str, Any]:
        return {
            "p95": percentile(self.outages, 95),
            "trials": len(self.outages) + self.unrecovered,
            "unrecovered": self.unrecovered,
            "repeated": self.missed,
            "bypassed": self.bypassed,
            "no_failure_gap": percentile(self.quiet_gaps),
            "bfd_ms": self.bfd_ms,
        }


def _repeat(
    deployment: Deployment, trials: int, trial: Callable[[Series], None], repair: Callable[[], object]
) -> Series:
    series = Series()
    while len(series.outages) + series.unrecovered < trials and series.missed <= 3 * trials:
        try:
            trial(series)
        except FalseAlarmError:
            series.missed += 1
        series.bfd_ms = max(series.bfd_ms, deployment.lab.conditions()["bfd_ms"])
        repair()
    return series


def ours(deployment: Deployment, spec: str, chain: str, others: Sequence[str], trials: int) -> Series:
    """The outage of one chain, probed at 1 kHz, while `others` carry light traffic."""

    def trial(series: Series) -> None:
        seen = max(event["id"] for event in deployment.events())
        fail = partial(fail_if_calm, deployment.lab, spec)
        series.add(measure(deployment.lab, fail, [chain], others, after=_AFTER, patience=20)["chains"][chain])
        moves = [
            each for each in deployment.events(seen) if each["kind"] == "failover" and chain in each["chains"]
        ]
        series.in_controller += [1000 * (each["sent"] - each["notified"]) for each in moves[:1]]

    deployment.settle()
    return _repeat(deployment, trials, trial, deployment.repair)


def bare(deployment: Deployment, spec: str, chain: str, route: Route, trials: int) -> Series:
    """The same failure on the same route, with the controller ended and rules written by hand."""
    lab = deployment.lab
    deployment.controller.kill()
    baseline = StaticRoute(lab, deployment.scenario.chains[chain], route)
    [element] = lab.hit_by(spec)

    def trial(series: Series) -> None:
        baseline.install_bare(element)  # each time, since a switch that has failed returns empty
        lab.wait_live()
        series.add(measure(lab, partial(fail_if_calm, lab, spec), [chain], after=_AFTER)["chains"][chain])

    lab.set_channels(False)  # or the relay's redialling would be a load on the baseline alone
    try:
        return _repeat(deployment, trials, trial, lab.repair)
    finally:
        lab.set_channels(True)


def failures_of(deployment: Deployment, chain: str) -> dict[str, str]:
    """Each kind of failure, aimed at the chain's first function and the link that leads to it."""
    plan = deployment.plan()
    route = plan.chains[chain].routes[0]
    link, node = route.legs[0].links[-1], plan.instances[route.instances[0]].node
    targets = {
        "link": link,
        "silent-link": link,
        "switch": node,
        "server": node,
        "vnf": f"{chain},1",
        "hang": f"{chain},1",
    }
    return {kind: f"{kind}:{target}" for kind, target in targets.items()}


def table_sizes(deployment: Deployment) -> dict[str, int]:
    switches = deployment.status()["switches"].values()
    return {f"most_{what}": max(each[what] for each in switches) for what in ("rules", "groups")}
