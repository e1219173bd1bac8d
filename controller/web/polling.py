"""Asking a local socket on behalf of any number of clients, at a bounded rate."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

from topologies.errors import InputError
from vnf_agent.sockets import call

__all__ = ["INTERVAL", "Peer", "Polled", "Unavailable"]

T = TypeVar("T")
INTERVAL = 0.25  # seconds from one answer to the next request
_READ_SECONDS = 3.0
_ASK_SECONDS = 20.0
_CHANGE_SECONDS = 300.0


class Unavailable(Exception):
    """The controller or the lab cannot answer now."""


class Peer:
    """The socket of the controller or of the lab. A change that it refuses is an InputError."""

    def __init__(self, name: str, path: Path | None) -> None:
        self._name, self._path = name, path

    async def read(self, op: str, seconds: float = _READ_SECONDS, /, **arguments: Any) -> Any:
        try:
            return await self._call(op, seconds, "", arguments)
        except InputError as error:  # not the client's fault: the controller may be standing by
            raise Unavailable(str(error)) from None

    async def ask(self, op: str, **arguments: Any) -> Any:
        """A read whose arguments come from a client, so that a refusal is an InputError."""
        return await self._call(op, _ASK_SECONDS, "", arguments)

    async def change(self, op: str, **arguments: Any) -> Any:
        return await self._call(op, _CHANGE_SECONDS, "; the change may or may not have been made", arguments)

    async def _call(self, op: str, seconds: float, doubt: str, arguments: dict[str, Any]) -> Any:
        if self._path is None:
            raise Unavailable(f"the {self._name} is not running")
        try:
            return await asyncio.to_thread(call, self._path, op, seconds, **arguments)
        except (FileNotFoundError, ConnectionRefusedError):
            raise Unavailable(f"the {self._name} is not running") from None
        except PermissionError:
            raise Unavailable(f"the {self._name} belongs to another user") from None
        except OSError:
            raise Unavailable(f"the {self._name} does not answer{doubt}") from None


class Polled(Generic[T]):
    """A value that all its readers share, fetched again only once it is old. A failure is shared too."""

    def __init__(self, fetch: Callable[[], Awaitable[T]], interval: float = INTERVAL) -> None:
        self._fetch, self._interval = fetch, interval
        self._latest: asyncio.Task[T] | None = None
        self._expires = 0.0
        self._dirty = False

    async def get(self) -> T:
        if self._dirty and self._latest:
            await asyncio.wait([self._latest])  # it may have been asked for before the change
        if not self._latest or (self._latest.done() and (self._dirty or time.monotonic() >= self._expires)):
            self._dirty = False
            self._latest = asyncio.create_task(self._timed())
        return await asyncio.shield(self._latest)

    def forget(self) -> None:
        """After a change, so that whoever made it reads its result."""
        self._dirty = True

    async def _timed(self) -> T:
        try:
            return await self._fetch()
        finally:
            self._expires = time.monotonic() + self._interval
