"""Where the scenario comes from: the user's file, a lab that announces its own, or nowhere."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from placement.model.scenario import Scenario
from placement.scenario_file import default_scenario
from topologies.errors import InputError
from vnf_agent.sockets import call

_SCENARIO = TypeAdapter(Scenario)


class Source(NamedTuple):
    """A scenario, and where it came from."""

    scenario: Scenario
    path: Path | None = None  # None: the network is discovered, and has the default functions
    lab: str | None = None  # the identity of the lab that announced it

    def __str__(self) -> str:
        what = (
            "the network is discovered"
            if self.scenario.discovery
            else f"{len(self.scenario.network.nodes)} switches"
        )
        if self.path is None:
            return f"no scenario: {what}"
        return f"{'the lab announces its ' if self.lab else ''}scenario {self.path}: {what}"


def announced(socket: Path, current: Source | None, switch_connects: bool) -> Source:
    """The source for a controller that was given no scenario.

    A lab's scenario outlasts the lab, so that its chains are still reported, until another network connects.
    """
    nothing = current if current and not current.lab else Source(default_scenario())
    try:
        status = call(socket, "status", timeout=5)
        if not status.get("scenario"):
            return nothing
        if current and current.lab == status["lab"]:
            return current
        return Source(
            _SCENARIO.validate_python(call(socket, "scenario")), Path(status["scenario"]), status["lab"]
        )
    except (ConnectionRefusedError, FileNotFoundError):
        return current if current and not switch_connects else nothing
    except (OSError, InputError):
        return current or nothing
