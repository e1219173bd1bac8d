"""`backstop bench trace`: a trace through the REST API, beside `ofproto/trace` at each of the same hops."""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import cycle, islice
from statistics import median
from urllib.parse import urlencode

from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.workloads import on_disk, scattered
from backstop.harness.api_client import Client
from backstop.harness.deployment import Deployment
from controller.web.access import page_url
from topologies.errors import InputError


def rows(effort: Effort) -> Iterator[Row]:
    size = 8 if effort.quick else 100
    case = f"waxman/{size}, {size // 2} chains"
    if not effort.wants(case):
        return
    ours, failing, baseline = [], [], []
    with (
        on_disk(scattered(f"waxman/{size}", size // 2, 5)) as file,
        Deployment(file, environment={"BACKSTOP_HTTP": "0"}, bfd_ms=0) as running,
    ):
        running.wait_until(lambda _: page_url(running.controller.socket), "serving its API")
        client = Client(str(page_url(running.controller.socket)))
        client.request("GET", "/api/topology")  # so that the API's start is no part of a trial
        plans = running.plan().chains
        chains = [chain for chain in running.scenario.chains.values() if plans[chain.name].admitted]
        for chain in islice(cycle(chains), effort.trials or (3 if effort.quick else 30)):
            query = {
                "from": chain.source,
                "to": chain.target,
                "protocol": "udp",
                "port": chain.match.dst_port,
            }
            started = time.perf_counter()
            answer = client.request("GET", f"/api/trace?{urlencode(query)}")
            traced = time.perf_counter()
            detour = client.request(
                "GET", f"/api/trace?{urlencode({**query, 'fail': f'vnf:{chain.name},1'})}"
            )
            supposed = time.perf_counter()
            for found in (answer, detour):
                if (found["chain"], found["delivered"]) != (chain.name, True):
                    raise InputError(f"the trace of {chain.name} is wrong: {found['steps'][-1]['text']}")
            for step in answer["steps"]:
                if "in_port" in step:
                    switch = running.lab.switches[step["node"]]
                    switch.appctl("ofproto/trace", switch.name, f"in_port={step['in_port']},udp")
            ours.append(1000 * (traced - started))
            failing.append(1000 * (supposed - traced))
            baseline.append(1000 * (time.perf_counter() - supposed))
    for name, times in ((case, ours), (f"{case}, with --fail", failing)):
        details = {"slowest": round(max(times), 1), "trials": len(times)}
        yield Row(
            name,
            "ms",
            round(median(times), 1),
            round(median(baseline), 1),
            "ofproto/trace at each hop",
            details,
        )
