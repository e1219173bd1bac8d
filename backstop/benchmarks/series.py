"""Many trials of one failure, beside those of a bare group or of another series.

A *bare group* is a hand-written fast-failover group on the same switches, with no controller. It shows how
fast the switches can fail over at all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from backstop.benchmarks.probing import Network, first_move, measured, primary, probe, probe_interval
from backstop.benchmarks.row import Row, outage_row
from backstop.benchmarks.static import StaticRoute
from backstop.harness.summary import NO_END, outages, percentile
from backstop.harness.trials import Trial
from topologies.errors import InputError

_TURN = 5  # trials of one side, before the other side has as many
_ENOUGH = 6  # trials: fewer cannot bound a median with 95 % confidence


@dataclass
class Series:
    """One chain's outages. A trial that lost nothing, or was spoilt before its failure, is repeated."""

    live: Network
    spec: str
    chain: str
    outages: list[float] = field(default_factory=list)
    in_controller: list[float] = field(default_factory=list)  # ms from its notice until it sent the move
    counted: list[dict[str, Any]] = field(default_factory=list)  # the chain's figures, for each outage
    repeated: int = 0
    bypassed: int = 0
    false_alarms: int = 0  # parts that the controller saw go down between a repair and the next failure

    def extend(self, goal: int, prepare: Callable[[], object] = lambda: None, **options: Any) -> Series:
        """Make trials until there are `goal`. `prepare` comes before each. The options are `probe`'s."""
        while len(self.outages) < goal:
            if self.repeated > 3 * max(goal, _TURN):
                raise InputError(f"{self.repeated} trials lost nothing or were spoilt; is the machine idle?")
            prepare()
            self._add(self.live.trial(self.spec, probe, chains=[self.chain], **options))
        return self

    def _add(self, trial: Trial) -> None:
        failed = trial.get("time", math.inf)
        self.false_alarms += sum(each["kind"] == "down" and each["time"] < failed for each in trial["events"])
        if trial.get("false_alarm"):
            self.repeated += 1
            return
        move, figures = first_move(trial, self.chain), trial["chains"][self.chain]
        self.in_controller.append(1000 * (move["sent"] - move["notified"]) if move else NO_END)
        self.bypassed += figures["bypassed"]
        if not figures["recovered"]:
            measured(figures)
        if figures["lost"] and outages([figures]):
            self.outages += outages([figures])
            self.counted.append(figures | {"bfd_ms": self.live.ask_agent("conditions")["bfd_ms"]})
        else:
            self.repeated += 1

    def beside(self, baseline: Series, baseline_name: str, name: str = "", **more: Any) -> Row:
        gaps = [figures["baseline_gap_ms"] for figures in self.counted if figures["baseline_gap_ms"]]
        details = {
            "p95": percentile(self.outages, 95),
            "baseline_p95": percentile(baseline.outages, 95),
            "ratio_range": ratio_range(self.outages, baseline.outages),
            "repeated": self.repeated,
            "bypassed": self.bypassed,
            "false_alarms": self.false_alarms,
            "no_failure_gap": percentile(gaps),
            **{key: self.counted[-1][key] for key in ("bfd_ms", "rate_hz")},
        }
        return outage_row(self.outages, baseline.outages, baseline_name, name, **details, **more)


def beside_bare(
    live: Network, spec: str, chain: str, trials: int, turn: int = _TURN
) -> tuple[Series, Series]:
    """Our outages, and a bare group's on the same route. They take turns, since a machine's speed drifts."""
    route, [element] = primary(live, chain), live.ask_agent("hit_by", spec=spec)
    ours, bare = Series(live, spec, chain), Series(live, spec, chain)
    for goal in (*range(turn, trials, turn), trials):
        ours.extend(goal, interval=probe_interval(route))
        by_hand = StaticRoute(live.lab, live.scenario.chains[chain], primary(live, chain))
        with live.without_controller():
            # The rules are written before each trial, because a failed switch returns empty.
            bare.extend(goal, partial(by_hand.install_bare, element), interval=probe_interval(route))
    return ours, bare


def ratio_range(ours: Sequence[float], baseline: Sequence[float]) -> list[float] | None:
    """The ratio of two medians lies between these with 95 % confidence, by a percentile bootstrap."""
    if min(len(ours), len(baseline)) < _ENOUGH or NO_END in (*ours, *baseline):
        return None
    from scipy.stats import bootstrap  # it takes a second to import

    interval = bootstrap(
        (ours, baseline),
        lambda above, below, axis: np.median(above, axis) / np.median(below, axis),
        method="percentile",
        random_state=np.random.default_rng(1),
    ).confidence_interval
    return [round(float(end), 2) for end in interval]
