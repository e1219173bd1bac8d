"""Where a hitless chain's frame has its number, and how the number gets through a function.

On the switches, the number is in the source MAC address and the path label in the destination address.
A function looks for the label in the source address, and a NAT replaces the destination address. So on the
way in the label is copied to the source, and the number waits in the packet's priority until it leaves.
"""

from __future__ import annotations

from placement.model.hitless import NUMBERED
from vnf_agent import ebpf
from vnf_agent.ebpf import Program, R, compute, finish, jump_if, read_frame, write_frame
from vnf_agent.netns import Namespace
from vnf_agent.traffic_control import EGRESS, INGRESS

__all__ = ["NUMBER", "ONLY_NUMBERED", "PASS", "PREFIX", "carry_numbers"]

PREFIX = int(NUMBERED[:5].replace(":", ""), 16)
_DESTINATION, _SOURCE, NUMBER = 0, 6, 8  # places in the frame
_PRIORITY = 32  # its place in `struct __sk_buff`; a veth clears it on each frame that crosses
PASS = ["pass", *finish(-1)]  # on to the next filter, if there is one
ONLY_NUMBERED = [
    read_frame(_SOURCE, 2),
    jump_if(R.RESULT, "!=", PREFIX, "pass"),
    # BFD comes from a port's random address, which may begin alike. It goes to 00:23:20:00:00:01.
    read_frame(_DESTINATION, 1),
    jump_if(R.RESULT, "==", 0, "pass"),
]


def _copy_address(source: int, target: int) -> Program:
    return [
        step
        for offset, size in ((0, 2), (2, 4))
        for step in (read_frame(source + offset, size), *write_frame(target + offset, size, R.RESULT))
    ]


def carry_numbers(namespace: Namespace, interfaces: tuple[str, str]) -> None:
    """Other chains' packets have no priority, and pass both filters unchanged."""
    entering = [
        *ONLY_NUMBERED,
        read_frame(NUMBER, 4),
        ebpf.store(R.PACKET, _PRIORITY, R.RESULT),
        *_copy_address(_DESTINATION, _SOURCE),
        *PASS,
    ]
    leaving = [
        ebpf.load(R.A, R.PACKET, _PRIORITY),
        jump_if(R.A, "==", 0, "pass"),
        *_copy_address(_SOURCE, _DESTINATION),
        *write_frame(NUMBER, 4, R.A),
        compute(R.A, "=", PREFIX),
        *write_frame(_SOURCE, 2, R.A),
        *PASS,
    ]
    for interface in interfaces:
        ebpf.attach(namespace, interface, INGRESS, entering)
        ebpf.attach(namespace, interface, EGRESS, leaving)
