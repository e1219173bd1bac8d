"""What connection state survives a failure, and what a protected chain costs in throughput."""

from __future__ import annotations

import select
import socket
import statistics
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import mininet_scenarios
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.static import StaticRoute
from backstop.benchmarks.throughput import listener, transfer
from backstop.harness.deployment import Deployment
from mininet_scenarios.connections import Connections
from mininet_scenarios.lab import Lab
from placement.model.addressing import PathLabel
from placement.model.elements import Element
from placement.model.plan import Plan
from topologies.errors import InputError
from vnf_agent.functions.conntrack import ESTABLISHED, Table
from vnf_agent.requests import PathLabelRequest

_SCENARIO = Path(mininet_scenarios.__file__).parent / "scenarios" / "stateful.yaml"
_CHAIN = "office"
_CALM = 100  # ms: a BFD interval that raises no false alarms when the machine is full
_DEATHS = ("broken firewall", "broken nat", "broken server", "window losses")

_Result = dict[str, Any]


def rows(effort: Effort) -> Iterator[Row]:
    count, trials = (50, 1) if effort.quick else (1000, 10)
    deaths = [case for case in _DEATHS if effort.wants(case)]
    window = effort.wants("window length")
    if deaths or window:
        # Without sync every connection breaks, and it is slow to be sure of that, so it gets one trial.
        with Deployment(_SCENARIO, bfd_ms=_CALM, state_sync=False) as deployment:
            plan = deployment.plan()
            handshakes = _delays(deployment, count, standbys=False) if window else []
            unsynced = {case: _trial(deployment, plan, case, count) for case in deaths}
        with Deployment(_SCENARIO, bfd_ms=_CALM) as deployment:
            plan = deployment.plan()
            if window:
                yield _window(_delays(deployment, count, standbys=True), handshakes)
            for case in deaths:
                results = [_trial(deployment, plan, case, count) for _ in range(effort.trials or trials)]
                yield _losses(case, results, unsynced[case])
    if effort.wants("throughput"):
        yield from _throughput(0.3 if effort.quick else 1.0, effort.trials or trials)


def _losses(case: str, results: list[_Result], unsynced: _Result) -> Row:
    """The figure is that of the worst trial."""
    broken = [result["connections_broken"] for result in results]
    details = {
        "trials": len(results),
        "connections": sum(result["connections"] for result in results),
        "unopened": sum(result["connections_unopened"] for result in results),
        "broken": sum(broken),
        "longest_stall_ms": max(result["longest_stall_ms"] or 0 for result in results),
        "baseline_connections": unsynced["connections"],
    }
    return Row(case, "connections", max(broken), unsynced["connections_broken"], "no state sync", details)


def _trial(deployment: Deployment, plan: Plan, case: str, count: int) -> _Result:
    """Kill something under established connections; for the window, while they are being opened."""
    lab, chain = deployment.lab, deployment.scenario.chains[_CHAIN]
    _await_home(deployment, plan)
    death = case.split()[1]
    if death in chain.through:
        failure = f"vnf:{_CHAIN},{chain.through.index(death) + 1}"
    else:
        failure = Element.server(plan.instances[plan.chains[_CHAIN].stages[0][0]].node)
    source, target = lab.ends(chain)
    ends = {_CHAIN: (source.namespace, target.namespace)}
    established = case.startswith("broken")
    with Connections(deployment.scenario, ends, count, wait=30 if established else 0) as tcp:
        time.sleep(0 if established else count / 2000)  # they open at 1,000 a second
        lab.fail(failure)
        result = tcp.finish()[_CHAIN]
    if established and result["connections"] < count:
        raise InputError(f"{case}: only {result['connections']} of {count} connections opened")
    deployment.repair()
    return result


def _window(ours: list[float], handshakes: list[float]) -> Row:
    details = {
        "connections": len(ours),
        "p99_ms": round(sorted(ours)[len(ours) * 99 // 100], 2),
        "worst_ms": round(max(ours), 2),
        "baseline_worst_ms": round(max(handshakes), 2),
    }
    median, baseline = (round(statistics.median(series), 2) for series in (ours, handshakes))
    return Row("window length", "ms", median, baseline, "the handshake alone", details)


def _delays(deployment: Deployment, count: int, *, standbys: bool) -> list[float]:
    """For each new connection, ms from before its SYN until both the firewall and the NAT hold it open."""
    lab = deployment.lab
    source, target = lab.ends(deployment.scenario.chains[_CHAIN])
    names = [stage[standbys] for stage in deployment.plan().chains[_CHAIN].stages[:2]]
    delays = []
    with ExitStack() as stack:
        tables = [
            stack.enter_context(closing(Table(lab.instances.running[name].namespace))) for name in names
        ]
        listening = stack.enter_context(listener(target))
        for _ in range(count + 1):
            with closing(source.namespace.socket()) as client:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.setblocking(False)
                start = time.perf_counter()
                client.connect_ex(listening.getsockname())
                for table in tables:
                    _await_established(table)
                delays.append((time.perf_counter() - start) * 1000)
                accepted, _ = listening.accept()
            accepted.close()
            time.sleep(0.002)
    return delays[1:]  # the first also waited for ARP


def _await_established(table: Table) -> None:
    while not any(entry.tcp_state == ESTABLISHED for entry in table.events(100)[0]):
        if not select.select([table], [], [], 30)[0]:
            raise InputError("a new connection did not reach an instance")


def _throughput(seconds: float, trials: int) -> Iterator[Row]:
    """Beside static rules in the same lab, turn about; then beside those in a lab that protects nothing."""
    results = {}
    for name, bfd_ms in (("default", None), (f"{_CALM} ms", _CALM)):
        ours, static = [], []
        with Deployment(_SCENARIO, bfd_ms=bfd_ms) as deployment:
            lab, plan, alarms = deployment.lab, deployment.plan(), 0
            by_hand = _static_route(lab, plan)
            for _ in range(trials):
                _await_home(deployment, plan)
                before = _alarms(deployment)
                ours.append(_transfer(lab, seconds))
                alarms += _alarms(deployment) - before
                by_hand.install()
                static.append(_transfer(lab, seconds))
                by_hand.remove()
        results[name] = (ours, alarms)
        yield _rate(f"throughput, {name} BFD", ours, alarms, static, "static rules, same lab")
    with Lab(deployment.scenario, (), bfd_ms=0, state_sync=False) as lab:
        _start_primaries(lab, plan)
        _static_route(lab, plan).install()
        bare = [_transfer(lab, seconds) for _ in range(trials)]
    for name, (ours, alarms) in results.items():
        yield _rate(
            f"throughput, {name} BFD, to bare", ours, alarms, bare, "static rules, no BFD or standbys"
        )


def _static_route(lab: Lab, plan: Plan) -> StaticRoute:
    return StaticRoute(lab, lab.scenario.chains[_CHAIN], plan.chains[_CHAIN].routes[0])


def _rate(case: str, ours: list[float], alarms: int, theirs: list[float], name: str) -> Row:
    details = {"trials": len(ours), "false_alarms": alarms, "ours_each": ours, "baseline_each": theirs}
    median, baseline = (round(statistics.median(series), 1) for series in (ours, theirs))
    return Row(case, "Mbit/s", median, baseline, name, details)


def _alarms(deployment: Deployment) -> int:
    return sum(event["kind"] == "down" for event in deployment.events())


def _await_home(deployment: Deployment, plan: Plan) -> None:
    def at_home(status: dict[str, Any]) -> bool:
        chain = status["chains"][_CHAIN]
        return (
            chain["state"] == "protected"
            and tuple(chain["instances"]) == plan.chains[_CHAIN].routes[0].instances
        )

    deployment.wait_until(at_home, "protected on its primary")


def _path_labels(lab: Lab) -> list[PathLabel]:
    through = lab.scenario.chains[_CHAIN].through
    return [PathLabel.of(_CHAIN, through, stage) for stage in range(len(through))]


def _start_primaries(lab: Lab, plan: Plan) -> None:
    """Do without a controller: start the instances, and tell the hosts each other's addresses."""
    chain, path_labels = lab.scenario.chains[_CHAIN], _path_labels(lab)
    started = lab.instances.deploy(
        [
            lab.request(
                name,
                chain.through[stage],
                plan.instances[name].node,
                (PathLabelRequest(_CHAIN, stage, path_labels[stage].number),),
            )
            for stage, name in enumerate(plan.chains[_CHAIN].routes[0].instances)
        ]
    )
    for name, reason in started["failed"].items():
        raise InputError(f"instance {name} could not be started: {reason}")
    source, target = lab.ends(chain)
    public = path_labels[chain.through.index("nat")].nat_ipv4
    source.namespace.ip(f"neigh add {target.ipv4} lladdr {target.mac} dev {source.interface}")
    target.namespace.ip(f"neigh add {public} lladdr {source.mac} dev {target.interface}")


def _transfer(lab: Lab, seconds: float) -> float:
    return transfer(*lab.ends(lab.scenario.chains[_CHAIN]), seconds)
