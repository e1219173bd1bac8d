"""The links between switches: their bandwidth and delay."""

from __future__ import annotations

import math
import subprocess
import time
from pathlib import Path

from mininet_scenarios.lab.nodes import Cable
from topologies.network import Link
from vnf_agent import fabric
from vnf_agent.drops import EVERYTHING, Drops
from vnf_agent.netns import NO_IPV6, CommandError, Namespace, veth
from vnf_agent.processes import raise_priority

__all__ = ["Wire"]

_FRAME = 1514
# A userspace switch sends on all ports through one socket, which a longer queue would fill.
_QUEUE = 40


class Wire(fabric.Cable):
    """`delay` is `netem`, `wirefilter`, or None for a link as quick as the machine."""

    def __init__(self, link: Link, cable: Cable, shaped: bool, delay: str | None, drops: Drops) -> None:
        one, other = (fabric.Port(end.node, end.name, end.node.ports[end]) for end in cable.ends)
        super().__init__((one, other), drops)
        self.link, self.ends, self._shaped = link, cable.ends, shaped
        self._delay = delay if link.delay > 0 else None
        self._middle = Namespace() if self._delay == "wirefilter" else None
        self.process_delay_ms = math.ceil(link.delay) if self._middle else None

    def commands(self) -> list[str]:
        """The `ip` commands that make the interfaces."""
        a, b = self.ends
        if not self._middle:
            return [veth(a.node.namespace, a.name, b.node.namespace, b.name)]
        self._middle.sysctl(NO_IPV6)
        return [veth(end.node.namespace, end.name, self._middle, end.name) for end in self.ends]

    def start(self, folder: Path) -> None:
        if self._middle:
            self._folder = folder
            self._add_taps(self._middle)
            self._start_wirefilter(self._middle)
        self._set_queues()

    def revive(self) -> None:
        """Start wirefilter again if it has been killed."""
        if self._middle and self._middle.exists and self._wirefilter.poll() is not None:
            self._start_wirefilter(self._middle)

    def _add_taps(self, middle: Namespace) -> None:
        taps = {f"tap{number}": end.name for number, end in enumerate(self.ends)}
        for tap, name in taps.items():
            # wirefilter splits its argument at the first colon, so each address goes in a file.
            (self._folder / f"{name}.plug").write_text(f"tap://{tap}\n")
        middle.ip(*(f"tuntap add dev {tap} mode tap" for tap in taps))
        pairs = [*taps.items(), *((name, tap) for tap, name in taps.items())]
        middle.ip(*(f"link set {device} up" for device, _ in pairs))
        lines = (
            f"qdisc add dev {device} ingress\nfilter add dev {device} ingress u32 match u32 0 0 "
            f"action mirred egress redirect dev {other}\n"
            for device, other in pairs
        )
        middle.run("tc", "-batch", "-", input="".join(lines))

    def _start_wirefilter(self, middle: Namespace) -> None:
        plugs = ":".join(f"{end.name}.plug" for end in self.ends)
        self._wirefilter = process = middle.spawn(
            *("wirefilter", "-v", plugs, "-d", f"{self.link.delay:f}"),
            cwd=self._folder,
            stdin=subprocess.PIPE,  # it stops when its console closes
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while "NO-CARRIER" in middle.run("ip", "link", "show", "tap1"):
            if process.poll() is not None:
                raise CommandError(f"wirefilter of link {self.link.name} did not start")
            time.sleep(0.02)
        raise_priority(process.pid)

    def _set_queues(self) -> None:
        netem = f"netem delay {self.link.delay:f}ms limit 100000" if self._delay == "netem" else None
        for end in self.ends:
            device = f"dev {end.name}"
            lines = [f"qdisc add {device} root handle 4: {netem}"] if netem else []
            if self._shaped:
                rate = max(8000, round(self.link.bandwidth * 1e6))
                burst = max(2 * _FRAME, rate // 8000)
                limits = f"burst {burst} cburst {burst} quantum {_FRAME}"
                # netem's limit counts the packets in flight too, so the queue is a separate one behind it.
                lines += [
                    f"qdisc add {device} {'parent 4:1' if netem else 'root'} handle 5: htb default 1",
                    f"class add {device} parent 5: classid 5:1 htb rate {rate}bit {limits}",
                    f"qdisc add {device} parent 5:1 pfifo limit {_QUEUE}",
                    # BFD and heartbeats go round the queue, or a full link would be taken for a dead one.
                    f"filter add {device} parent 5: protocol ip u32 match ip protocol 17 0xff "
                    "match ip dport 3784 0xffff flowid 5:0",
                ]
            if lines:
                end.node.namespace.run("tc", "-batch", "-", input="\n".join(lines) + "\n")

    def set_carrier(self, up: bool) -> None:
        super().set_carrier(up)
        if self._middle:  # with wirefilter between them, one end does not follow the other's carrier
            self.ends[1].node.namespace.set_link(self.ends[1].name, up=up)

    def set_passing(self, passing: bool) -> None:
        """Cut the link silently, without the agent's knowing."""
        self.drop("wire", None if passing else EVERYTHING)

    def close(self) -> None:
        if self._middle:
            self._middle.close()
