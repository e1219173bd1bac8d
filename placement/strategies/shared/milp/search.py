"""Branch and bound for one small case, on arrays of partial placements at a time.

When a target is only just met or only just missed, the linear relaxation is too weak to tell which. The
solver then needs thousands of linear programs, while bounds read from tables need none.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from placement.model.tolerance import SLACK
from placement.solvers.admission import NoPlan
from placement.solvers.budget import Budget
from placement.strategies.shared.design import Design
from placement.strategies.shared.layout import Layout
from placement.strategies.shared.milp.tables import Choices, remaining_shares
from placement.strategies.shared.problem import Problem

_MOST_SERVERS, _MOST_STAGES, _MOST_STANDBYS = 12, 6, 3  # the last two of one function
_MOST_CELLS = 2_000_000  # of one table
_MOST_WORK = 30_000_000  # picks looked at: about a second
_BATCH = 100_000


class _GiveUp(Exception):
    """The search ran out of time, or reached its limit on work."""


class _Rows(NamedTuple):
    """Placements of the functions so far, one a row."""

    sets: np.ndarray  # by chain: its stages' sets of servers, as one index
    spent: np.ndarray  # by chain: the share used
    cpu: np.ndarray  # by server: what is left
    picks: np.ndarray  # for each function in turn: the siting, then each stage's pick

    def at(self, rows: np.ndarray | slice) -> _Rows:
        return _Rows(*(column[rows] for column in self))


def search(problem: Problem, counts: Mapping[str, int], budget: Budget) -> Design | NoPlan:
    """A design with at most so many standbys of each function; `unknown` if the case is too large."""
    requests = problem.requests.values()
    nodes = list(dict.fromkeys(node for request in requests for hosts in request.hosts for node in hosts))
    stages = [(stage.chain, stage.function) for request in requests for stage in request.stages]
    if (
        len(nodes) > _MOST_SERVERS
        or len(set(stages)) < len(stages)  # a chain with one function twice
        or max(counts.values()) > _MOST_STANDBYS
        or any(sum(name == function for _, name in stages) > _MOST_STAGES for function in counts)
    ):
        return "unknown"
    functions = [
        Choices(problem, nodes, name, counts[name]) for name in sorted(counts, key=counts.__getitem__)
    ]
    sets = {choices.function: len(choices.sets) for choices in functions}
    if any(math.prod(sets[stage.function] for stage in request.stages) > _MOST_CELLS for request in requests):
        return "unknown"
    try:
        return _Search(problem, nodes, functions, budget).run()
    except _GiveUp:
        return "unknown"


class _Search:
    """Places one function after another, and drops the rows that can no longer meet every target."""

    def __init__(self, problem: Problem, nodes: list[str], functions: list[Choices], budget: Budget) -> None:
        self.problem, self.nodes, self.functions, self.budget = problem, nodes, functions, budget
        self.column = {name: at for at, name in enumerate(problem.requests)}
        self.aiming = sum(bool(request.goal) for request in problem.requests.values())
        busy = [request for request in problem.requests.values() if request.stages]
        self.remaining = {
            stage: rest
            for request in busy
            for stage, rest in remaining_shares(request, nodes, functions).items()
        }
        self.work = 0

    def run(self) -> Design | NoPlan:
        chains, cpu = (1, len(self.column)), [[self.problem.capacity(node, "cpu") for node in self.nodes]]
        start = _Rows(np.zeros(chains, int), np.zeros(chains), np.array(cpu, float), np.zeros((1, 0), int))
        verdict: NoPlan = "infeasible"
        for picks in self._complete(start, 0):
            self._count(_BATCH)
            if (design := self._design(iter(picks.tolist()))) and not design.missing:
                return design
            verdict = "unknown"  # links and resources other than CPU are left to the program
        return verdict

    def _count(self, work: int) -> None:
        self.work += work
        if self.work > _MOST_WORK or not self.budget.left:
            raise _GiveUp

    def _complete(self, rows: _Rows, depth: int) -> Iterator[np.ndarray]:
        """Every way to place the remaining functions, the rows with most to spare first."""
        if depth == len(self.functions):
            yield from rows.picks
            return
        total = rows.spent.sum(1)
        at_best = np.flatnonzero(
            total + sum(choices.least_total for choices in self.functions[depth:]) <= self.aiming + SLACK
        )
        rows, choices = rows.at(at_best[np.argsort(total[at_best], kind="stable")]), self.functions[depth]
        for part in _batches(len(rows.spent), choices.set_of.size):
            for placed in self._place(rows.at(part), choices):
                yield from self._complete(placed, depth + 1)

    def _place(self, rows: _Rows, choices: Choices) -> Iterator[_Rows]:
        """Site a function's standbys wherever each of its stages still has a pick, then let them pick."""
        row, siting = np.divmod(np.arange(len(rows.spent) * len(choices.sites)), len(choices.sites))
        rooms: list[np.ndarray] = []  # for each stage, by row and pick: the most share that it may take
        for stage in choices.stages:
            self._count(len(row) * len(choices.primary))
            chain, least = self.column[stage.chain], choices.least[stage][siting]
            rest = self.remaining[stage][rows.sets[row, chain, None], choices.set_of[siting]]
            room = 1 + SLACK - rows.spent[row, chain, None] - rest
            rooms.append(np.where(least <= room, room, -1))
            alive = (rooms[-1] >= 0).any(1)
            row, siting, rooms = row[alive], siting[alive], [stage_room[alive] for stage_room in rooms]
        for at, picks, shares in self._pick(
            choices, siting, rooms, np.arange(len(row)), np.zeros((len(row), 0), int)
        ):
            placed, every = rows.at(row[at]), np.arange(len(at))
            for stage, pick, share in zip(choices.stages, picks.T, shares, strict=True):
                chain = self.column[stage.chain]
                placed.sets[:, chain] = (
                    placed.sets[:, chain] * len(choices.sets) + choices.set_of[siting[at], pick]
                )
                placed.spent[:, chain] += share
                placed.cpu[every, choices.primary[pick]] -= choices.cpu
            for site, used in zip(choices.sites[siting[at]].T, choices.uses[picks].any(1).T, strict=True):
                placed.cpu[every, site] -= choices.cpu * used
            placed = placed._replace(picks=np.column_stack([placed.picks, siting[at], picks]))
            yield placed.at(np.flatnonzero((placed.cpu >= -SLACK).all(1)))

    def _pick(
        self, choices: Choices, siting: np.ndarray, rooms: list[np.ndarray], at: np.ndarray, picks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
        """Give the next stage each of its picks, and keep the rows where all stay within their room."""
        done = picks.shape[1]
        for part in _batches(len(at), len(choices.primary)):
            parent, pick = np.nonzero(rooms[done][at[part]] >= 0)
            self._count(_BATCH // 20 + 4 * len(pick) * (done + 1))
            rows, chosen = at[part][parent], np.column_stack([picks[part][parent], pick])
            primary, uses = choices.primary[chosen], choices.uses[chosen]
            same_server = (primary[:, :done] == primary[:, done:])[..., None]
            clash = same_server & uses[:, :done] & uses[:, done:]  # (20)
            keep, sites, shares = ~clash.any((1, 2)), choices.sites[siting[rows]], []
            for own, stage in enumerate(choices.stages[: done + 1]):
                wait = np.zeros(sites.shape)
                for other in set(range(done + 1)) - {own}:
                    wait += choices.contention[primary[:, own], primary[:, other], None] * uses[:, other]
                shares.append(choices.share(stage, choices.loss(primary[:, own], sites, uses[:, own], wait)))
                keep &= shares[own] <= rooms[own][rows, chosen[:, own]]
            if done + 1 == len(choices.stages):
                yield rows[keep], chosen[keep], [share[keep] for share in shares]
            else:
                yield from self._pick(choices, siting, rooms, rows[keep], chosen[keep])

    def _design(self, picks: Iterator[int]) -> Design | None:
        layout = Layout(self.problem)
        layout.chains.update(self.problem.requests)
        for choices in self.functions:
            sites, chosen = choices.sites[next(picks)], {stage: next(picks) for stage in choices.stages}
            for stage, pick in chosen.items():
                if not layout.has_room(stage.function, node := self.nodes[choices.primary[pick]], False):
                    return None
                layout.place(stage, node)
            for number, site in enumerate(sites):
                standby = layout.fresh(choices.function, self.nodes[site])
                for stage in (stage for stage, pick in chosen.items() if choices.uses[pick, number]):
                    if not layout.may_join(stage, standby):
                        return None
                    layout.join(stage, standby)
        return Design.of(layout) if all(map(layout.on_target, layout.chains.values())) else None


def _batches(rows: int, width: int) -> Iterator[slice]:
    size = max(1, _BATCH // width)
    return (slice(start, start + size) for start in range(0, rows, size))
