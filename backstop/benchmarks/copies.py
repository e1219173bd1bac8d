"""`backstop bench copies`: what several copies of a shaper carry, beside that many times one copy."""

from __future__ import annotations

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial

from backstop.benchmarks.row import Row, median_row
from backstop.benchmarks.runner import Case, Effort, in_turns
from backstop.benchmarks.throughput import listener
from backstop.benchmarks.workloads import SLOW_BFD, lab
from backstop.harness.deployment import Deployment

_RATE = 5  # Mbit/s. This is low enough that the shapers are the limit, and not the machine.
_FLOWS = 16  # There are so many for each copy, which gives every copy some.
_BLOCK, _TICK = bytes(1400), 0.005


def cases(effort: Effort) -> Iterator[Case]:
    servers = ["a", "b", "c", "d"]
    nodes = {name: {"cpu": 2 if name in servers else 0} for name in ("west", "east", *servers)}
    document = {
        "topology": {"nodes": nodes, "links": [[end, name] for name in servers for end in ("west", "east")]},
        "functions": {"shaper": {"rate": _RATE}},
        "chains": {"shaped": {"from": "west", "to": "east", "through": ["shaper"]}},
    }
    network = lab(document, bfd_ms=SLOW_BFD, environment={"BACKSTOP_HTTP": "127.0.0.1:0"})
    for protocol in ("tcp", "udp"):
        counts, seconds = effort.size((2, 4), quick=(2,)), effort.size(2.0, quick=0.5)
        yield Case(protocol, _beside_one_copy, protocol, counts, effort.count(3), seconds, on=network)


def _beside_one_copy(
    live: Deployment, protocol: str, counts: tuple[int, ...], trials: int, seconds: float
) -> Iterator[Row]:
    one, *more = in_turns(trials, *(partial(_carried, live, protocol, n, seconds) for n in (1, *counts)))
    for count, ours in zip(counts, more, strict=True):
        ideal = [round(count * figure, 2) for figure in one]
        yield median_row("Mbit/s", ours, ideal, f"{count} times one copy", f", {count} copies")


def _carried(live: Deployment, protocol: str, copies: int, seconds: float) -> float:
    """Mbit/s received while twice the copies' rate is offered, after half as long to get up to speed."""
    live.set_function("shaper", {"copies": copies})
    live.settle()
    with ExitStack() as stack:
        clients, servers = _flows(live, protocol, copies * _FLOWS, stack)
        gap, sent, began = 8 * len(_BLOCK) / (2e6 * copies * _RATE), 0, time.perf_counter()
        for duration in (seconds / 2, seconds):
            start, received = time.perf_counter(), 0
            while (now := time.perf_counter()) < start + duration:
                while began + sent * gap < now:
                    sent += 1
                    with suppress(BlockingIOError):
                        clients[sent % len(clients)].send(_BLOCK)
                received += sum(map(_drain, servers))
                time.sleep(_TICK)
    return round(received * 8 / (now - start) / 1e6, 2)


def _flows(
    live: Deployment, protocol: str, count: int, stack: ExitStack
) -> tuple[list[socket.socket], list[socket.socket]]:
    """The two ends of so many flows through the chain. Closing them drops what they have not sent."""
    source, target = live.lab.ends(live.scenario.chains["shaped"])
    kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
    clients, servers = [stack.enter_context(source.namespace.socket(kind=kind)) for _ in range(count)], []
    for client in clients:
        if protocol == "tcp":
            with listener(target) as listening:
                client.connect(listening.getsockname())
                servers.append(stack.enter_context(listening.accept()[0]))
        else:
            servers.append(stack.enter_context(target.namespace.socket(kind=kind)))
            servers[-1].bind((target.ipv4, 0))
            client.connect(servers[-1].getsockname())
    for end in (*clients, *servers):
        end.setblocking(False)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    return clients, servers


def _drain(server: socket.socket) -> int:
    received = 0
    with suppress(BlockingIOError):
        while block := server.recv(1 << 16):
            received += len(block)
    return received
