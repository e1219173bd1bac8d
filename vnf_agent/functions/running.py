"""One instance of a function, as the lab sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

from placement.model.scenario import Function, Scenario
from topologies.errors import InputError
from vnf_agent.functions.command import Command
from vnf_agent.functions.conntrack import Table
from vnf_agent.functions.ids import Ids
from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.functions.monitor import Monitor
from vnf_agent.functions.shaper import Shaper
from vnf_agent.functions.stateful import Firewall, Nat, Stateful
from vnf_agent.functions.sync import StateSync
from vnf_agent.netns import Namespace

__all__ = ["RunningFunction", "check_commands"]

_KINDS: dict[str, type[Kind]] = {
    "firewall": Firewall,
    "nat": Nat,
    "ids": Ids,
    "monitor": Monitor,
    "shaper": Shaper,
    "command": Command,
}


def check_commands(scenario: Scenario, allowed: bool) -> None:
    """Refuse a scenario that brings its own programs, unless the user has agreed to run them."""
    for function in scenario.functions.values():
        if function.kind == "command" and not allowed:
            raise InputError(
                f"functions.{function.name}: would run {list(function.command)} as root; "
                "pass --allow-commands if you trust it"
            )


class RunningFunction:
    """Starts a function between two interfaces. Without `sync`, its state stays its own."""

    def __init__(
        self,
        function: Function,
        namespace: Namespace,
        interfaces: tuple[str, str],
        seats: Iterable[int] = (),
        sync: StateSync | None = None,
    ) -> None:
        self._kind = _KINDS[function.kind](function, namespace, interfaces)
        self._sync = sync
        self._table: Table | None = None
        self._closed = False
        # Slots go round, so that a new seat never meets the connections of one that has just left.
        self._numbers = cycle(range(1, 0xFFFF))
        self._slots: Slots = {}
        self._slots = self._allot(seats)
        try:
            self._kind.start(self._slots)
            if sync and isinstance(self._kind, Stateful):
                self._table = Table(namespace)
                sync.seat(self._table, self._slots)
        except BaseException:
            self.close()
            raise

    def set_seats(self, seats: Iterable[int]) -> None:
        slots = self._allot(seats)
        if slots != self._slots and not self._closed:
            if self._sync and self._table:  # first, so that forgetting a seat's connections is no news
                self._sync.seat(self._table, slots)
            self._kind.reseat(self._slots, slots)
            self._slots = slots

    def stats(self, names: Mapping[int, str] | None = None) -> dict[str, Any]:
        """Counters and alerts, with chains named by seat number. Only alerts and output outlive `close`."""
        if self._closed and not isinstance(self._kind, Ids | Command):
            return {}
        return self._kind.stats(names or {})

    def close(self) -> None:
        """From now on no state is read from this instance, not even changes that it has announced."""
        self._closed = True
        if self._sync and self._table:
            self._sync.remove(self._table)
            self._table.close()
            self._table = None
        self._kind.close()

    def _allot(self, seats: Iterable[int]) -> Slots:
        taken = set(self._slots.values())
        free = (number for number in self._numbers if number not in taken)
        return {seat: self._slots.get(seat) or next(free) for seat in seats}
