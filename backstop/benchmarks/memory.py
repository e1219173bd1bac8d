"""`backstop bench memory`: whether the controller's memory levels off, while chains come and go."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from backstop.benchmarks.processes import command_of
from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.workloads import EXAMPLES, lab
from backstop.harness.api_client import Client
from backstop.harness.controller_process import children, megabytes
from backstop.harness.deployment import Deployment

_CALM = 500  # ms: a BFD interval that raises no false alarms when the machine is full
_SAMPLES = 10


def cases(effort: Effort) -> Iterator[Case]:
    """A trial is one chain, added and removed. Each case needs a new controller."""
    for name, batch in (("singly", 1), ("in tens", 10)):
        diamond = lab(EXAMPLES / "diamond.yaml", bfd_ms=_CALM, environment={"BACKSTOP_HTTP": "0"})
        yield Case(name, _sizes, effort.count(3000, quick=20), batch, on=diamond)


def _sizes(live: Deployment, trials: int, batch: int) -> Iterator[Row]:
    """Each process's resident memory, at even steps. No name or port is used twice, so no cache has it."""
    samples: dict[str, list[float]] = defaultdict(list)
    starts, client = range(0, trials, batch), Client(live.url)
    for done, start in enumerate(starts, 1):
        # The servers have room for few instances, so only the first chain of a batch has a function.
        chains = [
            {
                "name": f"passing-{number}",
                "source": "branch",
                "target": "centre",
                "through": ["firewall"] if number == start else [],
                "match": {"protocol": "udp", "dst_port": 1024 + number % 60000},
                "priority": 1,
            }
            for number in range(start, min(start + batch, trials))
        ]
        live.call("change", put=chains)
        client.request("GET", "/api/chains")
        live.call("change", remove=[chain["name"] for chain in chains])
        if done * _SAMPLES % len(starts) < _SAMPLES:
            for name, pid in _processes(live.controller.pid).items():
                samples[name].append(round(megabytes(pid), 1))
    for name, sizes in samples.items():
        halfway = sizes[(len(sizes) - 1) // 2]
        yield Row("MB", sizes[-1], halfway, "halfway", {"chains": trials, "samples": sizes}, f", {name}")


def _processes(controller: int) -> dict[str, int]:
    found = {"controller": controller}
    for child in children(controller):
        found["web server" if "controller.web" in command_of(child) else "worker"] = child
    return found
