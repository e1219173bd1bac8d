"""Section V's network and requests, and one scheme's run on them."""

from __future__ import annotations

import random
from dataclasses import dataclass

from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solve import solve
from topologies.network import Link, Network, Node, Region

# Figure 3 is not in the text. It has 16 nodes and, as four links are 16 % of them, 25 links.
STRUCK = ("1,5", "2,4", "2,5", "5,7")
_REGIONS = {
    "u1": STRUCK,
    "u2": ("6,9", "8,9", "9,10", "9,12"),
    "u3": ("11,14", "13,14", "14,16", "15,16"),
}
_SAFE = ("1,2", "1,3", "2,3", "3,6", "4,6", "4,8", "4,5", "7,8", "7,11", "10,11", "10,13", "12,13", "12,15")
_RESOURCES = ("memory", "storage")
SCHEMES: dict[str, dict[str, object]] = {
    "JRP": {"risk": False},
    "RA": {},
    "RA, fractions": {"risk_weight": 1},  # the other reading of omega: from 0 to 1
}


@dataclass(frozen=True)
class Case:
    """One method and scheme on one draw of the requests."""

    method: str  # ilp, greedy or nearest
    scheme: str
    requests: int
    draw: int
    seconds: float


@dataclass(frozen=True)
class Run:
    """The figures of one case's plan."""

    status: str
    gap: float | None
    served: int
    deployment: float
    routing: int  # equation 2, with every link costing 1
    failed: int  # requests that cross a struck link
    link_failure_percent: float  # equation 17
    seconds: float


def scenario_of(case: Case) -> Scenario:
    """The same draw gives the same network and the same first requests, whatever their number."""
    draw = random.Random(case.draw)
    nodes = [Node(str(number), 5000, resources=dict.fromkeys(_RESOURCES, 5000)) for number in range(1, 17)]
    names = [*_SAFE, *(link for links in _REGIONS.values() for link in links)]
    links = [Link(a, b, 10_000) for a, b in (name.split(",") for name in names)]
    regions = [
        Region(name, 1 / len(_REGIONS), {link: draw.randint(1, 9) / 10 for link in struck})
        for name, struck in _REGIONS.items()
    ]
    functions = {
        name: Function(
            name,
            cpu=draw.randint(30, 70),
            resources={resource: draw.randint(30, 70) for resource in _RESOURCES},
            setup_cost=50,
            max_chains=2,
        )
        for name in (f"f{number}" for number in range(5))
    }
    chains = {}
    for name in (f"r{number}" for number in range(1, case.requests + 1)):
        source, target = (node.name for node in draw.sample(nodes, 2))
        through = tuple(draw.sample(list(functions), 4))
        chains[name] = Chain(name, source, target, through, draw.choice((50, 100)), ordered=False)
    options = {
        "ties": "first" if case.method == "greedy" else "nearest",
        **SCHEMES[case.scheme],
    }
    strategy = "risk-ilp" if case.method == "ilp" else "risk-greedy"
    placement = Placement(strategy, time_limit=case.seconds, options=options)
    return Scenario(Network.of(nodes, links, regions), functions, chains, placement)


def run(case: Case) -> Run:
    scenario = scenario_of(case)
    plan = solve(scenario)
    routes = [
        [link for leg in chain.routes[0].legs for link in leg.links]
        for chain in plan.chains.values()
        if chain.admitted
    ]
    hops = [link for route in routes for link in route]
    return Run(
        plan.status,
        plan.gap,
        len(routes),
        sum(scenario.functions[instance.function].setup_cost for instance in plan.instances.values()),
        len(hops),
        sum(not set(STRUCK).isdisjoint(route) for route in routes),
        100 * sum(link in STRUCK for link in hops) / max(1, len(hops)),
        plan.seconds,
    )
