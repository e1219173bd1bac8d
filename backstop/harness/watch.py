"""Measuring the failures that somebody else makes. Each outage of the agent's probes becomes a trial.

An outage is printed after 0.6 s without a loss, and is given up after 60 s. Its times count from the first
lost probe. Its `failure` is what the agent was told to break, else what the controller saw go down, else
`unknown`.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from backstop.harness.testbed import Testbed
from backstop.harness.trials import Trial, choose_rates, timeline
from placement.model.elements import Element
from placement.model.routing import Routing
from topologies.errors import InputError

__all__ = ["Watch"]

_POLL, _REFRESH = 0.25, 2.0  # seconds between looks at the probes, and at the controller's chains
_CAUSES = ("switch", "server", "link", "instance")  # a failure of one kind can cause those after it


class Watch:
    """`tell` is given a line whenever the chains that are watched, or those that are down, change."""

    def __init__(self, testbed: Testbed, tell: Callable[[str], None]) -> None:
        self._testbed, self._tell, self._name = testbed, tell, uuid.uuid4().hex
        self.watched: list[str] | None = None
        self.down: set[str] = set()  # the chains that were delivering nothing at the last look
        self._refresh()

    def _refresh(self) -> None:
        testbed = self._testbed
        scenario, plan, status = testbed.discovered(), testbed.plan(), testbed.status()
        if not plan.chains.keys() <= scenario.chains.keys() & status["chains"].keys():
            raise InputError("the controller's chains are changing; try again")
        self.scenario, self.plan, self._routing = scenario, plan, Routing(scenario, plan)
        self._rates = choose_rates(self._routing.order, (), status)
        self._refreshed = time.monotonic()

    def trials(self, is_interrupted: Callable[[], bool], seconds: float | None) -> Iterator[Trial]:
        """Yields each outage when it is over. The `seconds` count from when the probes begin."""
        yield from self._poll(last=False)
        deadline = time.monotonic() + (seconds or float("inf"))
        while not is_interrupted() and time.monotonic() < deadline:
            time.sleep(_POLL)
            yield from self._poll(last=False)
            if time.monotonic() > self._refreshed + _REFRESH:
                with suppress(OSError, InputError):  # the controller may be what the user has broken
                    self._refresh()
        yield from self._poll(last=True)

    def _poll(self, last: bool) -> Iterator[Trial]:
        request = {"scenario": asdict(self.scenario), "rates": asdict(self._rates), "last": last}
        seen = self._testbed.ask_agent("outages", watcher=self._name, **request)
        if sorted(seen["watched"]) != self.watched:
            self.watched = sorted(seen["watched"])
            self._tell(
                f"watching {', '.join(self.watched)}" if self.watched else "waiting for a chain to watch"
            )
        for name in sorted(set(seen["down"]) - self.down):
            self._tell(f"{name} is delivering nothing")
        self.down = set(seen["down"])
        yield from map(self._trial, seen["ended"])

    def _trial(self, outage: dict[str, Any]) -> Trial:
        events, down = [], set()
        with suppress(OSError, InputError):
            events = [event for event in self._testbed.events() if event["time"] >= outage["time"]]
            down = set(self._testbed.status()["down"])
        agent = self._testbed.ask_agent("status")
        noticed = [
            Element(event["element"]) for event in events if event["kind"] == "down" and "element" in event
        ]
        root = min(noticed, key=lambda element: _CAUSES.index(element.kind), default=None)
        causes = agent["failed"] or [element for element in noticed if root and element.kind == root.kind]
        moves = self._routing.moves(down | set(noticed))
        return {
            "failure": "+".join(dict.fromkeys(causes)) or "unknown",
            "time": outage["time"],
            "happened": True,
            "chains": {
                name: {**chain, "touched": chain["lost"] > 0, "protected": moves.get(name, 0) is not None}
                for name, chain in outage["chains"].items()
            },
            "controller": timeline(events, outage["time"]),
            "bfd_ms": self._testbed.ask_agent("conditions")["bfd_ms"],
            "false_alarms": 0,
            "restarts": 0,
        }
