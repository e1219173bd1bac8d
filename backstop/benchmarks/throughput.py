"""What one TCP connection carries between two of the lab's hosts."""

from __future__ import annotations

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from vnf_agent.fabric import Host


def listener(host: Host, port: int = 0) -> socket.socket:
    with host.namespace.entered():
        listening = socket.create_server((host.ipv4, port))
    listening.settimeout(30)
    return listening


def transfer(source: Host, target: Host, seconds: float, port: int = 0) -> float:
    """Mbit/s received, after a quarter as long to get up to speed."""
    buffer = bytearray(1 << 20)
    with (
        listener(target, port) as listening,
        closing(source.namespace.socket()) as client,
        ThreadPoolExecutor() as pool,
    ):
        client.settimeout(30)
        client.connect(listening.getsockname())
        pool.submit(_flood, client)
        with listening.accept()[0] as server:
            server.settimeout(30)
            for duration in (seconds / 4, seconds):
                start, received = time.perf_counter(), 0
                while (elapsed := time.perf_counter() - start) < duration:
                    received += server.recv_into(buffer)
            client.shutdown(socket.SHUT_RDWR)
    return round(received * 8 / elapsed / 1e6, 1)


def _flood(client: socket.socket) -> None:
    """Ends with an error, when the socket is shut down."""
    block = bytes(1 << 20)
    while True:
        client.sendall(block)
