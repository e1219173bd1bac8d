"""`backstop bench online`: arrivals on germany50, with failures and each chain's true availability.

Its last rows are those of `refusals`.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Set
from dataclasses import replace
from typing import Any

from backstop.benchmarks import refusals
from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.workloads import on_disk
from backstop.studies.experiments.file import load_experiment
from backstop.studies.experiments.online import Result, Run, Simulation
from backstop.studies.experiments.placers import Placed, Placer
from placement.model.plan import Plan
from placement.model.scenario import Chain, Scenario
from placement.planner.incremental import replan

_ARRIVALS = 10_000
_BASELINE_ARRIVALS = 300  # it is too slow for all of them, so its time is scaled up
_LOADS = {"room to spare": 100, "overloaded": 300}
_EXPERIMENT: dict[str, Any] = {
    "topology": {
        "from": "sndlib/germany50",
        "node_defaults": {"cpu": 32, "availability": 0.995},
        "link_defaults": {"bandwidth": "10Gbit/s", "availability": 0.9995},
    },
    "functions": {
        name: {"cpu": cpu, "availability": 0.999}
        for name, cpu in {"fw": 2, "nat": 1, "ids": 2, "tm": 1}.items()
    },
    "services": {
        "web": {"share": 5, "through": ["fw", "nat", "tm"], "bandwidth": [10, 100], "availability": 0.999},
        "video": {"share": 3, "through": ["fw", "ids", "tm"], "bandwidth": [50, 200], "availability": 0.999},
        "voice": {"share": 2, "through": ["fw", "nat"], "availability": 0.9999, "max_delay": 20},
    },
    "workload": {"demands": True},
}


class _Replanning:
    """The baseline: what a user's own simulator would do, by calling `replan` for each arrival."""

    shares_bandwidth = False

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._plan = scenario, Plan("auto", "feasible", {}, {})
        self._chains: dict[str, Chain] = {}
        self._names: set[str] = set()  # the simulation tells instances apart by name, so none is used twice

    def admit(self, chain: Chain, down: Set[str]) -> Placed | None:
        scenario = replace(self._scenario, chains={**self._chains, chain.name: chain})
        self._plan = replan(scenario, self._plan, [chain.name], down=down, avoid=self._names)
        placed = self._plan.chains[chain.name]
        if not placed.admitted:
            return None
        self._chains[chain.name] = chain
        instances = {name: self._plan.instances[name] for stage in placed.stages for name in stage}
        self._names.update(instances)
        return Placed(placed, instances)

    def why_refused(self, chain: Chain) -> str:
        return self._plan.chains[chain.name].reason or ""

    def remove(self, name: str) -> None:
        del self._chains[name]

    def usage(self) -> tuple[float, float]:
        return self._plan.cost.cpu, self._plan.cost.bandwidth


def cases(effort: Effort) -> Iterator[Case]:
    for name, load in _LOADS.items():
        yield Case(f"online germany50, {name}", _arrivals, load, effort.quick)
    yield from refusals.cases(effort)


def _arrivals(load: int, quick: bool) -> Row:
    with on_disk(_EXPERIMENT | {"sweep": {"load": load, "seed": 1}}) as path:
        [run] = load_experiment(path).runs
    run = replace(run, arrivals=20, warm_up=0) if quick else replace(run, arrivals=_ARRIVALS)
    seconds, cpu_seconds, result = _timed(run)
    shorter = replace(run, arrivals=min(run.arrivals, _BASELINE_ARRIVALS), warm_up=run.warm_up // 2)
    baseline = _timed(shorter, _Replanning(run.scenario))[2]
    details = {
        "arrivals": run.arrivals,
        "warm_up": run.warm_up,
        "cpu_seconds": round(cpu_seconds, 2),
        "acceptance": result.acceptance,
        "availability": result.availability,
        "computed_availability": result.computed_availability,
    }
    scaled = round((baseline.ms_per_arrival or 0) * run.arrivals / 1000, 2)
    return Row("s", round(seconds, 2), scaled, f"replan, scaled from {shorter.arrivals} arrivals", details)


def _timed(run: Run, placer: Placer | None = None) -> tuple[float, float, Result]:
    """Seconds by the clock and of CPU, warm-up included, and the result."""
    started, cpu_started = time.perf_counter(), time.process_time()
    simulation = Simulation(run, placer)
    simulation.play()
    return time.perf_counter() - started, time.process_time() - cpu_started, simulation.result()
