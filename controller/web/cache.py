"""This process's copy of what the controller knows."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from controller.web.polling import Peer, Polled, Unavailable
from placement.model.scenario import Chain, Function, Scenario

__all__ = ["CHAIN", "FUNCTION", "Deployed", "StateCache"]

CHAIN, FUNCTION = TypeAdapter(Chain), TypeAdapter(Function)
_SCENARIO = TypeAdapter(Scenario)
_EVENTS_KEPT = 1000
_EVENTS_INTERVAL = 0.1  # seconds; events cost the controller little, and bring a failure to the page first

Event = dict[str, Any]


@dataclass(frozen=True)
class Deployed:
    """The scenario and the plan at one moment."""

    edition: int
    scenario: Scenario
    plan: dict[str, Any] | None


class StateCache:
    """The status, events, scenario and plan, each fetched once for all clients."""

    def __init__(self, controller: Peer, on_event: Callable[[Event], None]) -> None:
        self._controller = controller
        self.status = Polled(self._fetch_status)
        self.instances = Polled(lambda: controller.read("instances"))
        self.failures = Polled(lambda: controller.read("failures"))
        self._new_events = Polled(self._fetch_events, _EVENTS_INTERVAL)
        self._on_event = on_event
        self._events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self._deployed: Deployed | None = None
        self._edition = 0  # counts changes as the controller's generation does, but outlasts a leader
        self._signature: object = None
        self._next_deployed = Polled(self._fetch_deployed)

    @property
    def last_event(self) -> int:
        return self._events[-1]["id"] if self._events else 0

    async def events(self, after: int) -> list[Event]:
        await self._new_events.get()
        return [event for event in self._events if event["id"] > after]

    async def deployed(self) -> Deployed:
        """The scenario and the plan. They are large, so they are fetched only after a change."""
        await self.status.get()
        edition = self._edition
        while not self._deployed or self._deployed.edition < edition:
            self._deployed = await self._next_deployed.get()
            if self._deployed.edition < edition:
                self._next_deployed.forget()
        return self._deployed

    async def last_deployed(self) -> Deployed:
        """As `deployed`, but from memory if possible: the controller itself may be what has failed."""
        if self._deployed and self._deployed.edition == self._edition:
            return self._deployed
        return await self.deployed()

    async def follow(self) -> None:
        """With no client asking, still collect events before the controller forgets them."""
        while True:
            await asyncio.sleep(5)
            try:
                await self.status.get()
            except Unavailable:
                continue

    async def _fetch_events(self) -> None:
        for event in await self._controller.read("events", after=self.last_event):
            self._events.append(event)
            self._on_event(event)
            self._edition += event["kind"] == "plan"
            self.failures.forget()  # so that they are as new as the last event

    async def _fetch_status(self) -> dict[str, Any]:
        self._new_events.forget()
        await self._new_events.get()
        last_event = self.last_event  # noted first, so that the status is at least as new as this event
        status: dict[str, Any] = await self._controller.read("status")
        signature = (status["role"], status["generation"], tuple(status["chains"]))
        self._edition += signature != self._signature
        self._signature = signature
        return status | {"last_event": last_event}

    async def _fetch_deployed(self) -> Deployed:
        edition = self._edition
        scenario = _SCENARIO.validate_python(await self._controller.read("scenario"))
        return Deployed(edition, scenario, await self._controller.read("plan"))
