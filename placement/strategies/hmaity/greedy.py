"""One chain's tracks on what the others have left, found by shortest paths. It gives the ILP its start."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count, islice, pairwise
from typing import Any

from placement.model.elements import Element
from placement.model.paths import by_delay, leg_cost
from placement.model.plan import Leg
from placement.strategies.hmaity.distances import disjoint_pairs
from placement.strategies.hmaity.problem import Problem, Scheme, Track
from placement.strategies.usage import Usage
from topologies.network import Link

# Prices, where one link at the chain's own rate costs 1.
_STOP = 0.01  # so that neighbouring stages keep to one server when nothing else decides
_INSTANCE = 1e3
_SERVER = 1e6
_CLASH = 1e9
_ROUNDS = 5


@dataclass(frozen=True)
class Aim:
    """What a search tries to save, besides bandwidth."""

    cpu: bool = False
    nodes: bool = False
    load: bool = False
    ceiling: float = 1.0  # no link may get fuller than this
    closed: Collection[str] = ()  # servers to keep off


class Embedder:
    """Searches for one chain's tracks. An element that made one attempt fail costs more in the next."""

    def __init__(self, problem: Problem, name: str, usage: Usage, aim: Aim) -> None:
        self.problem, self.scope, self.usage, self.aim = problem, problem.scope(name), usage, aim
        self.chain, self.network = self.scope.chain, problem.scenario.network
        self.unit = max(self.scope.rates) or 1.0
        self.peak = max(usage.shares().values(), default=0.0) if aim.load else 0.0
        self.tolls: dict[Element, float] = defaultdict(float)  # extra prices
        self.hosts = [set(stage).difference(aim.closed) for stage in self.scope.hosts]
        self._extra: dict[tuple[str, tuple[str, ...]], float] = {}

    def embeddings(self) -> Iterator[tuple[Track, ...]]:
        """A few placements of the chain that fit. Finding none does not prove that there is none."""
        if self.scope.tracks == 1:
            attempts = self._single()
        else:
            attempts = self._paired() if self.problem.scheme is Scheme.VIRTUAL_LINK else self._disjoint()
        for tracks in attempts:
            load = self.problem.claim(self.chain.name, tracks).load
            full = [arc for arc, rate in load.items() if not self.usage.fits(arc, rate, self.aim.ceiling)]
            self._charge([Element.link(link) for link, _ in full])
            if not full:
                yield tracks

    def _charge(self, elements: Collection[Element]) -> None:
        for element in elements:
            self.tolls[element] = 30 * self.tolls[element] + 2

    def _single(self) -> Iterator[tuple[Track, ...]]:
        last = None
        for _ in range(_ROUNDS):
            if (track := self._track()) in (None, last):
                return
            assert track is not None
            yield (last := track,)

    def _disjoint(self) -> Iterator[tuple[Track, ...]]:
        """Route each track around the other in turn, until they no longer clash."""
        other, found = self._track(), 0
        for _ in range(2 * _ROUNDS):
            if other is None or found == 2 or (track := self._track(held := self._holds(other))) is None:
                return
            clashes = held & self._holds(track)
            self._charge(clashes)
            if not clashes:
                found += 1
                yield other, track
            other = track

    def _holds(self, track: Track) -> set[Element]:
        """What the other track may not use."""
        held = {Element.server(node) for node in track.hosts}
        if self.problem.scheme is Scheme.END_TO_END:
            held |= {Element.link(link) for leg in track.legs for link in leg.links}
            held |= {Element.switch(node) for leg in track.legs for node in leg.nodes}
        return held - {Element.switch(self.chain.source), Element.switch(self.chain.target)}

    def _paired(self) -> Iterator[tuple[Track, ...]]:
        """Choose servers along one route, and then two disjoint ways for each of its legs."""
        for _ in range(_ROUNDS):
            if (track := self._track()) is None:
                return
            stops = list(pairwise((self.chain.source, *track.hosts, self.chain.target)))
            for for_speed in (False, True):
                pairs = [self._pair(leg, a, b, for_speed) for leg, (a, b) in enumerate(stops)]
                if all(pairs) and sum(leg_cost(self.network, pair[1]) for pair in pairs) <= self.scope.travel:
                    yield tuple(Track(track.hosts, legs) for legs in zip(*pairs, strict=True))
                    break
            self._charge({Element.server(node) for node in track.hosts})

    def _pair(self, leg: int, a: str, b: str, for_speed: bool) -> list[Leg]:
        """Two disjoint legs, the faster first: the cheapest, or `for_speed` the quickest. Empty if none."""

        def cost(link: Link, node: str) -> float:
            price = self._link_price(link, node, leg)
            return by_delay(link, node) if for_speed and price < math.inf else price

        tried = islice(disjoint_pairs(self.network, a, b, cost), 4 if for_speed else 2)
        pairs = [(first, second) for first, second in tried if second is not None]
        merge = max if for_speed else sum
        best = min(pairs, key=lambda pair: merge(leg_cost(self.network, x, cost) for x in pair), default=())
        return sorted(best, key=lambda found: leg_cost(self.network, found))

    def _link_price(self, link: Link, node: str, leg: int) -> float:
        rate = self.scope.rates[leg]
        if not self.usage.fits((link.name, node), rate, self.aim.ceiling):
            return math.inf
        price = rate / self.unit + self.tolls.get(Element.link(link.name), 0.0)
        if self.aim.load and rate:
            share = (self.usage.load[link.name, node] + rate) / link.bandwidth
            price += _INSTANCE * min(2.0, share / (self.peak or share)) ** 8
        return price

    def _host_price(self, node: str, hosts: tuple[str, ...]) -> float:
        """The price of running the next stage on a node, when the stages before it are on `hosts`."""
        through = self.chain.through
        before = tuple(function for function, host in zip(through, hosts, strict=False) if host == node)
        if (cpu := self._extra_cpu(node, (*before, through[len(hosts)]))) == math.inf:
            return cpu
        price = 0.0 if hosts[-1:] == (node,) else _STOP + self.tolls.get(Element.server(node), 0.0)
        if self.aim.cpu and cpu > self._extra_cpu(node, before):
            price += _INSTANCE
        if self.aim.nodes and not before and not self.usage.instances_on(node):
            price += _SERVER
        return price

    def _extra_cpu(self, node: str, functions: tuple[str, ...]) -> float:
        if (node, functions) not in self._extra:
            self._extra[node, functions] = self.usage.extra_cpu(node, functions)
        return self._extra[node, functions]

    def _track(self, avoid: Collection[Element] = ()) -> Track | None:
        """The cheapest track within the delay, by Dijkstra. A costlier path is kept if it is quicker."""
        scope, last, order = self.scope, len(self.hosts), count()
        # Cost, delay, a tie-break, node, stages just run on that node, hosts, and the steps as a linked list.
        queue: list[tuple[float, float, int, str, int, tuple[str, ...], Any]]
        queue = [(0.0, 0.0, 0, self.chain.source, 0, (), None)]
        quickest: dict[tuple[int, str, int], float] = {}
        while queue:
            cost, delay, _, node, run, hosts, steps = heapq.heappop(queue)
            leg = len(hosts)
            if delay >= quickest.get((leg, node, run), math.inf):
                continue
            quickest[leg, node, run] = delay if scope.travel < math.inf else 0.0
            if leg == last and node == self.chain.target:
                return Track(hosts, self._legs(steps))
            if leg < last and node in self.hosts[leg] and (price := self._host_price(node, hosts)) < math.inf:
                price += cost + _CLASH * (Element.server(node) in avoid)
                heapq.heappush(
                    queue, (price, delay, next(order), node, run + 1, (*hosts, node), (steps, None))
                )
            for link in self.network.adjacent[node]:
                onward, later = link.other(node), delay + link.delay
                if later >= quickest.get((leg, onward, 0), math.inf) or (leg, onward) not in scope.to_go:
                    continue
                if later + scope.to_go[leg, onward] > scope.travel:
                    continue
                if (price := self._link_price(link, node, leg)) < math.inf:
                    price += cost + self.tolls.get(Element.switch(onward), 0.0)
                    price += _CLASH * (Element.switch(onward) in avoid or Element.link(link.name) in avoid)
                    heapq.heappush(queue, (price, later, next(order), onward, 0, hosts, (steps, link)))
        return None

    def _legs(self, steps: Any) -> tuple[Leg, ...]:
        taken = []
        while steps:
            steps, link = steps
            taken.append(link)
        legs = [Leg((self.chain.source,))]
        for link in reversed(taken):
            nodes, links = legs[-1].nodes, legs[-1].links
            if link is None:
                legs.append(Leg(nodes[-1:]))
            else:
                legs[-1] = Leg((*nodes, link.other(nodes[-1])), (*links, link.name))
        return tuple(legs)
