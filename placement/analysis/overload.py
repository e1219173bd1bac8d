"""Making any strategy's plan keep to its functions' service rates, which most strategies do not model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import count

from placement.analysis.checker import check
from placement.analysis.route_pairs import as_standby, with_chains
from placement.model.plan import ChainPlan, Instance, Plan
from placement.model.scenario import Chain, Scenario
from placement.model.throughput import overloads
from placement.model.tolerance import TOLERANCE

__all__ = ["without_overload"]


def without_overload(scenario: Scenario, plan: Plan) -> Plan:
    """Move chains from overloaded instances to further ones on the same servers, or else refuse them.

    The routes keep their links, so delays and reservations hold. Chains of higher priority are served first.
    """
    if not any(chain.arrival_rate for chain in scenario.chains.values()):
        return plan
    standby = as_standby(scenario)  # Hitless chains are cut down to their two routes afterwards.
    unrated = {name: replace(chain, arrival_rate=None) for name, chain in standby.chains.items()}
    if not check(standby, plan) or check(replace(scenario, chains=unrated), plan):
        return plan  # The checker describes a plan that is wrong in other ways.
    assignment, chains = _Assignment(scenario, plan), dict(plan.chains)
    for chain in sorted(scenario.chains.values(), key=lambda chain: -chain.priority):
        chains[chain.name] = assignment.assign(chain, chains[chain.name])
    return with_chains(replace(plan, instances=assignment.instances), chains).unproved()


class _Assignment:
    """The instances of a plan, those that were added beside them, and the chains that each serves so far."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self._scenario = scenario
        self.instances = dict(plan.instances)
        self._siblings = {name: [name] for name in plan.instances}
        self._users: dict[str, list[Chain]] = defaultdict(list)

    def assign(self, chain: Chain, placed: ChainPlan) -> ChainPlan:
        """The chain's plan with instances that can serve it, or its refusal."""
        visits = {
            name: [chain] * route.instances.count(name) for route in placed.routes for name in route.instances
        }
        chosen: dict[str, str] = {}
        for name, load in visits.items():
            if not (found := self._serving(name, load, may_add=name not in placed.pools)):
                instance = self.instances[name]
                return ChainPlan(
                    reason=f"it would overload {instance.function} on {instance.node}, where the strategy "
                    "put it, and no further instance there could take its arrival_rate"
                )
            chosen[name] = found
        for name, load in visits.items():
            self._users[chosen[name]] += load
        return _moved(placed, chosen)

    def _serving(self, name: str, load: list[Chain], may_add: bool) -> str | None:
        instance = self.instances[name]
        function = self._scenario.functions[instance.function]
        for candidate in self._siblings[name] if may_add else [name]:
            if not overloads(function, self._users[candidate] + load):
                return candidate
        if not may_add or overloads(function, load) or not self._has_room(instance):
            return None
        names = (f"{function.name}-{number}" for number in count(1))
        added = next(other for other in names if other not in self.instances)
        self.instances[added] = instance
        self._siblings[name].append(added)
        return added

    def _has_room(self, new: Instance) -> bool:
        scenario = self._scenario
        there = [new, *(instance for instance in self.instances.values() if instance.node == new.node)]
        demands = [scenario.demand(instance.function) | {"cpu": instance.cpu} for instance in there]
        return all(
            sum(demand.get(resource, 0) for demand in demands)
            <= scenario.capacity(new.node, resource) + TOLERANCE
            for resource in demands[0]
        )


def _moved(placed: ChainPlan, names: Mapping[str, str]) -> ChainPlan:
    routes = (
        replace(route, instances=tuple(map(names.__getitem__, route.instances))) for route in placed.routes
    )
    return replace(placed, routes=tuple(routes))
