"""The benchmarks' kinds of trial, for `LiveNetwork.trials`, and the failures to try."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

from backstop.benchmarks.stock_network import StockNetwork
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages
from backstop.harness.trials import Trial, probe_load, probe_through
from mininet_scenarios.connections import Connections
from mininet_scenarios.probes.service import Rates, TrialRequest
from placement.model.plan import Route
from topologies.errors import InputError

Network = Deployment | StockNetwork


def await_primary(live: Network, chain: str) -> None:
    """Wait until the network is at rest, with the chain on its primary route if a controller is there."""
    if not live.awake:
        live.ask_agent("wait_live")
    elif not live.settle()["chains"][chain]["on_primary"]:
        live.wait_until(lambda now: now["settled"] and now["chains"][chain]["on_primary"], "on the primary")


def probe(live: Network, spec: str, chains: Sequence[str], slow: Sequence[str] = (), **options: Any) -> Trial:
    """Probe only the given chains. It needs no controller, since a baseline has none.

    The trial has the controller's `events` too. The options are `TrialRequest`'s.
    """
    await_primary(live, chains[0])
    seen = live.last_event() if live.awake else 0
    options = {"seconds": 0.5, "grace": 20, "lossless": spec.startswith("loss:")} | options
    rates = Rates(fast=tuple(chains), slow=tuple(slow))
    trial = probe_through(live, TrialRequest(live.scenario, rates, spec, **options))
    if trial.get("doubt"):
        raise InputError(f"{spec} did not happen: {trial['doubt']}")
    return trial | {"events": live.events(seen) if live.awake else []}


def first_move(trial: Trial, chain: str) -> dict[str, Any] | None:
    """The event in which the controller moved a chain, in a trial by `probe`."""
    moves = (event for event in trial["events"] if event["kind"] == "failover" and chain in event["chains"])
    return next(moves, None)


def converse(
    live: Deployment, spec: str | None, chain: str, count: int, before: float = 0, after: float = 0
) -> Trial:
    """Hold `count` TCP connections through a chain, until `after` seconds past the failure.

    The failure comes when all are open, or else `before` seconds after they have begun to open.
    """
    await_primary(live, chain)
    source, target = live.lab.ends(live.scenario.chains[chain])
    ends = {chain: (source.namespace, target.namespace)}
    with Connections(live.scenario, ends, count, wait=0 if before else 30) as tcp:
        time.sleep(before)
        if spec:
            live.lab.fail(spec)
        time.sleep(after)
        result = tcp.finish()[chain]
    if not before and result["connections"] < count:
        raise InputError(f"only {result['connections']} of {count} connections through {chain} opened")
    return result


def measured(figures: dict[str, Any]) -> dict[str, Any]:
    """One chain's figures from a trial. Raises InputError if the trial could measure no outage."""
    if not outages([figures]):
        raise InputError(f"a trial measured nothing: {figures.get('reason', 'no probe arrived before it')}")
    return figures


def probe_interval(route: Route) -> float:
    """1 ms, or as many as it takes for the probes to leave the machine some room."""
    return math.ceil(probe_load(route.path)) / 1000


def primary(live: Network, chain: str) -> Route:
    """The chain's route with nothing failed."""
    await_primary(live, chain)
    return live.plan().chains[chain].routes[0]


def failures_of(live: Deployment, chain: str) -> dict[str, str]:
    """Each kind of failure, aimed at the chain's first function and the link that leads to it."""
    route = primary(live, chain)
    link, node = route.legs[0].links[-1], route.legs[0].nodes[-1]
    targets = {
        **dict.fromkeys(("link", "silent-link", "blackhole"), link),
        "loss": f"{link},5%",
        **dict.fromkeys(("switch", "freeze", "rules", "server"), node),
        **dict.fromkeys(("vnf", "hang"), f"{chain},1"),
    }
    return {kind: f"{kind}:{target}" for kind, target in targets.items()}
