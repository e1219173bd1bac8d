"""`bench stock --only soak`: half an hour of congestion and pauses, in which no chain may move."""

from __future__ import annotations

import os
import re
import signal
import time
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import cycle

from backstop.benchmarks import stock_network
from backstop.benchmarks.row import Row
from backstop.benchmarks.stock_network import StockNetwork
from backstop.harness.stock import Stock
from topologies.errors import InputError
from vnf_agent.processes import real_time_priority

__all__ = ["soak"]

_TOPOLOGY = """
from mininet.link import TCLink
from mininet.topo import Topo

class Square(Topo):
    def build(self):
        switches = [self.addSwitch("s%d" % number) for number in range(1, 5)]
        for number, (one, other) in enumerate(zip(switches, switches[1:] + switches[:1]), 1):
            self.addLink(self.addHost("h%d" % number), one)
            self.addLink(one, other, cls=TCLink, bw=1)

topos = {"square": Square}
"""
_CHAINS = {"web": ("h1", "h3", "firewall,monitor"), "watched": ("h2", "h4", "ids")}
# Each phase has iperf3's options for the two chains. `-R` reverses the direction.
_PHASES = (
    ("-u -b 5M", "-P 4"),
    ("-P 8", "-u -b 5M -R"),
    ("-u -b 5M -l 100", "-u -b 5M"),
    ("-P 4 -R", "-P 4"),
)
_PAUSES = (0, 1, 0, 5, 0, 20)  # seconds, in the middle of each phase
_ALARMS = ("down", "lossy")  # kinds of event


def soak(_noise: None, phases: int, seconds: int) -> Row:
    """Saturate links of 1 Mbit/s under default settings, and count the chains' moves."""
    states, paused, congested = Counter[str](), 0, 0
    with stock_network.machine() as machine:
        testbed = _start(machine)
        last = testbed.events()[-1]["id"]
        for port, options, pause in zip(range(5201, 5201 + phases), cycle(_PHASES), cycle(_PAUSES)):
            for (source, target, _), own in zip(_CHAINS.values(), options, strict=True):
                limit = f"timeout {seconds + pause + 5}"  # iperf3's own last words may be lost in the queues
                machine.mn(f"{target} {limit} iperf3 -s -1 -p {port} >/dev/null 2>&1 &")
                client = f"iperf3 -c {target} -p {port} -t {seconds + pause} {own}"
                machine.mn(f"{source} {limit} sh -c 'until {client} ; do sleep 0.2; done' >/dev/null 2>&1 &")
            for second in range(seconds):
                time.sleep(1)
                if pause and second == seconds // 2:
                    _pause(machine, pause)
                    paused += 1
                else:
                    states.update(chain["state"] for chain in testbed.status()["chains"].values())
                    congested += bool(
                        re.search(r"backlog \S+ \d\d+p", machine.run("tc", "-s", "qdisc").stdout)
                    )
        events = testbed.events(last)
    if not congested:
        raise InputError("no link was ever congested; this case needs iperf3")
    alarms = [event["text"] for event in events if event["kind"] in _ALARMS]
    details = {
        "minutes": round(phases * seconds / 60, 1),
        "pauses": paused,
        "false_alarms": len(alarms),
        "first_alarms": alarms[:3],
        "states": dict(states),
        "congested": round(congested / states.total() * len(_CHAINS), 2),  # the share of the time
    }
    return Row("moves", sum(event["kind"] == "failover" for event in events), 0, "the aim", details)


def _start(machine: Stock) -> StockNetwork:
    (machine.folder / "square.py").write_text(_TOPOLOGY)
    live = StockNetwork(machine, "h1", "h3", "--custom", "square.py", "--topo", "square")
    for name, (source, target, through) in _CHAINS.items():
        live.type("chain", "add", name, "--from", source, "--to", target, "--through", through)
        live.wait(name, "protected")
    return live


def _pause(machine: Stock, seconds: float) -> None:
    """Stop every process in the sandbox for a while, as a paused virtual machine does."""
    with ExitStack() as stack:
        processes = []
        for folder in machine.path("/proc").glob("[0-9]*"):
            with suppress(FileNotFoundError):
                processes.append(os.open(folder, os.O_RDONLY))
                stack.callback(os.close, processes[-1])
        _signal(processes, signal.SIGSTOP)
        stack.callback(_signal, processes, signal.SIGCONT)
        time.sleep(seconds)


def _signal(processes: list[int], number: int) -> None:
    with real_time_priority():  # the processes must stop and go on together
        for process in processes:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(process, number)
