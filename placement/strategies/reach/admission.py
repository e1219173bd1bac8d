"""Which chains REACH takes, where it puts them, and why it refuses the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import TOLERANCE
from placement.solvers.admission import by_priority, out_of_time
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
    """The chains that are placed, and the reasons for the others."""

    placed: dict[Service, Deployed] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    tried_greedily: list[Service] = field(default_factory=list)  # the chains that the greedy search tried
    impossible: set[str] = field(default_factory=set)  # the refused chains that have no place even alone
    bound: float | None = None  # on the series bandwidth, if the ILP placed all that is placed

    @property
    def series_bandwidth(self) -> float:
        return sum(service.bandwidth(deployed.series) for service, deployed in self.placed.items())

    @property
    def unproved(self) -> bool:
        """Whether a chain was refused only because REACH found no place for it."""
        return len(self.reasons) > len(self.impossible)

    @property
    def proved(self) -> bool:
        return self.bound is not None and self.series_bandwidth <= self.bound * (1 + TOLERANCE)


def by_greedy(scenario: Scenario, budget: Budget, route: Deploy = deploy) -> Outcome:
    """`route` turns a chain's series into what is reserved for it."""
    outcome, usage = Outcome(), Usage(scenario)
    chains = by_priority(scenario)
    untried = {chain.name for chain in chains}
    for chain in budget.in_time(chains):
        service = _service(scenario, chain)
        if isinstance(service, str):
            outcome.reasons[chain.name] = service
            outcome.impossible.add(chain.name)
        else:
            outcome.tried_greedily.append(service)
            _add_greedily(service, outcome, usage, route)
        untried.remove(chain.name)
    outcome.reasons |= dict.fromkeys(untried, out_of_time(budget))
    return outcome


def by_ilp(scenario: Scenario, budget: Budget, route: Deploy = deploy) -> Outcome:
    """The greedy search runs first, so that there is a plan if the ILP does not get through the chains."""
    greedy = by_greedy(scenario, budget, route)
    services = greedy.tried_greedily
    if services and len(services) + len(greedy.impossible) == len(scenario.chains):
        with suppress(TimeoutError):
            reasons = {name: greedy.reasons[name] for name in greedy.impossible}
            outcome = Outcome(reasons=reasons, impossible=greedy.impossible)
            _add_exactly(services, outcome, Exact(scenario, budget.share(0.9)), route)
            return outcome
    for service in services:
        if service not in greedy.placed:
            greedy.reasons[service.chain.name] += _cut_short(budget)
    return greedy


def _add_exactly(services: Sequence[Service], outcome: Outcome, exact: Exact, route: Deploy) -> None:
    if _place_together(services, outcome, exact, route):
        return
    budget, unproved = exact.budget, []
    for service in services:
        budget.check()
        exact.unproved_refusal = False
        tried = bool(budget.left)
        if not (tried and _place_together([*outcome.placed, service], outcome, exact, route)):
            usage = Usage(exact.scenario, (deployed.claim for deployed in outcome.placed.values()))
            if _add_greedily(service, outcome, usage, route):
                outcome.bound = None
            elif exact.unproved_refusal or not tried:
                unproved.append(service.chain.name)
    for name in unproved:
        outcome.reasons[name] += _cut_short(budget)
        outcome.bound = None


def _cut_short(budget: Budget) -> str:
    return f" ({budget.ending} ended the search; a place may exist)"


def _service(scenario: Scenario, chain: Chain) -> Service | str:
    """The chain ready for a search, or the proof that it has no place even alone."""
    if reason := obstacle(scenario, chain):
        return reason
    if (service := Service(scenario, chain)).meets_target(service.hosts):
        return service
    return (
        f"its availability target of {chain.availability} is out of reach: the best possible, with a"
        f" replica on every server that it can use, is {_availability(service.down(service.hosts))}"
    )


def _place_together(services: Sequence[Service], outcome: Outcome, exact: Exact, route: Deploy) -> bool:
    """Replace what is placed by the ILP's answer for these chains, if it has one whose routes fit."""
    found = replicate([Growth(service) for service in services], exact)
    usage, placed = Usage(exact.scenario), {}
    for service, series in (found or {}).items():
        exact.budget.check()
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
            f"no placement was found that meets its availability target of {chain.availability}: the best"
            f" found within the free CPU and {limits} is {_availability(growth.least_down)}"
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
