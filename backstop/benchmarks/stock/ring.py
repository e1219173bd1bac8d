"""The ring's rows of `bench stock`: failures on five stock switches, of which the agent is told nothing.

Each is tried under the controller, then under one hand-written group each way, and then under a plain Ryu
app. The bare group has the agent's heartbeats, so it shows what the rules add. The app has no agent.
"""

from __future__ import annotations

import re
import signal
import socket
import struct
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import pairwise
from typing import Any

from backstop.benchmarks.row import Row, outage_row
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.static import StaticRoute
from backstop.benchmarks.stock_network import StockNetwork, machine
from backstop.harness.stock import Stock
from backstop.harness.summary import NO_END, percentile
from backstop.harness.testbed import Status, faulty
from mininet_scenarios.probes.capture import FORCE_BUFFER, TIMESTAMPS
from placement.model.elements import Element
from placement.model.plan import Leg, Route
from placement.model.scenario import Chain
from vnf_agent.drops import EVERYTHING, Drops
from vnf_agent.journal import Journal
from vnf_agent.netns import Namespace
from vnf_agent.ovs import live_ports
from vnf_agent.processes import high_priority
from vnf_agent.sockets import OPENFLOW_PORT

_TOPOLOGY = """
from mininet.topo import Topo

class Ring(Topo):
    def build(self):
        switches = [self.addSwitch("s%d" % number) for number in range(1, 6)]
        for number in (1, 3):
            self.addLink(self.addHost("h%d" % number), "s%d" % number, port2=1)
        for one, other in zip(switches, switches[1:] + switches[:1]):
            self.addLink(one, other, port1=2, port2=3)

topos = {"ring": Ring}
"""
# In this order, since plain traffic needs no chain, and a stopped switch takes its instances with it.
_PLAIN, _SILENT, _HANG, _STOP = _FAILURES = ("plain traffic", "silent link", "hang", "switch stop")
_PATH, _CHAIN, _UDP_PORT = ["s1", "s2", "s3"], "web", 9000
_INTERVAL, _BEFORE, _STEADY, _PATIENCE = 0.001, 0.1, 0.1, 1.0  # seconds


def cases(effort: Effort) -> Iterator[Case]:
    if failures := [failure for failure in _FAILURES if effort.wants(f"ring, {failure}")]:
        yield Case("ring, ", _three_ways, failures, effort.count(20), on=machine(BACKSTOP_HOLD_DOWN="0.1"))


def _three_ways(made: Stock, failures: Sequence[str], trials: int) -> Iterator[Row]:
    def outages(make: Callable[..., float], tried: Sequence[str]) -> dict[str, list[float]]:
        return {failure: list(ring.trials([failure] * trials, make)) for failure in tried}

    with ExitStack() as stack:
        ring = _Ring(made, stack)
        ours = outages(_Ring.under_controller, failures)
        ring.await_short_route()
        made.controller.kill()
        bare = outages(_Ring.under_bare_group, failures)
        ring.start_plain_app()
        app = outages(_Ring.under_plain_app, [failure for failure in failures if failure != _HANG])
    for failure in failures:
        details: dict[str, Any] = {
            "false_alarms": ring.false_alarms[failure],
            "plain_app": percentile(app.get(failure, ())),
            "plain_app_worst": percentile(app.get(failure, ()), 100),
        }
        yield outage_row(ours[failure], bare[failure], "bare group", failure, **details)


class _Ring(StockNetwork):
    """h1 on s1 sends to h3 on s3. The short route is through s2, and the link that fails is s1 to s2.

    It makes and repairs its failures without the agent, and measures them with a stream of its own.
    """

    def __init__(self, made: Stock, stack: ExitStack) -> None:
        (made.folder / "ring.py").write_text(_TOPOLOGY)
        super().__init__(made, "h1", "h3", "--custom", "ring.py", "--topo", "ring", "--mac")
        self._sender, self._receiver = (stack.enter_context(self._udp_socket(host)) for host in self.hosts)
        self._receiver.setsockopt(socket.SOL_SOCKET, TIMESTAMPS, 1)
        self._receiver.setsockopt(socket.SOL_SOCKET, FORCE_BUFFER, 1 << 24)
        self._receiver.bind(("", _UDP_PORT))
        self._target = (made.mn("py h3.IP()").strip(), _UDP_PORT)
        made.mn("py net.staticArp()")  # the hand-written rules carry no ARP
        self._links = tuple(self.scenario.network.between(*hop)[0].name for hop in pairwise(_PATH))
        self._drops, self._held = Drops(Journal()), set[str]()
        self.false_alarms: dict[str, int] = defaultdict(int)

    def _udp_socket(self, host: str) -> Any:
        pid = re.findall(r"\d+", self.machine.mn(f"py {host}.pid"))[-1]
        with Namespace.visit(str(self.machine.path(f"/proc/{pid}/ns/net"))) as namespace:
            return namespace.socket(kind=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    # The three kinds of trial

    def under_controller(self, failure: str) -> float:
        if failure != _PLAIN and not self.scenario.chains:
            self.type_chain_add(_CHAIN, "firewall")
        self.await_short_route()
        seen, broken = self.last_event(), self._broken_by(failure)
        if failure == _PLAIN:  # so that only the switches can recover
            self.machine.controller.signal(signal.SIGSTOP)
        outage = self._outage(failure)
        self.machine.controller.signal(signal.SIGCONT)
        self.wait_until(lambda status: status["settled"], "settled")
        down = [event["element"] for event in self.events(seen) if event["kind"] == "down"]
        self.false_alarms[failure] += sum(element not in broken for element in down)
        return outage

    def under_bare_group(self, failure: str) -> float:
        self._await_ports()
        chain, route = Chain(_CHAIN, "s1", "s3", ()), Route((), (Leg(tuple(_PATH), self._links),))
        if failure == _HANG:
            chain, route = self.scenario.chains[_CHAIN], self._chain_route
        StaticRoute(self.lab, chain, route).install_bare(self._element(failure))
        return self._outage(failure)

    def start_plain_app(self) -> None:
        self.machine.agent.stop()
        self.machine.mn("h1 ethtool -K h1-eth0 tx off")  # the agent has turned it on again
        for switch in self.lab.switches.values():
            switch.ofctl("del-flows")
        self.machine.ryu_app("backstop.benchmarks.plain_app").start()
        self.machine.run("ovs-appctl", "bridge/reconnect")

    def under_plain_app(self, failure: str) -> float:
        def is_back() -> bool:
            flows = self.machine.run("ovs-ofctl", "-OOpenFlow13", "dump-flows", "s1").stdout
            return "in_port=1 actions=output:2" in flows

        self._await_ports()
        self.machine.until(is_back, "the app's short route")
        return self._outage(failure)

    # Waiting

    def await_short_route(self) -> None:
        def is_back(status: Status) -> bool:
            is_short = all(
                chain["state"] == "protected" and chain["path"] == _PATH and not chain["route"]
                for chain in status["chains"].values()
            )
            return status["settled"] and not faulty(status) and is_short

        self._await_ports()
        self.wait_until(is_back, "on the short route")
        if self.scenario.chains:
            self._chain_route = self.plan().chains[_CHAIN].routes[0]

    def _await_ports(self) -> None:
        def are_live() -> bool:
            sockets = (self.machine.path(f"/run/openvswitch/s{number}.mgmt") for number in range(1, 6))
            return all(live_ports(path) >= {2, 3} for path in sockets)

        self.machine.until(are_live, "the ring's links")
        if self.machine.agent.running:
            self.ask_agent("wait_live")

    # Failures

    def _element(self, failure: str) -> str:
        if failure == _HANG:
            return Element.instance(self._chain_route.instances[0])
        return Element.switch("s2") if failure == _STOP else Element.link(self._links[0])

    def _broken_by(self, failure: str) -> set[str]:
        broken = {self._element(failure)}
        if failure == _STOP:
            instances = self.ask_agent("status")["instances"]
            broken |= {Element.instance(name) for name, found in instances.items() if found["node"] == "s2"}
            broken |= set(map(Element.link, self._links))
        return broken

    def _failures(self) -> set[str]:
        return set(self._held)

    def _undo(self, spec: str) -> None:
        self._set_working(spec, True)

    def _set_working(self, failure: str, working: bool) -> None:
        (self._held.discard if working else self._held.add)(failure)
        if failure == _STOP:
            self.machine.mn(f"switch s2 {'start' if working else 'stop'}")
        elif failure == _PLAIN:
            self.machine.namespace.set_link("s1-eth2", up=working)
        else:
            for interface in self._silenced:
                self._drops.set(self.machine.namespace, interface, "bench", None if working else EVERYTHING)

    # The stream

    def _outage(self, failure: str) -> float:
        """The longest gap between arrivals, in ms, of a datagram that is sent every millisecond."""

        def fail() -> None:
            time.sleep(_BEFORE)
            self._set_working(failure, False)

        self._silenced = ["s1-eth2", "s2-eth3"]
        if failure == _HANG:
            ports = self.ask_agent("status")["instances"][self._chain_route.instances[0]]["ports"]
            self._silenced = [f"bks{OPENFLOW_PORT}-{port}" for port in ports]
        self.machine.until(lambda: self._stream(lambda: True) < NO_END, "the stream to arrive")
        with ThreadPoolExecutor(1) as pool:
            failing = pool.submit(fail)
            outage = self._stream(failing.done)
            failing.result()
        return outage

    def _stream(self, has_failed: Callable[[], bool]) -> float:
        """It ends once datagrams have been arriving for a while after the failure."""
        arrivals: list[float] = []
        failed = after = None
        with high_priority():
            while not failed or time.time() < failed + _PATIENCE:
                with suppress(BlockingIOError):
                    self._sender.sendto(b"", self._target)
                    while True:
                        seconds, nanoseconds = struct.unpack("ll", self._receiver.recvmsg(1, 64)[1][0][2])
                        arrivals.append(seconds + nanoseconds / 1e9)
                if not failed and has_failed():
                    failed, after = time.time(), len(arrivals)
                if after is not None and len(arrivals) > after + _STEADY / _INTERVAL:
                    return round(1000 * max(later - earlier for earlier, later in pairwise(arrivals)), 2)
                time.sleep(_INTERVAL)
        return NO_END
