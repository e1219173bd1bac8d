"""`backstop bench failover`: outages beside a bare group, the controller's share, start-up and proofs.

A *bare group* is a hand-written fast-failover group on the same switches. It shows how fast they can fail
over at all. `trials` repeats one failure, and sums up the outages.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

from backstop.benchmarks.failover.trials import (
    Case,
    Series,
    failures_of,
    outage_row,
    probe_interval,
    table_sizes,
)
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.workloads import SLOW_BFD, Document, bundled, on_disk, scattered
from backstop.harness.deployment import Deployment
from backstop.harness.summary import percentile
from controller.verifier.proof import compile_plan, verify
from mininet_scenarios.lab import Lab
from mininet_scenarios.probes import Probes
from placement.model.elements import Element
from placement.scenario_file import load_scenario, parse_scenario
from placement.solve import solve
from topologies.errors import InputError

_KINDS = ("link", "silent-link", "switch", "server", "vnf", "hang")


def rows(effort: Effort) -> Iterator[Row]:
    trials = effort.trials or (1 if effort.quick else 10)
    kinds = ["link"] if effort.quick else list(_KINDS)
    yield from _beside_bare(effort, "nsfnet", scattered("nsfnet", 5), kinds, trials)
    if not effort.quick:
        yield from _beside_bare(effort, "germany50", scattered("sndlib/germany50", 1), kinds, trials)
        yield from _beside_bare(effort, "100 switches", scattered("waxman/100", 200, 20), kinds, trials)
        for count in (1, 10, 100):
            yield from _by_recovery(effort, f"{count} on the link", bundled(count), trials)
        yield from _by_recovery(effort, "5 chains", scattered("nsfnet", 5), trials)
        if effort.wants("start-up"):
            yield _start_up()
    if effort.wants("verify"):
        yield _verification(10 if effort.quick else 100)


def _beside_bare(
    effort: Effort, name: str, document: Document, kinds: list[str], trials: int
) -> Iterator[Row]:
    kinds = [kind for kind in kinds if effort.wants(f"{name} {kind}")]
    if not kinds:
        return
    bfd_ms = SLOW_BFD if effort.quick else None  # a quick run must work on a busy machine too
    with on_disk(document) as file, Deployment(file, hold_down=0.1, bfd_ms=bfd_ms) as deployment:
        specs, sizes = failures_of(deployment, "c0"), table_sizes(deployment)
        route = deployment.plan().chains["c0"].routes[0]
        for kind in kinds:
            case = Case(deployment, specs[kind], "c0", interval=probe_interval(route))
            series, baseline = case.beside_bare(route, trials)
            yield series.beside(baseline, f"{name} {kind}", "bare group", **sizes)


def _by_recovery(effort: Effort, name: str, document: Document, trials: int) -> Iterator[Row]:
    """A lost link under each kind of recovery. The chain measured is the last that the controller moves."""
    if not effort.wants(name):
        return
    results: dict[str, Series] = {}
    sizes: dict[str, int] = {}
    for recovery in ("in-switch", "controller", "reactive"):
        with (
            on_disk(document) as file,
            Deployment(file, recovery, hold_down=0.1, bfd_ms=SLOW_BFD) as deployment,
        ):
            spec = failures_of(deployment, "c0")["link"]
            link, plan = Element(spec).name, deployment.plan()
            *others, last = (
                chain
                for chain, placed in plan.chains.items()
                if any(link in leg.links for leg in placed.routes[0].legs)
            )
            sizes = sizes or table_sizes(deployment)
            case = Case(deployment, spec, last, others)
            results[recovery] = case.ours(trials)
            if recovery == "in-switch":  # a control: what is left once no cached flow has to be revised
                for switch in deployment.lab.switches.values():
                    switch.drop_flow_cache()
                results["uncached"] = case.ours(trials)
    switches, uncached, controller, reactive = results.values()
    yield switches.beside(controller, f"{name}, in-switch", "controller", chains_hit=len(others) + 1, **sizes)
    yield uncached.beside(switches, f"{name}, no flow cache", "in-switch")
    yield controller.beside(reactive, f"{name}, controller", "reactive")
    ours, theirs = controller.in_controller, reactive.in_controller
    yield outage_row(
        f"{name}, time in the controller", ours, theirs, "reactive", {"p95": percentile(ours, 95)}
    )


def _start_up() -> Row:
    with on_disk(scattered("nsfnet", 5)) as file:
        started = time.perf_counter()
        with Deployment(file, wait=False) as deployment:
            chains = dict.fromkeys(deployment.wait_ready()["chains"], 1)
            with Probes(deployment.lab, deployment.scenario, chains, 0.01) as probes:
                passing = round(time.perf_counter() - started, 2)
                if silent := chains.keys() - (probes.flows.keys() - probes.guessed):
                    raise InputError(f"after the start, no probe crossed {', '.join(sorted(silent))}")
        started = time.perf_counter()
        with Lab(load_scenario(file), ()):
            empty = round(time.perf_counter() - started, 2)
    return Row("start-up, nsfnet, 5 chains", "s", passing, empty, "the lab alone")


def _verification(chains: int) -> Row:
    scenario = parse_scenario(scattered("sndlib/germany50", chains))
    plan = solve(scenario)
    started = time.perf_counter()
    compiled = compile_plan(scenario, plan)
    compiling = time.perf_counter() - started
    verdict = verify(*compiled)
    both = time.perf_counter() - started
    details = {"failures": verdict.failures, "violations": len(verdict.violations)}
    details["chains_verified"] = len(verdict.unprotected)
    return Row(
        f"verify germany50, {chains} chains",
        "s",
        round(both, 3),
        round(compiling, 3),
        "compiling alone",
        details,
    )
