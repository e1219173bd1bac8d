"""What the decider is given, and what it answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.network_state import NetworkState
from placement.model.plan import Plan
from placement.model.scenario import Scenario


@dataclass(frozen=True)
class Situation:
    """All that a decision rests on. Equal situations give equal decisions."""

    desired: Desired
    observed: NetworkState
    current: Allocation  # with the routes that the chains are on now
    is_installed: bool = True  # False until this controller has made its first pass
    before: Desired | None = None  # set when `desired` is a user's change, which may be refused
    is_discovered: bool = True  # discovery has come to rest
    given: Plan | None = field(default=None, compare=False)  # to deploy instead of solving, where it fits
    solved: tuple[Scenario, Plan] | None = field(default=None, compare=False)  # while the switches connected

    @property
    def is_resuming(self) -> bool:
        return not self.is_installed and bool(self.current.scenario.network.nodes)


class Decision(NamedTuple):
    """The allocation that the network should have now."""

    allocation: Allocation
    problems: Sequence[str] = ()
