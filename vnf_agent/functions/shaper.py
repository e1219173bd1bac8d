"""The shaper: a token bucket and a short queue for each chain, in each direction.

The burst is 10 ms of traffic and the queue 50 ms, but at least 2 and 10 frames of 1,514 bytes. A jumbo frame
may overdraw the burst, and the next frame then waits longer.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

from placement.model.scenario import Function
from vnf_agent.functions.kind import Kind, Slots, labels, refill

__all__ = ["Shaper", "queue_bytes"]

_FRAME = 1514
_BURST, _QUEUE = 0.01, 0.05  # seconds of traffic at the full rate
_CLASSIFY = """
    meta protocol != arp meta priority set ether saddr map @classes
    icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } meta priority set 0
"""


class Shaper(Kind):
    """A path label's slot names its HTB class. BFD, ARP and neighbour discovery have none and never queue."""

    def start(self, slots: Slots) -> None:
        self._tc(["qdisc add dev {} root handle 1: htb", *self._classes(set(slots.values()))])
        self._nft(self._rules(slots))

    def _rules(self, slots: Slots) -> str:
        return self._wire("map classes { type ether_addr : classid; }", _CLASSIFY) + _path_labels(slots)

    def relabel(self, before: Slots, slots: Slots) -> None:
        old, new = set(before.values()), set(slots.values())
        self._tc(self._classes(new - old))
        self._nft(_path_labels(slots))
        self._tc([f"class del dev {{}} classid 1:{slot:x}" for slot in old - new])

    def redefine(self, before: Function, slots: Slots) -> bool:
        self._tc(self._classes(set(slots.values())))
        return True

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        queues = json.loads(self.namespace.run("tc", "-json", "-statistics", "qdisc", "show"))
        return {"dropped": sum(queue["drops"] for queue in queues if queue["kind"] == "htb")}

    def _classes(self, slots: Iterable[int]) -> list[str]:
        assert self.function.rate is not None
        rate = max(1, round(self.function.rate * 1e6 / 8))  # bytes a second
        burst = min(max(2 * _FRAME, round(rate * _BURST)), 2**30)
        queue = queue_bytes(self.function.rate)
        bucket = f"htb rate {rate}bps burst {burst} cburst {burst} quantum {_FRAME}"
        return [
            line
            for slot in slots
            for line in (
                f"class replace dev {{}} parent 1: classid 1:{slot:x} {bucket}",
                f"qdisc replace dev {{}} parent 1:{slot:x} bfifo limit {queue}",
            )
        ]

    def _tc(self, lines: list[str]) -> None:
        """Run the commands for both interfaces."""
        if lines:
            script = "".join(line.format(name) + "\n" for name in self.interfaces for line in lines)
            self.namespace.run("tc", "-batch", "-", input=script)


def queue_bytes(rate: float) -> int:
    """How much a shaper of `rate` Mbit/s queues for one chain in one direction."""
    return min(max(10 * _FRAME, round(rate * 1e6 / 8 * _QUEUE)), 2**30)


def _path_labels(slots: Slots) -> str:
    return refill(
        "map", "netdev function classes", (f"{label} : 1:{slot:x}" for label, slot in labels(slots))
    )
