"""The lab on the kernel's datapath and netem. `make test-kernel` runs this in a virtual machine."""

import re
import socket
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

from mininet_scenarios.connections import Connections
from mininet_scenarios.lab import Lab
from tests.controller.live import assert_udp_is_shared, copies_by_flow
from tests.kernel.network import COPIES, DELAY_MS, OUTSIDE, deployment, round_trips, wait_on
from tests.mininet_scenarios.bare import pair
from tests.support import wait_for
from vnf_agent.drops import HEARTBEATS


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("kernel")) as made:
        assert (made.lab.conditions()["datapath"], made.lab.conditions()["delay"]) == ("kernel", "netem")
        yield made


@pytest.fixture
def deployed(running):
    running.repair()
    wait_on(running, "upper")
    return running


def connections(lab, chain, count):
    ends = tuple(host.namespace for host in lab.ends(lab.scenario.chains[chain]))
    return Connections(lab.scenario, {chain: ends}, count, wait=60)


def test_heartbeats_find_a_fault_that_bfd_does_not_see_and_never_wake_the_daemon():
    """It comes first, so that its small lab has the machine to itself."""
    with Lab(pair(), ()) as lab:
        near, far = lab.wires["a,b"].ports

        def counts():
            missed = re.search(r"missed:(\d+)", near.bridge.appctl("dpctl/show"))[1]
            return near.bridge.namespace.packets_sent()[near.interface], int(missed)

        def far_end_is(forwarding):
            report = far.bridge.appctl("bfd/show", far.interface)
            return f"Forwarding: {forwarding}" in report and "Local Session State: up" in report

        wait_for(lambda: counts()[0] > 50 and far_end_is("true"), "heartbeats and BFD")
        sent, missed = counts()
        wait_for(lambda: counts()[0] > sent + 200, "more heartbeats")
        now_sent, now_missed = counts()
        assert now_missed - missed < (now_sent - sent) / 4
        for dropped, verdict in ((HEARTBEATS._replace(arriving=False), "false"), (None, "true")):
            lab.fabric.drops.set(near.bridge.namespace, near.interface, "test", dropped)
            wait_for(partial(far_end_is, verdict), f"forwarding to be {verdict}")


def test_netem_delays_packets_and_its_queue_is_short(deployed):
    lab = deployed.lab
    assert min(wait_for(lambda: round_trips(lab, 3))) >= 2 * DELAY_MS
    source, target = (
        lab.host(node).namespace.socket(kind=socket.SOCK_DGRAM) for node in ("branch", "centre")
    )
    with source, target:
        target.bind(("", 9000))
        target.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
        source.setsockopt(socket.SOL_SOCKET, 32, 1 << 24)  # SO_SNDBUFFORCE
        target.settimeout(0.5)

        def arrivals(count):
            for _ in range(count):
                source.sendto(bytes(1250), (lab.host("centre").ipv4, 9000))
            arrived = 0
            with suppress(TimeoutError):
                while target.recv(2000):
                    arrived += 1
            return arrived

        wait_for(lambda: arrivals(1), "the kernel to have the flow")
        # The burst is far quicker than the link. A queue without a limit would deliver all of it.
        assert 40 <= arrivals(400) < 200


@pytest.mark.parametrize(("chain", "monitors"), [("video", COPIES), ("out", OUTSIDE)])
def test_copies_share_tcp_and_udp_and_both_directions_use_the_same_copy(deployed, chain, monitors):
    count = 40  # the chance that one of three copies gets none is below 1e-6
    with connections(deployed.lab, chain, count) as tcp:
        result = tcp.finish(60)[chain]
    assert (result["connections"], result["connections_broken"]) == (count, 0)
    split = Counter(map(tuple, copies_by_flow(deployed.lab, monitors, "tcp").values()))
    print("TCP connections by copy:", dict(split))
    assert (split.total(), split.keys()) == (count, {(name, name) for name in monitors})
    assert_udp_is_shared(deployed.lab, chain, monitors, count)


def test_connections_outlive_their_firewall_and_nat(deployed):
    lab, count = deployed.lab, 10

    def known_to_standbys():
        stats = lab.instances.stats()
        return min(stats[name]["connections"] for name in ("fw-lower", "nat-lower"))

    before = known_to_standbys()
    with connections(lab, "office", count) as tcp:
        wait_for(lambda: known_to_standbys() >= before + count, "the standbys to have the connections")
        lab.fail("server:upper")
        wait_on(deployed, "lower")
        result = tcp.finish(60)["office"]
    assert (result["connections"], result["connections_broken"]) == (count, 0)


def test_the_hosts_own_bridges_are_not_sent_through_its_firewall(deployed):
    assert {file.read_text() for file in Path("/proc/sys/net/bridge").glob("bridge-nf-call-*")} <= {"0\n"}


@pytest.mark.parametrize(
    "spec",
    [
        "silent-link:branch,{}",
        "blackhole:branch,{}",
        "loss:branch,{},100%",
        "switch:{}",
        "freeze:{}",
        "server:{}",
        "vnf:office,1",
        "hang:office,2",
        "region:{}",
    ],
)
def test_a_failure_is_survived_and_on_the_last_route_stops_every_packet(deployed, spec):
    """The last pings leave before BFD can notice, so only the failure itself can stop them."""
    lab = deployed.lab
    lab.fail(spec.format("upper"))
    wait_on(deployed, "lower")
    deployed.wait_until(lambda status: status["settled"], "settled")
    wait_for(lambda: round_trips(lab), "the kernel to have the flows")
    deployed.controller.freeze()
    lab.fail(spec.format("lower"))
    assert round_trips(lab, 3) == []


def test_deleted_rules_stop_every_packet_until_the_controller_puts_them_back(deployed):
    deployed.controller.freeze()
    deployed.lab.fail("rules:branch")
    assert round_trips(deployed.lab, 3) == []
    deployed.controller.thaw()
    wait_for(lambda: round_trips(deployed.lab), "pings to pass again")


def test_with_no_controller_a_cut_link_is_survived_and_a_second_stops_every_packet(deployed):
    deployed.lab.fail("controller+link:branch,upper")
    assert not deployed.controller.running
    wait_for(lambda: round_trips(deployed.lab), "pings to pass again")
    deployed.lab.fail("link:branch,lower")
    assert round_trips(deployed.lab, 3) == []
