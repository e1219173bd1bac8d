"""Carries OpenFlow between the switches' Unix sockets and the controllers' ports on loopback.

This file is also the relay's program: a process of its own, so that nothing the lab does can delay a message.
It reads one JSON object a line, `{socket path: port, or null to cut it}`, and ends with its input.
"""

from __future__ import annotations

import asyncio
import json
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

__all__ = ["Relay"]

_REDIAL = 0.1  # seconds


class Relay:
    """Starts the relay's process, and tells it what to connect. `started` is given each new process's id."""

    def __init__(self, started: Callable[[int], None]) -> None:
        self._started, self._lock = started, threading.Lock()
        self._channels: dict[str, int | None] = {}
        self._start()

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._started(self._process.pid)

    def join(self, channels: Mapping[Path, int | None]) -> None:
        """Keep each socket connected to its port, or to nothing."""
        with self._lock:
            self._channels |= {str(path): port for path, port in channels.items()}
            if self._process.poll() is not None:
                self.close()
                self._start()
            assert self._process.stdin and self._process.stdout
            with suppress(BrokenPipeError):  # it was just killed; `revive` gives the new process the channels
                self._process.stdin.write(json.dumps(self._channels).encode() + b"\n")
                self._process.stdin.flush()
                self._process.stdout.readline()

    def revive(self) -> None:
        """Start the process again if it has been killed."""
        if self._process.poll() is not None:
            self.join({})

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        while data := await source.read(1 << 16):
            sink.write(data)
            await sink.drain()
    sink.close()


async def _carry(path: str, port: int, dial_lock: asyncio.Lock) -> None:
    while True:
        with suppress(OSError), ExitStack() as opened:
            async with dial_lock:  # while the controller is away, only one switch at a time dials it
                from_switch, to_switch = await asyncio.open_unix_connection(path)
                opened.callback(to_switch.transport.abort)
                try:
                    # asyncio sets TCP_NODELAY.
                    from_controller, to_controller = await asyncio.open_connection("127.0.0.1", port)
                except OSError:
                    await asyncio.sleep(_REDIAL)
                    raise
                opened.callback(to_controller.transport.abort)
            if to_controller.get_extra_info("sockname")[1] != port:  # TCP can connect to itself
                await asyncio.gather(_copy(from_switch, to_controller), _copy(from_controller, to_switch))
        await asyncio.sleep(_REDIAL)


async def _serve() -> None:
    commands = asyncio.StreamReader(limit=1 << 24)
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(commands), sys.stdin)
    dial_locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
    tasks: dict[str, asyncio.Task[None]] = {}
    while line := await commands.readline():
        for path, port in json.loads(line).items():
            if port is None and path in tasks:
                tasks.pop(path).cancel()
            elif port is not None and path not in tasks:
                tasks[path] = asyncio.create_task(_carry(path, port, dial_locks[port]))
        print(flush=True)


if __name__ == "__main__":
    asyncio.run(_serve())
