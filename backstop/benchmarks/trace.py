"""`backstop bench trace`: a trace through the REST API, beside `ofproto/trace` at each of the same hops."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle, islice
from typing import Any

from backstop.benchmarks.row import Row, median_row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.workloads import lab, scattered
from backstop.harness.api_client import Client
from backstop.harness.deployment import Deployment
from placement.model.scenario import Chain
from topologies.errors import InputError


def cases(effort: Effort) -> Iterator[Case]:
    size = effort.size(100, quick=8)
    network = lab(scattered(f"waxman/{size}", size // 2, 5), environment={"BACKSTOP_HTTP": "0"}, bfd_ms=0)
    yield Case(f"waxman/{size}, {size // 2} chains", _traces, effort.count(30, quick=3), on=network)


def _traces(live: Deployment, trials: int) -> Iterator[Row]:
    Client(live.url).request("GET", "/api/topology")  # so that the API's start is no part of a trial
    admitted = [live.scenario.chains[name] for name, chain in live.plan().chains.items() if chain.admitted]
    ours, failing, baseline = [], [], []
    for chain in islice(cycle(admitted), trials):
        seconds, steps = timed(_trace, live, chain, None)
        ours.append(1000 * seconds)
        failing.append(1000 * timed(_trace, live, chain, f"vnf:{chain.name},1")[0])
        baseline.append(1000 * timed(_ask_each_switch, live, steps)[0])
    for name, times in (("", ours), (", with --fail", failing)):
        yield median_row(
            "ms", times, baseline, "ofproto/trace at each hop", name, slowest=round(max(times), 1)
        )


def _trace(live: Deployment, chain: Chain, fail: str | None) -> list[dict[str, Any]]:
    found = live.trace(chain.source, chain.target, protocol="udp", port=chain.match.dst_port, fail=fail)
    if (found["chain"], found["delivered"]) != (chain.name, True):
        raise InputError(f"the trace of {chain.name} is wrong: {found['steps'][-1]['text']}")
    return list(found["steps"])


def _ask_each_switch(live: Deployment, steps: list[dict[str, Any]]) -> None:
    for step in steps:
        if "in_port" in step:
            switch = live.lab.switches[step["node"]]
            switch.appctl("ofproto/trace", switch.name, f"in_port={step['in_port']},udp")
