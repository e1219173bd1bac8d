"""The rows of `bench stock` for the demo's lab, while every core is kept busy."""

from __future__ import annotations

import os
from collections.abc import Iterator

from backstop.benchmarks.failover.trials import Case, probe_interval
from backstop.benchmarks.row import Effort, Row
from backstop.harness.deployment import Deployment
from backstop.harness.lab_options import DEMO
from vnf_agent.netns import Namespace

__all__ = ["rows"]

_CHAIN = "web"


def rows(effort: Effort) -> Iterator[Row]:
    kinds = [kind for kind in ("silent-link", "switch") if effort.wants(f"noisy demo, {kind}")]
    if not kinds:
        return
    with Deployment(DEMO, hold_down=0.1) as deployment, Namespace() as noise:
        for _ in os.sched_getaffinity(0):
            noise.spawn("sh", "-c", "while :; do :; done")
        route = deployment.plan().chains[_CHAIN].routes[0]
        first = next(leg for leg in route.legs if leg.links)
        for kind in kinds:
            spec = f"{kind}:{first.nodes[1] if kind == 'switch' else first.links[0]}"
            case = Case(deployment, spec, _CHAIN, interval=probe_interval(route))
            ours, bare = case.beside_bare(route, effort.trials or (1 if effort.quick else 20))
            yield ours.beside(bare, f"noisy demo, {kind}", "bare group", false_alarms=ours.false_alarms)
