"""`backstop bench stock`: the controller and the agent on the system's own `mn`, told nothing about it.

`ring` has the failures that the agent does not make itself.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path

from backstop.benchmarks.probing import Network, primary
from backstop.benchmarks.row import Row, median_row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.series import beside_bare
from backstop.benchmarks.stock import ring
from backstop.benchmarks.stock.soak import soak
from backstop.benchmarks.stock_network import StockNetwork, machine
from backstop.benchmarks.workloads import EXAMPLES, lab
from backstop.harness.deployment import Deployment
from backstop.harness.summary import percentile
from topologies.errors import InputError
from vnf_agent.netns import Namespace

_TORUS = ("--topo", "torus,3,3")
_SOURCE, _TARGET, _CHAIN, _THROUGH = "h1x1", "h3x3", "web", "firewall,monitor"
_NEIGHBOUR_LIMIT = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")


def cases(effort: Effort) -> Iterator[Case]:
    trials, torus, noisy = effort.count(6), _torus(), _noisy_demo()
    yield Case("first ping", _first_pings, min(trials, 3))
    yield Case("protected", _time_to_protected, trials, on=torus)
    yield Case("cut link", _cut_link, trials, on=torus)
    yield from ring.cases(effort)
    for kind in ("silent-link", "switch"):
        yield Case(f"noisy demo, {kind}", _first_hop, kind, effort.count(20), on=noisy)
    yield Case("pingall", _ping_all, effort.size(10, quick=3))
    if "soak" in effort.only:  # it takes half an hour
        yield Case("soak", soak, *effort.size((30, 60), quick=(2, 10)), on=_busy_cores())


@contextmanager
def _torus() -> Iterator[StockNetwork]:
    with machine(BACKSTOP_HOLD_DOWN="0.1") as made:
        yield StockNetwork(made, _SOURCE, _TARGET, *_TORUS)


@contextmanager
def _busy_cores() -> Iterator[None]:
    with Namespace() as noise:
        for _ in os.sched_getaffinity(0):
            noise.spawn("sh", "-c", "while :; do :; done")
        yield


@contextmanager
def _noisy_demo() -> Iterator[Deployment]:
    with lab(EXAMPLES / "demo.yaml", hold_down=0.1) as live, _busy_cores():
        yield live


def _first_pings(trials: int) -> Row:
    times = [_first_ping() for _ in range(trials)]
    return Row("s", percentile(times), 2, "the aim", {"worst": round(max(times), 2), "trials": trials})


def _first_ping() -> float:
    """From when the first switch connected, by its own log, to the first answer across the network."""
    with machine() as made:
        made.mn.start(*_TORUS)
        # ping gives up when ARP does, after 3 s.
        pings = f"for try in $(seq 10); do ping -D -c1 -i0.05 -w3 {_TARGET} && break; done"
        answered = re.search(r"\[([\d.]+)\] \d+ bytes", made.mn(f"{_SOURCE} {pings}"))
        log = (made.folder / "ovs-vswitchd.log").read_text()
    connected = re.search(r"^(\S+Z)\|.*<->tcp:\S+ connected$", log, re.M)
    if not (answered and connected):
        raise InputError("no ping was answered within 30 s")
    return float(answered[1]) - datetime.fromisoformat(connected[1]).timestamp()


def _time_to_protected(live: StockNetwork, trials: int) -> Row:
    """From typing `chain add`, beside the time that any command takes to start and ask the controller."""
    ours, idle = [], []
    for _ in range(trials):
        ours.append(timed(live.type_chain_add, _CHAIN, _THROUGH)[0])
        live.call("change", remove=[_CHAIN])
        live.machine.until(lambda: not live.ask_agent("status")["instances"], "the instances to stop")
        idle.append(timed(live.type, "chain", "list")[0])
    return median_row("s", ours, idle, "chain list")


def _cut_link(live: StockNetwork, trials: int) -> Row:
    live.type_chain_add(_CHAIN, _THROUGH)
    return _first_hop(live, "link", trials)


def _first_hop(live: Network, kind: str, trials: int) -> Row:
    """A failure of the first link of the chain's route, or of the switch that it leads to."""
    first = next(leg for leg in primary(live, _CHAIN).legs if leg.links)
    target = first.nodes[1] if kind == "switch" else first.links[0]
    ours, bare = beside_bare(live, f"{kind}:{target}", _CHAIN, trials)
    return ours.beside(bare, "bare group")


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
    with _room_for_neighbours(2 * hosts**2), machine() as made:
        made.mn.start("--topo", f"tree,2,{fanout}")
        seconds, printed = timed(made.mn, "pingall", seconds=1800)
    counts = re.search(r"\((\d+)/(\d+) received\)", printed)
    losers = re.findall(r"^(\S+) ->.* X", printed, re.M)
    if not counts:
        raise InputError(f"pingall gave no result; it printed: {printed[-300:]}")
    details = {"hosts": hosts, "sent": int(counts[2]), "seconds": round(seconds, 1), "lost_from": losers[:10]}
    return Row("lost", int(counts[2]) - int(counts[1]), 0, "the aim", details)
