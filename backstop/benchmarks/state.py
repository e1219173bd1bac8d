"""`backstop bench state`: the connections that survive a failure, and what protection costs in throughput."""

from __future__ import annotations

import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

from backstop.benchmarks.probing import await_primary, converse, primary
from backstop.benchmarks.row import Row, median_row
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.static import StaticRoute
from backstop.benchmarks.throughput import listener, transfer
from backstop.benchmarks.workloads import EXAMPLES, lab
from backstop.harness.deployment import Deployment
from backstop.harness.summary import percentile
from backstop.harness.trials import Trial
from mininet_scenarios.lab import Lab
from placement.model.addressing import PathLabel
from placement.model.plan import Route
from topologies.errors import InputError
from vnf_agent.functions.conntrack import ESTABLISHED, Table
from vnf_agent.requests import PathLabelRequest

_SCENARIO, _CHAIN = EXAMPLES / "stateful.yaml", "office"
_CALM = 100  # ms: a BFD interval that raises no false alarms when the machine is full
_FAILURES = ("broken firewall", "broken nat", "broken server", "window losses")


def cases(effort: Effort) -> Iterator[Case]:
    count, trials = effort.size(1000, quick=50), effort.count(10)
    # These cases share two labs, one with state sync and one without.
    failures, window = list(filter(effort.wants, _FAILURES)), effort.wants("window length")
    if failures or window:
        yield Case("", _beside_no_sync, failures, window, count, trials)
    yield Case("throughput", _throughput, effort.size(1.0, quick=0.3), trials)


def _beside_no_sync(failures: Sequence[str], window: bool, count: int, trials: int) -> Iterator[Row]:
    # Without sync every connection breaks, and it is slow to be sure of that, so it gets one trial.
    with lab(_SCENARIO, bfd_ms=_CALM, state_sync=False) as live:
        handshakes = _delays(live, count, standbys=False) if window else []
        unsynced = {name: _trial(live, name, count) for name in failures}
    with lab(_SCENARIO, bfd_ms=_CALM) as live:
        if window:
            yield _window(_delays(live, count, standbys=True), handshakes)
        for name in failures:
            yield _losses(name, [_trial(live, name, count) for _ in range(trials)], unsynced[name])


def _losses(name: str, results: list[Trial], unsynced: Trial) -> Row:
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
    return Row("connections", max(broken), unsynced["connections_broken"], "no state sync", details, name)


def _trial(live: Deployment, name: str, count: int) -> Trial:
    """Kill something under established connections; for the window, while they are being opened."""
    through, part = live.scenario.chains[_CHAIN].through, name.split()[1]
    server = primary(live, _CHAIN).legs[0].nodes[-1]
    spec = f"vnf:{_CHAIN},{through.index(part) + 1}" if part in through else f"server:{server}"
    before = 0 if name.startswith("broken") else count / 2000  # they open at 1,000 a second
    return dict(live.trial(spec, converse, chain=_CHAIN, count=count, before=before))


def _window(ours: list[float], handshakes: list[float]) -> Row:
    details = {
        "connections": len(ours),
        "p99_ms": percentile(ours, 99),
        "worst_ms": percentile(ours, 100),
        "baseline_worst_ms": percentile(handshakes, 100),
    }
    return Row(
        "ms", percentile(ours), percentile(handshakes), "the handshake alone", details, "window length"
    )


def _delays(live: Deployment, count: int, *, standbys: bool) -> list[float]:
    """For each new connection, ms from before its SYN until both the firewall and the NAT hold it open."""
    source, target = live.lab.ends(live.scenario.chains[_CHAIN])
    instances = [
        live.lab.instances.running[stage[standbys]] for stage in live.plan().chains[_CHAIN].stages[:2]
    ]
    delays = []
    with ExitStack() as stack:
        tables = [stack.enter_context(closing(Table(instance.namespace))) for instance in instances]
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
    """Beside static rules in the same lab, in turns; then beside those in a lab that protects nothing."""
    results = {}
    for name, bfd_ms in ((", default BFD", None), (f", {_CALM} ms BFD", _CALM)):
        ours, static, alarms = [], [], 0
        with lab(_SCENARIO, bfd_ms=bfd_ms) as live:
            chain, route = live.scenario.chains[_CHAIN], primary(live, _CHAIN)
            by_hand = StaticRoute(live.lab, chain, route)
            for _ in range(trials):
                await_primary(live, _CHAIN)
                seen = live.last_event()
                ours.append(transfer(*live.lab.ends(chain), seconds))
                alarms += sum(event["kind"] == "down" for event in live.events(seen))
                by_hand.install()
                static.append(transfer(*live.lab.ends(chain), seconds))
                by_hand.remove()
        results[name] = (ours, alarms)
        yield _rate(name, ours, alarms, static, "static rules, same lab")
    with Lab(live.scenario, (), bfd_ms=0, state_sync=False) as alone:
        _start_primaries(alone, route)
        StaticRoute(alone, chain, route).install()
        bare = [transfer(*alone.ends(chain), seconds) for _ in range(trials)]
    for name, (ours, alarms) in results.items():
        yield _rate(f"{name}, to bare", ours, alarms, bare, "static rules, no BFD or standbys")


def _rate(name: str, ours: list[float], alarms: int, theirs: list[float], baseline_name: str) -> Row:
    return median_row(
        "Mbit/s", ours, theirs, baseline_name, name, false_alarms=alarms, ours_each=ours, baseline_each=theirs
    )


def _start_primaries(alone: Lab, route: Route) -> None:
    """Do without a controller: start the instances, and tell the hosts each other's addresses."""
    chain = alone.scenario.chains[_CHAIN]
    for stage, name in enumerate(route.instances):
        label = PathLabelRequest(_CHAIN, stage, PathLabel.of(_CHAIN, chain.through, stage).number)
        request = alone.request(name, chain.through[stage], route.legs[stage].nodes[-1], [label])
        if failed := alone.deploy([request])["failed"]:
            raise InputError(f"instance {name} could not be started: {failed[name]}")
    source, target = alone.ends(chain)
    public = PathLabel.of(_CHAIN, chain.through, chain.through.index("nat")).nat_ipv4
    source.namespace.ip(f"neigh add {target.ipv4} lladdr {target.mac} dev {source.interface}")
    target.namespace.ip(f"neigh add {public} lladdr {source.mac} dev {target.interface}")
