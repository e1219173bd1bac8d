"""What the routes share."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated

from fastapi import Depends, HTTPException, Request

from controller.web.cache import StateCache
from controller.web.drawing import Drawing
from controller.web.metrics import Metrics
from controller.web.polling import Peer, Polled
from controller.web.traffic import Traffic

__all__ = ["Context", "Shared"]

_MAX_WAITING = 16


class Turns:
    """Lets requests through one at a time, and turns them away if too many are waiting."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._lock = asyncio.Lock()
        self._waiting = 0

    @asynccontextmanager
    async def __call__(self) -> AsyncIterator[None]:
        if self._waiting >= _MAX_WAITING:
            raise HTTPException(429, f"too many {self._what} are waiting", {"Retry-After": "1"})
        self._waiting += 1
        try:
            async with self._lock:
                yield
        finally:
            self._waiting -= 1


class Context:
    """The connections, caches and queues of one server."""

    def __init__(self, control: Path, lab: Path | None) -> None:
        self.metrics = Metrics()
        self.controller = Peer("controller", control)
        self.cache = StateCache(self.controller, self.metrics.observe)
        self.drawing = Drawing()
        self.lab = Peer("lab", lab)
        self.lab_status = Polled(lambda: self.lab.read("status"))
        self.traffic = Traffic(self.lab)
        self.streams = 0
        self.turn = Turns("changes")  # so that what a change checks still holds when it is made
        self.lab_turn = Turns("failures and repairs")
        self.inspection_turn = Turns("traces and switch readings")  # each is work for the controller


async def _context(request: Request) -> Context:
    return request.app.state.context


Shared = Annotated[Context, Depends(_context)]
