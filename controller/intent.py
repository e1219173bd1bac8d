"""What the controller means the network to do. This is what it stores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from controller.rules.wiring import Wiring
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.model.scenario import Chain, Scenario


@dataclass(frozen=True)
class Intent:
    declared: Scenario  # as in its file
    scenario: Scenario  # with the network as found, and the edits
    home: Plan  # for when nothing is broken
    plan: Plan  # for now; it keeps the home plan's instances, so that the way back is always free
    active: Mapping[str, int] = field(default_factory=dict)  # the route of each chain not on its first
    edits: Mapping[str, Chain | None] = field(default_factory=dict)  # chains put or removed at run time
    provisional: frozenset[str] = frozenset()  # chains put during a failure, to be protected after it
    drained: frozenset[str] = frozenset()
    wiring: Wiring = field(default_factory=Wiring)
    switches: Mapping[str, int] = field(default_factory=dict)  # those ever seen, with their datapath ids
    lab: str | None = None
    recovery: str = "in-switch"  # as asked for

    @property
    def unstarted(self) -> frozenset[str]:
        """The plan's instances that have no ports, as elements."""
        return frozenset(
            Element.instance(name) for name in self.plan.instances.keys() - self.wiring.instances.keys()
        )


def edited(scenario: Scenario, edits: Mapping[str, Chain | None]) -> Scenario:
    return replace(
        scenario, chains={name: chain for name, chain in {**scenario.chains, **edits}.items() if chain}
    )
