"""Probes both ways through some chains, for as long as a `with` block lasts."""

from __future__ import annotations

import json
import math
import os
import secrets
import socket
import subprocess
import sys
import time
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np

from mininet_scenarios.flows import probe_flow, shaped_rate
from mininet_scenarios.probes import frames, sender
from mininet_scenarios.probes.capture import Capture
from mininet_scenarios.probes.trace import Trace
from placement.model.scenario import Appliance, Scenario
from vnf_agent import drops
from vnf_agent.agent import Agent
from vnf_agent.fabric import Host
from vnf_agent.instances import Instance
from vnf_agent.processes import memfd_create

__all__ = ["Probes"]

_LONGEST = 3600  # seconds for which probes are ever sent
_STARVED_FOR, _STARVED_SHARE = 0.5, 0.1  # seconds of reading, with less than this share of a core
_SAMPLE = 0xFFFFFFFF  # the number of a probe that is sent only to see how it arrives
_PROBE_BITS = 8 * 102  # of the largest probe: TCP over IPv6, with a VLAN tag
_SHAPED_SHARE = 0.25  # of a shaper's rate, so that a trial, a watcher and the page can probe at once
_FEW, _LONGEST_WAIT = 4, 5.0  # probes from which to judge a shaped chain, and the most seconds for them
# A host's kernel would answer probes with resets and errors. They are captured before this drops them.
_DEAF = drops.ending_with(frames.MARK, frames.TAIL.size)


class Probes:
    """`every` says which of the scenario's chains to probe, and on which ticks: 1 is each, 10 each tenth.

    A chain with a slow shaper is probed less often than that, because the shaper would drop the excess.
    Frames go straight to the far host's MAC address, so neither ARP nor a controller is needed.
    A chain is left out of `flows` if the agent knows no host at an end, or others claim all its traffic.
    """

    def __init__(
        self,
        agent: Agent,
        scenario: Scenario,
        every: Mapping[str, int],
        interval: float,
        witnessed: bool = True,
    ) -> None:
        self._agent, self._scenario, self._interval, self._witnessed = agent, scenario, interval, witnessed
        spacing = {
            name: _PROBE_BITS / (_SHAPED_SHARE * 1e6 * shaped_rate(scenario, scenario.chains[name]))
            for name in every
        }
        self._every = {name: max(every[name], math.ceil(spacing[name] / interval)) for name in every}
        # Seconds in which even the most tightly shaped chain gets a few probes.
        self.time_to_judge = min(_LONGEST_WAIT, _FEW * max(spacing.values(), default=0))
        self._session = secrets.randbits(32)
        self._ends = {
            name: agent.ends(chain) for name in every if agent.reaches(chain := scenario.chains[name])
        }
        self.flows = {
            name: flow
            for name, ends in self._ends.items()
            if (flow := probe_flow(scenario, scenario.chains[name], ends))
        }
        self._streams = {name: 2 * place for place, name in enumerate(self.flows)}  # its replies are the next
        self._captures: dict[Host, Capture] = {}
        self._witnesses: list[tuple[str, Capture]] = []  # by function
        self._ports: dict[Host, socket.socket] = {}
        self._arrivals: dict[int, tuple[array[int], array[float]]] = {}
        self._visits: dict[tuple[str, int, int], list[tuple[float, str]]] = defaultdict(list)
        self._samples: dict[int, bytes] = {}
        self.guessed: set[str] = set()  # chains that delivered nothing from which to learn how to reply
        self.slowed_until = 0.0  # by `time.time()`, if the machine could not bear the probes' rate

    def __enter__(self) -> Probes:
        with ExitStack() as stack:
            stack.callback(self._close_sockets)
            for host in {host for name in self.flows for host in self._ends[name]}:
                deafen = partial(
                    self._agent.fabric.drops.set, host.namespace, host.interface, f"{self._session}"
                )
                stack.callback(deafen, None)
                deafen(_DEAF)
                self._captures[host] = Capture(host.namespace, [host.interface], False, self._session)
                self._ports[host] = host.namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
                self._ports[host].bind((host.interface, 0))
            if self._witnessed:
                stack.enter_context(self._agent.instances.watched_by(self._witness))
                for appliance in self._scenario.appliances.values():
                    self._witness_appliance(appliance)
            self._log = memfd_create("ticks")
            stack.callback(os.close, self._log)
            streams = list(self._sample_headers())
            self._sender = subprocess.Popen(
                [sys.executable, "-I", "-S", sender.__file__],
                stdin=subprocess.PIPE,
                pass_fds=[self._log, *(port.fileno() for port in self._ports.values())],
                start_new_session=True,
                text=True,
            )
            stack.enter_context(self._sender)
            order = {"streams": streams, "interval": self._interval, "seconds": _LONGEST, "log": self._log}
            print(json.dumps(order), file=self._sender.stdin, flush=True)
            while not os.fstat(self._log).st_size and self._sender.poll() is None:
                time.sleep(0.005)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _witness(self, instance: Instance) -> None:
        self._witnesses.append(
            (instance.function, Capture(instance.namespace, instance.inside, True, self._session))
        )

    def _witness_appliance(self, appliance: Appliance) -> None:
        """We cannot look inside an appliance, so its switch's ports show what it returns, or a tap gets."""
        bridge = self._agent.names.bridges().get(appliance.node)
        numbers = bridge.port_numbers() if bridge else {}
        ports = [name for name, number in numbers.items() if number in appliance.ports]
        if bridge and ports:
            tap = self._scenario.functions[appliance.function].tap
            self._witnesses.append((appliance.function, Capture(bridge.namespace, ports, tap, self._session)))

    def _close_sockets(self) -> None:
        captures = [*self._captures.values(), *(capture for _, capture in self._witnesses)]
        with ThreadPoolExecutor(64) as pool:  # each waits some 20 ms for the kernel
            for close in [
                *(capture.close for capture in captures),
                *(port.close for port in self._ports.values()),
            ]:
                pool.submit(close)

    def _sample_headers(self) -> Iterator[tuple[int, str, int, int]]:
        """Open each flow, and make its replies from what arrives. Yields the sender's streams."""
        heads = {}
        for name, flow in self.flows.items():
            source, target = self._ends[name]
            macs = bytes.fromhex((target.mac + source.mac).replace(":", ""))
            heads[name] = frames.head(flow, macs, self._session, self._streams[name])
            for stream in (self._streams[name], self._streams[name] + 1):
                self._arrivals[stream] = (array("q"), array("d"))
        deadline = time.monotonic() + 1.5
        self.guessed = set(heads)
        while self.guessed and time.monotonic() < deadline:
            for name in self.guessed:
                with suppress(OSError):  # its host's link is down
                    self._ports[self._ends[name][0]].send(heads[name] + _SAMPLE.to_bytes(4) + bytes(4))
            time.sleep(0.02)
            self.collect()
            self.guessed = {name for name in heads if self._streams[name] not in self._samples}
        for name, stream in self._streams.items():
            back = frames.answer(
                self._samples.get(stream, heads[name]), self.flows[name], self._session, stream + 1
            )
            for host, head in zip(self._ends[name], (heads[name], back), strict=True):
                yield self._ports[host].fileno(), head.hex(), self._every[name], self._phase(name)

    def _phase(self, name: str) -> int:
        return self._streams[name] // 2 % self._every[name]  # so that slow chains take turns

    def stop(self) -> None:
        self._sender.communicate()

    def collect(self) -> None:
        """Take in what has reached the hosts that it was meant for."""
        meant = {
            stream + back: self._ends[name][not back]
            for name, stream in self._streams.items()
            for back in (0, 1)
        }
        began, used = time.monotonic(), time.process_time()
        for host, capture in self._captures.items():
            for stream, number, moment, frame in capture.drain():
                if meant.get(stream) is not host:
                    continue
                if number == _SAMPLE:
                    self._samples[stream] = frame
                else:
                    self._arrivals[stream][0].append(number)
                    self._arrivals[stream][1].append(moment)
                    waited = time.monotonic() - began
                    if waited > _STARVED_FOR:
                        if time.process_time() - used < _STARVED_SHARE * waited:
                            self._slow_down()
                        began, used = time.monotonic(), time.process_time()

    def _slow_down(self) -> None:
        """The switches run first. If probes keep them always busy, we fall ever further behind in reading."""
        if (orders := self._sender.stdin) and not orders.closed:
            with suppress(BrokenPipeError):
                os.write(orders.fileno(), b"\n")
                self.slowed_until = time.time() + sender.SLOW_FOR

    def traces(self) -> dict[str, tuple[Trace, Trace]]:
        """Each chain's probes so far, forward and back."""
        taken = time.time()
        self.collect()
        ticks = np.frombuffer(os.pread(self._log, os.fstat(self._log).st_size // 8 * 8, 0))

        def trace(name: str, back: int) -> Trace:
            numbers, times = map(np.array, self._arrivals[self._streams[name] + back])
            order, every = np.argsort(times, kind="stable"), self._every[name]
            return Trace(
                every * self._interval,
                ticks[self._phase(name) :: every],
                numbers[order],
                times[order],
                taken=taken,
            )

        return {name: (trace(name, 0), trace(name, 1)) for name in self.flows}

    def visits(self) -> Mapping[tuple[str, int, int], Collection[tuple[float, str]]]:
        """When each probe, by chain, direction and number, left which function."""
        names, found = list(self._streams), self._visits
        for function, capture in self._witnesses:
            for stream, number, moment, _ in capture.drain():
                found[names[stream // 2], stream % 2, number].append((moment, function))
        return found
