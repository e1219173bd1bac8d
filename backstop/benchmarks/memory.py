"""Whether the controller's memory levels off, while chains come and go."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import mininet_scenarios
from backstop.benchmarks.row import Effort, Row
from backstop.harness.api_client import Client
from backstop.harness.controller_process import megabytes
from backstop.harness.deployment import Deployment
from controller.web.access import page_url

_SCENARIO = Path(mininet_scenarios.__file__).parent / "scenarios" / "diamond.yaml"
_CALM = 500  # ms: a BFD interval that raises no false alarms when the machine is full
_SAMPLES = 10


def rows(effort: Effort) -> Iterator[Row]:
    """A trial is one chain, added and removed. Singly, 3,000 of them take about an hour."""
    trials = effort.trials or (20 if effort.quick else 3000)
    for case, batch in (("singly", 1), ("in tens", 10)):
        if effort.wants(case):
            for name, sizes in _sizes(trials, batch).items():
                halfway, details = sizes[(len(sizes) - 1) // 2], {"chains": trials, "samples": sizes}
                yield Row(f"{case}, {name}", "MB", sizes[-1], halfway, "halfway", details)


def _sizes(trials: int, batch: int) -> dict[str, list[float]]:
    """Each process's resident memory, at even steps. No name or port is used twice, so no cache has it."""
    sizes: dict[str, list[float]] = {}
    starts = range(0, trials, batch)
    with Deployment(_SCENARIO, bfd_ms=_CALM, environment={"BACKSTOP_HTTP": "0"}) as deployment:
        client = Client(str(page_url(deployment.controller.socket)))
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
            deployment.call("change", put=chains)
            client.request("GET", "/api/chains")
            deployment.call("change", remove=[chain["name"] for chain in chains])
            if done * _SAMPLES % len(starts) < _SAMPLES:
                for name, size in _resident(deployment).items():
                    sizes.setdefault(name, []).append(size)
    return sizes


def _resident(deployment: Deployment) -> dict[str, float]:
    assert deployment.controller.process
    pid = deployment.controller.process.pid
    processes = {"controller": str(pid)}
    for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
        is_web = "controller.web" in Path(f"/proc/{child}/cmdline").read_text()
        processes["web server" if is_web else "worker"] = child
    return {name: round(megabytes(process), 1) for name, process in processes.items()}
