"""The placement part of the integer program: primaries, standbys, and who shares which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from pulp import lpSum

from placement.solvers.milp import Model, Result
from placement.strategies.layered import chosen
from placement.strategies.shared.layout import Layout
from placement.strategies.shared.problem import Problem, Request, Stage

Term = Any  # a PuLP variable or expression, or a number


@dataclass(frozen=True, eq=False)
class Slot:
    """A standby that the solver may start."""

    function: str
    site: Mapping[str, Term]  # for each server, whether the standby is there
    users: dict[Stage, Member]
    primaries: dict[str, Term]  # for each server, whether a user's primary is there


@dataclass(frozen=True, eq=False)
class Member:
    """One stop that a route may make: an end of the chain, a stage's primary, or a slot that it may use."""

    present: Term
    at: Mapping[str, Term]  # by node; these add up to `present`
    primary: Mapping[str, Term] = field(default_factory=dict)  # by node, for a slot: its user's primary

    @property
    def certain(self) -> bool:
        return isinstance(self.present, int)


def fewest_standbys(problem: Problem, request: Request, stage: Stage) -> int:
    """How many a stage needs even if they are its own and the other stages are as good as can be."""
    if request.goal is None:
        return min(1, len(request.hosts[stage.position]) - 1)
    most, rest = problem.options.max_standbys, 1.0
    for other in request.stages:
        rest *= 1 if other == stage else 1 - problem.least_loss(request, other, most)
    enough = (
        k for k in range(most) if rest * (1 - problem.least_loss(request, stage, k)) >= request.goal - 1e-11
    )
    return next(enough, most)


def most_standbys(problem: Problem, request: Request, stage: Stage) -> int:
    """How many can be of any use to a stage."""
    hosts = request.hosts[stage.position]
    if request.goal is None:
        return min(1, len(hosts) - 1)
    safe = 1.0
    for other in request.stages:
        safe *= 1 - max(problem.down[other.function][node] for node in request.hosts[other.position])
    return 0 if safe >= request.goal else min(problem.options.max_standbys, len(hosts) - 1)


class Sites:
    """Equations 5 and 17 to 20 and 23, with `slots` standbys of each function to choose from.

    The paper writes anti-affinity for each pair of users; one row for each slot and server says the same,
    and is much tighter. With `lenient`, a chain without a target may go without standbys: `unprotected`
    counts the stages that do, though they have a second server.
    """

    def __init__(self, model: Model, problem: Problem, slots: Mapping[str, int], lenient: bool) -> None:
        self.model, self.problem, self._lenient = model, problem, lenient
        self.members: dict[Stage, list[Member]] = {}  # the primary first
        self.slots: list[Slot] = []
        self.unprotected: list[Term] = []
        for request in problem.requests.values():
            for stage, hosts in zip(request.stages, request.hosts, strict=True):
                at = {node: model.binary() for node in hosts}
                model.add(lpSum(at.values()) == 1)  # (17)
                self.members[stage] = [Member(1, at)]
        for function, count in slots.items():
            self._add_slots(function, count)
        for request in problem.requests.values():
            for stage in request.stages:
                self._count_standbys(request, stage)
        self.stops = {
            name: [
                [Member(1, {request.source: 1})],
                *map(self.members.__getitem__, request.stages),
                [Member(1, {request.target: 1})],
            ]
            for name, request in problem.requests.items()
        }
        self.instances = dict(self._instances())
        self._capacity()

    def _add_slots(self, function: str, count: int) -> None:
        model, problem = self.model, self.problem
        stages = [
            stage
            for stage in self.members
            if stage.function == function and most_standbys(problem, problem.requests[stage.chain], stage)
        ]
        nodes = dict.fromkeys(node for stage in stages for node in self.members[stage][0].at)
        slots = [Slot(function, {node: model.binary() for node in nodes}, {}, {}) for _ in range(count)]
        for slot in slots:
            started = model.binary()
            model.add(lpSum(slot.site.values()) == started)  # (18)
            for stage in stages:
                self._offer(slot, stage, count)
            for node in nodes:
                slot.primaries[node] = lpSum(member.primary.get(node, 0) for member in slot.users.values())
                model.add(slot.primaries[node] + slot.site[node] <= started)  # (19) and (20)
            for chain in dict.fromkeys(stage.chain for stage in stages):
                model.add(
                    lpSum(slot.users[stage].present for stage in stages if stage.chain == chain) <= started
                )
            model.add(started <= lpSum(member.present for member in slot.users.values()))
        # Slots are alike, so only one order of them is searched: by server, the most reliable first.
        ranked = sorted(nodes, key=problem.down[function].__getitem__)
        for earlier, later in pairwise(slots):
            for end in range(1, len(ranked) + 1):
                model.add(lpSum(earlier.site[node] - later.site[node] for node in ranked[:end]) >= 0)
        self.slots += slots

    def _offer(self, slot: Slot, stage: Stage, count: int) -> None:
        model, primary = self.model, self.members[stage][0].at
        request = self.problem.requests[stage.chain]
        optional = request.goal is None and self._lenient
        if not optional and fewest_standbys(self.problem, request, stage) >= count:  # it needs every slot
            model.add(lpSum(slot.site[node] for node in primary) == 1)
            slot.users[stage] = Member(1, {node: slot.site[node] for node in primary}, primary)
            self.members[stage].append(slot.users[stage])
            return
        present = model.binary()
        at, own = ({node: model.real(0, 1) for node in primary} for _ in range(2))
        for shares, whole in ((at, slot.site), (own, primary)):
            model.add(lpSum(shares.values()) == present)
            for node, share in shares.items():
                model.add(share <= whole[node])
        slot.users[stage] = Member(present, at, own)
        self.members[stage].append(slot.users[stage])

    def _count_standbys(self, request: Request, stage: Stage) -> None:
        model, members = self.model, self.members[stage]
        count = lpSum(member.present for member in members[1:])
        model.add(count <= most_standbys(self.problem, request, stage))
        if request.goal is None and self._lenient:
            self.unprotected.append(fewest_standbys(self.problem, request, stage) - count)
        else:
            model.add(count >= fewest_standbys(self.problem, request, stage))
        for node in members[0].at:
            model.add(lpSum(member.at[node] for member in members) <= 1)

    def _instances(self) -> Iterator[tuple[tuple[str, str, bool], Term]]:
        places = defaultdict(list)
        for stage, members in self.members.items():
            for node, there in members[0].at.items():
                places[stage.function, node, False].append(there)
        for slot in self.slots:
            for node, there in slot.site.items():
                places[slot.function, node, True].append(there)
        self._places = places
        for key, wanted in places.items():
            if (most := self.problem.scenario.functions[key[0]].max_chains) == 1:
                yield key, lpSum(wanted)
                continue
            count = self.model.integer(0, len(wanted))
            self.model.add(lpSum(wanted) <= most * count)
            for there in wanted:
                self.model.add(there <= count)
            yield key, count

    def _capacity(self) -> None:
        used = defaultdict(list)
        for (function, node, _), count in self.instances.items():
            for resource, amount in self.problem.demand[function]:
                used[node, resource].append(amount * count)
        for (node, resource), amounts in used.items():
            if (most := self.problem.capacity(node, resource)) < float("inf"):
                self.model.add(lpSum(amounts) <= most)  # (23)

    def cpu(self, *, standby_only: bool = False) -> Term:
        functions = self.problem.scenario.functions
        counted = (item for item in self.instances.items() if item[0][2] or not standby_only)
        return lpSum(functions[function].cpu * count for (function, _, _), count in counted)

    def servers(self) -> Term:
        """The number of servers in use."""
        active: dict[str, Term] = defaultdict(self.model.binary)
        for members in self.members.values():
            for node in members[0].at:
                self.model.add(lpSum(member.at[node] for member in members) <= active[node])
        for node, there in active.items():
            here = {key[0:3:2]: count for key, count in self.instances.items() if key[1] == node}
            cpu = lpSum(self.problem.scenario.functions[key[0]].cpu * count for key, count in here.items())
            self.model.add(cpu <= self.problem.capacity(node, "cpu") * there)
        return lpSum(active.values())

    def exclude(self, result: Result) -> None:
        """Rule out exactly this choice of servers and users."""
        choices = [there for places in self._places.values() for there in places]
        choices += [
            member.present for slot in self.slots for member in slot.users.values() if not member.certain
        ]
        self.model.add(lpSum(1 - choice if result[choice] else choice for choice in choices) >= 1)

    def layout(self, result: Result) -> Layout:
        layout = Layout(self.problem)
        layout.chains.update(self.problem.requests)
        for stage, members in self.members.items():
            layout.place(stage, chosen(members[0].at, result))
        for slot in self.slots:
            if users := [stage for stage, member in slot.users.items() if result[member.present]]:
                standby = layout.fresh(slot.function, chosen(slot.site, result))
                for stage in users:
                    layout.join(stage, standby)
        return layout
