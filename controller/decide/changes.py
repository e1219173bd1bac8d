"""The ways in which an allocation changes: for new chains, another network, failures and repairs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf

from controller.decide.routes import select, taken_standbys
from controller.model.allocation import Allocation
from controller.model.installed import Selection
from controller.model.network_state import Running
from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.model.plan import ChainPlan, Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.model.throughput import has_its_copies
from placement.planner.incremental import replan
from topologies.errors import InputError


@dataclass(frozen=True)
class Conditions:
    """What the planner must keep to."""

    down: frozenset[str] = frozenset()  # failed, lossy or drained
    unreachable: frozenset[str] = frozenset()  # chains that cross these switches are left alone
    dampened: frozenset[str] = frozenset()  # no chain returns to these yet
    running: Mapping[str, Running] = field(default_factory=dict)
    backups: bool = True  # reactive recovery has none

    @property
    def avoided(self) -> frozenset[str]:
        return self.down | self.unreachable

    @property
    def taken(self) -> frozenset[str]:
        return frozenset(self.running)


def _with_chains(plan: Plan, chains: Mapping[str, ChainPlan], keep: Collection[str] = ()) -> Plan:
    """The plan with these chains, and only the instances that they use or that are to be kept."""
    used = {name for chain in chains.values() for stage in chain.stages for name in stage}.union(keep)
    instances = {name: instance for name, instance in plan.instances.items() if name in used}
    return replace(plan, chains=chains, instances=instances)


def _as_deployed(scenario: Scenario, plan: Plan, now: Conditions, keep: Collection[str] = ()) -> Plan:
    if now.backups:
        return plan
    chains = {
        name: chain if scenario.chains[name].hitless else _without_backups(chain)
        for name, chain in plan.chains.items()
    }
    return assess(scenario, _with_chains(plan, chains, keep))


def _without_backups(chain: ChainPlan) -> ChainPlan:
    routes = tuple(chain.routes[number] for number in chain.lanes) or chain.routes[:1]
    return replace(chain, routes=routes, lanes=tuple(range(len(chain.lanes))))


def adopt(allocation: Allocation, plan: Plan, now: Conditions) -> Allocation:
    """Make a new plan the nominal one. Instances that run where it wants them are used, with their state."""
    if problems := check(allocation.scenario, plan):
        raise InputError(
            f"the plan does not fit the scenario and the network found: {'; '.join(problems[:5])}"
        )
    plan = _as_deployed(allocation.scenario, plan, now)
    running = {name: (instance.function, instance.node) for name, instance in now.running.items()}
    wanted = {name: (instance.function, instance.node) for name, instance in plan.instances.items()}
    names = {name: name for name in wanted if running.get(name) == wanted[name]}
    spare = [name for name in running if name not in names]
    for name in [name for name in wanted if name not in names]:
        if same := next((other for other in spare if running[other] == wanted[name]), None):
            spare.remove(same)
        fresh = (f"{wanted[name][0]}-{number}" for number in count(1))
        unused = (other for other in fresh if other not in {*running, *wanted, *names.values()})
        names[name] = same or (name if name not in running else next(unused))
    plan = replace(
        plan,
        instances={names[name]: instance for name, instance in plan.instances.items()},
        chains={name: _renamed(chain, names) for name, chain in plan.chains.items()},
    )
    return replace(allocation, nominal=plan, plan=plan, routes={}, provisional=frozenset(), outdated=False)


def _renamed(chain: ChainPlan, names: Mapping[str, str]) -> ChainPlan:
    def renamed(instances: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(names[name] for name in instances)

    return replace(
        chain,
        routes=tuple(replace(route, instances=renamed(route.instances)) for route in chain.routes),
        pools={names[lead]: renamed(copies) for lead, copies in chain.pools.items()},
    )


def placed_as(chain: Chain) -> Chain:
    """The chain with only the fields that affect its place. A change of addresses does not move it."""
    chain = replace(chain, source_prefixes=(), target_prefixes=(), source_routes=(), target_routes=())
    return replace(chain, nat_addresses=(), offered=None, backends=())


def amend(allocation: Allocation, scenario: Scenario, now: Conditions) -> Allocation:
    """Place the chains that are new, changed or without a route, and leave the others where they are."""
    before = allocation.scenario.chains
    plan, nominal = (_within(plan, scenario) for plan in (allocation.plan, allocation.nominal))
    same = {
        name
        for name, chain in scenario.chains.items()
        if name in before and _still_serves(before[name], chain)
        if all(its.chains[name].admitted and has_its_copies(scenario, its, chain) for its in (plan, nominal))
    }
    placed = [name for name in scenario.chains if name not in same]
    nominal = _with_chains(nominal, {name: chain for name, chain in nominal.chains.items() if name in same})
    carrying = {
        name: chain.routes[allocation.routes.get(name, 0)]
        for name, chain in allocation.plan.chains.items()
        if chain.admitted
    }
    keep = frozenset(nominal.instances)
    plan = replan(
        scenario,
        plan,
        placed,
        down=now.avoided,
        active=carrying,
        keep=keep,
        avoid=now.taken,
        changed={*placed},
    )
    plan = _as_deployed(scenario, plan, now, keep)
    if any(placed_as(before[name]) != placed_as(scenario.chains[name]) for name in same):
        plan = assess(scenario, plan)  # priorities decide who gets a shared standby
    chains = {name: nominal.chains[name] if name in same else chain for name, chain in plan.chains.items()}
    nominal = _with_chains(replace(plan, instances={**nominal.instances, **plan.instances}), chains)
    if check(scenario, nominal):  # the new chains use what the others need in order to revert
        nominal, placed = _with_chains(plan, plan.chains), list(plan.chains)
    routes = {
        name: plan.chains[name].routes.index(route)
        for name, route in carrying.items()
        if name in same and route in plan.chains[name].routes[1:]
    }
    provisional = (allocation.provisional & same).union(placed if now.avoided else ())
    nominal = assess(scenario, nominal)
    return replace(
        allocation, scenario=scenario, nominal=nominal, plan=plan, routes=routes, provisional=provisional
    )


def _still_serves(old: Chain, new: Chain) -> bool:
    """Whether routes that were planned for the old chain are good for the new one."""
    asks_no_more = (
        new.bandwidth <= old.bandwidth
        and (new.max_delay or inf) >= (old.max_delay or inf)
        and (new.availability or 0) <= (old.availability or 0)
    )
    like_old = replace(new, bandwidth=old.bandwidth, max_delay=old.max_delay, availability=old.availability)
    like_old = replace(like_old, match=old.match, priority=old.priority)
    return asks_no_more and placed_as(like_old) == placed_as(old)


def _within(plan: Plan, scenario: Scenario) -> Plan:
    """The plan without the routes that use a link, a switch or a server which the network no longer has."""
    network = scenario.network
    instances = {
        name: instance
        for name, instance in plan.instances.items()
        if instance.node in network.nodes and instance.function in scenario.functions
        if scenario.may_run(instance.node, instance.function)
    }

    def exists(route: Route) -> bool:
        return all(name in instances for name in route.instances) and all(
            network.nodes.keys() >= set(leg.nodes) and network.links.keys() >= set(leg.links)
            for leg in route.legs
        )

    chains = {}
    for name, chain in plan.chains.items():
        routes = tuple(filter(exists, chain.routes))
        leads = {lead for route in routes for lead in route.instances}
        pools = {lead: copies for lead, copies in chain.pools.items() if lead in leads}
        carrying = [chain.routes[number] for number in chain.lanes]
        lanes = tuple(map(routes.index, carrying)) if all(map(exists, carrying)) else ()
        left = ChainPlan(routes, pools=pools, strategy=chain.strategy, lanes=lanes)
        chains[name] = chain if routes == chain.routes else left
    return replace(plan, instances=instances, chains=chains)


def protect_better(allocation: Allocation, names: Collection[str], now: Conditions) -> Allocation:
    """Give these chains all the protection that the network offers now, without moving their traffic."""
    chains = allocation.plan.chains
    carrying = {name: chains[name].routes[0] for name in names if chains[name].admitted}
    if carrying:
        scenario = allocation.scenario
        plan = replan(scenario, allocation.plan, carrying, down=now.avoided, active=carrying, avoid=now.taken)
        plan = _as_deployed(scenario, plan, now)
        allocation = replace(allocation, nominal=plan, plan=plan)
    provisional = allocation.provisional.union(carrying) if now.avoided else allocation.provisional - {*names}
    return replace(allocation, provisional=provisional)


def restore(allocation: Allocation, now: Conditions) -> Allocation:
    """Revert the chains whose nominal routes work again, and protect anew those that were hit."""
    allocation = _revert(allocation, now)
    if not all(allocation.plan.chains[name].admitted for name in allocation.provisional):
        allocation = amend(allocation, allocation.scenario, now)  # what kept them out may have been repaired
    if allocation.provisional and allocation.plan is allocation.nominal and not (now.avoided or now.dampened):
        return protect_better(allocation, allocation.provisional, now)
    plan, nominal = allocation.plan, allocation.nominal
    routing = Routing(allocation.scenario, plan)
    selection = select(routing, Selection(allocation.routes), now.down)
    taken = taken_standbys(routing, selection)
    movable = [
        name
        for name in routing.order
        if not _crosses(routing, name, allocation.routes.get(name, 0), now.unreachable)
    ]
    hit = {
        name
        for name in movable
        if selection.route(name)
        or name in selection.stranded
        or name in taken
        or any(not needs.elements.isdisjoint(now.down) for _, needs in routing.options[name])
    }
    affected = [name for name in movable if name in hit or _exposure(plan, name) > _exposure(nominal, name)]
    if not affected:
        return allocation
    carrying = {
        name: plan.chains[name].routes[selection.route(name)]
        for name in affected
        if name not in selection.stranded
        if not _crosses(routing, name, selection.route(name), now.unreachable)
    }
    keep = frozenset(nominal.instances)
    replanned = replan(
        allocation.scenario, plan, affected, down=now.avoided, active=carrying, keep=keep, avoid=now.taken
    )
    replanned = _as_deployed(allocation.scenario, replanned, now, keep)
    if not hit and all(_exposure(replanned, name) >= _exposure(plan, name) for name in affected):
        return allocation  # the search may find other backups each time, and these are no better
    unmoved = {
        name: route
        for name, route in allocation.routes.items()
        if replanned.chains[name].routes == plan.chains[name].routes
    }
    return replace(allocation, plan=replanned, routes=unmoved)


def _exposure(plan: Plan, chain: str) -> int:
    return len(plan.chains[chain].unprotected)


def _crosses(routing: Routing, chain: str, route: int, elements: frozenset[str]) -> bool:
    return bool(elements) and not routing.options[chain][route][1].elements.isdisjoint(elements)


def _revert(allocation: Allocation, now: Conditions) -> Allocation:
    """Put chains back as the nominal plan has them, where that is safe."""
    nominal, plan, routes = allocation.nominal, allocation.plan, allocation.routes
    away = [
        name
        for name, chain in nominal.chains.items()
        if routes.get(name)
        or (chain.routes, chain.pools) != (plan.chains[name].routes, plan.chains[name].pools)
    ]
    if not away:
        return replace(allocation, plan=nominal)
    usual, present = Routing(allocation.scenario, nominal), Routing(allocation.scenario, plan)
    avoided = now.avoided | now.dampened
    carrying = {name: plan.chains[name].routes[routes.get(name, 0)] for name in away}
    free = [name for name in away if not _crosses(present, name, routes.get(name, 0), now.unreachable)]
    moved = [name for name in free if carrying[name] != nominal.chains[name].routes[0]]
    returning = [name for name in moved if usual.carrying(name, 0).isdisjoint(avoided)]
    in_use = {instance for name in away if name not in returning for instance in carrying[name].instances}
    # A chain that is still on its primary gets its old backups again only when all of them work and are free.
    returning += [
        name
        for name in free
        if name not in moved
        and all(needs.elements.isdisjoint(avoided) for _, needs in usual.options[name])
        and not any(
            nominal.instances[standby].shared and standby in in_use
            for stage in nominal.chains[name].stages
            for standby in stage[1:]
        )
    ]
    if len(returning) == len(away):
        return replace(allocation, plan=nominal, routes={})
    for attempt in [returning, *([name] for name in returning)] if returning else ():
        chains = {**plan.chains, **{name: nominal.chains[name] for name in attempt}}
        merged = replace(plan, instances={**plan.instances, **nominal.instances})
        tried = _with_chains(merged, chains, nominal.instances)
        if not check(allocation.scenario, tried):
            plan, routes = tried, {name: route for name, route in routes.items() if name not in attempt}
            if attempt is returning:
                break
    if plan is allocation.plan:
        return allocation
    return replace(allocation, plan=assess(allocation.scenario, plan), routes=routes)
