"""Which chains REACH takes, where it puts them, and why it refuses the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from placement.model.scenario import Scenario
from placement.solvers.budget import Budget
from placement.solvers.obstacles import obstacle
from placement.strategies.reach.deploy import Deployed, deploy
from placement.strategies.reach.exact import Exact
from placement.strategies.reach.greedy import nearest_first
from placement.strategies.reach.growth import Growth, replicate
from placement.strategies.reach.series import Series, Service
from placement.strategies.usage import Usage

Deploy = Callable[[Service, Series, Usage], Deployed | None]


@dataclass
class Outcome:
    placed: dict[Service, Deployed] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    bound: float | None = None  # on the series bandwidth, if the ILP placed all that is placed

    @property
    def series_bandwidth(self) -> float:
        return sum(service.bandwidth(each.series) for service, each in self.placed.items())

    @property
    def proved(self) -> bool:
        return self.bound is not None and self.series_bandwidth <= self.bound * (1 + 1e-6)


def by_greedy(scenario: Scenario, route: Deploy = deploy) -> Outcome:
    """`route` turns a chain's series into what is reserved for it."""
    outcome, usage = Outcome(), Usage(scenario)
    for service in _hopeful(scenario, outcome):
        _add_greedily(service, outcome, usage, route)
    return outcome


def by_ilp(scenario: Scenario, budget: Budget, route: Deploy = deploy) -> Outcome:
    outcome, exact = Outcome(), Exact(scenario, budget)
    services = _hopeful(scenario, outcome)
    if not services or _place_together(services, outcome, exact, route):
        return outcome
    doubted = []
    for service in services:
        exact.doubtful = False
        tried = bool(budget.left)
        if not (tried and _place_together([*outcome.placed, service], outcome, exact, route)):
            usage = Usage(scenario, (each.claim for each in outcome.placed.values()))
            if _add_greedily(service, outcome, usage, route):
                outcome.bound = None
            elif exact.doubtful or not tried:
                doubted.append(service.chain.name)
    for name in doubted:
        outcome.reasons[name] += f" ({budget.ending} ended the search; a place may exist)"
        outcome.bound = None
    return outcome


def _hopeful(scenario: Scenario, outcome: Outcome) -> list[Service]:
    """The chains by priority, without those that plainly cannot be placed."""
    services = []
    for chain in sorted(scenario.chains.values(), key=lambda chain: -chain.priority):
        if reason := obstacle(scenario, chain):
            outcome.reasons[chain.name] = reason
        elif (service := Service(scenario, chain)).meets_target(service.hosts):
            services.append(service)
        else:
            outcome.reasons[chain.name] = (
                f"its availability target of {chain.availability} is out of reach: the best possible, with a"
                f" replica on every server that it can use, is {_availability(service.down(service.hosts))}"
            )
    return services


def _place_together(services: Sequence[Service], outcome: Outcome, exact: Exact, route: Deploy) -> bool:
    """Replace what is placed by the ILP's answer for these chains, if it has one whose routes fit."""
    found = replicate([Growth(service) for service in services], exact)
    usage, placed = Usage(exact.scenario), {}
    for service, series in (found or {}).items():
        if (deployed := route(service, series, usage)) is None:
            return False
        placed[service] = deployed
        usage.take(deployed.claim)
    if found:
        outcome.placed, outcome.bound = placed, exact.bound
    return bool(found)


def _add_greedily(service: Service, outcome: Outcome, usage: Usage, route: Deploy) -> bool:
    growth = Growth(service)
    found = replicate([growth], lambda shapes: {service: nearest_first(service, shapes[service], usage)})
    if found and (deployed := route(service, found[service], usage)):
        outcome.placed[service] = deployed
        usage.take(deployed.claim)
        return True
    chain = service.chain
    limits = "bandwidth" if chain.max_delay is None else f"bandwidth, at a delay of {chain.max_delay:g} ms,"
    if found:
        reason = f"the routes to its replicas do not fit the links' {limits}"
    elif growth.least_down is not None:
        reason = (
            f"its availability target of {chain.availability} is out of reach: the best found within the"
            f" free CPU and {limits} is {_availability(growth.least_down)}"
        )
    elif full := [
        function
        for function, hosts in zip(chain.through, service.hosts, strict=True)
        if all(usage.extra_cpu(node, [function]) == math.inf for node in hosts)
    ]:
        reason = f"no server has enough CPU or other resources left for {full[0]}"
    else:
        reason = f"no place was found for all its functions within the free CPU and {limits}"
    outcome.reasons[chain.name] = reason.removesuffix(",")
    return False


def _availability(down: float) -> str:
    """Rounded down, with four digits after the nines."""
    digits = 4 - math.ceil(math.log10(down))
    whole = 10**digits
    return f"0.{whole - math.ceil(down * whole - 1e-6):0{digits}d}".rstrip("0").removesuffix(".")
