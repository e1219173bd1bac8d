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
    """Two plans for one scenario. `plan` keeps the instances of `nominal`, so a chain can always revert."""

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
    misfits: Mapping[str, str] = field(default_factory=dict)  # why a waiting chain does not fit the scenario

    @cached_property
    def instances(self) -> Mapping[str, Instance]:
        """The plan's instances, and the merge points of its hitless chains."""
        return deployed_instances(self.scenario, self.plan)

    def sharing_with(self, old: Allocation) -> Allocation:
        """The same allocation, with the old one's objects for equal parts, because those compare faster."""

        def same(plan: Plan, *earlier: Plan) -> Plan:
            chains = dict(plan.chains)
            for other in reversed(earlier):
                chains |= {name: known for name, known in other.chains.items() if chains.get(name) == known}
            plan = replace(plan, chains=chains)
            return next((other for other in earlier if replace(plan, seconds=other.seconds) == other), plan)

        nominal = same(self.nominal, old.nominal)
        scenario = old.scenario if self.scenario == old.scenario else self.scenario
        return replace(self, scenario=scenario, nominal=nominal, plan=same(self.plan, old.plan, nominal))

    @classmethod
    def empty(cls, scenario: Scenario) -> Allocation:
        nothing = Plan(scenario.placement.strategy, "feasible", {}, {})
        return cls(replace(scenario, network=Network({}, {}), chains={}), nothing, nothing, outdated=True)
