"""From genes, however broken or incomplete, to a layout that meets every constraint (section V-B)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from random import Random
from typing import NamedTuple

from placement.strategies.shared.layout import Layout, Standby, in_time
from placement.strategies.shared.problem import Request, Stage
from placement.strategies.shared.siting import Preference


class Gene(NamedTuple):
    """One stage: its primary's server, or None to have one chosen, and its standbys."""

    primary: str | None = None
    standbys: tuple[Standby, ...] = ()


Genes = Mapping[str, Sequence[Gene]]  # by chain


class Repair:
    """Repairs one individual. It draws its own preference in servers, and how readily it shares."""

    def __init__(self, layout: Layout, random: Random) -> None:
        self.layout, self.random, self.preference = layout, random, Preference.drawn(random)
        self.depth = random.choice((1, 2, 2, 3))  # how many standbys a stage expects to spread its risk over
        self.sharing_bias = random.uniform(0.6, 1.6)
        self._tolerable_waits: dict[Stage, float] = {}

    def fill(self, genes: Genes, tries: int, *, protect: bool = True) -> None:
        """Place each missing chain: first by its genes, then afresh, and at last without harming others."""
        layout, requests = self.layout, self.layout.problem.requests
        for attempt in range(tries):
            for request in [request for name, request in requests.items() if name not in layout.chains]:
                self._insert(
                    request, None if attempt else genes.get(request.name), attempt < tries / 2, protect
                )
            for request in list(layout.chains.values()):  # a new sharer may have pushed one off target
                if not self._strengthen(request, may_harm=False):
                    layout.remove(request)
            if len(layout.chains) == len(requests):
                break
            self.preference = Preference.drawn(self.random)
        self._prune()

    def protect(self) -> None:
        """Give a standby to each stage that is owed one, where there is a place for it."""
        for request in self.layout.chains.values():
            for stage in self.layout.unprotected(request):
                self._cover(request, stage)

    def _cover(self, request: Request, stage: Stage) -> bool:
        self.layout.problem.budget.check()
        return self._share(request, stage, may_harm=False) or self.preference.add_standby(
            self.layout, request, stage
        )

    def _insert(self, request: Request, genes: Sequence[Gene] | None, may_harm: bool, protect: bool) -> None:
        layout = self.layout
        layout.problem.budget.check()
        layout.chains[request.name] = request
        wanted = genes or [Gene() for _ in request.stages]
        stops: list[list[str]] = [[request.source], *([] for _ in wanted), [request.target]]
        joining: list[tuple[Stage, Standby]] = []
        pairs = sorted(zip(request.stages, wanted, strict=True), key=lambda pair: pair[1].primary is None)
        for stage, gene in pairs:
            fits, here = in_time(request, stops, stage.position), stops[stage.position + 1]
            node, standbys = gene.primary, [standby for standby in gene.standbys if fits(standby.node)]
            if node is None or not (fits(node) and layout.has_room(stage.function, node, False)):
                if may_harm and not genes:
                    standbys = [standby for standby in self._shareable(stage) if fits(standby.node)]
                node, standbys = self._primary(request, stage, stops, standbys[: self.depth])
            if node is None:
                layout.remove(request)
                return
            layout.place(stage, node)
            here += [node, *(standby.node for standby in standbys)]
            joining += [(stage, standby) for standby in standbys]
        for stage, standby in joining:
            if (protect or request.goal is not None) and layout.may_join(stage, standby):
                layout.join(stage, standby)
        if not self._strengthen(request, may_harm):
            layout.remove(request)
        elif protect:
            for stage in layout.unprotected(request):
                self._cover(request, stage)

    def _primary(
        self, request: Request, stage: Stage, stops: list[list[str]], standbys: list[Standby]
    ) -> tuple[str | None, list[Standby]]:
        """A server from which the stage may share these standbys, or failing that the first few of them."""
        layout = self.layout
        while True:
            avoid = {standby.node for standby in standbys}
            avoid.update(
                layout.primary[user] for standby in standbys for user in layout.users.get(standby, ())
            )
            node = self.preference.best(layout, request, stage, stops, standby=False, avoid=avoid)
            if node is not None or not standbys:
                return node, standbys
            standbys = standbys[:-1]

    def _shareable(self, stage: Stage, *, any_wait: bool = False) -> list[Standby]:
        """The standbys of a stage's function whose users can afford one more user, roughly nearest first."""
        layout, request = self.layout, self.layout.chains[stage.chain]
        start, end = (request.paths.shortest(node).length for node in (request.source, request.target))
        found = []
        for standby, users in layout.users.items():
            if standby.function == stage.function and standby.node in request.hosts[stage.position]:
                wait = sum([layout.problem.down[stage.function][layout.primary[user]] for user in users]) / 2
                if any_wait or all(wait <= self._tolerable_wait(user) for user in (stage, *users)):
                    found.append(standby)
        noise = 1 + self.preference.noise
        return sorted(
            found, key=lambda standby: start[standby.node] + end[standby.node] + noise * self.random.random()
        )

    def _tolerable_wait(self, stage: Stage) -> float:
        """About how often a stage can afford to find a standby taken, with `depth` of them."""
        if stage not in self._tolerable_waits:
            request = self.layout.problem.requests[stage.chain]
            downs = self.layout.problem.down[stage.function]
            usual = sum(downs.values()) / len(downs)
            if request.goal is None or not usual:
                self._tolerable_waits[stage] = 1.0
            else:
                allowed = (1 - request.goal) / len(request.stages) / usual
                self._tolerable_waits[stage] = self.sharing_bias * min(
                    0.4, allowed ** (1 / self.depth) - usual
                )
        return self._tolerable_waits[stage]

    def _strengthen(self, request: Request, may_harm: bool) -> bool:
        """Add standbys to the weakest stages until the target is met, sharing before starting new ones."""
        layout = self.layout
        while not layout.on_target(request):
            layout.problem.budget.check()
            stages = sorted(request.stages, key=layout.loss, reverse=True)
            weak = [stage for stage in stages if layout.loss(stage) > layout.loss(stages[0]) / 4]
            if not (
                any(self._share(request, stage, may_harm) for stage in weak)
                or any(self.preference.add_standby(layout, request, stage) for stage in stages)
                or any(self._share(request, stage, False) for stage in stages)
            ):
                return False
        return True

    def _share(self, request: Request, stage: Stage, may_harm: bool) -> bool:
        """Join a standby. Unless `may_harm`, no chain may fall below its target by it."""
        layout = self.layout
        offered = [
            standby
            for standby in self._shareable(stage, any_wait=not may_harm)
            if layout.may_join(stage, standby)
        ]
        if offered:
            fits = in_time(request, layout.stops(request), stage.position)
            for standby in (standby for standby in offered if fits(standby.node)):
                others = [layout.chains[user.chain] for user in layout.users[standby]]
                on_target_now = [] if may_harm else [other for other in others if layout.on_target(other)]
                layout.join(stage, standby)
                if all(map(layout.on_target, on_target_now)):
                    return True
                layout.leave(stage, standby)
        return may_harm and self._share(request, stage, False)

    def _prune(self) -> None:
        """Let go of standbys that a stage can do without, the least shared first so that they close."""
        layout = self.layout
        for standby in sorted(layout.users, key=lambda standby: len(layout.users[standby])):
            for stage in layout.users[standby]:
                request = layout.chains[stage.chain]
                if request.goal is not None or len(layout.standbys[stage]) > 1:
                    layout.leave(stage, standby)
                    if not layout.on_target(request):
                        layout.join(stage, standby)
