"""The placement half of the ILP. Solved without the routing half, it gives a bound and a set of servers."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import combinations

from pulp import LpAffineExpression, LpVariable, lpSum

from placement.model.tolerance import TOLERANCE
from placement.solvers.milp import Model
from placement.strategies.hmaity.bounds import least_instances, least_servers
from placement.strategies.hmaity.distances import SMALL
from placement.strategies.hmaity.problem import Layout, Problem, Scheme, Scope, Track
from placement.strategies.layered import Instances, Start
from placement.strategies.usage import Request

Stages = list[dict[str, LpVariable]]  # for each stage of a track, whether it runs on each node


class Hosting:
    """The variables and constraints that choose each stage's server."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model
        scenario = problem.scenario
        self.active = {node: model.binary() for node in scenario.network.servers}
        self.stages: dict[str, list[Stages]] = {}
        self._holds: dict[tuple[str, int, str], LpVariable] = {}
        requests: dict[Request, list[LpAffineExpression]] = defaultdict(list)
        for scope in problem.scopes():
            copies = self.stages[scope.chain.name] = [
                self._track(scope) for _ in range(problem.scheme.copies)
            ]
            for stage, function in enumerate(scope.chain.through):
                for node in scope.hosts[stage]:
                    requests[node, function].append(lpSum(copy[stage][node] for copy in copies))
            self._separate(scope, copies)
        self.instances = Instances(model, scenario, requests, self.active)  # (2d), (6c), (6d)
        for function, least in least_instances(problem).items():
            model.add(lpSum(n for (_, name), n in self.instances.count.items() if name == function) >= least)
        model.add(lpSum(self.active.values()) >= least_servers(problem))
        for node in scenario.network.servers:
            self._limit_arrivals(node, 0)
            self._limit_arrivals(node, -1)

    def _track(self, scope: Scope) -> Stages:
        stages = [{node: self.model.binary() for node in hosts} for hosts in scope.hosts]
        for stage in stages:
            self.model.add(lpSum(stage.values()) == 1)  # (2a), (2b)
        if scope.chain.max_delay is not None and len(self.problem.scenario.network.nodes) <= SMALL:
            self._keep_near(scope, stages)
        return stages

    def _keep_near(self, scope: Scope, stages: Stages) -> None:
        """Rule out two servers that no track can visit in that order within its delay."""
        distance, chain = self.problem.distances, scope.chain
        for first, second in combinations(stages, 2):
            for node, here in first.items():
                left = scope.travel - distance(chain.source, node)
                near = [
                    x for at, x in second.items() if distance(node, at) + distance(chain.target, at) <= left
                ]
                if len(near) < len(second):
                    self.model.add(here <= lpSum(near))

    def _separate(self, scope: Scope, copies: list[Stages]) -> None:
        """A server in use is active (7a), and runs functions of only one of a chain's two tracks (2e)."""
        for node in dict.fromkeys(node for hosts in scope.hosts for node in hosts):
            holds = [self.active[node]]
            if len(copies) == 2:
                holds = [
                    self._holds.setdefault((scope.chain.name, n, node), self.model.binary()) for n in (0, 1)
                ]
                self.model.add(lpSum(holds) <= self.active[node])
            for stages, held in zip(copies, holds, strict=True):
                for stage in stages:
                    self.model.add(stage.get(node, 0) <= held)
        if len(copies) == 2 and scope.hosts:
            # The two tracks could be swapped: let the first be the one that begins on the earlier server.
            first, second = (list(stages[0].values()) for stages in copies)
            for index in range(0, len(first), math.ceil(len(first) / SMALL)):
                self.model.add(lpSum(second[: index + 1]) <= lpSum(first[:index]))

    def _limit_arrivals(self, node: str, end: int) -> None:
        """Limit a server's first (or last) stages to the chains that its links can carry in (or out)."""
        ways = 2 if self.problem.scheme is Scheme.VIRTUAL_LINK else 1
        arrivals = [
            (scope.rates[end], stages[end][node])
            for scope in self.problem.scopes()
            for stages in self.stages[scope.chain.name]
            if stages and node in stages[end] and node != (scope.chain.source, scope.chain.target)[end]
        ]
        links = self.problem.scenario.network.adjacent[node]
        for least in sorted({rate for rate, _ in arrivals if rate}):
            heavy = [here for rate, here in arrivals if rate >= least]
            room = sum(math.floor(link.bandwidth / least + TOLERANCE) for link in links) // ways
            if room < len(heavy):
                self.model.add(lpSum(heavy) <= room * self.active[node])

    def holds(self, chain: str, track: int, node: str) -> LpVariable | int:
        return self._holds.get((chain, track, node), 0)

    def objective(self) -> LpAffineExpression:
        """Active servers (1) if those are the objective, and else CPU."""
        nodes = self.problem.scenario.placement.objective == "nodes"
        return lpSum(self.active.values()) if nodes else self.instances.cpu()

    def in_use(self) -> list[tuple[str, LpVariable]]:
        """The objective's variables, each with its server."""
        if self.problem.scenario.placement.objective == "nodes":
            return list(self.active.items())
        return [(node, count) for (node, _), count in self.instances.count.items()]

    def ordered(self, tracks: tuple[Track, ...]) -> list[Track]:
        """Tracks in the order that the model gives them."""
        servers = self.problem.scenario.network.servers
        return sorted(tracks, key=lambda track: [servers.index(node) for node in track.hosts[:1]])

    def start(self, layout: Layout) -> Start:
        start = self.instances.serving(self.problem.usage(layout).requests.elements())
        for name, tracks in layout.items():
            for number, (stages, track) in enumerate(
                zip(self.stages[name], self.ordered(tracks), strict=False)
            ):
                for stage, node in zip(stages, track.hosts, strict=True):
                    for variable in (
                        stage.get(node),
                        self.active[node],
                        self._holds.get((name, number, node)),
                    ):
                        if variable is not None:
                            start[variable] = 1
        return start
