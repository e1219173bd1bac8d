"""The paper's options and prices, and what it takes to serve one chain."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, permutations
from typing import Literal

from pydantic import Field

from placement.model.paths import leg_cost
from placement.model.plan import Instance, Leg
from placement.model.scenario import Chain, Scenario
from placement.solvers.obstacles import obstacle
from placement.solvers.options import Options, read_options
from placement.solvers.scope import rates
from placement.strategies.usage import Claim, Usage, instances_for, load_of
from topologies.network import Link, Network

_MOST_ORDERS = 120


class RiskOptions(Options):
    """The weights of equation 7, and the choices that the paper leaves open."""

    risk: bool = True  # False gives the paper's JRP-ILP and JRP-GH
    risk_weight: float = Field(100, ge=0, le=1e6)  # constraint 8 counts a link's chance of failing in percent
    served_weight: float | None = Field(None, ge=0, le=1e9)  # w1; None puts it before all costs
    setup_weight: float = Field(1, ge=0, le=1e6)  # w2
    routing_weight: float = Field(1, ge=0, le=1e6)  # w3
    load_weight: float = Field(1000, ge=0, le=1e9)  # w4
    ties: Literal["nearest", "first"] = "nearest"  # the greedy's choice among servers that cost the same


@dataclass(frozen=True)
class Service:
    """A whole chain: its functions in the order visited, the server of each, and the legs around them."""

    chain: Chain
    nodes: tuple[str, ...]
    legs: tuple[Leg, ...]

    def claim(self, scenario: Scenario) -> Claim:
        requests = tuple(zip(self.nodes, self.chain.through, strict=True))
        return Claim(requests, load_of(self.legs, rates(scenario, self.chain)))


def instances_of(
    scenario: Scenario, services: Sequence[Service]
) -> tuple[dict[str, Instance], list[list[str]]]:
    """The fewest instances for some services, and for each service those that it visits."""
    requests = {
        (number, stage): request
        for number, service in enumerate(services)
        for stage, request in enumerate(service.claim(scenario).requests)
    }
    instances, serving = instances_for(scenario, requests)
    return instances, [
        [serving[number, at] for at in range(len(service.nodes))] for number, service in enumerate(services)
    ]


def served_value(chain: Chain) -> int:
    """What a chain adds to the objective's first term. One without functions is still worth a route."""
    return max(1, len(chain.through))


def screen(scenario: Scenario, chain: Chain) -> str | None:
    """Why a chain cannot be served in any order that it allows, if that is plain."""
    if not (reason := obstacle(scenario, chain)) or chain.ordered:
        return reason
    orders = list(islice(permutations(chain.through), _MOST_ORDERS + 1))
    if len(orders) > _MOST_ORDERS:  # with no limit on delay or bandwidth, order does not matter
        return obstacle(scenario, replace(chain, max_delay=None, bandwidth=0.0))
    return reason if all(obstacle(scenario, replace(chain, through=order)) for order in set(orders)) else None


class Costs:
    """The terms of equation 7."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.options = scenario, read_options(scenario, RiskOptions)
        functions = scenario.functions.values()
        self.priced = any(function.setup_cost for function in functions)
        # With no price at all, instances would be free and chains would have no reason to share them.
        self.setup = {
            function.name: function.setup_cost if self.priced else function.cpu for function in functions
        }
        self._link_risk: dict[str, float] = defaultdict(float)
        self._switch_risk: dict[str, float] = defaultdict(float)
        regions = scenario.network.regions.values()
        likeliest = max((region.probability for region in regions), default=0.0)
        for region in regions if self.options.risk and likeliest else ():
            for risk, chances in ((self._link_risk, region.links), (self._switch_risk, region.nodes)):
                for name, chance in chances.items():
                    risk[name] += self.options.risk_weight * chance * region.probability / likeliest

    def hop(self, link: Link, leaving: str) -> float:
        """1 + omega: what one direction of a link costs, with the switch that it leads to."""
        return 1 + self._link_risk[link.name] + self._switch_risk[link.other(leaving)]

    def floor(self, chains: Iterable[Chain]) -> float:
        """No plan for all these chains costs less: full instances, and a link between unlike ends."""
        chains, functions = list(chains), self.scenario.functions
        wanted = Counter(function for chain in chains for function in chain.through)
        setup = sum(
            self.setup[name] * math.ceil(n / functions[name].max_chains) for name, n in wanted.items()
        )
        routing = sum(chain.source != chain.target for chain in chains)
        return self.options.setup_weight * setup + self.options.routing_weight * routing

    def total(self, services: Iterable[Service]) -> float:
        """The second to fourth terms, weighted."""
        scenario, options, services = self.scenario, self.options, list(services)
        usage = Usage(scenario, (service.claim(scenario) for service in services))
        setup = sum(
            self.setup[function] * math.ceil(count / scenario.functions[function].max_chains)
            for (_, function), count in usage.requests.items()
        )
        routing = sum(
            leg_cost(scenario.network, leg, self.hop) for service in services for leg in service.legs
        )
        return (
            options.setup_weight * setup
            + options.routing_weight * routing
            + options.load_weight * usage.cost().load
        )


def survival(network: Network, legs: Iterable[Leg]) -> float:
    """The chance that no disaster cuts a route, in the paper's model of one disaster at a time."""
    legs = list(legs)
    links, nodes = {link for leg in legs for link in leg.links}, {node for leg in legs for node in leg.nodes}

    def spared(chances: Mapping[str, float], used: set[str]) -> float:
        return math.prod(1 - chance for name, chance in chances.items() if name in used)

    regions = network.regions.values()
    cut = sum(
        region.probability * (1 - spared(region.links, links) * spared(region.nodes, nodes))
        for region in regions
    )
    return 1 - cut / max(1.0, sum(region.probability for region in regions))
