"""`backstop bench shapes`: a routed function's crash and hang, a tap's death, and a container's start."""

from __future__ import annotations

import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

import mininet_scenarios
from backstop.benchmarks.failover.trials import measured, outage_row
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.workloads import SLOW_BFD, Document, on_disk
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages, percentile
from mininet_scenarios.probes.trial import measure
from placement.model.scenario import Function
from topologies.errors import InputError
from vnf_agent.functions.container import container_flaw
from vnf_agent.requests import InstanceRequest

_EXAMPLES = Path(mininet_scenarios.__file__).with_name("scenarios")
_IMAGE = "localhost/backstop-proxy"
_FUNCTIONS = {
    "routed": {"kind": "command", "command": ["true"], "attach": "routed"},
    "inline": {"kind": "monitor"},
    "tap": {"kind": "monitor", "tap": True},
}


def rows(effort: Effort) -> Iterator[Row]:
    trials = effort.trials or (1 if effort.quick else 7)
    if not any(map(effort.wants, ("routed crash", "routed hang", "tap crash", "container start"))):
        return
    with (
        on_disk(_document()) as file,
        Deployment(file, allow_commands=True, bfd_ms=SLOW_BFD if effort.quick else None) as deployment,
    ):
        if effort.wants("routed crash") or effort.wants("tap crash"):
            yield from (row for row in _crashes(deployment, trials) if effort.wants(row.case))
        if effort.wants("routed hang"):
            yield _hangs(deployment, trials)
        if effort.wants("container start"):
            yield _starts(deployment, min(trials, 5))


def _document() -> Document:
    """A chain for each function, named after it, between the same two nodes."""
    chains = {
        name: {
            "from": "branch",
            "to": "centre",
            "through": [name],
            "match": {"protocol": "udp", "dst_port": port},
        }
        for port, name in enumerate(_FUNCTIONS, 10000)
    }
    topology = yaml.safe_load((_EXAMPLES / "routed.yaml").read_text())["topology"]
    return {"topology": topology, "functions": _FUNCTIONS, "chains": chains}


def _crashes(deployment: Deployment, trials: int) -> Iterator[Row]:
    """The shapes take turns, so that all meet the same load on the machine."""
    turns = [
        {
            name: measured(deployment.trial(f"vnf:{name},1", seconds=0.5)["chains"][name])
            for name in _FUNCTIONS
        }
        for _ in range(trials)
    ]
    routed, inline = (outages(turn[name] for turn in turns) for name in ("routed", "inline"))
    yield outage_row("routed crash", routed, inline, "an inline crash", {})
    tap_lost, inline_lost = (sum(turn[name]["lost"] for turn in turns) for name in ("tap", "inline"))
    yield Row("tap crash", "packets lost", tap_lost, inline_lost, "an inline crash", {"trials": trials})


def _hangs(deployment: Deployment, trials: int) -> Row:
    """The router stops forwarding while its ports and BFD stay up, so only the controller can notice."""
    turns = [
        (_stop_forwarding(deployment), deployment.trial("hang:inline,1", seconds=0.5)["chains"]["inline"])
        for _ in range(trials)
    ]
    routed, inline = (outages(map(measured, side)) for side in zip(*turns, strict=True))
    return outage_row("routed hang", routed, inline, "an inline hang", {})


def _stop_forwarding(deployment: Deployment) -> dict[str, Any]:
    [name] = deployment.settle()["chains"]["routed"]["instances"]
    namespace = deployment.lab.instances.running[name].namespace

    def hang() -> float:
        moment = time.time()
        namespace.sysctl({"net/ipv4/ip_forward": 0})
        return moment

    result = measure(deployment.lab, hang, ["routed"], after=0.5)
    namespace.sysctl({"net/ipv4/ip_forward": 1})
    return dict(result["chains"]["routed"])


def _starts(deployment: Deployment, trials: int) -> Row:
    """From the request until the switch would use the instance, for HAProxy in a container and out of one."""
    lab = deployment.lab
    deployment.controller.kill()  # it would stop instances that are not in its plan
    dpid = lab.names.bridges()["upper"].datapath_id

    def seconds(function: Function) -> float:
        began = time.monotonic()
        failed = lab.deploy([InstanceRequest("timed", "timed", "upper", dpid, function)])["failed"]
        took = time.monotonic() - began
        lab.stop(["timed"])
        if failed:
            raise InputError(failed["timed"])
        return took

    words = ("sh", str(_EXAMPLES / "proxy.sh"), str(_EXAMPLES / "proxy.cfg"))
    with _image():
        boxed = [
            seconds(Function("timed", "container", image=_IMAGE, attach="routed")) for _ in range(trials)
        ]
    bare = [seconds(Function("timed", "command", command=words, attach="routed")) for _ in range(trials)]
    details = {"worst": round(max(boxed), 2), "trials": trials}
    return Row("container start", "s", percentile(boxed), percentile(bare), "the same as a command", details)


@contextmanager
def _image() -> Iterator[None]:
    """The example's image, which is removed afterwards if it had to be built."""
    if not (flaw := container_flaw(_IMAGE)):
        yield
        return
    if subprocess.run(["sh", _EXAMPLES / "proxy_image.sh"], capture_output=True).returncode:
        raise InputError(f"this case needs HAProxy, and Podman or Docker, to build its image: {flaw}")
    try:
        yield
    finally:
        subprocess.run([shutil.which("podman") or "docker", "rmi", "--force", _IMAGE], capture_output=True)
