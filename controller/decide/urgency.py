"""After a failure, the chains that need it most get their new rules first."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace
from statistics import median_low

from controller.model.allocation import Allocation


def urgent_allocations(
    old: Allocation, new: Allocation, exposed: Set[str], stranded: Set[str]
) -> list[Allocation]:
    """What to put in force, in turn, before the chains that are still protected get their new rules.

    The chains with no route and the higher priorities come first, and then all that are `exposed`.
    """
    if new.scenario is not old.scenario or new.nominal is not old.nominal:
        return []
    changed = {
        name for name, chain in new.plan.chains.items() if chain.routes != old.plan.chains[name].routes
    }
    priorities = {name: new.scenario.chains[name].priority for name in changed & (exposed | stranded)}
    if not priorities:
        return []
    # Each step costs the later chains some time, so the priorities are only cut in two.
    middle, highest = median_low(priorities.values()), max(priorities.values())
    lower = {
        name
        for name, priority in priorities.items()
        if priority <= middle and priority < highest and name not in stranded
    }
    safe = changed - priorities.keys()
    steps = [_without(old, new, safe | lower)] if lower else []
    return [*steps, _without(old, new, safe)] if len(priorities) < len(new.plan.chains) else steps


def _without(old: Allocation, new: Allocation, later: Set[str]) -> Allocation:
    """`new`, but with these chains as they were."""
    if not later:
        return new
    plan = replace(
        new.plan,
        instances={**old.plan.instances, **new.plan.instances},
        chains={
            name: old.plan.chains[name] if name in later else chain for name, chain in new.plan.chains.items()
        },
    )
    routes = {name: route for name, route in new.routes.items() if name not in later}
    return replace(
        new, plan=plan, routes=routes | {name: old.routes[name] for name in old.routes.keys() & later}
    )
