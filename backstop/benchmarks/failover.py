"""`backstop bench failover`: outages beside a bare group, the controller's share, start-up and proofs."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

from backstop.benchmarks.probing import failures_of
from backstop.benchmarks.row import Row, outage_row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.series import Series, beside_bare
from backstop.benchmarks.workloads import EXAMPLES, SLOW_BFD, Document, bundled, lab, scattered
from backstop.harness.deployment import Deployment
from backstop.harness.summary import percentile
from backstop.harness.trials import widest_failure
from controller.verifier.proof import compile_plan, verify
from mininet_scenarios.lab import Lab
from mininet_scenarios.probes import Probes
from placement.model.elements import Element
from placement.scenario_file import parse_scenario
from placement.solve import solve
from topologies.errors import InputError

_KINDS = ("link", "silent-link", "switch", "server", "vnf", "hang")


def cases(effort: Effort) -> Iterator[Case]:
    trials = effort.count(10)
    networks = {"nsfnet": ("nsfnet", 5, 1)}
    if not effort.quick:
        networks |= {"germany50": ("sndlib/germany50", 1, 1), "100 switches": ("waxman/100", 200, 20)}
    for name, workload in networks.items():
        # A quick run must work on a busy machine too.
        network = lab(scattered(*workload), hold_down=0.1, bfd_ms=effort.size(None, quick=SLOW_BFD))
        for kind in effort.size(_KINDS, quick=_KINDS[:1]):
            yield Case(f"{name} {kind}", _outage, kind, trials, on=network)
    if not effort.quick:
        for count in (1, 10, 100):
            yield Case(f"{count} on the link", _by_recovery, bundled(count), trials)
        yield Case("5 chains", _by_recovery, scattered("nsfnet", 5), trials)
        yield Case("start-up, nsfnet, 5 chains", _start_up, scattered("nsfnet", 5))
        demo = lab(EXAMPLES / "demo.yaml")
        for kind in ("link", "switch", "vnf"):
            yield Case(f"overhead of a trial, {kind}", _overhead, kind, trials, on=demo)
    chains = effort.size(100, quick=10)
    yield Case(f"verify germany50, {chains} chains", _verification, chains)


def _outage(live: Deployment, kind: str, trials: int) -> Row:
    spec, sizes = failures_of(live, "c0")[kind], table_sizes(live)
    ours, bare = beside_bare(live, spec, "c0", trials)
    return ours.beside(bare, "bare group", **sizes)


def table_sizes(live: Deployment) -> dict[str, Any]:
    switches = live.status()["switches"].values()
    return {f"most_{what}": max(switch[what] for switch in switches) for what in ("rules", "groups")}


def _by_recovery(document: Document, trials: int) -> Iterator[Row]:
    """A lost link under each kind of recovery. The chain measured is the last that the controller moves."""
    results: list[Series] = []
    sizes: dict[str, int] = {}
    for recovery in ("in-switch", "controller", "reactive"):
        with lab(document, recovery=recovery, hold_down=0.1, bfd_ms=SLOW_BFD) as live:
            spec, sizes = failures_of(live, "c0")["link"], sizes or table_sizes(live)
            *others, last = (
                chain
                for chain, placed in live.plan().chains.items()
                if any(Element(spec).name in leg.links for leg in placed.routes[0].legs)
            )
            results.append(Series(live, spec, last).extend(trials, slow=others))
            if recovery == "in-switch":  # this shows what is left once no cached flow has to be revised
                for switch in live.lab.switches.values():
                    switch.drop_flow_cache()
                results.append(Series(live, spec, last).extend(trials, slow=others))
    switches, uncached, controller, reactive = results
    yield switches.beside(controller, "controller", ", in-switch", chains_hit=len(others) + 1, **sizes)
    yield uncached.beside(switches, "in-switch", ", no flow cache")
    yield controller.beside(reactive, "reactive", ", controller")
    ours, theirs = controller.in_controller, reactive.in_controller
    yield outage_row(ours, theirs, "reactive", ", time in the controller", p95=percentile(ours, 95))


def _start_up(document: Document) -> Row:
    started = time.perf_counter()
    with lab(document, wait=False) as live:
        chains = dict.fromkeys(live.wait_ready()["chains"], 1)
        with Probes(live.lab, live.scenario, chains, 0.01) as probes:
            passing = round(time.perf_counter() - started, 2)
            if silent := chains.keys() - (probes.flows.keys() - probes.guessed):
                raise InputError(f"after the start, no probe crossed {', '.join(sorted(silent))}")
    started = time.perf_counter()
    with Lab(live.scenario, ()):
        empty = round(time.perf_counter() - started, 2)
    return Row("s", passing, empty, "the lab alone")


def _overhead(live: Deployment, kind: str, trials: int) -> Row:
    """What `measure` takes for each trial beyond its probes, up to the network's return to rest."""
    spec = widest_failure(live.scenario, live.plan(), kind)
    seconds, result = timed(live.measure, spec, repeat=trials)
    probing = sum(trial["probing_seconds"] for trial in result["trials"])
    details = {"trials": trials, "failure": spec}
    return Row(
        "s", round((seconds - probing) / trials, 2), round(probing / trials, 2), "its probing", details
    )


def _verification(chains: int) -> Row:
    scenario = parse_scenario(scattered("sndlib/germany50", chains))
    compiling, compiled = timed(compile_plan, scenario, solve(scenario))
    verifying, verdict = timed(verify, *compiled)
    details = {
        "failures": verdict.failures,
        "violations": len(verdict.violations),
        "chains_verified": len(verdict.unprotected),
    }
    return Row("s", round(compiling + verifying, 3), round(compiling, 3), "compiling alone", details)
