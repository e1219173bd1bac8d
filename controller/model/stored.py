"""What the controller stores, so that it can go on after a restart."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from controller.model.allocation import Allocation
from controller.model.installed import Installed
from controller.model.network_state import Running
from controller.model.wiring import Port, Wiring
from placement.model.plan import Plan
from placement.model.scenario import Chain, Function, Scenario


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
    function_edits: Mapping[str, Function | None] = field(default_factory=dict)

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
            function_edits=desired.function_edits,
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


class Store(Protocol):
    """A file, or etcd."""

    def load(self) -> Stored | None: ...

    def save(self, stored: Stored) -> None:
        """Returns once the state would survive a crash; raises InputError if it would not."""
