"""`backstop bench hitless`: a hitless chain beside a standby chain with the same ends and functions."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from typing import Any

from backstop.benchmarks.failover.trials import failures_of, measured, outage_row, probe_interval
from backstop.benchmarks.probing import probe
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.throughput import transfer
from backstop.benchmarks.workloads import SLOW_BFD, Document, on_disk, scattered
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages, percentile
from mininet_scenarios.connections import Connections
from mininet_scenarios.probes.service import Rates
from topologies.errors import InputError

_STANDBY, _HITLESS = "c0", "hitless"
_PORTS = {_STANDBY: 5001, _HITLESS: 5002}
_SEEN = ("link", "silent-link", "switch", "server", "vnf", "hang")  # by carrier or BFD
_GRAY = ("loss", "blackhole", "freeze", "rules")
_BASELINE = "the standby chain"


def rows(effort: Effort) -> Iterator[Row]:
    trials = effort.trials or (1 if effort.quick else 20)
    bfd_ms = SLOW_BFD if effort.quick else None
    kinds = ("link",) if effort.quick else (*_SEEN, *_GRAY)
    yield from _losses(effort, "nsfnet", _with_twin(scattered("nsfnet", 5)), kinds, trials, bfd_ms=bfd_ms)
    if effort.wants("tcp"):
        yield from _tcp(trials, bfd_ms)
    if not effort.quick:
        delayed = _with_twin(scattered("nsfnet", 5))
        yield from _losses(effort, "delayed", delayed, ("link", "silent-link"), trials, delay=True)
        large = _with_twin(scattered("waxman/100", 199, 20))
        yield from _losses(effort, "100 switches", large, kinds, trials)
        repairable = tuple(kind for kind in kinds if kind != "rules")  # only the controller puts rules back
        yield from _losses(effort, "frozen", large, repairable, trials, frozen=True)


def _with_twin(document: Document, protocol: str = "udp") -> Document:
    chains = document["chains"]
    matches = {name: {"match": {"protocol": protocol, "dst_port": port}} for name, port in _PORTS.items()}
    twins = {name: chains[_STANDBY] | match for name, match in matches.items()}
    twins[_HITLESS]["protection"] = "hitless"
    return document | {"chains": chains | twins}


def _specs(deployment: Deployment, kind: str) -> dict[str, list[str]]:
    """The failures of one kind that hit the two chains, each with the chains that it is aimed at."""
    aimed: dict[str, list[str]] = {}
    for chain in _PORTS:
        aimed.setdefault(failures_of(deployment, chain)[kind], []).append(chain)
    return {"+".join(aimed): list(_PORTS)} if kind in ("vnf", "hang") else aimed


def _losses(
    effort: Effort,
    name: str,
    document: Document,
    kinds: tuple[str, ...],
    trials: int,
    frozen: bool = False,
    **options: Any,
) -> Iterator[Row]:
    """The figure is the median outage. For the hitless chain, `lost` and `duplicates` are over all trials.

    With the controller `frozen` throughout, a standby chain never recovers from a fault that BFD cannot see.
    """
    if not (wanted := [kind for kind in kinds if effort.wants(f"{name} {kind}")]):
        return
    with on_disk(document) as file, Deployment(file, hold_down=0.1, **options) as deployment:
        interval = sum(map(probe_interval, deployment.plan().chains[_HITLESS].routes))
        specs = {kind: _specs(deployment, kind) for kind in wanted}
        deployment.set_frozen(frozen)
        for kind in wanted:
            found: dict[str, list[dict[str, Any]]] = {chain: [] for chain in _PORTS}
            for spec, chains in [*specs[kind].items()] * trials:
                [trial] = deployment.trials(
                    [spec],
                    probe,
                    scenario=deployment.scenario,
                    rates=Rates(fast=tuple(chains)),
                    interval=interval,
                    grace=1 if frozen else 20,
                    lossless=kind == "loss",
                    if_calm=False,
                )
                for chain, figures in trial["chains"].items():
                    # A chain that recovered but has no outage was lossy beforehand. The row counts those.
                    found[chain].append(figures if figures["recovered"] else measured(figures))
                if frozen:
                    deployment.lab.wait_live()
                else:
                    deployment.repair()
            yield _loss_row(f"{name} {kind}", found[_HITLESS], found[_STANDBY])


def _loss_row(case: str, ours: list[dict[str, Any]], theirs: list[dict[str, Any]]) -> Row:
    counts = ("sent", "lost", "lost_before", "duplicates", "bypassed")
    details = {key: sum(trial[key] for trial in ours) for key in counts} | {
        "unmeasured": len(ours + theirs) - len(outages(ours + theirs)),
        "baseline_lost": sum(trial["lost"] for trial in theirs),
        "longest_gap_ms": percentile([trial["longest_gap_ms"] for trial in ours]),
        "rate_hz": ours[0]["rate_hz"],
    }
    return outage_row(case, outages(ours), outages(theirs), _BASELINE, details)


def _tcp(trials: int, bfd_ms: int | None) -> Iterator[Row]:
    document = _with_twin(scattered("nsfnet", 1), "tcp")
    with on_disk(document) as file, Deployment(file, hold_down=0.1, bfd_ms=bfd_ms) as deployment:
        calm = [_stall(deployment, _HITLESS, None) for _ in range(trials)]
        stalls = {
            chain: [_stall(deployment, chain, spec) for _ in range(trials)]
            for spec, chains in _specs(deployment, "silent-link").items()
            for chain in chains
        }
        details = {
            "worst": max(stalls[_HITLESS]),
            "no_failure": percentile(calm),
            "no_failure_worst": max(calm),
        }
        ours, theirs = (percentile(stalls[chain]) for chain in (_HITLESS, _STANDBY))
        yield Row("tcp stall", "ms", ours, theirs, _BASELINE, details)
        yield _throughput(deployment, trials)


def _throughput(deployment: Deployment, trials: int) -> Row:
    source, target = deployment.lab.ends(deployment.scenario.chains[_HITLESS])
    rates: dict[str, list[float]] = {chain: [] for chain in _PORTS}
    for chain in [*_PORTS] * trials:
        deployment.settle()
        rates[chain].append(transfer(source, target, 1.0, _PORTS[chain]))
    ours, theirs = (round(statistics.median(rates[chain]), 1) for chain in (_HITLESS, _STANDBY))
    return Row("tcp throughput", "Mbit/s", ours, theirs, _BASELINE, {"trials": trials})


def _stall(deployment: Deployment, chain: str, spec: str | None) -> float:
    """The longest wait of one connection, which sends a block and reads its echo every millisecond."""
    source, target = deployment.lab.ends(deployment.scenario.chains[chain])
    with Connections(deployment.scenario, {chain: (source.namespace, target.namespace)}, 1) as tcp:
        if spec:
            deployment.lab.fail(spec)
        time.sleep(0.5)
        result = tcp.finish()[chain]
    deployment.repair()
    if result["connections_broken"] or not result["connections"]:
        raise InputError(f"the connection through {chain} did not survive {spec}")
    return float(result["longest_stall_ms"])
