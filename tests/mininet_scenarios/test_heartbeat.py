"""The default detector, on real switches. The agent is told of none of these faults."""

import os
import re
import signal
import socket
import time

import pytest

from mininet_scenarios.lab import Lab
from tests.mininet_scenarios.bare import pair, start
from tests.support import wait_for
from vnf_agent.drops import EVERYTHING, share

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def shared():
    with Lab(pair(), ()) as lab:
        start(lab, "fw")
        yield lab


@pytest.fixture
def lab(shared):
    shared.wait_live()
    wait_for(lambda: len(shared.switches["b"].bfd_intervals()) == 4, "BFD to come up")
    return shared


def is_overruled(port):
    """Whether the port is out of use while its BFD session is still up."""
    report = port.bridge.appctl("bfd/show", port.interface)
    return "Forwarding: false" in report and "Local Session State: up" in report


def test_a_fault_in_one_direction_takes_both_ends_down_before_bfd_does(lab):
    for one, other in (lab.wires["a,b"].ports, lab.instances.running["fw"].plugs):
        lab.fabric.drops.set(one.bridge.namespace, one.interface, "test", EVERYTHING)
        wait_for(lambda one=one, other=other: is_overruled(other) and is_overruled(one), "a verdict")
        assert set(lab.false_alarms()) == {one.interface, other.interface}
        lab.fabric.drops.set(one.bridge.namespace, one.interface, "test", None)
        lab.wait_live()


def test_a_shortened_hold_brings_no_broken_link_back_and_does_not_outlast_the_next_failure(lab):
    def seconds_to_return(shorten):
        lab.fail("silent-link:a,b")
        wait_for(lambda: is_overruled(port), "a verdict")
        if shorten:
            lab.liveness.shorten_holds()
            time.sleep(0.3)  # three times the shortened hold
            assert port.number not in port.bridge.live_ports()
        repaired = time.monotonic()
        lab.repair()
        lab.wait_live()
        return time.monotonic() - repaired

    port = lab.wires["a,b"].ports[0]
    seconds_to_return(shorten=True)
    wait_for(lambda: len(lab.switches["b"].bfd_intervals()) == 4, "BFD to come up")
    assert seconds_to_return(shorten=False) > 0.8


def test_neither_a_full_queue_nor_loss_nor_a_pause_takes_a_link_down(lab):
    (full, far), lossy = lab.wires["a,b"].ports, lab.wires["a,b#2"]
    inside = full.bridge.namespace
    inside.run("tc", *f"qdisc add dev {full.interface} root tbf rate 50kbit burst 2k limit 60k".split())
    lossy.drop("test", share(0.3))
    with inside.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as flood:
        flood.setsockopt(socket.SOL_SOCKET, 32, 1 << 20)  # SO_SNDBUFFORCE
        for _ in range(39):  # nine seconds' worth
            flood.sendto(bytes(1500), (full.interface, 0))

    def has_bfd_given_up():
        assert lab.false_alarms() == []
        return far.interface not in far.bridge.bfd_intervals()

    wait_for(has_bfd_given_up, "the queue to fool BFD")
    inside.run("tc", "qdisc", "delete", "dev", full.interface, "root")
    paused = [lab.liveness._detector._process.pid, *(switch.daemon()[0] for switch in lab.switches.values())]
    for number, seconds in ((signal.SIGSTOP, 3.2), (signal.SIGCONT, 0.1)):  # longer than BFD waits
        for pid in paused:
            os.kill(pid, number)
        time.sleep(seconds)
    assert lab.false_alarms() == []
    lossy.drop("test", None)


def test_heartbeats_cross_the_link_and_never_reach_a_switch(lab):
    if lab.conditions()["datapath"] == "kernel":
        pytest.skip("only a userspace switch counts the frames that it takes")
    switch, port = lab.switches["a"], lab.wires["a,b"].ports[0]

    def counts():
        taken = re.search(r"packets received: (\d+)", switch.appctl("dpif-netdev/pmd-stats-show"))
        return switch.namespace.packets_sent()[port.interface], int(taken[1])

    sent, taken = counts()
    wait_for(lambda: counts()[0] > sent + 200, "heartbeats")
    now_sent, now_taken = counts()
    assert now_taken - taken < (now_sent - sent) / 4


def test_a_daemon_that_ends_is_missed_by_its_neighbour_and_a_killed_detector_is_replaced(lab):
    killed = lab.liveness._detector._process
    killed.kill()
    killed.wait()
    port = lab.wires["a,b"].ports[0]
    sent = port.bridge.namespace.packets_sent()[port.interface]
    wait_for(lambda: port.bridge.namespace.packets_sent()[port.interface] > sent + 100, "heartbeats again")
    lab.switches["b"].stop()  # its interfaces go on passing heartbeats
    wait_for(lambda: is_overruled(port), "a verdict")
    lab.switches["b"].start()
    lab.wait_live()
