"""One machine's part in a session of probes: it sends and catches them, and judges nothing."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
import threading
import time
from array import array
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from pydantic import validate_call

from mininet_scenarios.connections import Conversations
from mininet_scenarios.probes import frames, sender
from mininet_scenarios.probes.capture import Capture
from placement.model.scenario import Match
from topologies.errors import InputError
from vnf_agent import drops
from vnf_agent.agent import Agent
from vnf_agent.fabric import Host, Place
from vnf_agent.instances import Instance
from vnf_agent.processes import memfd_create

__all__ = ["LEASE", "Flows", "Station", "Stations"]

_SAMPLE = 0xFFFFFFFF  # the number of a probe that is sent only to see how it arrives
_LONGEST = 3600  # seconds for which probes are ever sent
_STARVED_FOR, _STARVED_SHARE = 0.5, 0.1  # seconds of reading, with less than this share of a core
LEASE = 10.0  # seconds after which a proxy that has stopped asking is taken for dead
# A host's kernel would answer probes with resets and errors. They are captured before this drops them.
_HIDING_FILTER = drops.ending_with(frames.MARK, frames.TAIL.size)

Flows = list[tuple[Place, Match]]


class Station:
    """Each step takes and returns what JSON can hold. A host is known by the place that it is cabled to."""

    def __init__(self, agent: Agent, session: int) -> None:
        self._agent, self._session, self._stack = agent, session, ExitStack()
        self._booted = time.time() - time.monotonic()  # the kernel times packets by the time of day
        self._captures: list[tuple[Place, bool, Capture]] = []  # each with whether it is a host's
        self._witnesses: list[tuple[str, Capture]] = []  # by function
        self._ports: dict[Place, Any] = {}
        self._sender: subprocess.Popen[str] | None = None
        self._log = self._logged = 0
        self._slowed_until = 0.0
        self._conversations: dict[bool, Conversations] = {}
        self._stack.callback(self._close_sockets)

    def clock(self) -> float:
        return time.time() - self._booted

    def _host(self, place: Place) -> Host:
        for host in self._agent.fabric.hosts:
            if host.port.place == place:
                return host
        raise InputError(f"the agent knows no host at port {place[1]} of switch {place[0]:x}")

    def listen(self, places: list[Place], hide_from_host: bool) -> None:
        """Catch the probes that reach these hosts, and be ready to send from them."""
        for place, host in zip(places, map(self._host, places), strict=True):
            if hide_from_host:
                set_filter = partial(
                    self._agent.fabric.drops.set, host.namespace, host.interface, str(self._session)
                )
                self._stack.callback(set_filter, None)
                set_filter(_HIDING_FILTER)
            self._captures.append(
                (place, True, Capture(host.namespace, [host.interface], False, self._session))
            )
            self._ports[place] = host.namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
            self._ports[place].bind((host.interface, 0))

    def watch(self, places: list[Place]) -> None:
        """Catch the probes that enter these ports."""
        for place in places:
            bridge, name, _ = self._agent.port_at(place)
            namespace, interface = self._stack.enter_context(bridge.tapped(name))
            self._captures.append((place, False, Capture(namespace, [interface], False, self._session)))

    def witness(self, appliances: list[tuple[str, str, tuple[int, int], bool]]) -> None:
        """Note the probes that leave each instance. An appliance is a function, a node, ports, and `tap`."""
        self._stack.enter_context(self._agent.instances.watched_by(self._witness))
        # We cannot look inside an appliance, so its switch's ports show what it returns, or a tap gets.
        for function, node, own, tap in appliances:
            bridge = self._agent.names.bridges().get(node)
            if bridge and (
                ports := [name for name, number in bridge.port_numbers().items() if number in own]
            ):
                self._witnesses.append((function, Capture(bridge.namespace, ports, tap, self._session)))

    def _witness(self, instance: Instance) -> None:
        capture = Capture(instance.namespace, instance.inside, True, self._session)
        self._witnesses.append((instance.function, capture))

    def sample(self, heads: list[tuple[Place, str]]) -> None:
        """Send one probe from each of these hosts. `read` returns all its bytes."""
        for place, head in heads:
            with suppress(OSError):  # its host's link is down
                self._ports[place].send(bytes.fromhex(head) + _SAMPLE.to_bytes(4) + bytes(4))

    def start(self, streams: list[tuple[Place, str, int, int]], interval: float) -> None:
        """A stream is a host, the head of its probes, the ticks between them, and the first tick."""
        self._log = memfd_create("ticks")
        self._stack.callback(os.close, self._log)
        self._sender = subprocess.Popen(
            [sys.executable, "-I", "-S", sender.__file__],
            stdin=subprocess.PIPE,
            pass_fds=[self._log, *(port.fileno() for port in self._ports.values())],
            start_new_session=True,
            text=True,
        )
        self._stack.enter_context(self._sender)
        own = [(self._ports[place].fileno(), *rest) for place, *rest in streams]
        order = {"streams": own, "interval": interval, "seconds": _LONGEST, "log": self._log}
        print(json.dumps(order), file=self._sender.stdin, flush=True)
        while not os.fstat(self._log).st_size and self._sender.poll() is None:
            time.sleep(0.005)

    def stop(self) -> None:
        if self._sender:
            self._sender.communicate()

    def read(self) -> dict[str, Any]:
        """What has been caught since the last call, and the times of the sender's new ticks."""
        arrivals, samples = [], []
        began, used = time.monotonic(), time.process_time()
        for place, at_host, capture in self._captures:
            for stream, number, moment, frame in capture.drain():
                if number == _SAMPLE:
                    samples.append((*place, at_host, stream, frame.hex()))
                    continue
                arrivals.append((*place, stream, number, moment - self._booted))
                if (waited := time.monotonic() - began) > _STARVED_FOR:
                    if time.process_time() - used < _STARVED_SHARE * waited:
                        self._slow_down()
                    began, used = time.monotonic(), time.process_time()
        size = os.fstat(self._log).st_size // 8 * 8 if self._sender else 0
        ticks = array("d", os.pread(self._log, size - self._logged, self._logged) if size else b"")
        self._logged = size
        return {
            "arrivals": arrivals,
            "samples": samples,
            "ticks": [moment - self._booted for moment in ticks],
            "slowed_until": self._slowed_until,
        }

    def _slow_down(self) -> None:
        """The switches run first. If probes keep them always busy, we fall ever further behind in reading."""
        if self._sender and (orders := self._sender.stdin) and not orders.closed:
            with suppress(BrokenPipeError):
                os.write(orders.fileno(), b"\n")
                self._slowed_until = self.clock() + sender.SLOW_FOR

    def visits(self) -> list[tuple[str, int, int, float]]:
        """The function, stream, number and time of each probe that has left one since the last call."""
        return [
            (function, stream, number, moment - self._booted)
            for function, capture in self._witnesses
            for stream, number, moment, _ in capture.drain()
        ]

    def converse(self, flows: Flows, is_client: bool, wait: float) -> None:
        """Open these TCP connections from these hosts, or else have the hosts accept and echo them."""
        own = [(self._host(place).namespace, flow) for place, flow in flows]
        made = Conversations([], own, wait) if is_client else Conversations(own, [], wait)
        self._conversations[is_client] = self._stack.enter_context(made)

    def outcomes(self, patience: float) -> list[dict[str, Any]]:
        return self._conversations[True].finish(patience)

    def close(self) -> None:
        self._stack.close()

    def _close_sockets(self) -> None:
        captures = [*(one for _, _, one in self._captures), *(one for _, one in self._witnesses)]
        with ThreadPoolExecutor(64) as pool:  # each waits some 20 ms for the kernel
            for one in (*captures, *self._ports.values()):
                pool.submit(one.close)


_STEPS = {name: validate_call(step) for name, step in vars(Station).items() if not name.startswith("_")}


class Stations:
    """An agent's stations in the proxy's sessions."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._open: dict[int, Station] = {}
        self._asked: dict[int, float] = {}

    def step(self, session: int, step: str, arguments: dict[str, Any]) -> Any:
        """The step `open` begins a session. One that has ended, or was an earlier agent's, answers None."""
        if step == "open":
            self._open[session], self._asked[session] = Station(self._agent, session), time.monotonic()
            threading.Thread(target=self._close_when_forgotten, args=[session], daemon=True).start()
            return {"value": None}
        if not (station := self._open.pop(session, None) if step == "close" else self._open.get(session)):
            return None
        self._asked[session] = time.monotonic()
        return {"value": _STEPS[step](station, **arguments)}

    def _close_when_forgotten(self, session: int) -> None:
        while session in self._open and time.monotonic() < self._asked[session] + LEASE:
            time.sleep(1)
        self.step(session, "close", {})
        self._asked.pop(session, None)

    def close(self) -> None:
        for session in list(self._open):
            self.step(session, "close", {})
