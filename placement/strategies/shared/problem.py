"""A scenario as the shared-protection methods see it: stages, the servers each may use, and distances."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from pydantic import Field

from placement.analysis.availability.nines import floored
from placement.model.paths import Cost, by_delay, by_hops, legs_from
from placement.model.plan import Leg
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import ROUNDING, SLACK
from placement.solvers.admission import by_priority
from placement.solvers.budget import Budget
from placement.solvers.obstacles import obstacle
from placement.solvers.options import Options, read_options
from placement.solvers.scope import ChainScope, rates
from topologies.network import Link, Network


class SharedOptions(Options):
    """The options of the four strategies. Those left as None follow from the scenario's size."""

    max_standbys: int = Field(4, ge=1, le=16)  # for one stage
    standby_weight: float | None = Field(None, ge=0, le=1)  # the paper's alpha; replaces `objective`
    population: int | None = Field(None, ge=2, le=10_000)
    generations: int | None = Field(None, ge=0)
    elitism: float = Field(0.2, gt=0, lt=1)
    mutation: float | None = Field(None, ge=0, le=1)
    convergence: float = Field(0.001, ge=0)


class Stage(NamedTuple):
    """One function of one chain."""

    chain: str
    position: int
    function: str


class Tree(NamedTuple):
    """The cheapest legs from one node, and their lengths."""

    legs: dict[str, Leg]
    length: dict[str, float]


class ShortestLegs:
    """Shortest legs over the links that are wide enough for a rate, worked out when first asked for."""

    def __init__(self, network: Network, rate: float) -> None:
        def trees(cost: Cost) -> Callable[[str], Tree]:
            def wide(link: Link, leaving: str) -> float:
                return cost(link, leaving) if link.bandwidth + SLACK >= rate else math.inf

            @cache
            def tree(source: str) -> Tree:
                found = {leg.nodes[-1]: (total, leg) for total, leg in legs_from(network, source, wide)}
                return Tree({n: leg for n, (_, leg) in found.items()}, {n: d for n, (d, _) in found.items()})

            return tree

        self.fastest, self.shortest = trees(by_delay), trees(by_hops)


class Request(ChainScope):
    """A chain, with its stages and its shortest legs. `hosts` has each stage's servers, nearest first."""

    def __init__(self, scenario: Scenario, chain: Chain, paths: ShortestLegs) -> None:
        super().__init__(scenario, chain)
        self.name, self.source, self.target = chain.name, chain.source, chain.target
        self.goal, self.paths = chain.availability, paths
        self.stages = [Stage(chain.name, at, function) for at, function in enumerate(chain.through)]
        start, end = paths.shortest(chain.source).length, paths.shortest(chain.target).length
        self.hosts = [
            {node: stage[node] for node in sorted(stage, key=lambda node: start[node] + end[node])}
            for stage in self.servers
        ]


class Problem:
    """The chains that are worth trying, by priority, and why the others are not.

    A chain that is in neither `requests` nor `refused` was left out for lack of time. Searches raise
    TimeoutError once `budget` is overdue.
    """

    def __init__(self, scenario: Scenario, budget: Budget | None = None, *, targets: bool = True) -> None:
        self.budget, self.targets = budget or Budget(), targets
        self.scenario, self.options = scenario, read_options(scenario, SharedOptions)
        network = scenario.network
        self.demand = {name: tuple(scenario.demand(name).items()) for name in scenario.functions}
        self.capacity = cache(scenario.capacity)
        self.down: dict[str, dict[str, float]] = {}  # an instance's unavailability, by function and server
        self.repair: dict[str, dict[str, float | None]] = {}
        for name, function in scenario.functions.items():
            servers = [network.nodes[node] for node in network.servers]
            self.down[name] = {node.name: 1 - node.availability * function.availability for node in servers}
            software = function.availability, function.mttr
            self.repair[name] = {
                node.name: _mean_repair((node.availability, node.mttr), software) for node in servers
            }
        widths = sorted({link.bandwidth for link in network.links.values()})
        paths = cache(lambda width: ShortestLegs(network, width))
        self.requests: dict[str, Request] = {}
        self.refused: dict[str, str] = {}
        for chain in self.budget.in_time(by_priority(scenario), 0.6):  # placing them takes the rest
            if not (reason := obstacle(scenario, chain)):
                least = min(rates(scenario, chain))
                width = next((wide for wide in widths if wide + SLACK >= least), math.inf)
                request = Request(scenario, chain, paths(width))
                if not (targets and (reason := self._out_of_reach(request))):
                    self.requests[chain.name] = request
                    continue
            self.refused[chain.name] = reason

    def only(self, scenario: Scenario) -> Problem:
        """The same problem for a scenario that keeps only some of its requests."""
        part = copy.copy(self)
        part.scenario, part.refused = scenario, {}
        part.requests = {name: self.requests[name] for name in scenario.chains}
        return part

    def contention(self, function: str, own: str, other: str) -> float:
        """Equation 2: the chance that the primary on `other` holds a standby when that on `own` needs it."""
        mine, theirs = self.repair[function][own], self.repair[function][other]
        return self.down[function][other] * (theirs / (mine + theirs) if mine and theirs else 0.5)

    def least_loss(self, request: Request, stage: Stage, standbys: int) -> float:
        """A stage's unavailability on the best servers, with so many standbys all to itself."""
        down = self.down[stage.function]
        return math.prod(sorted(down[node] for node in request.hosts[stage.position])[: standbys + 1])

    def notes(self) -> list[str]:
        """Notes for the plan, where what is minimised differs from what the scenario names."""
        notes, weight = [], self.options.standby_weight
        if weight is not None:
            notes.append(f"minimised {weight:g} × standby CPU + {1 - weight:g} × bandwidth, each as a share")
        if weight is not None or self.scenario.placement.objective in ("bandwidth", "load"):
            notes.append("bandwidth was counted as the paper reserves it: the most of each standby's users")
        if not all(chain.ordered for chain in self.scenario.chains.values()):
            notes.append("chains with `ordered: false` keep the order in which they list their functions")
        return notes

    def _out_of_reach(self, request: Request) -> str | None:
        most = self.options.max_standbys
        best = math.prod(1 - self.least_loss(request, stage, most) for stage in request.stages)
        if request.goal is None or best >= request.goal - ROUNDING:
            return None
        capped = any(len(hosts) > most + 1 for hosts in request.hosts)
        means = (
            f"{most} standbys a stage (max_standbys)" if capped else "a standby on every server it can use"
        )
        return (
            f"its availability target of {request.goal:.12g} is out of reach: "
            f"the best possible is {floored(best)}, with {means}"
        )


def _mean_repair(*parts: tuple[float, float | None]) -> float | None:
    """The mean outage of a server and its software, each counted as often as it fails."""
    known = [(1 - availability, hours) for availability, hours in parts if hours and availability < 1]
    return sum(down for down, _ in known) / sum(down / hours for down, hours in known) if known else None
