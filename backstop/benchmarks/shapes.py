"""`backstop bench shapes`: a routed function's crash and hang, a tap's death, and a container's start."""

from __future__ import annotations

import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import yaml

from backstop.benchmarks.probing import measured
from backstop.benchmarks.row import Row, median_row, outage_row, timed
from backstop.benchmarks.runner import Case, Effort, in_turns
from backstop.benchmarks.workloads import EXAMPLES, SLOW_BFD, Document, lab
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages
from backstop.harness.trials import Trial, run_trial
from mininet_scenarios.probes.trial import measure
from placement.model.scenario import Function
from topologies.errors import InputError
from vnf_agent.functions.container import container_flaw
from vnf_agent.requests import InstanceRequest

_IMAGE = "localhost/backstop-proxy"
_FUNCTIONS = {
    "routed": {"kind": "command", "command": ["true"], "attach": "routed"},
    "inline": {"kind": "monitor"},
    "tap": {"kind": "monitor", "tap": True},
}


def cases(effort: Effort) -> Iterator[Case]:
    trials = effort.count(7)
    network = lab(_document(), allow_commands=True, bfd_ms=effort.size(None, quick=SLOW_BFD))
    yield Case("routed crash", _routed_crash, trials, on=network)
    yield Case("tap crash", _tap_crash, trials, on=network)
    yield Case("routed hang", _hangs, trials, on=network)
    yield Case("container start", _starts, min(trials, 5), on=network)


def _document() -> Document:
    """A chain for each function, named after it, between the same two nodes."""
    ends = {"from": "branch", "to": "centre"}
    chains = {
        name: {**ends, "through": [name], "match": {"protocol": "udp", "dst_port": port}}
        for port, name in enumerate(_FUNCTIONS, 10000)
    }
    topology = yaml.safe_load((EXAMPLES / "routed.yaml").read_text())["topology"]
    return {"topology": topology, "functions": _FUNCTIONS, "chains": chains}


def _figures(live: Deployment, kind: str, chain: str, make: Any = run_trial) -> dict[str, Any]:
    return measured(live.trial(f"{kind}:{chain},1", make, seconds=0.5)["chains"][chain])


@cache  # two cases share these trials
def _crashes(live: Deployment, trials: int) -> list[list[dict[str, Any]]]:
    return in_turns(trials, *(partial(_figures, live, "vnf", chain) for chain in _FUNCTIONS))


def _routed_crash(live: Deployment, trials: int) -> Row:
    routed, inline, _ = _crashes(live, trials)
    return outage_row(outages(routed), outages(inline), "an inline crash")


def _tap_crash(live: Deployment, trials: int) -> Row:
    _, inline, tap = (sum(figures["lost"] for figures in side) for side in _crashes(live, trials))
    return Row("packets lost", tap, inline, "an inline crash", {"trials": trials})


def _hangs(live: Deployment, trials: int) -> Row:
    hang = partial(_figures, live, "hang")
    routed, inline = in_turns(trials, partial(hang, "routed", _stop_forwarding), partial(hang, "inline"))
    return outage_row(outages(routed), outages(inline), "an inline hang")


def _stop_forwarding(live: Deployment, _: str, seconds: float) -> Trial:
    """The router stops forwarding while its ports and BFD stay up, so only the controller can notice."""
    [name] = live.settle()["chains"]["routed"]["instances"]
    namespace = live.lab.instances.running[name].namespace

    def hang() -> float:
        moment = time.time()
        namespace.sysctl({"net/ipv4/ip_forward": 0})
        return moment

    trial = measure(live.lab, hang, ["routed"], after=seconds)
    namespace.sysctl({"net/ipv4/ip_forward": 1})
    return trial


def _starts(live: Deployment, trials: int) -> Row:
    """From the request until the switch would use the instance, for HAProxy in a container and out of one."""
    live.controller.kill()  # it would stop instances that are not in its plan
    dpid = live.lab.switches["upper"].datapath_id

    def seconds(function: Function) -> float:
        took, answer = timed(live.lab.deploy, [InstanceRequest("timed", "timed", "upper", dpid, function)])
        live.lab.stop(["timed"])
        if answer["failed"]:
            raise InputError(answer["failed"]["timed"])
        return took

    words = ("sh", str(EXAMPLES / "proxy.sh"), str(EXAMPLES / "proxy.cfg"))
    container = Function("timed", "container", image=_IMAGE, attach="routed")
    command = Function("timed", "command", command=words, attach="routed")
    with _image():
        ours, theirs = in_turns(trials, partial(seconds, container), partial(seconds, command))
    return median_row("s", ours, theirs, "the same as a command")


@contextmanager
def _image() -> Iterator[None]:
    """The example's image, which is removed afterwards if it had to be built."""
    if not (flaw := container_flaw(_IMAGE)):
        yield
        return
    if subprocess.run(["sh", EXAMPLES / "proxy_image.sh"], capture_output=True).returncode:
        raise InputError(f"this case needs HAProxy, and Podman or Docker, to build its image: {flaw}")
    try:
        yield
    finally:
        subprocess.run([shutil.which("podman") or "docker", "rmi", "--force", _IMAGE], capture_output=True)
