"""`backstop bench hitless`: a hitless chain beside a standby chain with the same ends and functions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from backstop.benchmarks.probing import converse, failures_of, measured, probe, probe_interval
from backstop.benchmarks.row import Row, median_row, outage_row
from backstop.benchmarks.runner import Case, Effort, in_turns
from backstop.benchmarks.throughput import transfer
from backstop.benchmarks.workloads import SLOW_BFD, Document, lab, scattered
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages, percentile
from topologies.errors import InputError

_STANDBY, _HITLESS = "c0", "hitless"
_PORTS = {_STANDBY: 5001, _HITLESS: 5002}
# Only the controller can put deleted rules back, so that kind comes last and is not tried with it frozen.
_KINDS = ("link", "silent-link", "switch", "server", "vnf", "hang", "loss", "blackhole", "freeze", "rules")
_BASELINE = "the standby chain"


def cases(effort: Effort) -> Iterator[Case]:
    trials, start = effort.count(20), partial(lab, hold_down=0.1, bfd_ms=effort.size(None, quick=SLOW_BFD))
    nsfnet, tcp = start(_with_twin("nsfnet", 5)), start(_with_twin("nsfnet", 1, protocol="tcp"))
    for kind in effort.size(_KINDS, quick=_KINDS[:1]):
        yield Case(f"nsfnet {kind}", _losses, kind, trials, on=nsfnet)
    yield Case("tcp stall", _stalls, trials, on=tcp)
    yield Case("tcp throughput", _throughput, trials, on=tcp)
    if not effort.quick:
        delayed, large = start(_with_twin("nsfnet", 5), delay=True), start(_with_twin("waxman/100", 199, 20))
        yield from (Case(f"delayed {kind}", _losses, kind, trials, on=delayed) for kind in _KINDS[:2])
        yield from (Case(f"100 switches {kind}", _losses, kind, trials, on=large) for kind in _KINDS)
        yield from (Case(f"frozen {kind}", _losses, kind, trials, True, on=large) for kind in _KINDS[:-1])


def _with_twin(topology: str, count: int, per_instance: int = 1, protocol: str = "udp") -> Document:
    document = scattered(topology, count, per_instance)
    chains = document["chains"]
    for name, port in _PORTS.items():
        chains[name] = chains[_STANDBY] | {"match": {"protocol": protocol, "dst_port": port}}
    chains[_HITLESS]["protection"] = "hitless"
    return document


def _specs(live: Deployment, kind: str) -> dict[str, list[str]]:
    """The failures of one kind that hit the two chains, each with the chains that it is aimed at."""
    aimed: dict[str, list[str]] = {}
    for chain in _PORTS:
        aimed.setdefault(failures_of(live, chain)[kind], []).append(chain)
    return {"+".join(aimed): list(_PORTS)} if kind in ("vnf", "hang") else aimed


def _losses(live: Deployment, kind: str, trials: int, frozen: bool = False) -> Row:
    """The figure is the median outage. For the hitless chain, `lost` and `duplicates` are over all trials.

    With the controller `frozen`, a standby chain never recovers from a fault that the switches cannot see.
    """
    specs = _specs(live, kind)
    interval = sum(map(probe_interval, live.plan().chains[_HITLESS].routes))
    options = {"interval": interval, "grace": 1 if frozen else 20, "if_calm": False}
    found: dict[str, list[dict[str, Any]]] = {chain: [] for chain in _PORTS}
    live.set_frozen(frozen)
    for spec, chains in [*specs.items()] * trials:
        for chain, figures in live.trial(spec, probe, chains=chains, **options)["chains"].items():
            # A chain that recovered but has no outage was lossy beforehand. The row counts those.
            found[chain].append(figures if figures["recovered"] else measured(figures))
    live.set_frozen(False)
    ours, theirs = found[_HITLESS], found[_STANDBY]
    counts = ("sent", "lost", "lost_before", "duplicates", "bypassed")
    details: dict[str, Any] = {key: sum(trial[key] for trial in ours) for key in counts} | {
        "unmeasured": len(ours + theirs) - len(outages(ours + theirs)),
        "baseline_lost": sum(trial["lost"] for trial in theirs),
        "longest_gap_ms": percentile([trial["longest_gap_ms"] for trial in ours]),
        "rate_hz": ours[0]["rate_hz"],
    }
    return outage_row(outages(ours), outages(theirs), _BASELINE, **details)


def _stalls(live: Deployment, trials: int) -> Row:
    """The longest wait of one connection, which sends a block and reads its echo every millisecond."""

    def stall(chain: str, spec: str | None) -> float:
        result = live.trial(spec, converse, chain=chain, count=1, after=0.5)
        if result["connections_broken"]:
            raise InputError(f"the connection through {chain} did not survive {spec}")
        return float(result["longest_stall_ms"])

    sides = [partial(stall, chain, failures_of(live, chain)["silent-link"]) for chain in _PORTS]
    theirs, ours, calm = in_turns(trials, *sides, partial(stall, _HITLESS, None))
    return median_row("ms", ours, theirs, _BASELINE, no_failure=percentile(calm), no_failure_worst=max(calm))


def _throughput(live: Deployment, trials: int) -> Row:
    def rate(chain: str) -> float:
        live.settle()
        return transfer(*live.lab.ends(live.scenario.chains[chain]), 1.0, _PORTS[chain])

    theirs, ours = in_turns(trials, *(partial(rate, chain) for chain in _PORTS))
    return median_row("Mbit/s", ours, theirs, _BASELINE)
