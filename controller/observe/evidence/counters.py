"""Real traffic, compared hop by hop: what one switch sent under a label, the next must receive.

Open vSwitch updates a rule's counter up to half a second late, and two switches are read at different times.
So the receiver's period is taken wider than the sender's at both ends, and a shortfall is certain loss.
Only links are compared. What a function drops is its own decision, and not a fault.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import NamedTuple

from controller.model.flows import IN_PORT, Action, Rule
from controller.rules.pipeline import hop_label

_LAG = 1.0  # seconds
_KEPT = 120  # readings of each switch
_LEAST_LOST = 5  # packets


class _Reading(NamedTuple):
    time: float
    sent: Counter[tuple[int, str]]  # by port and label
    received: Counter[str]  # by label


def next_hop(actions: tuple[Action, ...], is_live: Callable[[int], bool]) -> tuple[int, str] | None:
    """The port and the label with which a rule sends its packets on."""
    actions = tuple(action for action in actions if action[0] != "eth_src")  # a segment's path label
    if len(actions) == 1 and actions[0][0] == "group" and actions[0][1].kind == "failover":
        for watch, chosen in actions[0][1].buckets:
            if not isinstance(watch, int):
                return None
            if is_live(watch):
                return next_hop(chosen, is_live)
    if [name for name, _ in actions] == ["eth_dst", "output"] and actions[1][1] != IN_PORT:
        return actions[1][1], actions[0][1]
    return None


class HopCounters:
    """Readings of each switch's counters, since its rules or the network last changed."""

    def __init__(self) -> None:
        self._readings: dict[str, tuple[object, deque[_Reading]]] = {}

    def record(
        self,
        node: str,
        period: object,
        now: float,
        counted: Iterable[tuple[Rule, int]],
        is_live: Callable[[int], bool],
    ) -> None:
        """Readings with another `period` than this one cannot be compared with it, and are dropped."""
        if self._readings.get(node, (None,))[0] != period:
            self._readings[node] = period, deque(maxlen=_KEPT)
        reading = _Reading(now, Counter(), Counter())
        for rule, packets in counted:
            if label := hop_label(rule):
                reading.received[label] += packets
            if hop := next_hop(rule.actions, is_live):
                reading.sent[hop] += packets
        self._readings[node][1].append(reading)

    def forget(self, *nodes: str) -> None:
        for node in nodes:
            self._readings.pop(node, None)

    def loss(self, sender: str, port: int, receiver: str, since: float = -inf) -> float:
        """The share that the link has certainly lost `since` then, of the label that fared worst."""
        if sender not in self._readings or receiver not in self._readings:
            return 0.0
        sent, received = (list(self._readings[node][1]) for node in (sender, receiver))
        inside = [reading for reading in sent if since < reading.time <= received[-1].time - _LAG]
        if len(inside) < 2 or not any(hop[0] == port for hop in inside[-1].sent):
            return 0.0
        # The last moment shows a black hole soonest, and the whole period shows a small loss.
        longest = next((reading for reading in inside if reading.time >= received[0].time + _LAG), inside[-1])
        return max(_shortfall(first, inside[-1], received, port) for first in (inside[-2], longest))


def _shortfall(first: _Reading, last: _Reading, received: Sequence[_Reading], port: int) -> float:
    before = [reading for reading in received if reading.time <= first.time - _LAG]
    worst = 0.0
    for (out, label), packets in last.sent.items() if before else ():
        sent = packets - first.sent[out, label]
        lost = sent - (received[-1].received[label] - before[-1].received[label])
        if out == port and _LEAST_LOST <= lost <= sent:
            worst = max(worst, lost / sent)
    return worst
