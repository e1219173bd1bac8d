"""A small case as arrays: what each stage may choose, and the least that the rest of its chain then needs.

Unavailability is counted as a *share* of the -log(reliability) that a chain's target allows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from placement.strategies.shared.milp.reliability import allowance
from placement.strategies.shared.milp.sites import fewest_standbys, most_standbys
from placement.strategies.shared.problem import Problem, Request, Stage


class Choices:
    """For one function: each way to site its standbys, and a stage's *picks*: a primary and some of them."""

    def __init__(self, problem: Problem, nodes: Sequence[str], function: str, count: int) -> None:
        self.function, self.cpu, size = function, problem.scenario.functions[function].cpu, len(nodes)
        requests = problem.requests
        self.stages = [
            stage for request in requests.values() for stage in request.stages if stage.function == function
        ]
        self.allowance = {
            s: allowance(requests[s.chain]) if requests[s.chain].goal else math.inf for s in self.stages
        }
        self.down = np.array([problem.down[function][node] for node in nodes])
        self.contention = np.array([[problem.contention(function, a, b) for b in nodes] for a in nodes])
        self.sites = np.array(list(combinations_with_replacement(range(size), count)), int)
        self.primary, mask = np.divmod(np.arange(size << count), 1 << count)
        self.uses = (mask[:, None] >> np.arange(count) & 1).astype(bool)  # by pick and standby
        # By siting and pick: which of `sets` the stage's servers are. Delay depends on nothing else.
        here = np.eye(size, dtype=int)
        instances = here[self.primary] + np.einsum("pk,skn->spn", self.uses.astype(int), here[self.sites])
        codes, which = np.unique((instances > 0) @ (1 << np.arange(size)), return_inverse=True)
        self.sets = (codes[:, None] >> np.arange(size) & 1).astype(bool)
        self.set_of = which.reshape(instances.shape[:2])

        fewest = {stage: fewest_standbys(problem, requests[stage.chain], stage) for stage in self.stages}
        certain = sum(needed >= count for needed in fewest.values())  # these stages use every standby
        wait = np.array(
            [[self._least_wait(own, site, certain - 1) for site in range(size)] for own in range(size)]
        )
        at_best = self.loss(
            self.primary, self.sites[:, None], self.uses, wait[self.primary[:, None], self.sites[:, None]]
        )
        self.least: dict[Stage, np.ndarray] = {}  # by siting and pick; infinite if it is not allowed
        for stage in self.stages:
            request, number = requests[stage.chain], self.uses.sum(1)
            most = np.array([node in request.hosts[stage.position] for node in nodes])
            allowed = (instances <= most).all(2) & (number >= fewest[stage])
            allowed &= number <= most_standbys(problem, request, stage)
            self.least[stage] = np.where(allowed, self.share(stage, at_best), np.inf)
        self.least_total = float(sum(shares.min() for shares in self.least.values()))
        if count == 1 and certain == len(self.stages):
            self.least_total = max(self.least_total, self._all_on_one() / max(self.allowance.values()))

    def _least_wait(self, own: int, site: int, contenders: int) -> float:
        return float(np.sort(np.delete(self.contention[own], [own, site]))[: max(0, contenders)].sum())

    def _all_on_one(self) -> float:
        """The least total -log(reliability) of all the stages, when they share a single standby."""
        least = math.inf
        for users in map(list, combinations(range(len(self.down)), len(self.stages))):
            contention = self.contention[np.ix_(users, users)]
            up = 1 - np.delete(self.down, users).min(initial=1)
            miss = np.minimum(1, 1 - up * (1 - contention.sum(1) + contention.diagonal()))
            least = min(least, float(_hazard(self.down[users] * miss).sum()))
        return least

    def loss(self, primary: np.ndarray, sites: np.ndarray, uses: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """Equations 2 and 3. The last axis of all but `primary` is the standby."""
        miss = np.minimum(1, 1 - (1 - self.down[sites]) * (1 - wait))
        return self.down[primary] * np.where(uses, miss, 1).prod(-1)

    def share(self, stage: Stage, loss: np.ndarray) -> np.ndarray:
        return _hazard(loss) / self.allowance[stage]


def _hazard(loss: np.ndarray) -> np.ndarray:
    return -np.log1p(-np.minimum(loss, 1 - 1e-16))


def remaining_shares(
    request: Request, nodes: Sequence[str], functions: Sequence[Choices]
) -> dict[Stage, np.ndarray]:
    """The least share that a chain's stages of later functions need, to keep within its delay (24).

    For each stage it is indexed by the sets of servers of the stages up to it, in the order of `functions`.
    """
    choices = {
        stage: function for function in functions for stage in function.stages if stage.chain == request.name
    }

    def delays(node: str, ends: Sequence[str]) -> np.ndarray:
        return np.array([request.paths.fastest(node).length.get(end, math.inf) for end in ends])

    latest = delays(request.source, nodes)  # by the sets so far, and the next node
    for stage in request.stages:
        ends = [request.target] if stage == request.stages[-1] else nodes
        later = np.zeros((*latest.shape[:-1], len(choices[stage].sets), len(ends)))
        for at, node in enumerate(nodes):
            inside = choices[stage].sets[:, at]
            later[..., inside, :] = np.maximum(
                later[..., inside, :], latest[..., at, None, None] + delays(node, ends)
            )
        latest = later
    rest = np.where(latest[..., 0] <= request.travel, 0, np.inf).transpose(
        [stage.position for stage in choices]
    )
    found = {}
    for stage, function in reversed(choices.items()):
        found[stage] = rest.reshape(-1, len(function.sets))
        least = np.full(len(function.sets), np.inf)
        np.minimum.at(least, function.set_of, function.least[stage])
        rest = (rest + least).min(-1)
    return found
