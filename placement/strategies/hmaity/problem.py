"""The four protection schemes, and where each lets a chain go."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property, reduce
from operator import add, or_

from placement.analysis.assess import Arc
from placement.model.plan import Leg
from placement.model.scenario import Chain, Scenario
from placement.model.tolerance import SLACK
from placement.solvers.budget import Budget
from placement.solvers.scope import ChainScope, hosts_for, rates, travel_limit
from placement.strategies.hmaity.distances import Distances
from placement.strategies.usage import Claim, Usage, load_of


class Scheme(Enum):
    """A kind of protection. Its value is the strategy's name."""

    UNPROTECTED = "unprotected"
    END_TO_END = "end-to-end"
    VIRTUAL_LINK = "virtual-link"
    VIRTUAL_NODE = "virtual-node"

    @property
    def copies(self) -> int:
        """How many servers run each stage of a chain."""
        return 2 if self in (Scheme.END_TO_END, Scheme.VIRTUAL_NODE) else 1


@dataclass(frozen=True)
class Track:
    """A route before it has instances: a server for each stage, and the legs between them."""

    hosts: tuple[str, ...]
    legs: tuple[Leg, ...]


# Each chain's one or two tracks. Under virtual-link protection the two have the same hosts.
Layout = Mapping[str, tuple[Track, ...]]


@dataclass(frozen=True)
class Problem:
    """A scenario under one scheme, with what the searches have worked out about its chains."""

    scenario: Scenario
    scheme: Scheme
    distances: Distances
    at_ends: set[str] = field(default_factory=set)  # the chains whose functions may run at their own ends
    servers: frozenset[str] | None = None  # if given, no others are used
    budget: Budget = field(default_factory=Budget)  # once it is overdue, searches raise TimeoutError
    _scopes: dict[Hashable, Scope] = field(default_factory=dict, repr=False)  # shared with its variants

    def scope(self, name: str) -> Scope:
        scenario, chain = self.scenario, self.scenario.chains[name]
        # A scope keeps its scenario alive, so the ids stay unique.
        key = (chain, id(scenario.network), id(scenario.appliances), name in self.at_ends, self.servers)
        if key not in self._scopes:
            self.budget.check()
            self._scopes[key] = Scope(self, chain)
        return self._scopes[key]

    def scopes(self) -> list[Scope]:
        return [self.scope(name) for name in self.scenario.chains]

    def alone(self, chain: Chain) -> Problem:
        return replace(self, scenario=replace(self.scenario, chains={chain.name: chain}))

    def hosts(self, chain: Chain, function: str) -> list[str]:
        ends = () if chain.name in self.at_ends else (chain.source, chain.target)
        able = hosts_for(self.scenario, function)
        return [node for node in able if node not in ends and (self.servers is None or node in self.servers)]

    def claim(self, name: str, tracks: tuple[Track, ...]) -> Claim:
        chain = self.scenario.chains[name]
        hosts = [track.hosts for track in tracks[: self.scheme.copies]]
        requests = tuple(request for nodes in hosts for request in zip(nodes, chain.through, strict=True))
        # A chain is on one route at a time, but under virtual-link each leg changes over by itself.
        merge = add if self.scheme is Scheme.VIRTUAL_LINK else or_
        loads = (load_of(track.legs, rates(self.scenario, chain)) for track in tracks)
        return Claim(requests, reduce(merge, loads))

    def usage(self, layout: Layout) -> Usage:
        return Usage(self.scenario, (self.claim(name, tracks) for name, tracks in layout.items()))

    def value(self, layout: Layout) -> float:
        return getattr(self.usage(layout).cost(), self.scenario.placement.objective)


class Scope(ChainScope):
    """The servers and links that one chain can use under a scheme, within its delay and their size."""

    def __init__(self, problem: Problem, chain: Chain) -> None:
        scenario, distances = problem.scenario, problem.distances
        hosts = [problem.hosts(chain, function) for function in chain.through]
        if chain.max_delay is not None:
            limit = travel_limit(scenario, chain)
            hosts = [
                [
                    node
                    for node in stage
                    if distances(chain.source, node) + distances(chain.target, node) <= limit
                ]
                for stage in hosts
            ]
        super().__init__(scenario, chain, hosts)
        self.hosts = [list(stage) for stage in self.servers]
        plain = not chain.through and (chain.source == chain.target or problem.scheme is Scheme.VIRTUAL_NODE)
        self.tracks = 1 if plain or problem.scheme is Scheme.UNPROTECTED else 2

    @cached_property
    def arcs(self) -> list[list[Arc]]:
        """For each leg, the directions of links that it might take."""
        return [list(self._arcs(leg)) for leg in range(len(self.rates))]

    def _arcs(self, leg: int) -> Iterator[Arc]:
        for link in self.scenario.network.links.values():
            for here, there in ((link.a, link.b), (link.b, link.a)):
                into_source = leg == 0 and there == self.chain.source  # (3a)
                out_of_target = leg == len(self.hosts) and here == self.chain.target  # (3b)
                looped = into_source or out_of_target
                wide = link.bandwidth + SLACK >= self.rates[leg]
                if wide and not looped and self.in_time((leg, here), link.delay, (leg, there)):
                    yield link.name, here
