"""A running controller and agent, as a trial sees them."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from placement.model.plan import Plan
from placement.model.plan_file import plan_from_json
from placement.model.scenario import Scenario
from topologies.errors import InputError
from vnf_agent.sockets import ask_agent

__all__ = ["PATIENCE", "Status", "Testbed", "faulty"]

Status = dict[str, Any]
PATIENCE = 120  # seconds
_SCENARIO = TypeAdapter(Scenario)


def faulty(status: Status) -> set[str]:
    """The elements that the controller is keeping chains away from."""
    return {*status["down"], *status.get("lossy", ())}


class Testbed:
    """A subclass says how to reach the controller, and when the network is at rest."""

    __test__ = False  # pytest would take the class for a test, because of its name
    agent_socket: Path
    _is_closed = False

    def call(self, op: str, **arguments: Any) -> Any:
        """An operation of the controller's socket. Raises OSError if it does not answer."""
        self._check_open()
        return self._call(op, **arguments)

    def _call(self, op: str, **arguments: Any) -> Any:
        raise NotImplementedError

    def _check_open(self) -> None:
        if self._is_closed:
            raise InputError("this network has been closed; start another")

    def settle(self) -> Status:
        """Wait until the controller has nothing left to do."""
        raise NotImplementedError

    @property
    def awake(self) -> bool:
        """False while we ourselves have the controller killed or frozen."""
        return True

    def set_frozen(self, frozen: bool) -> None:
        """Suspend the controller's process, or let it go on."""

    def _reason_to_give_up(self, status: Status | None) -> str | None:
        """Why there is no point in waiting for the controller any longer."""
        return None

    def _error(self, problem: str) -> InputError:
        return InputError(f"the controller {problem}")

    def ask_agent(self, op: str, **arguments: Any) -> Any:
        self._check_open()
        return ask_agent(self.agent_socket, op, **arguments)

    def status(self) -> Status:
        return dict(self.call("status"))

    def events(self, after: int = 0) -> list[dict[str, Any]]:
        return list(self.call("events", after=after))

    def last_event(self) -> int:
        """The number to give `events`, for those that come from now on."""
        return max((event["id"] for event in self.events()), default=0)

    def plan(self) -> Plan:
        """The plan now installed."""
        return plan_from_json(self.call("plan"))

    def discovered(self) -> Scenario:
        """The scenario as the controller has it now, with chains that were added since."""
        return _SCENARIO.validate_python(self.call("scenario"))

    def wait_until(
        self, condition: Callable[[Status], object], what: str, seconds: float = PATIENCE
    ) -> Status:
        """The controller's first status that meets a condition."""
        deadline = time.monotonic() + seconds
        while (asked := time.monotonic()) < deadline:
            status = None
            with suppress(OSError):  # the controller may still be starting
                status = self.status()
                if status.get("ready") and condition(status):
                    return status
            if problem := self._reason_to_give_up(status):
                raise self._error(problem)
            # A large network's status costs the controller time, so a slow answer is asked for less often.
            time.sleep(min(0.5, max(0.05, 10 * (time.monotonic() - asked))))
        raise self._error(f"was not {what} after {seconds:g} s")
