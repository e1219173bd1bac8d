"""`backstop bench machines`: the machine that holds a NAT dies, beside its switch and server on one machine.

Each trial boots a network of its own. Connections are open through the NAT, and more are opening, at 1,000 a
second. `backstop measure` watches, as a user's would.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from backstop.benchmarks.row import Row, outage_row
from backstop.benchmarks.runner import Case, Effort, in_turns
from backstop.harness.attached import Attached
from backstop.harness.machines import ONE_MACHINE, THREE_MACHINES, Machines
from backstop.harness.summary import NO_END
from mininet_scenarios.connections import Connections
from placement.model.addressing import Host
from topologies.errors import InputError
from vnf_agent.liveness import TUNNEL_BFD
from vnf_agent.processes import raise_file_limit, scratch_folder

_SCENARIO = """
topology: {nodes: {s1: {cpu: 0}}}
chains:
  out: {from: h1, to: h2, through: [nat]}
"""
_YOUNG = 0.05  # seconds; a connection that is younger at the failure may not have been copied yet
_BASELINE = "one machine"


def cases(effort: Effort) -> Iterator[Case]:
    yield Case("", _beside_one_machine, effort.size(1000, quick=50), effort.count(3))


def _beside_one_machine(count: int, trials: int) -> Iterator[Row]:
    raise_file_limit()
    sides = in_turns(trials, *(partial(_trial, layout, count) for layout in (THREE_MACHINES, ONE_MACHINE)))
    ours, theirs = ({key: [trial[key] for trial in side] for key in side[0]} for side in sides)
    detection = TUNNEL_BFD.ms * TUNNEL_BFD.misses
    details = {"bfd_detection_ms": detection, "bypassed": sum(ours["bypassed"])}
    yield outage_row(ours["outage"], theirs["outage"], _BASELINE, "outage", **details)
    details = {"connections": sum(ours["open"]), "younger_broken": sum(ours["younger_broken"])}
    yield Row("connections", sum(ours["broken"]), sum(theirs["broken"]), _BASELINE, details, "broken")


def _trial(layout: Mapping[str, str], count: int) -> dict[str, Any]:
    with scratch_folder() as folder, Machines(folder, layout) as machines, ExitStack() as stack:
        machines.start(_SCENARIO)
        m1 = machines["m1"]
        m1.until(partial(_is_ready, machines), "the chain to be protected")
        live = Attached(m1.agent_socket, m1.controller_socket)
        node = live.plan().instances[live.status()["chains"]["out"]["instances"][0]].node
        watcher = m1.program("measure", "measure", "--json")
        watcher.start()
        m1.until(lambda: "watching out" in watcher.log(), "the probes")
        h1, h2 = (stack.enter_context(machines.host(name)) for name in ("h1", "h2"))
        hosts = {"out": (Host("s1", "10.0.0.1"), Host("s1", "10.0.0.2"))}
        connect = partial(Connections, live.discovered(), {"out": (h1, h2)}, hosts=hosts)
        groups = [stack.enter_context(connect(count, wait=30))]
        groups.append(stack.enter_context(connect(count // 2, wait=0)))
        time.sleep(count / 4000)  # half of the second group have opened
        failed = time.time()
        if layout[node] == "m1":
            m1.ask_agent("fail", spec=f"switch:{node}+server:{node}")
        else:
            machines.kill(layout[node])
        m1.until(lambda: "probes lost" in watcher.log() or not watcher.running, "the outage to end", 90)
        if not watcher.running:
            raise InputError(f"`backstop measure` has ended: {watcher.log()[-2000:]}")
        watcher.stop()
        if groups[0].finish(10)["out"]["connections"] < count:
            raise InputError(f"fewer than {count} connections opened")
        groups[1].finish(10)
        outages = json.loads(watcher.log()[watcher.log().index("{\n") :])["trials"]
    chains = [outage["chains"]["out"] for outage in outages]
    lengths = [chain["outage_ms"] for chain in chains]
    opened = [one for group in groups for one in group.outcomes if one["opened"]]
    ages = [failed - one["opened"] for one in opened if not one["survived"]]
    return {
        "outage": NO_END if None in lengths else max(lengths),
        "bypassed": sum(chain["bypassed"] for chain in chains),
        "open": sum(one["opened"] < failed for one in opened),
        "broken": sum(age > _YOUNG for age in ages),
        "younger_broken": sum(age <= _YOUNG for age in ages),
    }


def _is_ready(machines: Machines) -> bool:
    """The switches can fail over by themselves only once every link has BFD."""
    status = machines["m1"].ask_controller("status")
    is_protected = status["settled"] and status["chains"].get("out", {}).get("state") == "protected"
    return bool(is_protected and status["links"] == 4 and status["recovery"] == "in-switch")
