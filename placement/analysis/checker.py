"""Whether a plan is valid for its scenario. Shares no logic with any solver."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from placement.analysis.assess import reserved, route_delay
from placement.model.hitless import unsuitable
from placement.model.lanes import split
from placement.model.plan import Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.model.throughput import copies_of
from placement.model.tolerance import TOLERANCE

__all__ = ["check"]


def check(scenario: Scenario, plan: Plan) -> list[str]:
    """Every way in which the plan is wrong. Limits are checked once its shape is right."""
    return [*_instances(scenario, plan)] or [*_chains(scenario, plan)] or [*_limits(scenario, plan)]


def _instances(scenario: Scenario, plan: Plan) -> Iterator[str]:
    pooled = {copy for chain in plan.chains.values() for lead in chain.pools for copy in chain.pool(lead)}
    for name, instance in plan.instances.items():
        function = scenario.functions.get(instance.function)
        if function is None or instance.node not in scenario.network.nodes:
            yield f"instance {name} names an unknown function or node"
        elif not scenario.may_run(instance.node, function.name):
            yield f"instance {name}: {instance.node} cannot run {function.name}"
        elif instance.cpu < (0 if name in pooled else function.cpu - TOLERANCE):
            yield f"instance {name} has less CPU than {function.name} needs"
        elif instance.shared and function.attach == "routed":
            yield f"instance {name} is routed, so it cannot be a shared standby"
        elif instance.delay < function.delay - TOLERANCE:
            yield f"instance {name} has less delay than {function.name} takes"


def _chains(scenario: Scenario, plan: Plan) -> Iterator[str]:
    for name in sorted(scenario.chains.keys() ^ plan.chains.keys()):
        yield f"chain {name} is in only one of the plan and the scenario"
    for name, placed in plan.chains.items():
        if name not in scenario.chains:
            continue
        if placed.admitted == (placed.reason is not None):
            yield f"chain {name} must have either routes or a reason"
        named = [instance for route in placed.routes for instance in route.instances]
        named += [copy for lead in placed.pools for copy in placed.pool(lead)]
        if unknown := sorted(set(named) - plan.instances.keys()):
            yield f"chain {name} uses unknown instances: {', '.join(unknown)}"
            continue
        for lead in placed.pools:
            copies = [plan.instances[copy] for copy in placed.pool(lead)]
            if len({(copy.function, copy.node) for copy in copies}) > 1:
                yield f"chain {name}: the copies of {lead} differ in function or server"
            if sum(copy.cpu for copy in copies) < scenario.functions[copies[0].function].cpu - TOLERANCE:
                yield f"chain {name}: the copies of {lead} together have less CPU than their function needs"
        orders = {
            tuple(plan.instances[instance].function for instance in route.instances)
            for route in placed.routes
        }
        if len(orders) > 1:
            yield f"chain {name}: its routes differ in the order of functions"
        elif placed.admitted:
            yield from (f"chain {name}: {problem}" for problem in _copies(scenario, plan, name))
        if scenario.chains[name].hitless and placed.admitted:
            yield from (f"chain {name}: {problem}" for problem in _hitless(scenario, plan, name))
        for number, route in enumerate(placed.routes):
            for problem in _route(scenario, plan, scenario.chains[name], route):
                yield f"chain {name}, route {number + 1}: {problem}"


def _copies(scenario: Scenario, plan: Plan, name: str) -> Iterator[str]:
    """Each function must have its number of copies, and each lane must cross the copies that are its own."""
    placed, chain = plan.chains[name], scenario.chains[name]
    if not set(placed.lanes) <= set(range(len(placed.routes))) or placed.lanes[:1] not in ((), (0,)):
        yield "its lanes must be numbers of its routes, and begin with 0"
        return
    lanes = [placed.routes[number].instances for number in placed.lanes or (0,)]
    stages = [list(dict.fromkeys(stage)) for stage in zip(*lanes, strict=True)]
    for stage in stages:
        function = scenario.functions[plan.instances[stage[0]].function]
        if len(stage) != (wanted := copies_of(function, chain)):
            yield f"it needs {wanted} copies of {function.name}, and has {len(stage)}"
    crossed = [tuple(map(list.index, stages, lane)) for lane in lanes]
    if crossed != [lane.copies for lane in split([len(stage) for stage in stages])]:
        yield "its lanes do not give each copy an equal share"
    shared = any(plan.instances[copy].shared for stage in stages for copy in stage)
    if placed.lanes and (placed.pools or shared or chain.hitless):
        yield "it has lanes, so it cannot be hitless, or have a pool or a shared standby among its copies"


def _hitless(scenario: Scenario, plan: Plan, name: str) -> Iterator[str]:
    """After a failure it may have only one route, or two that overlap. Its figures then show that."""
    placed = plan.chains[name]
    instances = [instance for route in placed.routes for instance in route.instances]
    if reason := unsuitable(scenario, scenario.chains[name]):
        yield reason
    if len(placed.routes) > 2:
        yield "it is hitless, and has more than two routes"
    if (
        len(set(instances)) < len(instances)
        or placed.pools
        or any(plan.instances[i].shared for i in instances)
    ):
        yield "it is hitless, so each route needs instances of its own, with no pool and no shared standby"


def _route(scenario: Scenario, plan: Plan, chain: Chain, route: Route) -> Iterator[str]:
    functions = tuple(plan.instances[name].function for name in route.instances)
    if functions != chain.through and (chain.ordered or sorted(functions) != sorted(chain.through)):
        yield f"it crosses {', '.join(functions) or 'nothing'}, not {', '.join(chain.through)}"
    stops = [chain.source, *(plan.instances[name].node for name in route.instances), chain.target]
    if [leg.nodes[:1] + leg.nodes[-1:] for leg in route.legs] != list(pairwise(stops)):
        yield f"its legs do not join {', '.join(stops)}"
    for leg in route.legs:
        links = [scenario.network.links.get(name) for name in leg.links]
        if [link and {link.a, link.b} for link in links] != [set(hop) for hop in pairwise(leg.nodes)]:
            yield f"its links do not join {', '.join(leg.nodes)}"


def _limits(scenario: Scenario, plan: Plan) -> Iterator[str]:
    used: dict[tuple[str, str], float] = defaultdict(float)
    for instance in plan.instances.values():
        for resource, amount in {**scenario.demand(instance.function), "cpu": instance.cpu}.items():
            used[instance.node, resource] += amount
    for (node, resource), amount in used.items():
        if amount > scenario.capacity(node, resource) + TOLERANCE:
            yield f"server {node} needs {amount:g} {resource} and has {scenario.capacity(node, resource):g}"

    users: dict[str, set[str]] = defaultdict(set)
    for name, placed in plan.chains.items():
        limit = scenario.chains[name].max_delay
        for number, route in enumerate(placed.routes):
            delay = route_delay(scenario, plan, route)
            if limit is not None and delay > limit + TOLERANCE:
                yield f"chain {name}, route {number + 1} takes {delay:g} ms, over its {limit:g} ms"
            for lead in route.instances:
                if number == 0 or not plan.instances[lead].shared:
                    for copy in placed.pool(lead):
                        users[copy].add(name)
    for name, chains in users.items():
        if len(chains) > (most := scenario.functions[plan.instances[name].function].max_chains):
            yield f"instance {name} serves {len(chains)} chains, over its {most}"

    yield from _arrivals(scenario, plan)

    for (link, _), amount in reserved(Routing(scenario, plan)).items():
        if amount > (most_rate := scenario.network.links[link].bandwidth) * (1 + TOLERANCE):
            yield f"link {link} needs {amount:g} Mbit/s and has {most_rate:g}"


def _arrivals(scenario: Scenario, plan: Plan) -> Iterator[str]:
    """An instance must keep up with the busiest chains that it may serve at once, on backups too."""
    arrivals: dict[str, list[float]] = defaultdict(list)
    for name, placed in plan.chains.items():
        if rate := scenario.chains[name].arrival_rate:
            visits = {
                lead: route.instances.count(lead) for route in placed.routes for lead in route.instances
            }
            for lead, times in visits.items():
                copies = copies_of(scenario.functions[plan.instances[lead].function], scenario.chains[name])
                arrivals[lead] += [rate / copies] * times
    for name, rates in arrivals.items():
        function = scenario.functions[plan.instances[name].function]
        total = sum(sorted(rates)[-function.max_chains :])
        if function.service_rate is not None and total >= function.service_rate:
            yield (
                f"instance {name} gets {total:g} arrivals a second, which is not below its service_rate of "
                f"{function.service_rate:g}"
            )
