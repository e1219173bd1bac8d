"""Equations 2 to 4 as linear constraints.

In logarithms, a stage's unavailability is its primary's plus a term for each standby. That term depends only
on the kind of server that the standby is on and the kinds that its users' primaries are on, so each such
*group* is listed, with its terms worked out beforehand, and a slot picks one. Where there would be too
many, similar servers count as the best of their kind: the program then still gives a true bound.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from pulp import LpAffineExpression, lpSum

from placement.model.tolerance import ROUNDING
from placement.strategies.shared.milp.sites import Sites, Slot, Term
from placement.strategies.shared.problem import Problem, Request, Stage

MOST_USER_GROUPS = 1200  # for one slot
# Where tangents touch, as the logarithm of a stage's share of the unavailability that its chain may have.
_TANGENTS = (*(-step / 10 for step in range(20)), *(-2 - step / 2 for step in range(8)))


class _UserGroup(NamedTuple):
    """One set of users that a standby could have."""

    site_kind: int  # the standby's kind of server
    counts: Counter[int]  # its users' primaries, by kind of server
    misses: dict[int, float]  # for a user of each kind: the chance that the standby is down or taken


class Reliability:
    """The constraints that make each chain meet its availability target."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.model, self.problem = sites, sites.model, sites.problem
        self.aiming = {name: request for name, request in self.problem.requests.items() if request.goal}
        self._logarithm: dict[Stage, Term] = {}
        self._share: dict[Stage, Term] = {}  # of the -log(reliability) that its chain may have
        stages = [stage for request in self.aiming.values() for stage in request.stages]
        for function in dict.fromkeys(stage.function for stage in stages):
            self._add_function(function, [stage for stage in stages if stage.function == function])
        for request in self.aiming.values():
            self.model.add(lpSum(self._share[stage] for stage in request.stages) <= 1)  # (4)

    @property
    def allowance_used(self) -> Term:
        """How much of their allowances the chains use up: one for each that is just on target."""
        return lpSum(self._share.values())

    def add_tangent(self, stage: Stage, loss: float) -> None:
        """Make a stage's share, which is convex in the logarithm, exact at this unavailability."""
        if stage in self._logarithm and 0 < loss < 1:
            value, slope = (
                part / allowance(self.aiming[stage.chain]) for part in (_hazard(loss), loss / (1 - loss))
            )
            self.model.add(self._share[stage] >= value + slope * (self._logarithm[stage] - math.log(loss)))

    def _add_function(self, function: str, stages: Sequence[Stage]) -> None:
        members, down = self.sites.members, self.problem.down[function]
        slots = [slot for slot in self.sites.slots if slot.function == function and slot.users]
        kinds, groups = _catalogue(self.problem, slots[0]) if slots else ([], [])
        allowances = {stage: allowance(self.aiming[stage.chain]) for stage in stages}
        unit = max(allowances.values())
        if (
            len(slots) == 1
            and all(down[nodes[0]] == down[nodes[-1]] for nodes in kinds)
            and set(stages) == set(slots[0].users)
            and all(slots[0].users[stage].certain for stage in stages)
        ):
            # One standby for all: there is no product, and leaving out the logarithm is far tighter.
            def hazard(kind: int, miss: float) -> float:
                return _hazard(down[kinds[kind][0]] * miss) / unit

            possible = [group for group in groups if all(hazard(*user) <= 1 for user in group.misses.items())]
            for stage, term in self._terms(slots[0], kinds, possible, hazard).items():
                self._share[stage] = term * (unit / allowances[stage])
            return
        terms = [self._terms(slot, kinds, groups, lambda _, miss: _log(miss)) for slot in slots]
        for stage in stages:
            own = lpSum(_log(down[node]) * there for node, there in members[stage][0].at.items())
            self._logarithm[stage], self._share[stage] = self.model.real(-math.inf, 0), self.model.real()
            standbys = lpSum(slot_terms.get(stage, 0) for slot_terms in terms)
            self.model.add(self._logarithm[stage] == own + standbys)  # (3)
            for add_tangent in _TANGENTS:
                self.add_tangent(stage, -math.expm1(-allowances[stage]) * math.exp(add_tangent))

    def _terms(
        self,
        slot: Slot,
        kinds: Sequence[Sequence[str]],
        groups: Sequence[_UserGroup],
        value: Callable[[int, float], float],
    ) -> dict[Stage, Term]:
        """For each user, the `value` of its kind and its chance of missing the slot (2); else 0."""
        model, certain = self.model, sum(member.certain for member in slot.users.values())
        # With one server of each kind, whole placements leave only one group to pick.
        implied = all(len(nodes) == 1 for nodes in kinds)
        picks = [
            (model.real(0, 1) if implied else model.binary(), group)
            for group in groups
            if group.counts.total() >= certain
        ]
        terms: dict[Stage, list[Term]] = {stage: [] for stage in slot.users}
        for kind, nodes in enumerate(kinds):
            homes = LpAffineExpression({pick: 1 for pick, group in picks if group.site_kind == kind})
            model.add(homes == lpSum(slot.site[node] for node in nodes))
            having = [
                (pick, group.counts[kind], value(kind, group.misses[kind]))
                for pick, group in picks
                if kind in group.counts
            ]
            count = LpAffineExpression({pick: count for pick, count, _ in having})
            model.add(count == lpSum(slot.primaries[node] for node in nodes))
            if not having:
                continue
            least, most = min(option[2] for option in having), max(option[2] for option in having)
            for stage, member in slot.users.items():
                own, there = (
                    model.real(min(0, least), max(0, most)),
                    lpSum(member.primary.get(node, 0) for node in nodes),
                )
                model.add(own >= least * there)
                if most > 0:
                    model.add(own <= most * there)
                if len(nodes) > 1:
                    each_one = LpAffineExpression({pick: term for pick, _, term in having})
                    model.add(own >= each_one - max(0, most) * (1 - there))
                terms[stage].append(own)
            together = LpAffineExpression({pick: count * term for pick, count, term in having})
            model.add(lpSum(parts[-1] for parts in terms.values()) >= together)
        return {stage: lpSum(parts) for stage, parts in terms.items()}


def _hazard(loss: float) -> float:
    return -math.log1p(-loss) if loss < 1 else math.inf


def allowance(request: Request) -> float:
    """What the stages' -log(reliability) may add up to."""
    return -math.log(max((request.goal or 0) - ROUNDING, 1e-6 * (request.goal or 1)))


def _log(chance: float) -> float:
    return math.log(min(1.0, max(chance, ROUNDING / 1000)))


def _catalogue(problem: Problem, slot: Slot) -> tuple[list[list[str]], list[_UserGroup]]:
    """The finest division of servers into kinds that keeps the list of groups short, and that list."""
    down, repair = problem.down[slot.function], problem.repair[slot.function]
    alike = defaultdict(list)
    for node in sorted(slot.site, key=down.__getitem__):
        alike[down[node], repair[node]].append(node)
    exact, most = list(alike.values()), len({stage.chain for stage in slot.users})
    for count in range(min(len(exact), math.isqrt(MOST_USER_GROUPS) + 1), 0, -1):
        kinds: list[list[str]] = [[] for _ in range(count)]
        for at, nodes in enumerate(exact):
            kinds[at * count // len(exact)] += nodes
        rooms = (
            [len(nodes) - (kind == site_kind) for kind, nodes in enumerate(kinds)]
            for site_kind in range(count)
        )
        every = (
            (site_kind, users) for site_kind, room in enumerate(rooms) for users in _multisets(room, most)
        )
        if len(found := list(islice(every, MOST_USER_GROUPS + 1))) <= MOST_USER_GROUPS:
            break
    contention = [
        [min(problem.contention(slot.function, a, b) for a in own for b in other) for other in kinds]
        for own in kinds
    ]
    groups = []
    for site_kind, users in found:
        up, counts = 1 - down[kinds[site_kind][0]], Counter(users)
        waits = {own: sum(contention[own][other] for other in users) - contention[own][own] for own in counts}
        groups.append(
            _UserGroup(site_kind, counts, {own: min(1.0, 1 - up * (1 - wait)) for own, wait in waits.items()})
        )
    return kinds, groups


def _multisets(room: Sequence[int], most: int, chosen: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    """Every way to take from one to `most` things, at most `room[kind]` of each kind."""
    for kind in range(chosen[-1] if chosen else 0, len(room)):
        if len(chosen) < most and chosen.count(kind) < room[kind]:
            yield (*chosen, kind)
            yield from _multisets(room, most, (*chosen, kind))
