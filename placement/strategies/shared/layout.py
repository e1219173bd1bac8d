"""Where primaries and standbys are, who shares which, and the paper's reliability of the result."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from placement.model.tolerance import ROUNDING, SLACK
from placement.strategies.shared.problem import Problem, Request, Stage


class Standby(NamedTuple):
    """One slot of a standby instance, which serves one chain at a time. An instance has `max_chains`."""

    function: str
    node: str
    number: int = 0


class Layout:
    """A placement under construction. It never breaks a server's limits or the anti-affinity rules."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.chains: dict[str, Request] = {}
        self.tried: set[str] = set()  # the chains that were ever taken out again; copies share it
        self.primary: dict[Stage, str] = {}
        self.standbys: dict[Stage, tuple[Standby, ...]] = {}
        self.users: dict[Standby, tuple[Stage, ...]] = {}
        self.wait: dict[tuple[Stage, Standby], float] = {}  # the chance of finding it taken: 1 - phi
        self.occupied: dict[tuple[str, str, bool], int] = {}  # slots by function, server and standby or not
        self.used: dict[tuple[str, str], float] = {}  # by server and resource

    def copy(self) -> Layout:
        clone = copy.copy(self)
        vars(clone).update({name: dict(part) for name, part in vars(self).items() if isinstance(part, dict)})
        return clone

    def has_free_slot(self, function: str, node: str, standby: bool) -> bool:
        """Whether an instance that is there already has a place to spare."""
        most = self.problem.scenario.functions[function].max_chains
        return self.occupied.get((function, node, standby), 0) % most > 0

    def has_room(self, function: str, node: str, standby: bool) -> bool:
        """Equation 23, for every resource."""
        for resource, amount in self.problem.demand[function]:
            if self.used.get((node, resource), 0.0) + amount > self.problem.capacity(node, resource) + SLACK:
                return self.has_free_slot(function, node, standby)
        return True

    def _occupy(self, function: str, node: str, standby: bool, change: int) -> None:
        most = self.problem.scenario.functions[function].max_chains
        before = self.occupied.get((function, node, standby), 0)
        self.occupied[function, node, standby] = before + change
        if started := math.ceil((before + change) / most) - math.ceil(before / most):
            for resource, amount in self.problem.demand[function]:
                self.used[node, resource] = self.used.get((node, resource), 0.0) + started * amount

    def place(self, stage: Stage, node: str) -> None:
        self.primary[stage], self.standbys[stage] = node, ()
        self._occupy(stage.function, node, False, 1)

    def fresh(self, function: str, node: str) -> Standby:
        """A standby that nobody uses yet."""
        number = 0
        while Standby(function, node, number) in self.users:
            number += 1
        return Standby(function, node, number)

    def may_join(self, stage: Stage, standby: Standby) -> bool:
        """Equations 19 and 20: no two of a stage's instances, or of a standby's primaries, share a server."""
        own, standbys = self.primary[stage], self.standbys[stage]
        if standby.node == own or len(standbys) >= self.problem.options.max_standbys:
            return False
        if any(other.node == standby.node for other in standbys):
            return False
        if standby not in self.users:
            return self.has_room(standby.function, standby.node, True)
        return not any(self.primary[user] == own or user.chain == stage.chain for user in self.users[standby])

    def join(self, stage: Stage, standby: Standby) -> None:
        if standby not in self.users:
            self._occupy(standby.function, standby.node, True, 1)
        self.wait[stage, standby] = 0.0
        self._contend(stage, standby, 1)
        self.users[standby] = (*self.users.get(standby, ()), stage)
        self.standbys[stage] += (standby,)

    def leave(self, stage: Stage, standby: Standby) -> None:
        self.standbys[stage] = tuple(other for other in self.standbys[stage] if other != standby)
        self.users[standby] = tuple(user for user in self.users[standby] if user != stage)
        self._contend(stage, standby, -1)
        del self.wait[stage, standby]
        if not self.users[standby]:
            del self.users[standby]
            self._occupy(standby.function, standby.node, True, -1)

    def _contend(self, stage: Stage, standby: Standby, sign: int) -> None:
        own, contention = self.primary[stage], self.problem.contention
        for user in self.users.get(standby, ()):
            self.wait[user, standby] += sign * contention(stage.function, self.primary[user], own)
            self.wait[stage, standby] += sign * contention(stage.function, own, self.primary[user])

    def remove(self, request: Request) -> None:
        """Take out whatever has been placed of a chain."""
        self.chains.pop(request.name, None)
        self.tried.add(request.name)
        for stage in request.stages:
            if stage in self.primary:
                for standby in self.standbys[stage]:
                    self.leave(stage, standby)
                del self.standbys[stage]
                self._occupy(stage.function, self.primary.pop(stage), False, -1)

    def nodes(self, stage: Stage) -> list[str]:
        """The servers of a stage's instances, the primary's first."""
        if stage not in self.primary:
            return []
        return [self.primary[stage], *(standby.node for standby in self.standbys[stage])]

    def stops(self, request: Request) -> list[list[str]]:
        return [[request.source], *map(self.nodes, request.stages), [request.target]]

    def loss(self, stage: Stage) -> float:
        """Equations 2 and 3: the primary is down, and every standby is down or taken."""
        down = self.problem.down[stage.function]
        loss = down[self.primary[stage]]
        for standby in self.standbys[stage]:
            loss *= min(1.0, 1 - (1 - down[standby.node]) * (1 - self.wait[stage, standby]))
        return loss

    def reliability(self, request: Request) -> float:
        """Equation 4."""
        reliability = 1.0
        for stage in request.stages:
            reliability *= 1 - self.loss(stage)
        return reliability

    def on_target(self, request: Request) -> bool:
        return request.goal is None or self.reliability(request) >= request.goal - ROUNDING

    def unprotected(self, request: Request) -> list[Stage]:
        """The stages that lack the one standby that a chain without a target is given."""
        return [stage for stage in request.stages if request.goal is None and not self.standbys[stage]]


def in_time(request: Request, stops: Sequence[Collection[str]], position: int) -> Callable[[str], bool]:
    """Equation 24: whether a stage may have an instance on a server, for any choice of the other stops."""
    hosts = request.hosts[position]
    if request.travel == math.inf:
        return hosts.__contains__
    before, after = _latest(request, stops[: position + 1]), _latest(request, stops[: position + 1 : -1])

    def fits(node: str) -> bool:
        if node not in hosts:
            return False
        there, back = hosts[node]
        for time, onward in before:
            there = max(there, time + onward[node])
        for time, onward in after:
            back = max(back, time + onward[node])
        return there + back <= request.travel

    return fits


def _latest(request: Request, stops: Iterable[Collection[str]]) -> list[tuple[float, dict[str, float]]]:
    """For each node of the last stop that has any: the latest arrival there, and the delays onward."""
    found: list[tuple[float, dict[str, float]]] = []
    for nodes in filter(None, stops):
        found = [
            (
                max([time + onward[node] for time, onward in found], default=0.0),
                request.paths.fastest(node).length,
            )
            for node in nodes
        ]
    return found
