"""The controller's stored state: one versioned JSON document, replaced atomically."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from pydantic import TypeAdapter, ValidationError

from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.installed import Installed
from controller.model.network_state import Running
from controller.model.wiring import Port, Wiring
from controller.support.events import Events
from placement.model.classifiers import overlaps
from placement.model.plan import Plan
from placement.model.scenario import Chain, Scenario
from topologies.errors import InputError

VERSION = 1


@dataclass(frozen=True)
class Stored:
    """The document. Its keys are a released format: add only keys that have a default."""

    declared: Scenario
    scenario: Scenario
    home: Plan  # the nominal plan
    plan: Plan
    active: Mapping[str, int] = field(default_factory=dict)
    edits: Mapping[str, Chain | None] = field(default_factory=dict)
    provisional: frozenset[str] = frozenset()
    drained: frozenset[str] = frozenset()
    wiring: Wiring = field(default_factory=Wiring)
    switches: Mapping[str, int] = field(default_factory=dict)  # datapath ids
    lab: str | None = None  # the agent's identity
    recovery: str = "in-switch"
    waiting: Mapping[str, Chain] = field(default_factory=dict)
    outdated: bool = False
    inherits: Mapping[int, int] = field(default_factory=dict)
    interfaces: tuple[tuple[str, int, str], ...] = ()  # each switch port, and its own MAC address

    @classmethod
    def of(cls, installed: Installed, agent: str | None, cables: Mapping[Port, str]) -> Stored:
        desired, allocation, wiring = installed.desired, installed.allocation, installed.wiring
        return cls(
            declared=desired.declared,
            scenario=allocation.scenario,
            home=allocation.nominal,
            plan=allocation.plan,
            active=allocation.routes,
            edits=desired.edits,
            provisional=allocation.provisional,
            drained=desired.drained,
            wiring=wiring,
            switches=installed.dpids,
            lab=agent,
            recovery=desired.recovery,
            waiting=allocation.waiting,
            outdated=allocation.outdated,
            inherits=allocation.inherits,
            interfaces=tuple(sorted((*port, mac) for port, mac in cables.items())),
        )

    @property
    def allocation(self) -> Allocation:
        return Allocation(
            self.scenario,
            self.home,
            self.plan,
            self.active,
            self.provisional,
            self.waiting,
            self.outdated,
            self.inherits,
            self.wiring.nat_origins,
        )

    @property
    def running(self) -> dict[str, Running]:
        planned = self.allocation.instances
        return {
            name: Running(planned[name].function, planned[name].node, ports)
            for name, ports in self.wiring.instances.items()
        }

    @property
    def cables(self) -> dict[Port, str]:
        return {(node, port): mac for node, port, mac in self.interfaces}


_STORED = TypeAdapter(Stored)


class Store(Protocol):
    """A file, or etcd."""

    def load(self) -> Stored | None: ...

    def save(self, stored: Stored) -> None:
        """Returns once the state would survive a crash; raises InputError if it would not."""


def starting_point(
    desired: Desired, given: Plan | None, stored: Stored | None, events: Events
) -> tuple[Desired, Stored | None]:
    """What is desired at the start, with the changes made at run time; and the state, if it still fits."""
    if stored is None:
        return desired, None
    same_plan = given is None or stored.edits or _routes(given) == _routes(stored.home)
    if (stored.declared, stored.recovery) == (desired.declared, desired.recovery) and same_plan:
        events.add("notice", "resuming from the stored state")
        return replace(desired, edits=stored.edits, drained=stored.drained), stored
    events.add("notice", "the scenario or settings differ from the stored state: planning anew")
    for name, chain in stored.edits.items():
        edited = desired.edited({name: chain})
        problem = chain and edited.unknown_in(chain, desired.declared.network.nodes)
        if problem := problem or next((text for _, text in overlaps(edited.scenario)), None):
            events.add("error", f"a chain added at run time no longer fits the scenario: {problem}")
        else:
            desired = edited
    return desired, None


def _routes(plan: Plan) -> object:
    return {name: chain.routes for name, chain in plan.chains.items()}


def encode(stored: Stored) -> bytes:
    return b'{"version":%d,' % VERSION + _STORED.dump_json(stored)[1:]


def decode(data: bytes, where: str) -> Stored:
    advice = "move it away to start afresh"
    try:
        document = json.loads(data)
        version = document.get("version") if isinstance(document, dict) else None
        if version != VERSION:
            raise InputError(
                f"{where}: version: expected state of version {VERSION}, found {version!r}; {advice}"
            )
        return _STORED.validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{where}: {'.'.join(map(str, first['loc']))}: {first['msg']}; {advice}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where}: not JSON: {error}; {advice}") from None


@dataclass(frozen=True)
class StateFile:
    """The state in a file of its own."""

    path: Path

    def load(self) -> Stored | None:
        try:
            return decode(self.path.read_bytes(), str(self.path))
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"{self.path}: cannot read the controller's state: {error.strerror}") from None

    def save(self, stored: Stored) -> None:
        draft = self.path.with_name(self.path.name + ".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(encode(stored))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            folder = os.open(self.path.parent, os.O_RDONLY)
            os.fsync(folder)
            os.close(folder)
        except OSError as error:
            raise InputError(f"{self.path}: cannot store the controller's state: {error.strerror}") from None
