"""Real TCP connections through chains, to see whether they outlive a failure."""

from __future__ import annotations

import json
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import cycle, islice, product
from typing import Any, Literal

from mininet_scenarios import conversations
from mininet_scenarios.flows import accepted, owns
from placement.model import addressing
from placement.model.scenario import Chain, Match, Scenario
from vnf_agent.netns import CommandError, Namespace

__all__ = ["Connections"]

# Ports go round, so that a connection never profits from the state that an earlier one left.
_PORTS = cycle(range(10_000, 32_000))
_VERSIONS: tuple[Literal[4, 6], ...] = (4, 6)


class Connections:
    """Holds `count` connections through each chain in `ends`, which has its source's and target's namespaces.

    They take turns to send a block and check its echo, about 1,000 blocks a second in all. Entering returns
    when all have done so once, or after `wait` seconds. A chain gets fewer if its `match` leaves fewer.
    """

    def __init__(
        self,
        scenario: Scenario,
        ends: Mapping[str, tuple[Namespace, Namespace]],
        count: int = 20,
        *,
        wait: float = 5.0,
    ) -> None:
        self._scenario, self._ends, self._count = scenario, ends, count
        self._order: dict[str, Any] = {"wait": wait, "listeners": [], "clients": []}
        self._chains: list[str] = []  # of each connection
        self._process: subprocess.Popen[str] | None = None
        self.outcomes: list[dict[str, Any]] = []  # of each connection, after `finish`

    def __enter__(self) -> Connections:
        with ExitStack() as sockets:
            self._open(sockets)
            if not self._chains:
                return self
            self._process = next(iter(self._ends.values()))[0].spawn(
                *(sys.executable, "-I", "-S", conversations.__file__),
                pass_fds=[*self._order["listeners"], *(each[0] for each in self._order["clients"])],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        try:
            assert self._process.stdin and self._process.stdout
            print(json.dumps(self._order), file=self._process.stdin, flush=True)
            self._process.stdout.readline()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            with self._process:
                self._process.kill()

    def finish(self, patience: float = 5.0) -> dict[str, dict[str, Any]]:
        """Broken means reset, corrupted, or carrying no new block within `patience` seconds."""
        if self._process:
            answer, _ = self._process.communicate(f"{patience}\n")
            if self._process.returncode:
                raise CommandError(f"the TCP traffic stopped with status {self._process.returncode}")
            self.outcomes = json.loads(answer)
        found = {}
        for name in self._ends:
            tried = [each for chain, each in zip(self._chains, self.outcomes, strict=True) if chain == name]
            opened = [each for each in tried if each["opened"]]
            found[name] = {
                "connections": len(opened),
                "connections_broken": sum(not each["survived"] for each in opened),
                "connections_unopened": len(tried) - len(opened),
                "longest_stall_ms": max((round(each["stall"] * 1000, 1) for each in opened), default=None),
            }
        return found

    def _open(self, stack: ExitStack) -> None:
        listening = set()
        for name, (source, target) in self._ends.items():
            for flow in islice(_flows(self._scenario, self._scenario.chains[name]), self._count):
                if (flow.dst, flow.dst_port) not in listening:
                    listening.add((flow.dst, flow.dst_port))
                    listener = stack.enter_context(_bound(target, flow, flow.dst, flow.dst_port))
                    listener.listen(4096)
                    self._order["listeners"].append(listener.fileno())
                client = stack.enter_context(_bound(source, flow, flow.src, flow.src_port))
                self._order["clients"].append((client.fileno(), flow.dst, flow.dst_port))
                self._chains.append(name)


def _bound(namespace: Namespace, flow: Match, address: str | None, port: int | None) -> socket.socket:
    made: socket.socket = namespace.socket(socket.AF_INET6 if flow.ip_version == 6 else socket.AF_INET)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    # Closing resets, so that nothing lingers into the next trial.
    made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    made.bind((address, port))
    return made


def _flows(scenario: Scenario, chain: Chain) -> Iterator[Match]:
    """Distinct connections that are this chain's alone; if it can be, ones that its firewalls accept."""
    if chain.match.protocol not in (None, "tcp"):
        return
    hosts = addressing.ends(addressing.hosts(scenario), chain)
    addresses = {4: [host.ipv4 for host in hosts], 6: [host.ipv6 for host in hosts]}
    rules = [rule.match for name in chain.through for rule in scenario.functions[name].rules]

    def made(version: Literal[4, 6], like: Match, service: int) -> Match:
        source_port = chain.match.src_port or like.src_port
        target_port = chain.match.dst_port or like.dst_port or (next(_PORTS) if source_port else service)
        source, target = addresses[version]
        return Match("tcp", source_port or next(_PORTS), target_port, source, target, version)

    choices = [(version, like, next(_PORTS)) for version, like in product(_VERSIONS, [Match(), *rules])]
    own = [choice for choice in choices if owns(scenario, chain, made(*choice))]
    if own:
        choice = max(own, key=lambda each: accepted(scenario, chain, made(*each)))
        seen = set()
        while (flow := made(*choice)) not in seen:
            seen.add(flow)
            if owns(scenario, chain, flow):
                yield flow
