"""Captures, on a real kernel."""

import socket

import pytest

from mininet_scenarios.probes.capture import Capture
from mininet_scenarios.probes.frames import MARK, TAIL
from vnf_agent.netns import Namespace
from vnf_agent.processes import real_time_priority

pytestmark = pytest.mark.lab


def probe(session, number):
    return bytes(12) + b"\x88\xb5" + bytes(30) + TAIL.pack(MARK, session, 0, number, 0)


@pytest.mark.parametrize("leaving", [True, False])
def test_one_drain_yields_every_probe_even_those_that_came_before_the_kernel_timed_any(leaving):
    with Namespace() as namespace, namespace.socket(socket.AF_PACKET, socket.SOCK_RAW) as port:
        port.bind(("lo", 0))
        with real_time_priority():  # keeps waiting the kernel's worker, which turns timestamps on
            capture = Capture(namespace, ["lo"], leaving, 7)
            for number in range(5):
                port.send(probe(7, number))
                port.send(probe(8, number))
        first = [number for _, number, _, _ in capture.drain()]
        port.send(probe(7, 5))
        second = [number for _, number, _, _ in capture.drain()]
        capture.close()
    assert (first, second) == ([0, 1, 2, 3, 4], [5])
