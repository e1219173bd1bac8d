"""Repeated trials of one failure, and their summary."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import bootstrap

from backstop.benchmarks.probing import probe
from backstop.benchmarks.row import Row
from backstop.benchmarks.static import StaticRoute
from backstop.harness.deployment import Deployment
from backstop.harness.live import LiveNetwork
from backstop.harness.summary import NO_END, outages, percentile
from backstop.harness.trials import Trial, probe_load
from mininet_scenarios.probes.service import Rates
from placement.model.plan import Route
from topologies.errors import InputError

_TURN = 5  # trials
_ENOUGH = 6  # trials: fewer cannot bound a median with 95 % confidence


def measured(figures: dict[str, Any]) -> dict[str, Any]:
    """One chain's figures from a trial. Raises InputError if the trial could measure no outage."""
    if not outages([figures]):
        raise InputError(f"a trial measured nothing: {figures.get('reason', 'no probe arrived before it')}")
    return figures


def outage_row(
    case: str,
    ours: Sequence[float],
    baseline: Sequence[float],
    baseline_name: str,
    details: Mapping[str, Any],
) -> Row:
    """The medians of two sides' outages, with the trials that never recovered counted on each side."""
    counts = {
        "trials": len(ours),
        "unrecovered": ours.count(NO_END),
        "worst": percentile(ours, 100),
        "baseline_trials": len(baseline),
        "baseline_unrecovered": baseline.count(NO_END),
    }
    return Row(case, "ms", percentile(ours), percentile(baseline), baseline_name, {**counts, **details})


def ratio_range(ours: Sequence[float], baseline: Sequence[float]) -> list[float] | None:
    """The ratio of two medians lies between these with 95 % confidence, by a percentile bootstrap."""
    if min(len(ours), len(baseline)) < _ENOUGH or NO_END in (*ours, *baseline):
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
    """The trials of one failure so far."""

    outages: list[float] = field(default_factory=list)
    quiet_gaps: list[float] = field(default_factory=list)
    in_controller: list[float] = field(default_factory=list)
    missed: int = 0  # trials that lost nothing, or that were spoilt before the failure
    false_alarms: int = 0  # parts that the controller saw go down between a repair and the next failure
    bypassed: int = 0
    bfd_ms: int = 0
    rate_hz: float = 0

    def wants_more(self, trials: int) -> bool:
        if self.missed > 3 * max(trials, _TURN):
            raise InputError(f"{self.missed} trials lost nothing or were spoilt; is the machine idle?")
        return len(self.outages) < trials

    def extend(
        self,
        live: LiveNetwork,
        spec: str,
        goal: int,
        prepare: Callable[[], object],
        observe: Callable[[Trial], None] = lambda _: None,
        **options: Any,
    ) -> None:
        """Make trials until there are `goal`. `prepare` comes before each, and `observe` before its repair.

        The options are `probe`'s, and the first of their fast chains is the one that counts.
        """

        def specs() -> Iterator[str]:
            while self.wants_more(goal):
                prepare()
                live.ask_agent("wait_live")
                yield spec

        self.bfd_ms = live.ask_agent("conditions")["bfd_ms"]
        for trial in live.trials(specs(), probe, **options):
            observe(trial)
            if trial.get("false_alarm"):
                self.missed += 1
            else:
                self.add(trial["chains"][options["rates"].fast[0]])

    def add(self, figures: dict[str, Any]) -> None:
        if not figures["recovered"]:
            measured(figures)
        self.bypassed += figures["bypassed"]
        self.rate_hz = figures["rate_hz"]
        if figures["lost"] and outages([figures]):
            self.outages += outages([figures])
            self.quiet_gaps += filter(None, [figures["baseline_gap_ms"]])
        else:
            self.missed += 1

    def beside(self, baseline: Series, case: str, baseline_name: str, **more: Any) -> Row:
        details = {
            "p95": percentile(self.outages, 95),
            "baseline_p95": percentile(baseline.outages, 95),
            "ratio_range": ratio_range(self.outages, baseline.outages),
            "repeated": self.missed,
            "bypassed": self.bypassed,
            "no_failure_gap": percentile(self.quiet_gaps),
            "bfd_ms": self.bfd_ms,
            "rate_hz": self.rate_hz,
        }
        return outage_row(case, self.outages, baseline.outages, baseline_name, details | more)


@dataclass(frozen=True)
class Case:
    """One failure, and the chain whose outage is measured while `others` carry light traffic."""

    deployment: Deployment
    spec: str
    chain: str
    others: Sequence[str] = ()
    interval: float = 0.001  # seconds between the chain's probes

    def ours(self, trials: int) -> Series:
        series = Series()
        self._extend_ours(series, trials)
        return series

    def beside_bare(self, route: Route, trials: int, turn: int = _TURN) -> tuple[Series, Series]:
        """Ours and the baseline, in turns of a few trials, since a machine's speed drifts."""
        ours, bare = Series(), Series()
        for goal in (*range(turn, trials, turn), trials):
            self._extend_ours(ours, goal)
            self._extend_bare(bare, goal, route)
        return ours, bare

    def _extend_ours(self, series: Series, goal: int) -> None:
        deployment, seen = self.deployment, 0

        def prepare() -> None:
            nonlocal seen
            deployment.repair()
            seen = max(event["id"] for event in deployment.events())

        def observe(trial: Trial) -> None:
            events, failed = deployment.events(seen), trial.get("time", math.inf)
            series.false_alarms += sum(event["kind"] == "down" and event["time"] < failed for event in events)
            if not trial.get("false_alarm"):
                moves = [
                    each for each in events if each["kind"] == "failover" and self.chain in each["chains"]
                ]
                spent = 1000 * (moves[0]["sent"] - moves[0]["notified"]) if moves else NO_END
                series.in_controller.append(spent)

        deployment.controller.start()  # after a baseline, it puts its own rules back
        series.extend(deployment, self.spec, goal, prepare, observe, **self._probes)
        deployment.repair()

    def _extend_bare(self, series: Series, goal: int, route: Route) -> None:
        """The same failure on the same route, with the controller ended and rules written by hand."""
        lab = self.deployment.lab
        self.deployment.controller.kill()
        lab.set_channels(False)  # or the relay's redialling would be a load on the baseline alone
        baseline = StaticRoute(lab, self.deployment.scenario.chains[self.chain], route)
        [element] = lab.hit_by(self.spec)
        install = partial(baseline.install_bare, element)  # each time, since a failed switch returns empty
        series.extend(self.deployment, self.spec, goal, install, **self._probes)
        lab.set_channels(True)

    @property
    def _probes(self) -> dict[str, Any]:
        rates = Rates(fast=(self.chain,), slow=tuple(self.others))
        return {"scenario": self.deployment.scenario, "rates": rates, "interval": self.interval}


def probe_interval(route: Route) -> float:
    """1 ms, or as many as it takes for the probes to leave the machine some room."""
    return math.ceil(probe_load(route.path)) / 1000


def failures_of(deployment: Deployment, chain: str) -> dict[str, str]:
    """Each kind of failure, aimed at the chain's first function and the link that leads to it."""
    plan = deployment.plan()
    route = plan.chains[chain].routes[0]
    link, node = route.legs[0].links[-1], plan.instances[route.instances[0]].node
    targets = {
        "link": link,
        "silent-link": link,
        "loss": f"{link},5%",
        "blackhole": link,
        **dict.fromkeys(("switch", "freeze", "rules"), node),
        "server": node,
        "vnf": f"{chain},1",
        "hang": f"{chain},1",
    }
    return {kind: f"{kind}:{target}" for kind, target in targets.items()}


def table_sizes(deployment: Deployment) -> dict[str, int]:
    switches = deployment.status()["switches"].values()
    return {f"most_{what}": max(switch[what] for switch in switches) for what in ("rules", "groups")}
