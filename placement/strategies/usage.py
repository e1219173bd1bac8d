"""What chains take from servers and links, when requests for one function on one server share instances."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from placement.analysis.assess import Arc
from placement.model.plan import Cost, Instance, Leg
from placement.model.scenario import Scenario
from placement.model.tolerance import SLACK

__all__ = ["Claim", "Request", "Usage", "arcs_of", "instances_for", "load_of"]

Request = tuple[str, str]  # a server, and the function that one stage of a chain wants there
_Key = TypeVar("_Key", bound=Hashable)


def arcs_of(leg: Leg) -> Iterator[Arc]:
    return zip(leg.links, leg.nodes, strict=False)


def load_of(legs: Sequence[Leg], rates: Sequence[float]) -> Counter[Arc]:
    """The bandwidth that legs take at these rates. Counters add with `+`, and `|` takes the larger."""
    load: dict[Arc, float] = defaultdict(float)
    for leg, rate in zip(legs, rates, strict=True):
        for arc in arcs_of(leg):
            load[arc] += rate
    return Counter(load)


@dataclass(frozen=True)
class Claim:
    """All that one chain reserves."""

    requests: tuple[Request, ...]
    load: Mapping[Arc, float]


class Usage:
    """The load on every server and link, kept up to date as claims are taken and given back."""

    def __init__(self, scenario: Scenario, claims: Iterable[Claim] = ()) -> None:
        self.scenario = scenario
        self.requests: Counter[Request] = Counter()
        self.load: dict[Arc, float] = defaultdict(float)
        self._used: dict[tuple[str, str], float] = defaultdict(float)  # by server and resource
        self._demand = {name: scenario.demand(name) for name in scenario.functions}
        for claim in claims:
            self.take(claim)

    def take(self, claim: Claim, times: int = 1) -> None:
        """Reserve a claim, or with `times` -1 give it back."""
        for node, function in claim.requests:
            more = self._more(node, function, times)
            self.requests[node, function] += times
            for resource, amount in self._demand[function].items():
                self._used[node, resource] += more * amount
        for arc, rate in claim.load.items():
            self.load[arc] += times * rate

    def _more(self, node: str, function: str, requests: int) -> int:
        now, max_chains = self.requests[node, function], self.scenario.functions[function].max_chains
        return math.ceil((now + requests) / max_chains) - math.ceil(now / max_chains)

    def extra_cpu(self, node: str, functions: Sequence[str]) -> float:
        """The CPU of the new instances that these requests need on a server; infinite if they do not fit."""
        wanted: dict[str, float] = defaultdict(float)
        for function in set(functions):
            if more := self._more(node, function, functions.count(function)):
                for resource, amount in self._demand[function].items():
                    wanted[resource] += more * amount
        for resource, amount in wanted.items():
            if self._used[node, resource] + amount > self.scenario.capacity(node, resource) + SLACK:
                return math.inf
        return wanted["cpu"]

    def instances_on(self, node: str) -> int:
        return round(self._used[node, "instances"])

    def fits(self, arc: Arc, rate: float, share: float = 1.0) -> bool:
        """Whether one direction of a link can take more, and be no fuller than `share`."""
        return self.load[arc] + rate <= share * self.scenario.network.links[arc[0]].bandwidth * (1 + SLACK)

    def admits(self, claim: Claim) -> bool:
        return all(self.fits(arc, rate) for arc, rate in claim.load.items()) and all(
            self.extra_cpu(node, [function for at, function in claim.requests if at == node]) < math.inf
            for node, _ in claim.requests
        )

    def shares(self) -> dict[Arc, float]:
        """How full each direction of each link in use is."""
        links = self.scenario.network.links
        return {arc: round(rate / links[arc[0]].bandwidth, 12) for arc, rate in self.load.items() if rate}

    def cost(self) -> Cost:
        servers = [node for node in self.scenario.network.servers if self.instances_on(node)]
        return Cost(
            cpu=round(sum(self._used[node, "cpu"] for node in servers), 9),
            nodes=len(servers),
            bandwidth=round(sum(self.load.values()), 9),
            load=max(self.shares().values(), default=0.0),
        )


def instances_for(
    scenario: Scenario, requests: Mapping[_Key, Request]
) -> tuple[dict[str, Instance], dict[_Key, str]]:
    """The fewest instances that serve the requests, evenly loaded, and the name of each request's."""
    totals, dealt, numbers = Counter(requests.values()), Counter[Request](), Counter[str]()
    names: dict[tuple[Request, int], str] = {}
    instances, serving = {}, {}
    for key, request in requests.items():
        function = scenario.functions[request[1]]
        turn = (request, dealt[request] % math.ceil(totals[request] / function.max_chains))
        dealt[request] += 1
        if turn not in names:
            numbers[function.name] += 1
            names[turn] = f"{function.name}-{numbers[function.name]}"
            instances[names[turn]] = Instance(function.name, request[0], function.cpu, function.delay)
        serving[key] = names[turn]
    return instances, serving
