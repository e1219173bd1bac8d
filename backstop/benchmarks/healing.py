"""`backstop bench healing`: faults that leave every port up, false moves, and what the checks cost."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from backstop.benchmarks.failover.trials import measured, outage_row
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.workloads import SLOW_BFD, on_disk, scattered
from backstop.harness.deployment import Deployment
from backstop.harness.summary import outages, percentile
from mininet_scenarios.probes.session import Probes
from placement.model.elements import Element
from topologies.errors import InputError

_CHAIN = "c0"
_INTERVAL = 0.005  # seconds between probes: 200 packets a second each way
_PATIENCE = 30  # seconds


def rows(effort: Effort) -> Iterator[Row]:
    trials = effort.trials or (1 if effort.quick else 10)
    document = scattered("nsfnet", 1 if effort.quick else 5)
    document["chains"][_CHAIN].pop("match")  # so that it carries iperf3 too
    if any(map(effort.wants, ("deleted rules", "black hole", "2 % loss", "false moves"))):
        with on_disk(document) as file, Deployment(file, bfd_ms=SLOW_BFD) as deployment:
            leg = deployment.plan().chains[_CHAIN].routes[0].legs[0]
            if effort.wants("deleted rules"):
                yield _deleted_rules(deployment, leg.nodes[1], trials)
            for case, spec in (("black hole", "blackhole:{}"), ("2 % loss", "loss:{},2%")):
                if effort.wants(case):
                    yield _located(deployment, case, spec.format(leg.links[0]), leg.links[0], trials)
            if effort.wants("false moves, iperf3"):
                yield _under_iperf(deployment, 2 if effort.quick else 20)
            if effort.wants("false moves, quiet"):
                yield _when_quiet(deployment, 2 if effort.quick else 600)
    if effort.wants("cost"):
        yield _cost(*(("nsfnet", 5, 1) if effort.quick else ("sndlib/germany50", 100, 15)))


def _deleted_rules(deployment: Deployment, node: str, trials: int) -> Row:
    """The outage, beside that of a dead switch, which BFD finds."""
    deleted, dead = (
        outages(measured(deployment.trial(f"{kind}:{node}")["chains"][_CHAIN]) for _ in range(count))
        for kind, count in (("rules", trials), ("switch", min(trials, 3)))
    )
    return outage_row("deleted rules", deleted, dead, "the same switch dead", {})


def _located(deployment: Deployment, case: str, spec: str, link: str, trials: int) -> Row:
    """Until the chain has left the link, beside a silent cut of that link, which BFD finds."""
    silent = [_until_moved(deployment, f"silent-link:{link}")[0] for _ in range(min(trials, 2))]
    times, causes = zip(*(_until_moved(deployment, spec) for _ in range(trials)), strict=True)
    named = sum(cause == [Element.link(link)] for cause in causes)
    details = {"worst": round(max(times), 2), "trials": trials, "named_rightly": named}
    return Row(case, "s", percentile(list(times)), percentile(silent), "a silent cut", details)


def _until_moved(deployment: Deployment, spec: str) -> tuple[float, list[str]]:
    deployment.wait_until(
        lambda now: now["settled"] and now["chains"][_CHAIN]["on_primary"], "on the primary"
    )
    with Probes(deployment.lab, deployment.scenario, {_CHAIN: 1}, _INTERVAL) as probes:
        if probes.guessed or not probes.flows:
            raise InputError(f"{spec}: {_CHAIN} delivered nothing even before the fault")
        time.sleep(1.5)  # steady traffic, before the fault
        last, failed = deployment.events()[-1]["id"], deployment.lab.fail(spec)
        while time.time() < failed + _PATIENCE:
            time.sleep(0.1)
            for event in deployment.events(last):
                if event["kind"] == "failover" and _CHAIN in event["chains"]:
                    deployment.repair()
                    return event["confirmed"] - failed, event["cause"]
    raise InputError(f"{spec}: {_CHAIN} had not moved after {_PATIENCE} s")


def _false_moves(deployment: Deployment, case: str, last: int, details: dict[str, object]) -> Row:
    """Elements that the checks blamed, beside those that BFD took for dead."""
    events = deployment.events(last)
    blamed, down, moves = (
        sum(event["kind"] == kind for event in events) for kind in ("lossy", "down", "failover")
    )
    return Row(case, "alarms", blamed, down, "elements taken for down", {**details, "moves": moves})


def _under_iperf(deployment: Deployment, seconds: int) -> Row:
    if not shutil.which("iperf3"):
        raise InputError("this case needs iperf3: run `sudo apt-get install iperf3`")
    deployment.wait_until(
        lambda now: now["settled"] and now["chains"][_CHAIN]["on_primary"], "on the primary"
    )
    source, target = deployment.lab.ends(deployment.scenario.chains[_CHAIN])
    last = deployment.events()[-1]["id"]
    with target.namespace.spawn("iperf3", "-s", "-1", "--forceflush", stdout=subprocess.PIPE) as server:
        assert server.stdout
        server.stdout.readline()  # it is listening
        report = json.loads(source.namespace.run("iperf3", "-J", "-P4", "-t", seconds, "-c", target.ipv4))
        server.kill()
    megabits = round(report["end"]["sum_received"]["bits_per_second"] / 1e6)
    return _false_moves(deployment, "false moves, iperf3", last, {"seconds": seconds, "mbit_s": megabits})


def _when_quiet(deployment: Deployment, seconds: int) -> Row:
    last = deployment.events()[-1]["id"]
    time.sleep(seconds)
    return _false_moves(deployment, "false moves, quiet", last, {"seconds": seconds})


def _cost(topology: str, chains: int, seconds: float) -> Row:
    """The controller's CPU on an idle network, beside what the switches spend on BFD with it frozen."""
    with on_disk(scattered(topology, chains, 20)) as file, Deployment(file, bfd_ms=SLOW_BFD) as deployment:
        assert deployment.controller.process
        controller, switches = [deployment.controller.process.pid], _switch_processes()
        if len(switches) < len(deployment.lab.switches):
            raise InputError("the switches' processes were not found, so their CPU cannot be counted")
        time.sleep(seconds / 3)  # the first reading of each table is the dearest
        ours, watched = core_shares(seconds, controller, switches)
        protected = sum(chain["state"] == "protected" for chain in deployment.status()["chains"].values())
        deployment.controller.freeze()
        [alone] = core_shares(seconds, switches)
    details = {"chains_protected": protected, "more_in_the_switches": round(watched - alone, 1)}
    return Row(
        f"cost, {chains} chains", "% of a core", ours, alone, "the switches with no controller", details
    )


def child_processes() -> list[int]:
    listings = Path("/proc/self/task").glob("*/children")
    return [int(pid) for listing in listings for pid in listing.read_text().split()]


def _switch_processes() -> list[int]:
    """The `ovs-vswitchd` processes that we have started."""
    return [pid for pid in child_processes() if Path(f"/proc/{pid}/comm").read_text() == "ovs-vswitchd\n"]


def core_shares(seconds: float, *groups: list[int]) -> list[float]:
    """What each group of processes uses of one core from now on, in per cent."""

    def used(pids: list[int]) -> float:
        fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
        return sum(int(field[11]) + int(field[12]) for field in fields) / os.sysconf("SC_CLK_TCK")

    before = list(map(used, groups))
    time.sleep(seconds)
    return [
        round(100 * (used(pids) - start) / seconds, 1) for pids, start in zip(groups, before, strict=True)
    ]
