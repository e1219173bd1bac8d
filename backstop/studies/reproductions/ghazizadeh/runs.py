"""One scheme on one case, measured as the paper measures it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from statistics import fmean

from backstop.studies.reproductions.ghazizadeh.cases import eight_nodes, for_scheme, twenty_nodes
from placement.analysis.assess import Arc
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from placement.solve import solve
from placement.strategies.usage import load_of


@dataclass(frozen=True)
class Case:
    """One scheme on one draw of a network."""

    scheme: str
    draw: int
    chains: int | None  # on the 20 nodes; None is the 8-node case
    seconds: float


@dataclass(frozen=True)
class Run:
    """The figures of one case's plan."""

    status: str
    bound: float | None
    refused: int
    cpu: float
    cpu_percent: float
    bandwidth_percent: float  # by equation 21
    deployed_bandwidth_percent: float
    reliability: float  # the admitted chains' mean, by equation 4
    lowest_reliability: float
    seconds: float


def run(case: Case) -> Run:
    scenario = twenty_nodes(case.draw, case.chains) if case.chains else eight_nodes(case.draw)
    plan = solve(for_scheme(scenario, case.scheme, case.seconds))
    capacity = 2 * sum(link.bandwidth for link in scenario.network.links.values())
    reliabilities = [chain.model_availability or 0.0 for chain in plan.chains.values() if chain.admitted]
    return Run(
        plan.status,
        plan.bound,
        sum(not chain.admitted for chain in plan.chains.values()),
        plan.cost.cpu,
        100 * plan.cost.cpu / sum(node.cpu for node in scenario.network.nodes.values()),
        100 * paper_bandwidth(scenario, plan) / capacity,
        100 * plan.cost.bandwidth / capacity,
        fmean(reliabilities or [0]),
        min(reliabilities, default=0),
        plan.seconds,
    )


def paper_bandwidth(scenario: Scenario, plan: Plan) -> float:
    """Equation 21: every primary route, and for each standby and link the most that one user needs."""
    total, held = 0.0, dict[str, Counter[Arc]]()
    for name, chain in plan.chains.items():
        rate = scenario.chains[name].bandwidth
        for route in chain.routes:
            moved = [
                at for at, instance in enumerate(route.instances) if instance != chain.routes[0].instances[at]
            ]
            if not moved:
                total += rate * sum(len(leg.links) for leg in route.legs)
            elif len(moved) == 1:
                standby, legs = route.instances[moved[0]], route.legs[moved[0] : moved[0] + 2]
                held[standby] = held.get(standby, Counter()) | load_of(legs, [rate, rate])
    return total + sum(sum(load.values()) for load in held.values())
