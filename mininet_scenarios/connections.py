"""Real TCP connections through chains, to see whether they outlive a failure.

Each sends blocks of 512 bytes, and compares the echo. A chain that claims no untagged TCP gets none, and one
that fixes both ports gets one.
"""

from __future__ import annotations

import json
import socket
import struct
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

from mininet_scenarios import conversations
from mininet_scenarios.flows import Addressed, accepted, candidates, owns, shaped_rate
from placement.model import addressing
from placement.model.scenario import Chain, Match, Scenario
from vnf_agent.functions.shaper import queue_bytes
from vnf_agent.netns import CommandError, Namespace

__all__ = ["Connections", "Conversations"]

# Ports are used in rotation, so that a connection never profits from the state that an earlier one left.
_PORTS = cycle(range(10_000, 32_000))
_TRIES = 20_000  # fewer than there are ports
# Connections send about 5 Mbit/s in all, so a slower shaper queues a block of each. Each connection is given
# room there for about three blocks, which allows for acknowledgements and retransmissions.
_SLOW_SHAPER, _ROOM = 10, 1800  # Mbit/s; bytes


class Conversations:
    """A process that echoes the flows of `listeners`, and opens those of `clients`, each in its namespace."""

    def __init__(
        self, listeners: Sequence[tuple[Any, Match]], clients: Sequence[tuple[Any, Match]], wait: float
    ) -> None:
        self._listeners, self._clients, self._wait = listeners, clients, wait

    def __enter__(self) -> Conversations:
        with ExitStack() as stack:
            listeners, clients = [], []
            for namespace, flow in {
                (flow.dst, flow.dst_port): (at, flow) for at, flow in self._listeners
            }.values():
                listener = stack.enter_context(_bound(namespace, flow, flow.dst, flow.dst_port))
                listener.listen(4096)
                listeners.append(listener.fileno())
            for namespace, flow in self._clients:
                client = stack.enter_context(_bound(namespace, flow, flow.src, flow.src_port))
                clients.append((client.fileno(), flow.dst, flow.dst_port))
            self._process = (self._clients or self._listeners)[0][0].spawn(
                *(sys.executable, "-I", "-S", conversations.__file__),
                pass_fds=[*listeners, *(client[0] for client in clients)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        try:
            order = {"wait": self._wait, "listeners": listeners, "clients": clients}
            print(json.dumps(order), file=self._process.stdin, flush=True)
            self._process.stdout.readline()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def finish(self, patience: float) -> list[dict[str, Any]]:
        """The outcome of each client's connection."""
        answer, _ = self._process.communicate(f"{patience}\n")
        if self._process.returncode:
            raise CommandError(f"the TCP traffic stopped with status {self._process.returncode}")
        return list(json.loads(answer))


class Connections:
    """Holds `count` connections through each chain in `ends`, which has its source's and target's namespaces.

    They take turns to send a block and check its echo, about 1,000 blocks a second in all. Entering returns
    when all have done so once, or after `wait` seconds. A chain gets fewer if its `match` leaves fewer,
    or if a slow shaper's queue has no room for so many.
    `hosts` has the addresses of each chain's ends, where they are not those that the lab gives.
    `converse` stands in for `Conversations` where the ends are something else than namespaces.
    """

    def __init__(
        self,
        scenario: Scenario,
        ends: Mapping[str, tuple[Any, Any]],
        count: int = 20,
        *,
        wait: float = 5.0,
        hosts: Mapping[str, Sequence[Addressed]] | None = None,
        converse: Callable[..., Any] = Conversations,
    ) -> None:
        self._scenario, self._ends, self._count = scenario, ends, count
        self._hosts, self._wait, self._converse = hosts or {}, wait, converse
        self._chains: list[str] = []  # of each connection
        self._stack = ExitStack()
        self.outcomes: list[dict[str, Any]] = []  # of each connection, after `finish`

    def __enter__(self) -> Connections:
        listeners, clients = [], []
        for name, (source, target) in self._ends.items():
            chain = self._scenario.chains[name]
            hosts = self._hosts.get(name) or addressing.ends(addressing.hosts(self._scenario), chain)
            rate = shaped_rate(self._scenario, chain)
            count = min(self._count, queue_bytes(rate) // _ROOM) if rate < _SLOW_SHAPER else self._count
            for flow in islice(_flows(self._scenario, chain, hosts), count):
                listeners.append((target, flow))
                clients.append((source, flow))
                self._chains.append(name)
        if clients:
            self._conversations = self._stack.enter_context(self._converse(listeners, clients, self._wait))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def finish(self, patience: float = 5.0) -> dict[str, dict[str, Any]]:
        """Broken means reset, corrupted, or carrying no new block within `patience` seconds."""
        if self._chains:
            self.outcomes = self._conversations.finish(patience)
        found = {}
        for name in self._ends:
            tried = [
                outcome for chain, outcome in zip(self._chains, self.outcomes, strict=True) if chain == name
            ]
            opened = [outcome for outcome in tried if outcome["opened"]]
            found[name] = {
                "connections": len(opened),
                "connections_broken": sum(not outcome["survived"] for outcome in opened),
                "connections_unopened": len(tried) - len(opened),
                "longest_stall_ms": max(
                    (round(outcome["stall"] * 1000, 1) for outcome in opened), default=None
                ),
            }
        return found


def _bound(namespace: Namespace, flow: Match, address: str | None, port: int | None) -> socket.socket:
    made: socket.socket = namespace.socket(socket.AF_INET6 if flow.ip_version == 6 else socket.AF_INET)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    # Closing resets, so that nothing lingers into the next trial.
    made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    made.bind((address, port))
    return made


def _flows(scenario: Scenario, chain: Chain, hosts: Sequence[Addressed]) -> Iterator[Match]:
    """Distinct untagged connections that are this chain's; if it can be, ones that its firewalls accept."""
    spare = next(_PORTS), next(_PORTS)
    found = [
        flow for flow in candidates(scenario, chain, hosts, ["tcp"], spare, borrow=False) if flow.vlan is None
    ]
    if not found:
        return
    first = max(found, key=lambda flow: accepted(scenario, chain, flow))
    yield first
    # The others differ from it in a port that neither the match nor an opening in a firewall has fixed.
    for _ in range(_TRIES if spare[0] == first.src_port or spare[1] == first.dst_port else 0):
        port = next(_PORTS)
        flow = replace(first, src_port=port) if spare[0] == first.src_port else replace(first, dst_port=port)
        if owns(scenario, chain, flow):
            yield flow
