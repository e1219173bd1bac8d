"""One instance of a function, as the agent sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any, NamedTuple

from placement.model.addressing import PathLabel
from placement.model.scenario import Function, Scenario
from placement.model.shapes import PROGRAMS
from topologies.errors import InputError
from vnf_agent.functions.balancer import Balancer
from vnf_agent.functions.command import Command
from vnf_agent.functions.conntrack import Table
from vnf_agent.functions.container import Container, container_flaw
from vnf_agent.functions.ids import Ids
from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.functions.merge import Merge
from vnf_agent.functions.monitor import Monitor
from vnf_agent.functions.shaper import Shaper
from vnf_agent.functions.stateful import Firewall, Nat, Stateful
from vnf_agent.functions.sync import StateSync
from vnf_agent.netns import Namespace

__all__ = ["Origin", "RunningFunction", "check_commands"]

_KINDS: dict[str, type[Kind]] = {
    "firewall": Firewall,
    "nat": Nat,
    "balancer": Balancer,
    "ids": Ids,
    "monitor": Monitor,
    "shaper": Shaper,
    "command": Command,
    "merge": Merge,
    "container": Container,
}


def check_commands(scenario: Scenario, allowed: bool) -> None:
    """Refuse a scenario that brings its own programs, unless the user has agreed to run them."""
    for function in scenario.functions.values():
        if function.kind in PROGRAMS and not allowed:
            raise InputError(
                f"functions.{function.name}: would run {function.image or list(function.command)} as root; "
                "pass --allow-commands if you trust it"
            )
        if function.image and (flaw := container_flaw(function.image)):
            raise InputError(f"functions.{function.name}: {flaw}")


class Origin(NamedTuple):
    """What a path label keeps when its chain changes and it gets a new number."""

    state: int  # path labels with the same state have the same connections, in any instance
    address: int  # the path label whose outside address a NAT uses
    hitless: bool = False  # another instance gets a copy of each of its packets
    addresses: tuple[str, ...] = ()  # outside addresses that the controller has chosen, or back ends
    ports: tuple[int, int] | None = None  # the range from which a NAT gives out ports


PathLabels = Mapping[int, Origin] | Iterable[int]  # plain numbers are path labels that inherit nothing


class RunningFunction:
    """Starts a function between two interfaces. Without `sync`, its state stays its own.

    Given a `memento`, it takes over the function that an earlier agent left running there.
    """

    def __init__(
        self,
        function: Function,
        namespace: Namespace,
        interfaces: tuple[str, str],
        path_labels: PathLabels = (),
        sync: StateSync | None = None,
        memento: dict[str, Any] | None = None,
    ) -> None:
        self._kind = _KINDS[function.kind](function, namespace, interfaces)
        self._sync = sync
        self._table: Table | None = None
        self._closed = False
        self._kind.serves_hitless = bool(memento and memento["serves_hitless"])
        # Slots rotate, so that a new path label never meets the connections of one that has just left.
        self._numbers = cycle(range(1, 0xFFFF))
        self._zones: Slots = {state: slot for _, state, *_, slot in memento["path_labels"]} if memento else {}
        self._slots: Slots = {}
        self._origins: Mapping[int, Origin] = {}
        self._allot(_origins(path_labels))
        try:
            if memento:
                self._kind.resume(memento["kind"])
                self._kind.reload(self._slots)
            else:
                self._kind.start(self._slots)
            self._serve_hitless()
            if sync and isinstance(self._kind, Stateful):
                self._table = Table(namespace)
                sync.assign(self._table, self._zones, self._hitless_states())
                if memento:
                    sync.learn(self._table)
        except BaseException:
            self.close()
            raise

    @property
    def ready(self) -> bool:
        return self._kind.ready

    @property
    def trouble(self) -> str | None:
        return self._kind.trouble

    @property
    def lost_helper(self) -> bool:
        return self._kind.lost_helper

    def tend(self) -> None:
        self._kind.tend()

    def set_path_labels(self, path_labels: PathLabels) -> None:
        origins, before = _origins(path_labels), (self._origins, self._zones, self._slots)
        if origins != self._origins and not self._closed:
            self._allot(origins)
            try:
                # This comes first, so that the other instances keep the connections that this one forgets.
                if self._sync and self._table:
                    self._sync.assign(self._table, self._zones, self._hitless_states())
                self._serve_hitless()
                self._kind.relabel(before[2], self._slots)
            except BaseException:
                self._origins, self._zones, self._slots = before  # the next request then tries again
                raise

    def redefine(self, function: Function) -> bool:
        """Take new settings while running. False if that cannot be done, and nothing has then changed."""
        before = self._kind.function
        if function == before or function.kind != before.kind:
            return function == before
        self._kind.function, done = function, False
        try:
            done = self._kind.redefine(before, self._slots)
        finally:
            self._kind.function = function if done else before
        return done

    def memento(self) -> dict[str, Any]:
        path_labels = [
            [path_label, *origin, self._slots[path_label]] for path_label, origin in self._origins.items()
        ]
        return {
            "path_labels": path_labels,
            "serves_hitless": self._kind.serves_hitless,
            "kind": self._kind.memento(),
        }

    def stats(self, names: Mapping[int, str] | None = None) -> dict[str, Any]:
        """Counters and alerts. `names` gives each path label's chain. Alerts and output outlive `close`."""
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

    def _serve_hitless(self) -> None:
        if self._hitless_states() and not self._kind.serves_hitless:
            self._kind.serve_hitless()
            self._kind.serves_hitless = True

    def _hitless_states(self) -> set[int]:
        return {origin.state for origin in self._origins.values() if origin.hitless}

    def _allot(self, origins: Mapping[int, Origin]) -> None:
        taken = set(self._zones.values())
        free = (number for number in self._numbers if number not in taken)
        states = dict.fromkeys(origin.state for origin in origins.values())
        self._origins = origins
        self._zones = {state: self._zones.get(state) or next(free) for state in states}
        self._slots = {path_label: self._zones[origin.state] for path_label, origin in origins.items()}
        self._kind.addresses = {
            number: PathLabel(origin.address, origin.addresses, origin.ports)
            for number, origin in origins.items()
        }


def _origins(path_labels: PathLabels) -> Mapping[int, Origin]:
    return (
        path_labels
        if isinstance(path_labels, Mapping)
        else {path_label: Origin(path_label, path_label) for path_label in path_labels}
    )
