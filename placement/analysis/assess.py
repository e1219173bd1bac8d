"""The figures of a plan: cost, delay, availability and single points of failure."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from placement.analysis.availability.deployed import availabilities
from placement.model.elements import Element
from placement.model.failures import spec_of
from placement.model.plan import ChainPlan, Cost, Plan, Route
from placement.model.routing import Routing, end_elements
from placement.model.scenario import Scenario

__all__ = ["assess", "cost_of", "reserved", "route_delay", "route_load"]

Arc = tuple[str, str]  # a link's name, and the node that traffic leaves by it
_SAME_SERVER = "a standby shares its primary's server"
_SAME_MACHINE = "no backup avoids machine"


def route_delay(scenario: Scenario, plan: Plan, route: Route) -> float:
    links = scenario.network.links
    travel = sum(links[link].delay for leg in route.legs for link in leg.links)
    return travel + sum(plan.instances[name].delay for name in route.instances)


def route_load(scenario: Scenario, plan: Plan, chain: str, route: Route) -> dict[Arc, float]:
    """The bandwidth that a route takes on each direction of each link, after compression."""
    load: dict[Arc, float] = {}
    rate = scenario.chains[chain].bandwidth
    for stage, leg in enumerate(route.legs):
        if stage:
            rate *= scenario.functions[plan.instances[route.instances[stage - 1]].function].compression
        for arc in zip(leg.links, leg.nodes, strict=False):
            load[arc] = load.get(arc, 0.0) + rate
    return load


def reserved(routing: Routing) -> dict[Arc, float]:
    """The bandwidth set aside on each direction of each link.

    A chain is on one route at a time, so it reserves the most that any of its routes takes. With shared
    bandwidth, a link reserves the most that it carries with no failure or any single one. A hitless
    chain is on both of its routes all the time. Each lane reserves enough to take over from all the others.
    """
    scenario, plan = routing.scenario, routing.plan
    loads = {
        name: [route_load(scenario, plan, name, route) for route in plan.chains[name].routes]
        for name in routing.order
    }
    total: dict[Arc, float] = {}
    for name, routes in loads.items():
        hitless = scenario.chains[name].hitless
        held = routes[:1] if plan.shared_bandwidth and not (hitless or plan.chains[name].lanes) else routes
        for arc in dict.fromkeys(arc for load in held for arc in load):
            rates = [load.get(arc, 0.0) for load in held]
            total[arc] = total.get(arc, 0.0) + (sum(rates) if hitless else max(rates))
    if not plan.shared_bandwidth:
        return total
    peak = dict(total)
    for moves in routing.single_moves.values():
        change: Counter[Arc] = Counter()
        for name, route in moves.items():
            if scenario.chains[name].hitless or plan.chains[name].lanes:
                continue
            change.subtract(loads[name][0])
            change.update(loads[name][route] if route is not None else {})
        for arc, extra in change.items():
            peak[arc] = max(peak.get(arc, 0.0), total.get(arc, 0.0) + extra)
    return peak


def cost_of(routing: Routing) -> Cost:
    links, instances = routing.scenario.network.links, routing.plan.instances.values()
    nodes, bandwidth = routing.scenario.network.nodes, reserved(routing)
    priced_cpu = priced_bandwidth = None
    if any(nodes[name].price != 1 for name in routing.scenario.network.servers):
        priced_cpu = round(sum(instance.cpu * nodes[instance.node].price for instance in instances), 9)
    if any(link.price != 1 for link in links.values()):
        priced_bandwidth = round(sum(used * links[link].price for (link, _), used in bandwidth.items()), 9)
    return Cost(
        cpu=round(sum(instance.cpu for instance in instances), 9),
        nodes=len({instance.node for instance in instances}),
        bandwidth=round(sum(bandwidth.values()), 9),
        load=max((used / links[link].bandwidth for (link, _), used in bandwidth.items()), default=0.0),
        priced_cpu=priced_cpu,
        priced_bandwidth=priced_bandwidth,
    )


def assess(scenario: Scenario, plan: Plan) -> Plan:
    """The plan with its figures filled in."""
    routing = Routing(scenario, plan)
    figures = availabilities(routing)
    chains = dict(plan.chains)
    for name in routing.order:
        chain = chains[name]
        delays = [round(route_delay(scenario, plan, route), 9) for route in chain.routes]
        notes = [note for note in chain.notes if not note.startswith((_SAME_SERVER, _SAME_MACHINE))]
        chains[name] = replace(
            chain,
            notes=(*notes, *_standbys_beside_primaries(plan, chain), *_unavoided_machines(routing, name)),
            delay_ms=delays[0],
            worst_delay_ms=max(delays),
            availability=figures[name].value if figures[name].known else None,
            model_availability=chain.model_availability if figures[name].known else None,
            availability_exact=figures[name].exact,
            unprotected=tuple(
                spec_of(element, name, chain.routes[0].instances) for element in routing.fatal[name]
            ),
        )
    return replace(plan, chains=chains, cost=cost_of(routing)).credited()


def _unavoided_machines(routing: Routing, name: str) -> Iterator[str]:
    """A note for each machine that stops a chain with backups, and holds neither of its ends."""
    ends = end_elements(routing.scenario.chains[name], routing.machines)
    for element in map(Element, routing.fatal[name] if len(routing.plan.chains[name].routes) > 1 else ()):
        if element.kind == "machine" and element not in ends:
            yield f"{_SAME_MACHINE} {element.name}: if it fails, the chain stops"


def _standbys_beside_primaries(plan: Plan, chain: ChainPlan) -> Iterator[str]:
    """A note for each function that has standbys, but none on another server than its primary."""
    for stage in zip(*(route.instances for route in chain.routes), strict=True):
        primary = plan.instances[stage[0]]
        if len(set(stage)) > 1 and all(plan.instances[name].node == primary.node for name in stage):
            yield f"{_SAME_SERVER}: if {primary.node} fails, no instance of {primary.function} is left"
