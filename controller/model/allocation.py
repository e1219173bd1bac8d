"""What the controller has decided."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from placement.model.hitless import deployed_instances
from placement.model.plan import Instance, Plan
from placement.model.scenario import Chain, Scenario
from topologies.network import Network


@dataclass(frozen=True)
class Allocation:
    """Two plans for one scenario. `plan` keeps the instances of `nominal`, so the way back is always free."""

    scenario: Scenario  # with the network as found, and the chains that are in the plans
    nominal: Plan  # for when nothing is broken
    plan: Plan  # for now
    routes: Mapping[str, int] = field(default_factory=dict)  # for each chain that does not start on its first
    provisional: frozenset[str] = frozenset()  # chains placed during a failure, to be protected after it
    waiting: Mapping[str, Chain] = field(default_factory=dict)  # chains that cannot be planned yet
    outdated: bool = False  # the network has changed since the nominal plan was made
    # For each path label that has replaced another when its chain changed: that other, and the very first.
    inherits: Mapping[int, int] = field(default_factory=dict)
    nat_origins: Mapping[int, int] = field(default_factory=dict)

    @cached_property
    def instances(self) -> Mapping[str, Instance]:
        """The plan's instances, and the merge points of its hitless chains."""
        return deployed_instances(self.scenario, self.plan)

    @classmethod
    def empty(cls, scenario: Scenario) -> Allocation:
        nothing = Plan(scenario.placement.strategy, "feasible", {}, {})
        return cls(replace(scenario, network=Network({}, {}), chains={}), nothing, nothing, outdated=True)
