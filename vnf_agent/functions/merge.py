"""A hitless chain's merge point: it numbers the packets that leave, and drops the second copy that arrives.

The method is that of IEEE 802.1CB, but a number holds the time as well as a count. Both merge points read one
clock, since one agent starts them. So a restart or a wrap-around needs no agreement between the two, and
copies that a frozen switch has held are known by their age. From its highest bit down, a number has:

    1 bit    always set, so that no number is 0
    13 bits  the clock, in ticks of 134 ms
    18 bits  a count, which is also the number's place in the far end's history
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vnf_agent import ebpf
from vnf_agent.ebpf import Program, R, atomically, call, compute, finish, jump_if, read_frame, write_frame
from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.functions.numbers import NUMBER, ONLY_NUMBERED, PASS, PREFIX
from vnf_agent.traffic_control import INGRESS

__all__ = ["Merge"]

_TICK_SHIFT, _TICKS, _COUNT_BITS = 27, (1 << 13) - 1, 18
_COUNTS = (1 << _COUNT_BITS) - 1
_OLDEST = 30  # ticks: 4 s
_PASS_OR_DROP = [*PASS, "drop", *finish(2)]
_CLOCK = [call("ktime_get_ns"), compute(R.RESULT, ">>", _TICK_SHIFT)]


def _numbering(counter: int) -> Program:
    return [
        *ONLY_NUMBERED,
        *_CLOCK,
        compute(R.A, "=", R.RESULT),
        compute(R.A, "&", _TICKS),
        compute(R.A, "|", _TICKS + 1),
        compute(R.A, "<<", _COUNT_BITS),
        compute(R.B, "=", 0),
        *ebpf.look_up(counter, R.B),
        jump_if(R.RESULT, "==", 0, "drop"),
        compute(R.B, "=", 1),
        atomically("add", R.RESULT, R.B),
        compute(R.B, "&", _COUNTS),
        compute(R.A, "|", R.B),
        *write_frame(NUMBER, 4, R.A),
        *_PASS_OR_DROP,
    ]


def _fragment_offset(target: R) -> Program:
    return [
        compute(target, "=", 0),
        read_frame(12, 2),
        jump_if(R.RESULT, "!=", 0x0800, "not IPv4"),
        read_frame(20, 2),
        compute(target, "=", R.RESULT),
        compute(target, "&", 0x1FFF),
        compute(R.RESULT, "=", 0),
        "not IPv4",
        jump_if(R.RESULT, "!=", 0x86DD, "found"),
        read_frame(20, 1),
        jump_if(R.RESULT, "!=", 44, "found"),  # the next header is a fragment header
        read_frame(56, 2),
        compute(target, "=", R.RESULT),
        compute(target, ">>", 3),
        "found",
    ]


def _eliminating(history: int) -> Program:
    """Drop a packet whose number is in the history.

    A firewall or a NAT gives all fragments of a packet one number, so the fragment's offset is compared too.
    """
    return [
        *ONLY_NUMBERED,
        read_frame(NUMBER, 4),
        compute(R.A, "=", R.RESULT),
        *_CLOCK,
        compute(R.B, "=", R.A),
        compute(R.B, ">>", _COUNT_BITS),
        compute(R.RESULT, "-", R.B),
        compute(R.RESULT, "&", _TICKS),
        jump_if(R.RESULT, ">", _OLDEST, "drop"),
        *_fragment_offset(R.B),
        # The factor spreads fragments over the history. It is even, so two in one place differ in their sums.
        compute(R.C, "=", R.B),
        compute(R.C, "*", 40504),
        compute(R.C, "+", R.A),
        compute(R.C, "&", _COUNTS),
        *ebpf.look_up(history, R.C),
        jump_if(R.RESULT, "==", 0, "drop"),
        jump_if(R.B, "==", 0, "compare"),
        compute(R.RESULT, "+", 4),  # later fragments have a history of their own
        "compare",
        compute(R.A, "+", R.B),
        compute(R.B, "=", R.A),
        atomically("exchange", R.RESULT, R.B),  # the two copies may be here at once, on two cores
        jump_if(R.A, "==", R.B, "drop", bits=32),
        # With the number left in, the switch would have to cache a new flow for every packet.
        compute(R.A, "=", 0),
        *write_frame(NUMBER, 4, R.A),
        *_PASS_OR_DROP,
    ]


class Merge(Kind):
    """A merge point's first interface faces the hosts, and its second faces the two routes."""

    def start(self, slots: Slots) -> None:
        with ebpf.array(1, 4) as counter, ebpf.array(_COUNTS + 1, 8) as history:
            ebpf.attach(self.namespace, self.interfaces[0], INGRESS, _numbering(counter))
            ebpf.attach(self.namespace, self.interfaces[1], INGRESS, _eliminating(history))
        self._nft(self._wire("", f"@ll,48,16 {PREFIX} counter"))

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        rules = [item["rule"] for item in self._listed("table", "netdev", "function") if "rule" in item]
        counts = [step["counter"]["packets"] for rule in rules for step in rule["expr"] if "counter" in step]
        return dict(zip(("numbered", "delivered"), counts, strict=True))
