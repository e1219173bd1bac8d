"""`backstop bench stock`: the controller and the agent on the system's own `mn`, told nothing about it."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from backstop.benchmarks import noisy, ring
from backstop.benchmarks.failover.trials import Series
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.static import StaticRoute, StockNetwork
from backstop.harness.attached import Attached
from backstop.harness.stock import Stock, succeeded
from backstop.harness.summary import percentile
from mininet_scenarios.probes.service import Rates
from placement.model.elements import Element
from topologies.errors import InputError
from vnf_agent.prerequisites import check_machine
from vnf_agent.processes import scratch_folder

_TORUS = ("--topo", "torus,3,3")
_SOURCE, _TARGET, _CHAIN = "h1x1", "h3x3", "web"
_TURN = 3  # trials of ours, then of the baseline, since a machine's speed drifts
_NEIGHBOUR_LIMIT = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")


def rows(effort: Effort) -> Iterator[Row]:
    check_machine()
    trials = effort.trials or (1 if effort.quick else 6)
    if effort.wants("first ping"):
        times = [_first_ping() for _ in range(min(trials, 3))]
        yield Row("first ping", "s", percentile(times), 2, "the aim", {"worst": round(max(times), 2)})
    if effort.wants("protected") or effort.wants("cut link"):
        with _machine(*_TORUS, agent=True) as machine:
            if effort.wants("protected"):
                yield _time_to_protected(machine, trials)
            if effort.wants("cut link"):
                yield _cut_link(machine, trials)
    yield from ring.rows(effort)
    yield from noisy.rows(effort)
    if effort.wants("pingall"):
        yield _ping_all(3 if effort.quick else 10)


@contextmanager
def _machine(*topology: str, agent: bool = False) -> Iterator[Stock]:
    """The controller is started first, so that its start-up is not counted."""
    with scratch_folder() as folder, Stock(folder) as machine:
        machine.controller.start()
        machine.until(lambda: machine.ask_controller("status"), "the controller")
        machine.mn.start(*topology)
        if agent:
            machine.agent.start()
            machine.until(lambda: machine.ask_agent("status")["liveness"], "the agent")
            machine.wait_status(lambda status: status["settled"] and status["recovery"] == "in-switch", "BFD")
        yield machine


def _first_ping() -> float:
    """From when the first switch connected, by its own log, to the first answer across the network."""
    with _machine(*_TORUS) as machine:
        # ping gives up when ARP does, after 3 s.
        pings = f"for try in $(seq 10); do ping -D -c1 -i0.05 -w3 {_TARGET} && break; done"
        answered = re.search(r"\[([\d.]+)\] \d+ bytes", machine.mn(f"{_SOURCE} {pings}"))
        connected = re.search(
            r"^(\S+Z)\|.*<->tcp:\S+ connected$", (machine.folder / "ovs-vswitchd.log").read_text(), re.M
        )
    if not (answered and connected):
        raise InputError("no ping was answered within 30 s")
    return float(answered[1]) - datetime.fromisoformat(connected[1]).timestamp()


def _add_chain(machine: Stock) -> None:
    options = ("--from", _SOURCE, "--to", _TARGET, "--through", "firewall,monitor")
    succeeded(machine.backstop("chain", "add", _CHAIN, *options), "chain add")
    machine.wait_status(
        lambda status: status["chains"].get(_CHAIN, {}).get("state") == "protected", "protection"
    )


def _time_to_protected(machine: Stock, trials: int) -> Row:
    """From typing `chain add`, beside the time that any command takes to start and ask the controller."""
    ours, idle = [], []
    for _ in range(trials):
        started = time.perf_counter()
        _add_chain(machine)
        ours.append(time.perf_counter() - started)
        machine.ask_controller("change", remove=[_CHAIN])
        machine.until(lambda: not machine.ask_agent("status")["instances"], "the instances to stop")
        started = time.perf_counter()
        succeeded(machine.backstop("chain", "list"), "chain list")
        idle.append(time.perf_counter() - started)
    return Row(
        "protected", "s", percentile(ours), percentile(idle), "chain list", {"worst": round(max(ours), 2)}
    )


def _cut_link(machine: Stock, trials: int) -> Row:
    """The first link of the chain's route, under our rules and under one hand-written group each way."""
    _add_chain(machine)
    testbed = Attached(machine.agent_socket, machine.controller_socket)
    testbed.settle()
    scenario, route = testbed.discovered(), testbed.plan().chains[_CHAIN].routes[0]
    link = Element.link(next(link for leg in route.legs for link in leg.links))
    baseline = StaticRoute(StockNetwork(machine, scenario, _SOURCE, _TARGET), scenario.chains[_CHAIN], route)
    probes: dict[str, Any] = {"scenario": scenario, "rates": Rates(fast=(_CHAIN,)), "grace": 1}

    def is_back(status: dict[str, Any]) -> bool:
        return (
            status["settled"] and not status["down"] and status["chains"][_CHAIN]["path"] == list(route.path)
        )

    ours, bare = Series(), Series()
    await_primary = partial(machine.wait_status, is_back, "the primary route", 120)
    for goal in (*range(_TURN, trials, _TURN), trials):
        ours.extend(testbed, link, goal, await_primary, **probes)
        await_primary()
        machine.controller.kill()
        baseline.install_bare(link)
        bare.extend(testbed, link, goal, lambda: None, **probes)
        machine.controller.start()  # it puts its own rules back
    return ours.beside(bare, "cut link", "bare group")


@contextmanager
def _room_for_neighbours(entries: int) -> Iterator[None]:
    """All hosts share the kernel's table of neighbours, and `mn` cannot enlarge it from inside a sandbox."""
    with ExitStack() as stack:
        # Only the machine's first network namespace shows the limit.
        if _NEIGHBOUR_LIMIT.exists() and int(limit := _NEIGHBOUR_LIMIT.read_text()) < entries:
            stack.callback(_NEIGHBOUR_LIMIT.write_text, limit)
            _NEIGHBOUR_LIMIT.write_text(str(entries))
        yield


def _ping_all(fanout: int) -> Row:
    """Mininet's own `pingall`, as soon as its prompt appears."""
    hosts = fanout**2
    with _room_for_neighbours(2 * hosts**2), _machine("--topo", f"tree,2,{fanout}") as machine:
        started = time.perf_counter()
        printed = machine.mn("pingall", seconds=1800)
        seconds = round(time.perf_counter() - started, 1)
    counts = re.search(r"\((\d+)/(\d+) received\)", printed)
    losers = re.findall(r"^(\S+) ->.* X", printed, re.M)
    if not counts:
        raise InputError(f"pingall gave no result; it printed: {printed[-300:]}")
    details = {"hosts": hosts, "sent": int(counts[2]), "seconds": seconds, "lost_from": losers[:10]}
    return Row("pingall", "lost", int(counts[2]) - int(counts[1]), 0, "the aim", details)
