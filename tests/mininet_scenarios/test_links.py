"""Bandwidth, delay, BFD's intervals, the flow cache and names."""

import re
import socket
import time
from itertools import count

import pytest

from mininet_scenarios.lab import Lab
from placement.model.scenario import Function, Scenario
from tests.mininet_scenarios.bare import pair, steer
from tests.support import wait_for
from topologies import load_topology
from topologies.network import Link, Network, Node
from vnf_agent.drops import EVERYTHING

pytestmark = pytest.mark.lab


def megabits_delivered(lab):
    """A second's worth, of 20 Mbit/s offered."""
    source, target = (lab.host(node).namespace.socket(kind=socket.SOCK_DGRAM) for node in "ab")
    with source, target:
        target.bind(("", 9000))
        target.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
        target.settimeout(0.5)
        started, received = time.monotonic(), 0
        for _ in range(50):
            for _ in range(20):
                source.sendto(bytes(1250), (lab.host("b").ipv4, 9000))
            time.sleep(0.01)
        with pytest.raises(TimeoutError):
            while True:
                received += len(target.recv(2000))
                ended = time.monotonic()
        return received * 8 / 1e6 / (ended - started)


def test_bandwidth_and_delay_hold_on_request_and_after_a_repair():
    with Lab(pair(bandwidth=2, delay=30), (), bfd_ms=0, bandwidth=True, delay=True) as lab:
        assert lab.conditions()["bandwidth"] == "enforced"
        assert lab.conditions()["delay"] in ("netem", "wirefilter")
        steer(lab)
        assert 0 < megabits_delivered(lab) <= 2.1
        lab.fail("silent-link:a,b+switch:a+switch:b")
        lab.repair("switch:a+switch:b")  # a switch that starts must leave the cut as it is
        steer(lab)
        assert " 0 received" in lab.run("a", "ping", "-c1", "-W0.3", lab.host("b").ipv4, check=False)
        lab.repair()
        if lab.conditions()["delay"] == "wirefilter":
            killed = lab.wires["a,b"]._wirefilter
            killed.kill()
            wait_for(lambda: lab.wires["a,b"]._wirefilter is not killed, "another wirefilter")
        times = re.findall(r"time=([\d.]+)", lab.run("a", "ping", "-c3", "-i0.1", "-w20", lab.host("b").ipv4))
        assert min(map(float, times)) >= 59
        assert 0 < megabits_delivered(lab) <= 2.1
        lab.fail("link:a,b")
        wait_for(
            lambda: all(switch.live_ports() == {1, 3} for switch in lab.switches.values()),
            "both ends to see it",
        )


def test_links_are_as_quick_as_the_machine_by_default():
    with Lab(pair(bandwidth=2, delay=2000), (), bfd_ms=0) as lab:
        assert (lab.conditions()["bandwidth"], lab.conditions()["delay"]) == ("modelled", "modelled")
        steer(lab)
        assert "1 received" in lab.run("a", "ping", "-c1", "-W3.9", lab.host("b").ipv4)
        assert "htb" not in lab.switches["a"].namespace.run("tc", "qdisc")


def test_a_switch_without_its_flow_cache_still_forwards():
    with Lab(pair(), (), bfd_ms=0) as lab:
        steer(lab)
        switch = lab.switches["a"]

        def cached_after_a_ping():
            lab.run("a", "ping", "-c2", "-i0.01", "-w20", lab.host("b").ipv4)
            return switch.appctl("dpif/dump-flows", switch.name).count("actions:")

        assert cached_after_a_ping()
        switch.drop_flow_cache()
        assert not cached_after_a_ping()


def test_a_new_bfd_session_that_comes_up_late_does_not_drop(monkeypatch):
    """Its first packets cross only at the second change of its interval, as on a busy machine."""
    with Lab(Scenario(load_topology("grid/1x2"), {}, {}), (), bfd_ms=200) as lab:
        switch, drops = next(iter(lab.switches.values())), lab.fabric.drops
        first, second = ports = switch.allot_ports()
        switch.namespace.ip(
            f"link add {first} type veth peer name {second}", *(f"link set {name} up" for name in ports)
        )
        for name in ports:
            drops.set(switch.namespace, name, "late", EVERYTHING)
        vsctl, calls, hastened = switch.vsctl, count(), []

        def report():
            return "".join(switch.appctl("bfd/show", name) for name in ports)

        def late(*words, **options):
            if next(calls) == 2:
                drops.set(switch.namespace, second, "late", None)
                wait_for(lambda: "Local Session State: init" in report(), "one end to hear the other")
                drops.set(switch.namespace, first, "late", None)
            if words[-1] == "bfd:min_rx=200":  # no earlier change may be under way
                assert report().count("Local Flags: none") == 2
                hastened.append(set(ports).intersection(words))
            return vsctl(*words, **options)

        monkeypatch.setattr(switch, "vsctl", late)
        switch.add_ports(ports)
        wait_for(lambda: {switch.bfd_intervals().get(name) for name in ports} == {200}, "the session")
        assert hastened == [{first}, {second}]  # or their requests could cross
        waits = [int(ms) for ms in re.findall(r"Next TX Time: now (\S+)ms", report())]
        assert len(waits) == 2 and max(waits) <= 200  # or its peer gives up first


def test_an_instance_gets_deep_queues_and_leaves_no_interface_for_the_kernel_to_remove_later():
    scenario = Scenario(pair().network, {"fw": Function("fw", "firewall")}, {})
    with Lab(scenario, (), bfd_ms=0) as lab:
        lab.deploy([lab.request("fw-1", "fw", "a")])
        instance = lab.instances.running["fw-1"]
        sockets = lab.switches["a"].namespace.run("ss", "--packet", "--memory")
        depths = dict(re.findall(r"(s1-eth\d+).*?,rb(\d+)", sockets, re.S))
        if lab.conditions()["datapath"] == "userspace":
            assert depths == {f"s1-eth{port}": str(1 << 20) for port in (1, 2, 3, *instance.ports)}
        with instance.namespace.socket():  # as a probe's would, it keeps the namespace alive
            lab.stop(["fw-1"])
            left = lab.switches["a"].namespace.run("ip", "-brief", "link")
        assert "s1-eth1@" in left and not any(f"{name}@" in left for name in instance.outside)


def test_odd_names_get_safe_interfaces():
    names = ["São Paulo, BR", "x" * 200, "$(touch pwned); 'q'", "s1", "0"]
    nodes = [Node(name) for name in names] + [
        Node("far", dpid=2**64 - 1, hosts=("192.168.1.1", "192.168.1.2"))
    ]
    links = [Link(name, other) for name in names for other in ("far", "far")]
    with Lab(Scenario(Network.of(nodes, links), {}, {}), ()) as lab:
        dpids = {re.search(r"dpid:(\w+)", switch.ofctl("show"))[1] for switch in lab.switches.values()}
        assert len(dpids) == 6 and "f" * 16 in dpids and "0" * 16 not in dpids
        interfaces = [end.name for link in lab.net.links for end in link.ends]
        assert all(re.fullmatch(r"[a-z0-9_-]{1,15}", name) for name in interfaces)
        assert [host.ipv4 for host in lab.hosts["far"]] == ["192.168.1.1", "192.168.1.2"]
