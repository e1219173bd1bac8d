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
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from typing import Any

from backstop.benchmarks.failover.trials import outage_row
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.static import StaticRoute, StockNetwork
from backstop.harness.attached import Attached
from backstop.harness.stock import Stock, succeeded
from backstop.harness.summary import NO_END, percentile
from backstop.harness.testbed import faulty
from mininet_scenarios.probes.capture import FORCE_BUFFER, TIMESTAMPS
from placement.model.elements import Element
from placement.model.plan import Leg, Route
from placement.model.scenario import Chain
from vnf_agent.drops import EVERYTHING, Drops
from vnf_agent.journal import Journal
from vnf_agent.netns import Namespace
from vnf_agent.ovs import live_ports
from vnf_agent.processes import hurried, scratch_folder
from vnf_agent.sockets import OPENFLOW_PORT

__all__ = ["rows"]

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
_PLAIN, _SILENT, _HANG, _STOP = _CASES = ("plain traffic", "silent link", "hang", "switch stop")
_PATH, _CHAIN, _UDP_PORT = ["s1", "s2", "s3"], "web", 9000
_INTERVAL, _BEFORE, _STEADY, _PATIENCE = 0.001, 0.1, 0.1, 1.0  # seconds


def rows(effort: Effort) -> Iterator[Row]:
    cases = [case for case in _CASES if effort.wants(f"ring, {case}")]
    if not cases:
        return
    trials = range(effort.trials or (1 if effort.quick else 20))
    with scratch_folder() as folder, Stock(folder) as machine, ExitStack() as stack:
        ring = _Ring(machine, stack)
        ours = {case: [ring.under_controller(case) for _ in trials] for case in cases}
        ring.write_by_hand()
        bare = {case: [ring.under_bare_group(case) for _ in trials] for case in cases}
        ring.start_plain_app()
        app = {case: [ring.under_plain_app(case) for _ in trials] for case in cases if case != _HANG}
    for case in cases:
        details = {
            "false_alarms": ring.false_alarms[case],
            "baseline_worst": percentile(bare[case], 100),
            "plain_app": percentile(app.get(case, ())),
            "plain_app_worst": percentile(app.get(case, ()), 100),
        }
        yield outage_row(f"ring, {case}", ours[case], bare[case], "bare group", details)


class _Ring:
    """h1 on s1 sends to h3 on s3. The short route is through s2, and the link that fails is s1 to s2."""

    def __init__(self, machine: Stock, stack: ExitStack) -> None:
        self._machine, self._drops = machine, Drops(Journal())
        self.false_alarms = dict.fromkeys(_CASES, 0)
        (machine.folder / "ring.py").write_text(_TOPOLOGY)
        machine.controller.start(env={"BACKSTOP_HOLD_DOWN": "0.1"})
        machine.until(lambda: machine.ask_controller("status"), "the controller")
        machine.mn.start("--custom", "ring.py", "--topo", "ring", "--mac")
        machine.agent.start()
        machine.until(lambda: machine.ask_agent("status")["liveness"], "the agent")
        machine.wait_status(lambda status: status["settled"] and status["recovery"] == "in-switch", "BFD")
        self._testbed = Attached(machine.agent_socket, machine.controller_socket)
        self._sender, self._receiver = (stack.enter_context(self._socket(host)) for host in ("h1", "h3"))
        self._receiver.setsockopt(socket.SOL_SOCKET, TIMESTAMPS, 1)
        self._receiver.setsockopt(socket.SOL_SOCKET, FORCE_BUFFER, 1 << 24)
        self._receiver.bind(("", _UDP_PORT))
        self._target = (machine.mn("py h3.IP()").strip(), _UDP_PORT)
        machine.mn("py net.staticArp()")  # the hand-written rules carry no ARP
        self._instance_ports: list[str] = []
        self._has_chain, self._last_event = False, 0

    def _socket(self, host: str) -> Any:
        pid = re.findall(r"\d+", self._machine.mn(f"py {host}.pid"))[-1]
        with Namespace.visit(str(self._machine.path(f"/proc/{pid}/ns/net"))) as namespace:
            return namespace.socket(kind=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def under_controller(self, case: str) -> float:
        machine = self._machine
        if case != _PLAIN and not self._has_chain:
            options = ("--from", "h1", "--to", "h3", "--through", "firewall")
            succeeded(machine.backstop("chain", "add", _CHAIN, *options), "chain add")
            self._has_chain = True
        self._settle()
        broken = self._broken_by(case)
        # The controller is stopped for plain traffic, so that only the switches can recover.
        with self._stopped_controller() if case == _PLAIN else ExitStack():
            outage = self._trial(case)
        self._settle()
        events = self._testbed.events(self._last_event)
        self._last_event = max((event["id"] for event in events), default=self._last_event)
        down = [event["element"] for event in events if event["kind"] == "down"]
        self.false_alarms[case] += sum(element not in broken for element in down)
        return outage

    @contextmanager
    def _stopped_controller(self) -> Iterator[None]:
        self._machine.controller.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._machine.controller.signal(signal.SIGCONT)

    def _settle(self) -> None:
        def is_back(status: dict[str, Any]) -> bool:
            chain = status["chains"].get(_CHAIN, {})
            is_home = chain.get("state") == "protected" and chain["path"] == _PATH and not chain["route"]
            return status["settled"] and not faulty(status) and (is_home or not self._has_chain)

        self._await_ports()
        self._machine.wait_status(is_back, "the short route", 120)
        self._scenario = self._testbed.discovered()
        links = {frozenset((link.a, link.b)): name for name, link in self._scenario.network.links.items()}
        self._route = Route((), (Leg(tuple(_PATH), tuple(links[frozenset(hop)] for hop in pairwise(_PATH))),))
        if self._has_chain:
            self._chain_route = self._testbed.plan().chains[_CHAIN].routes[0]
            ports = self._machine.ask_agent("status")["instances"][self._chain_route.instances[0]]["ports"]
            self._instance_ports = [f"bks{OPENFLOW_PORT}-{port}" for port in ports]

    def _element(self, case: str) -> str:
        if case == _HANG:
            return Element.instance(self._chain_route.instances[0])
        return Element.switch("s2") if case == _STOP else Element.link(self._route.legs[0].links[0])

    def _broken_by(self, case: str) -> set[str]:
        broken = {self._element(case)}
        if case == _STOP:
            instances = self._machine.ask_agent("status")["instances"]
            broken |= {Element.instance(name) for name, found in instances.items() if found["node"] == "s2"}
            broken |= {Element.link(link) for link in self._route.legs[0].links}
        return broken

    def write_by_hand(self) -> None:
        self._network, self._written = StockNetwork(self._machine, self._scenario, "h1", "h3"), ""
        self._machine.controller.kill()

    def under_bare_group(self, case: str) -> float:
        self._await_ports()
        if case != self._written or case == _STOP:  # a stopped switch returns empty
            chain, route = Chain(_CHAIN, "s1", "s3", ()), self._route
            if case == _HANG:
                chain, route = self._scenario.chains[_CHAIN], self._chain_route
            StaticRoute(self._network, chain, route).install_bare(self._element(case))
            self._written = case
        return self._trial(case)

    def start_plain_app(self) -> None:
        self._machine.agent.stop()
        self._machine.mn("h1 ethtool -K h1-eth0 tx off")  # the agent has turned it on again
        self._instance_ports = []
        for switch in self._network.switches.values():
            switch.ofctl("del-flows")
        self._machine.ryu_app("backstop.benchmarks.plain_app").start()
        self._machine.run("ovs-appctl", "bridge/reconnect")

    def under_plain_app(self, case: str) -> float:
        def is_back() -> bool:
            flows = self._machine.run("ovs-ofctl", "-OOpenFlow13", "dump-flows", "s1").stdout
            return "in_port=1 actions=output:2" in flows

        self._await_ports()
        self._machine.until(is_back, "the app's short route")
        return self._trial(case)

    def _await_ports(self) -> None:
        def are_live() -> bool:
            sockets = (self._machine.path(f"/run/openvswitch/s{number}.mgmt") for number in range(1, 6))
            return all(live_ports(path) >= {2, 3} for path in sockets)

        self._machine.until(are_live, "the ring's links")
        if self._machine.agent.running:
            self._machine.ask_agent("wait_live")

    def _set_working(self, case: str, working: bool) -> None:
        machine = self._machine
        if case == _STOP:
            machine.mn(f"switch s2 {'start' if working else 'stop'}")
        elif case == _PLAIN:
            machine.namespace.set_link("s1-eth2", up=working)
        else:
            for interface in self._instance_ports if case == _HANG else ("s1-eth2", "s2-eth3"):
                self._drops.set(machine.namespace, interface, "benchmark", None if working else EVERYTHING)

    def _trial(self, case: str) -> float:
        """The longest gap between arrivals, in ms, of a datagram that is sent every millisecond."""

        def fail() -> None:
            time.sleep(_BEFORE)
            self._set_working(case, False)

        self._machine.until(lambda: self._stream(lambda: True) < NO_END, "the stream to arrive")
        with ThreadPoolExecutor(1) as pool:
            failure = pool.submit(fail)
            outage = self._stream(failure.done)
            failure.result()
        self._set_working(case, True)
        return outage

    def _stream(self, has_failed: Callable[[], bool]) -> float:
        """It ends once datagrams have been arriving for a while after the failure."""
        arrivals: list[float] = []
        failed = after = None
        with hurried():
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
