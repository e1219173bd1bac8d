"""How the intent changes after failures, repairs and requests. Pure functions, run in the worker."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import count

from controller.intent import Intent, edited
from controller.vnf_manager import Running
from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.model.classifiers import overlaps
from placement.model.elements import Element
from placement.model.plan import ChainPlan, Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.planner.incremental import replan
from topologies.errors import InputError


@dataclass(frozen=True)
class Conditions:
    down: frozenset[str] = frozenset()
    unreachable: frozenset[str] = frozenset()  # chains that cross these switches are left alone
    shaky: frozenset[str] = frozenset()  # no chain returns to these yet
    taken: frozenset[str] = frozenset()  # names of running instances


def barred(routing: Routing, routes: Mapping[str, int | None]) -> dict[str, frozenset[str]]:
    """For chains on these routes, each one's shared standbys that others have filled, as elements."""
    shared = {name for name, instance in routing.plan.instances.items() if instance.shared}
    if not shared:
        return {}
    sitting = {
        name: set() if (route := routes.get(name, 0)) is None else routing.seats(name, route)
        for name in routing.order
    }
    taken = Counter(instance for seats in sitting.values() for instance in seats)
    full = {instance for instance, number in taken.items() if number >= routing.room(instance)}
    found: dict[str, frozenset[str]] = {}
    for name in routing.order if full else ():
        if (
            lost := {each for stage in routing.plan.chains[name].stages for each in stage if each in full}
            - sitting[name]
        ):
            found[name] = frozenset(Element.instance(each) for each in lost)
    return found


def _used(plan: Plan, keep: Collection[str] = ()) -> Plan:
    used = {name for chain in plan.chains.values() for stage in chain.stages for name in stage}
    return replace(
        plan, instances={name: each for name, each in plan.instances.items() if name in used or name in keep}
    )


def _fitted(intent: Intent, plan: Plan, keep: Collection[str] = ()) -> Plan:
    """The plan as this kind of recovery deploys it: reactive recovery has no backups."""
    if intent.recovery != "reactive":
        return plan
    chains = {name: replace(chain, routes=chain.routes[:1]) for name, chain in plan.chains.items()}
    return assess(intent.scenario, _used(replace(plan, chains=chains), keep))


def adopt(intent: Intent, plan: Plan, running: Mapping[str, Running]) -> Intent:
    """Make a new plan the home plan. Instances that run where it wants them are used, with their state."""
    if problems := check(intent.scenario, plan):
        raise InputError(
            f"the plan does not fit the scenario and the network found: {'; '.join(problems[:5])}"
        )
    plan = _fitted(intent, plan)
    free = {name: (each.function, each.node) for name, each in running.items()}
    wanted = {name: (each.function, each.node) for name, each in plan.instances.items()}
    names = {name: name for name in wanted if name not in free or free[name] == wanted[name]}
    spare = [name for name in free if name not in names]
    for name in wanted:
        if name not in running and (
            same := next((each for each in spare if free[each] == wanted[name]), None)
        ):
            names[name] = same
            spare.remove(same)
    for name in [each for each in wanted if each not in names]:
        fresh = (f"{wanted[name][0]}-{number}" for number in count(1))
        names[name] = next((each for each in spare if free[each] == wanted[name]), None) or next(
            each for each in fresh if each not in free and each not in wanted and each not in names.values()
        )
        spare = [each for each in spare if each != names[name]]
    plan = replace(
        plan,
        instances={names[name]: each for name, each in plan.instances.items()},
        chains={name: _renamed(chain, names) for name, chain in plan.chains.items()},
    )
    return replace(intent, home=plan, plan=plan, active={}, provisional=frozenset())


def _renamed(chain: ChainPlan, names: Mapping[str, str]) -> ChainPlan:
    return replace(
        chain,
        routes=tuple(
            replace(route, instances=tuple(names[each] for each in route.instances)) for route in chain.routes
        ),
        pools={names[lead]: tuple(names[each] for each in copies) for lead, copies in chain.pools.items()},
    )


def amend(intent: Intent, declared: Scenario, edits: Mapping[str, Chain | None], now: Conditions) -> Intent:
    """Place the chains that are new or changed and drop those removed, leaving the others where they are."""
    scenario = replace(intent.scenario, chains=edited(declared, edits).chains)
    validate(scenario)
    changed = [name for name, chain in scenario.chains.items() if intent.scenario.chains.get(name) != chain]
    same = scenario.chains.keys() - changed
    kept = _used(
        replace(intent.home, chains={name: each for name, each in intent.home.chains.items() if name in same})
    )
    # Without its old routes, a changed chain counts as new: it meets its targets or is refused.
    base = replace(
        intent.plan, chains={name: each for name, each in intent.plan.chains.items() if name in same}
    )
    intent = replace(intent, declared=declared, edits=edits, scenario=scenario)
    down, keep = now.down | now.unreachable | intent.drained, frozenset(kept.instances)
    waiting = [name for name, chain in base.chains.items() if not chain.admitted]  # there may be room now
    plan = replan(scenario, base, changed, down=down, keep=keep, avoid=now.taken)
    plan = replan(scenario, plan, waiting, down=down, keep=keep, avoid=now.taken) if waiting else plan
    plan = _fitted(intent, plan, keep)
    if refused := [
        f"chain {name}: {plan.chains[name].reason}" for name in changed if not plan.chains[name].admitted
    ]:
        raise InputError("; ".join(refused))
    placed = {*changed, *waiting}
    chains = {name: chain if name in placed else kept.chains[name] for name, chain in plan.chains.items()}
    home = _used(replace(plan, chains=chains))
    if check(scenario, home):  # the newcomers have taken the others' way back
        home, placed = _used(plan), set(plan.chains)
    provisional = (intent.provisional & same).union(placed if down else ())
    active = {name: route for name, route in intent.active.items() if name in same}
    return replace(intent, home=assess(scenario, home), plan=plan, active=active, provisional=provisional)


def validate(scenario: Scenario) -> None:
    for chain in scenario.chains.values():
        unknown = [
            f"node {each!r}" for each in (chain.source, chain.target) if each not in scenario.network.nodes
        ]
        unknown += [f"function {each!r}" for each in chain.through if each not in scenario.functions]
        if unknown:
            raise InputError(f"chain {chain.name}: there is no {unknown[0]}")
    if clashes := overlaps(scenario):
        raise InputError(clashes[0][1])


def restore(intent: Intent, now: Conditions) -> Intent:
    """Bring home the chains whose home is well again, and protect anew those that have lost something."""
    intent = _return_home(intent, now)
    down = now.down | intent.drained
    if intent.provisional and intent.plan is intent.home and not (down or now.shaky or now.unreachable):
        return _make_final(intent, now)
    routing = Routing(intent.scenario, intent.plan)
    routes = routing.moves(down, intent.active)
    lost_seats = barred(routing, routes)
    troubled = [
        name
        for name in routing.order
        if not _crosses(routing, name, intent.active.get(name, 0), now.unreachable)
        and (
            routes.get(name, 0) != 0
            or name in lost_seats
            or any(not needs.elements.isdisjoint(down) for _, needs in routing.options[name])
            or len(intent.plan.chains[name].unprotected) > len(intent.home.chains[name].unprotected)
        )
    ]
    if not troubled:
        return intent
    carrying = {
        name: intent.plan.chains[name].routes[route]
        for name in troubled
        if (route := routes.get(name, 0)) is not None and not _crosses(routing, name, route, now.unreachable)
    }
    keep = frozenset(intent.home.instances)
    plan = replan(
        intent.scenario,
        intent.plan,
        troubled,
        down=down | now.unreachable,
        active=carrying,
        keep=keep,
        avoid=now.taken,
    )
    plan = _fitted(intent, plan, keep)
    active = {
        name: route
        for name, route in intent.active.items()
        if plan.chains[name].routes == intent.plan.chains[name].routes
    }
    return replace(intent, plan=plan, active=active)


def _make_final(intent: Intent, now: Conditions) -> Intent:
    chains = intent.plan.chains
    carrying = {name: chains[name].routes[0] for name in intent.provisional if chains[name].admitted}
    plan = _fitted(intent, replan(intent.scenario, intent.plan, carrying, active=carrying, avoid=now.taken))
    return replace(intent, home=plan, plan=plan, provisional=frozenset())


def _crosses(routing: Routing, chain: str, route: int, elements: frozenset[str]) -> bool:
    return bool(elements) and not routing.options[chain][route][1].elements.isdisjoint(elements)


def _return_home(intent: Intent, now: Conditions) -> Intent:
    home, plan = intent.home, intent.plan
    away = [
        name
        for name, chain in home.chains.items()
        if intent.active.get(name)
        or (chain.routes, chain.pools) != (plan.chains[name].routes, plan.chains[name].pools)
    ]
    if not away:
        return replace(intent, plan=home)
    at_home, here = Routing(intent.scenario, home), Routing(intent.scenario, plan)
    unwell = now.down | now.shaky | now.unreachable | intent.drained
    carrying = {name: plan.chains[name].routes[intent.active.get(name, 0)] for name in away}
    free = [name for name in away if not _crosses(here, name, intent.active.get(name, 0), now.unreachable)]
    moved = [name for name in free if carrying[name] != home.chains[name].routes[0]]
    returning = [name for name in moved if not _crosses(at_home, name, 0, unwell)]
    claimed = {each for name in away if name not in returning for each in carrying[name].instances}
    returning += [
        name
        for name in free
        if name not in moved
        and all(needs.elements.isdisjoint(unwell) for _, needs in at_home.options[name])
        and not any(
            home.instances[each].shared and each in claimed
            for stage in home.chains[name].stages
            for each in stage[1:]
        )
    ]
    if len(returning) == len(away):
        return replace(intent, plan=home, active={})
    for attempt in [returning, *([name] for name in returning)] if returning else ():
        chains = {**plan.chains, **{name: home.chains[name] for name in attempt}}
        tried = _used(
            replace(plan, chains=chains, instances={**plan.instances, **home.instances}), home.instances
        )
        if not check(intent.scenario, tried):
            plan = tried
            intent = replace(
                intent, active={name: route for name, route in intent.active.items() if name not in attempt}
            )
            if attempt is returning:
                break
    return intent if plan is intent.plan else replace(intent, plan=assess(intent.scenario, plan))


def drain(intent: Intent, element: str, now: Conditions) -> Intent:
    """Move every chain off an element, or refuse if that would stop one."""
    drained = restore(replace(intent, drained=intent.drained | {element}), now)
    before, after = (
        Routing(each.scenario, each.plan).moves(now.down | each.drained, each.active)
        for each in (intent, drained)
    )
    if stuck := [name for name, route in after.items() if route is None and before.get(name, 0) is not None]:
        raise InputError(f"cannot drain {element}: no other way for {', '.join(sorted(stuck))}")
    return drained
