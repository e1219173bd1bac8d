"""Calling the stations of a session, on this machine or on others.

Each station has its own clock. A `Contact` converts its times to the clock of the caller.
"""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict
from itertools import product
from typing import Any

from mininet_scenarios.probes.station import LEASE, Flows, Station
from topologies.errors import InputError
from vnf_agent.agent import Agent
from vnf_agent.machines.machine import Machine
from vnf_agent.machines.proxy import Proxy
from vnf_agent.site import Site

__all__ = ["Contact", "FarConversations", "contacts"]

_DRIFT = 1e-4  # the most by which two machines' clocks are taken to differ in speed


class Contact:
    """Calls a station's steps. Once an answer has been lost, the station `is_lost` and every step gives None.

    `offset` turns the station's times into ours, to within `uncertainty`.
    """

    def __init__(self, call: Callable[..., Any], switches: Collection[int]) -> None:
        self._call, self.switches, self.is_lost = call, switches, False
        self._round_trip, self.offset = min(self._compare_clocks() for _ in range(5))
        self._compared_at = time.time()

    def __call__(self, step: str, **arguments: Any) -> Any:
        try:
            return None if self.is_lost else self._call(step, **arguments)
        except ConnectionError:
            self.is_lost = True
            return None

    def _compare_clocks(self) -> tuple[float, float]:
        before, theirs, after = time.time(), self("clock") or 0.0, time.time()
        return after - before, (before + after) / 2 - theirs

    @property
    def uncertainty(self) -> float:
        return self._round_trip / 2 + _DRIFT * (time.time() - self._compared_at)


@contextmanager
def contacts(site: Site, session: int) -> Iterator[list[Contact]]:
    """A station on each of the site's machines, for a while."""
    with ExitStack() as stack:
        if isinstance(site, Proxy):
            found = [stack.enter_context(_far_contact(machine, session)) for machine in site.answering()]
        else:
            assert isinstance(site, Agent)
            station = stack.enter_context(closing(Station(site, session)))
            found = [Contact(lambda step, **more: getattr(station, step)(**more), site.fabric.bridges)]
        yield found


@contextmanager
def _far_contact(machine: Machine, session: int) -> Iterator[Contact]:
    def call(step: str, **arguments: Any) -> Any:
        if not (answer := machine.call("station", session=session, step=step, arguments=arguments)):
            raise ConnectionError(f"the agent on {machine.name} has ended the session")
        return answer["value"]

    def keep_alive() -> None:
        while not ending.wait(LEASE / 4):
            contact("clock")

    with suppress(ConnectionError):  # its next step fails too, so the contact is lost from the start
        call("open")
    contact, ending = Contact(call, machine.status["switches"]), threading.Event()
    threading.Thread(target=keep_alive, daemon=True).start()
    try:
        yield contact
    finally:
        ending.set()
        contact("close")


class FarConversations:
    """`Conversations` between hosts on several machines. Each flow comes with its host's place."""

    def __init__(self, site: Site, listeners: Flows, clients: Flows, wait: float) -> None:
        self._site, self._listeners, self._clients, self._wait = site, listeners, clients, wait

    def __enter__(self) -> FarConversations:
        with ExitStack() as stack:
            self._contacts = stack.enter_context(contacts(self._site, secrets.randbits(32)))
            for (flows, is_client), contact in product(
                [(self._listeners, False), (self._clients, True)], self._contacts
            ):
                if own := [(place, asdict(flow)) for place, flow in flows if place[0] in contact.switches]:
                    contact("converse", flows=own, is_client=is_client, wait=self._wait)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def finish(self, patience: float) -> list[dict[str, Any]]:
        outcomes: dict[int, dict[str, Any]] = {}
        for contact in self._contacts:
            if own := [n for n, (place, _) in enumerate(self._clients) if place[0] in contact.switches]:
                outcomes.update(zip(own, contact("outcomes", patience=patience) or (), strict=False))
        if len(outcomes) < len(self._clients):
            raise InputError("a machine with TCP connections is out of reach, so their fate is unknown")
        return [outcomes[number] for number in sorted(outcomes)]
