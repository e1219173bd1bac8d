"""`backstop bench healing`: faults that leave every port up, false moves, and what the checks cost."""

from __future__ import annotations

import json
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator

from backstop.benchmarks.probing import await_primary, first_move, measured, primary, probe
from backstop.benchmarks.processes import command_of, core_shares
from backstop.benchmarks.row import Row, median_row, outage_row
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.workloads import SLOW_BFD, lab, scattered
from backstop.harness.controller_process import children
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages
from placement.model.elements import Element
from topologies.errors import InputError

_CHAIN = "c0"
# 200 packets a second each way. They go on for long enough that a lossy link cannot seem to be clean.
_TRAFFIC = {"interval": 0.005, "seconds": 1.5, "grace": 30, "if_calm": False}


def cases(effort: Effort) -> Iterator[Case]:
    trials, document = effort.count(10), scattered("nsfnet", effort.size(5, quick=1))
    document["chains"][_CHAIN].pop("match")  # so that it carries iperf3 too
    nsfnet = lab(document, bfd_ms=SLOW_BFD)
    yield Case("deleted rules", _deleted_rules, trials, on=nsfnet)
    yield Case("black hole", _located, "blackhole:{}", trials, on=nsfnet)
    yield Case("2 % loss", _located, "loss:{},2%", trials, on=nsfnet)
    yield Case("false moves, iperf3", _false_moves, _saturate, effort.size(20, quick=2), on=nsfnet)
    yield Case("false moves, quiet", _false_moves, _rest, effort.size(600, quick=2), on=nsfnet)
    topology, chains, seconds = effort.size(("sndlib/germany50", 100, 15), quick=("nsfnet", 5, 1))
    idle = lab(scattered(topology, chains, 20), bfd_ms=SLOW_BFD)
    yield Case(f"cost, {chains} chains", _cost, seconds, on=idle)


def _deleted_rules(live: Deployment, trials: int) -> Row:
    """The outage, beside that of a dead switch, which BFD finds."""
    node = primary(live, _CHAIN).legs[0].nodes[1]
    deleted, dead = (
        outages(measured(trial["chains"][_CHAIN]) for trial in live.trials(specs))
        for specs in ([f"rules:{node}"] * trials, [f"switch:{node}"] * min(trials, 3))
    )
    return outage_row(deleted, dead, "the same switch dead")


def _located(live: Deployment, form: str, trials: int) -> Row:
    """Until the chain has left the link, beside a silent cut of that link, which BFD finds."""
    link = primary(live, _CHAIN).legs[0].links[0]
    silent = [seconds for seconds, _ in live.trials([f"silent-link:{link}"] * min(trials, 2), _until_moved)]
    times, causes = zip(*live.trials([form.format(link)] * trials, _until_moved), strict=True)
    return median_row("s", times, silent, "a silent cut", named_rightly=causes.count([Element.link(link)]))


def _until_moved(live: Deployment, spec: str) -> tuple[float, list[str]]:
    trial = probe(live, spec, [_CHAIN], (), **_TRAFFIC)
    if "reason" in trial["chains"][_CHAIN] or not (move := first_move(trial, _CHAIN)):
        raise InputError(f"{spec}: {trial['chains'][_CHAIN].get('reason', f'{_CHAIN} did not move')}")
    return move["confirmed"] - trial["time"], move["cause"]


def _false_moves(live: Deployment, load: Callable[[Deployment, int], dict[str, int]], seconds: int) -> Row:
    """Elements that the checks blamed, beside those that BFD took for dead."""
    await_primary(live, _CHAIN)
    seen = live.last_event()
    details = {"seconds": seconds, **load(live, seconds)}
    kinds = [event["kind"] for event in live.events(seen)]
    details["moves"] = kinds.count("failover")
    return Row("alarms", kinds.count("lossy"), kinds.count("down"), "elements taken for down", details)


def _saturate(live: Deployment, seconds: int) -> dict[str, int]:
    if not shutil.which("iperf3"):
        raise InputError("this case needs iperf3: run `sudo apt-get install iperf3`")
    source, target = live.lab.ends(live.scenario.chains[_CHAIN])
    with target.namespace.spawn("iperf3", "-s", "-1", "--forceflush", stdout=subprocess.PIPE) as server:
        assert server.stdout
        server.stdout.readline()  # it is listening
        report = json.loads(source.namespace.run("iperf3", "-J", "-P4", "-t", seconds, "-c", target.ipv4))
        server.kill()
    return {"mbit_s": round(report["end"]["sum_received"]["bits_per_second"] / 1e6)}


def _rest(_: Deployment, seconds: int) -> dict[str, int]:
    time.sleep(seconds)
    return {}


def _cost(live: Deployment, seconds: float) -> Row:
    """The controller's CPU on an idle network, beside what the switches spend on BFD with it frozen."""
    switches = [pid for pid in children("self") if "ovs-vswitchd" in command_of(pid)]
    if len(switches) != len(live.lab.switches):
        raise InputError("the switches' processes were not found, so their CPU cannot be counted")
    time.sleep(seconds / 3)  # the controller's first reading of each table costs the most
    ours, watched = core_shares(seconds, [live.controller.pid], switches)
    protected = sum(chain["state"] == "protected" for chain in live.status()["chains"].values())
    live.controller.freeze()
    [alone] = core_shares(seconds, switches)
    details = {"chains_protected": protected, "more_in_the_switches": round(watched - alone, 1)}
    return Row("% of a core", ours, alone, "the switches with no controller", details)
