"""Hitless chains on real switches, with no BFD. The hosts' own kernels and `ping` count the packets."""

import re
import socket
import time
from contextlib import closing, contextmanager

import pytest

from mininet_scenarios.connections import Connections
from tests.controller.live import deploy, pings
from tests.support import wait_for

pytestmark = pytest.mark.lab

SCENARIO = """
topology:
  nodes: {west: {hosts: [10.0.0.16, 10.0.0.17]}, a: {cpu: 16}, b: {cpu: 16}, c: {cpu: 16}, east: {}}
  links:
    - {between: [west, a]}
    - {between: [a, east]}
    - {between: [west, b], delay: 2}
    - {between: [b, east], delay: 2}
    - {between: [west, c], delay: 3}
    - {between: [c, east], delay: 3}
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: udp, dst_port: 23}]}
  nat: {kind: nat}
  ids: {kind: ids, signatures: [{name: worm, content: WORM, action: drop}]}
  tm: {kind: monitor}
chains:
  web: {from: 10.0.0.16/31, to: east, through: [fw, nat, ids, tm], protection: hitless}
"""


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("hitless"), SCENARIO, bfd_ms=0) as deployment:
        yield deployment


@pytest.fixture
def deployment(shared):
    assert pings(shared.lab.host("west"), shared.lab.host("east").ipv4)
    yield shared
    print(shared.controller.log()[-3000:])
    shared.repair()
    status = shared.wait_until(is_home, "home")
    assert status["errors"] == 0


def is_home(status):
    return status["settled"] and routes(status) == ["a", "b"] and web(status)["state"] == "protected"


def web(status):
    return status["chains"]["web"]


def routes(status):
    return [route["path"][1] for route in web(status)["routes"]]


class Echo:
    """Numbered datagrams from west to east, each sent back. It notes all that either socket receives."""

    def __init__(self, lab, port, host=None):
        source, target = host or lab.host("west"), lab.host("east")
        self.client, self.server = (
            end.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) for end in (source, target)
        )
        self.client.bind((source.ipv4, port))
        self.server.bind((target.ipv4, port))
        self.address, self.sent, self.there, self.back, self.seen_as = (target.ipv4, port), [], [], [], set()
        for end in (self.client, self.server):
            end.setblocking(False)

    def send(self, payload=None):
        self.sent.append(payload or b"%d" % len(self.sent))
        self.client.sendto(self.sent[-1], self.address)

    def drain(self):
        for end, received in ((self.server, self.there), (self.client, self.back)):
            while True:
                try:
                    payload, sender = end.recvfrom(65536)
                except BlockingIOError:
                    break
                received.append(payload)
                if end is self.server:
                    self.seen_as.add(sender)
                    end.sendto(payload, sender)

    def exchange(self, count):
        """Keeps a few on their way at once, and fails if one does not return."""
        for _ in range(count):
            self.send()
            self.wait(behind=4)

    def wait(self, behind=0):
        deadline = time.monotonic() + 10
        while self.drain() or len(self.sent) - len(self.back) > behind:
            assert time.monotonic() < deadline, f"lost: {set(self.sent) - set(self.back)}"
            time.sleep(0.001)

    def close(self):
        self.client.close()
        self.server.close()


@contextmanager
def exactly_once(lab, port=5000, host=None):
    with closing(Echo(lab, port, host)) as echo:
        echo.exchange(20)
        yield echo
        echo.exchange(50)
        echo.wait()
    assert sorted(echo.sent) == sorted(echo.there) == sorted(echo.back)
    assert len(echo.seen_as) == 1


@pytest.mark.parametrize(
    "spec",
    [
        *("link:west,a", "silent-link:b,east", "loss:west,a,30%", "blackhole:a,east"),
        *("switch:a", "rules:b", "server:a", "vnf:web,2", "hang:web,3"),
    ],
)
def test_nothing_is_lost_or_doubled_with_the_controller_frozen(deployment, spec):
    deployment.controller.freeze()
    with exactly_once(deployment.lab):
        deployment.lab.fail(spec)
        doubt = deployment.lab.faults.audit()
    assert doubt() is None


def test_copies_that_a_frozen_switch_has_held_are_not_delivered_later(deployment):
    def arrivals():
        instance = deployment.lab.instances.running["web-merge-east"]
        return instance.bridge.namespace.packets_sent()[list(instance.outside)[1]]

    deployment.controller.freeze()
    with exactly_once(deployment.lab) as echo:
        deployment.lab.fail("freeze:a")
        echo.exchange(50)
        echo.wait()
        before = arrivals()
        deployment.lab.repair()
        wait_for(lambda: arrivals() >= before + 50, "the held copies to reach the merge point")


def test_a_lost_route_is_rebuilt_and_joined_with_no_loss_and_a_second_failure_is_hitless_too(deployment):
    lab, ends = deployment.lab, (deployment.lab.host("west").namespace, deployment.lab.host("east").namespace)

    def until(wanted):
        def arrived():
            echo.exchange(20)
            status = deployment.status()
            return status["settled"] and routes(status) == wanted

        wait_for(arrived, f"the routes {wanted}")

    with Connections(deployment.discovered(), {"web": ends}, wait=30) as tcp, exactly_once(lab) as echo:
        lab.fail("server:a")
        until(["b", "c"])
        deployment.controller.freeze()
        lab.fail("switch:b")
        echo.exchange(100)
        result = tcp.finish()["web"]
        lab.repair()
        deployment.controller.thaw()
        until(["a", "b"])
    assert (result["connections"], result["connections_broken"]) == (20, 0)


def test_status_gives_each_routes_own_loss(deployment):
    """Only the first route's own checks are dropped, so no element is blamed and the route stays."""
    monitor = deployment.lab.instances.running[web(deployment.status())["routes"][0]["instances"][-1]]
    hook = "type filter hook ingress device first priority -1; arp saddr ip 0.0.0.0 drop"
    monitor.namespace.run("nft", "-f", "-", input=f"table netdev test {{ chain lose {{ {hook}; }}; }}\n")
    chain = web(deployment.wait_until(lambda now: web(now)["state"] == "degraded", "degraded"))
    monitor.namespace.run("nft", "delete table netdev test")
    assert chain["routes"][0]["loss"] > chain["routes"][1]["loss"] >= chain["loss"]


def test_identical_packets_are_not_duplicates_and_dropped_ones_are_dropped_on_both_routes(deployment):
    with exactly_once(deployment.lab) as echo, closing(Echo(deployment.lab, 23)) as telnet:
        echo.client.setsockopt(socket.IPPROTO_IP, 10, 2)  # IP_PMTUDISC_DO: a connectionless packet's id is 0
        for _ in range(20):
            echo.send(b"the same")
            telnet.send()
            echo.client.sendto(b"a WORM", echo.address)
        echo.exchange(20)
        telnet.drain()
        assert telnet.there == []


@pytest.mark.parametrize("size", [1472, 5000], ids=["a full frame", "fragments"])
@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_large_pings_are_answered_once(deployment, size, family):
    west, address = deployment.lab.host("west"), getattr(deployment.lab.host("east"), family)
    assert pings(west, address)
    output = west.namespace.run("ping", "-c20", "-i0.01", "-W10", f"-s{size}", address, check=False)
    assert re.search(r"20 received, 0% packet loss", output), output


@pytest.mark.parametrize("spec", ["link:west,a", "link:west,b"])
def test_both_nats_give_the_same_port_to_a_second_host_whose_own_is_taken(deployment, spec):
    lab, port = deployment.lab, 6000 + ord(spec[-1])
    second = next(host for host in lab.fabric.hosts if host.ipv4 == "10.0.0.17")
    assert pings(second, lab.host("east").ipv4)
    deployment.controller.freeze()
    with exactly_once(lab, port) as first:
        pass
    with exactly_once(lab, port, second) as echo:
        lab.fail(spec)
    assert first.seen_as != echo.seen_as


def test_replies_that_reach_the_slow_route_before_their_requests_break_no_connection(tmp_path):
    unequal = SCENARIO.replace("[west, b], delay: 2", "[west, b], delay: 40").replace("c: {cpu: 16}", "c: {}")
    with deploy(tmp_path, unequal, bfd_ms=0, delay=True) as deployment:
        lab, scenario = deployment.lab, deployment.discovered()
        assert pings(lab.host("west"), lab.host("east").ipv4)
        deployment.controller.freeze()
        ends = {"web": (lab.host("west").namespace, lab.host("east").namespace)}
        with Connections(scenario, ends, 100, wait=30) as tcp:
            lab.fail("link:west,a")
            result = tcp.finish(20)["web"]
    assert (result["connections"], result["connections_broken"]) == (100, 0)


def test_no_switch_caches_a_flow_for_each_packet_even_with_bfd(tmp_path):
    with deploy(tmp_path, SCENARIO, bfd_ms=500) as deployment:
        lab = deployment.lab
        assert pings(lab.host("west"), lab.host("east").ipv4)
        with exactly_once(lab):
            cached = {
                name: lab.fabric.switches[name].appctl("dpctl/dump-flows") for name in ("west", "a", "east")
            }
    for flows in cached.values():
        assert "0x0800" in flows and not re.search(r"=0e:42:[89a-f]", flows), flows
