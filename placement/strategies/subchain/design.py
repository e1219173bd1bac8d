"""How many copies a chain's functions are split into, and how many backups follow (Algorithms 1 and 2)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, product
from typing import Literal

from placement.model.scenario import Function
from placement.model.tolerance import ROUNDING, SLACK

Queue = Literal["mm1", "mmm"]

# The paper's loops have no end where there is no delay bound, or the target is out of reach.
MOST_SUBCHAINS = 8
MOST_COPIES = 32


@dataclass(frozen=True)
class Design:
    """A chain whose functions are each split `split` ways, with `backups` more copies of that size."""

    stages: tuple[Function, ...]
    queue: Queue
    arrival_rate: float | None = None
    split: int = 1
    backups: int = 0

    @cached_property
    def lanes(self) -> list[list[int]]:
        """Copies of each stage in each lane. Under M/M/1 a sub-chain is a lane; under M/M/m there is one."""
        count, width = (self.split, 1) if self.queue == "mm1" else (1, self.split)
        lanes = [[width] * len(self.stages) for _ in range(count)]
        weakest_first = sorted(range(len(self.stages)), key=lambda stage: self.stages[stage].availability)
        # The paper also backs up functions that never fail, which gains nothing.
        fallible = [stage for stage in weakest_first if self.stages[stage].availability < 1]
        for _, (lane, stage) in zip(range(self.backups), cycle(product(lanes, fallible))):
            lane[stage] += 1
        return lanes

    @cached_property
    def copies(self) -> tuple[int, ...]:
        return tuple(map(sum, zip(*self.lanes, strict=True)))

    @cached_property
    def availability(self) -> float:
        """Equations 11 and 13 and Algorithm 2's lines 17 and 27, before the server's factor."""
        lanes_up = (
            math.prod(
                1 - (1 - function.availability) ** n for function, n in zip(self.stages, lane, strict=True)
            )
            for lane in self.lanes
        )
        return 1 - math.prod(1 - up for up in lanes_up)

    def copy_cpu(self, function: Function) -> float:
        """A share in whole vCPUs, but never more than the function takes unsplit."""
        return min(function.cpu, math.ceil(function.cpu / self.split))

    @cached_property
    def cpu(self) -> float:
        return sum(n * self.copy_cpu(function) for function, n in zip(self.stages, self.copies, strict=True))

    def copy_delay(self, function: Function) -> float:
        """Mean milliseconds at one stage. Without both rates there is no queue to model."""
        if not self.arrival_rate or function.service_rate is None:
            return function.delay
        spare = function.service_rate - self.arrival_rate
        if spare <= 0:
            return math.inf
        if self.queue == "mm1":
            return function.delay + 1000 * self.split / spare  # (12)
        waits = _erlang_c(self.split, self.arrival_rate / function.service_rate)
        return function.delay + 1000 * (self.split / function.service_rate + waits / spare)  # (14)

    @cached_property
    def delay(self) -> float:
        return sum(map(self.copy_delay, self.stages))

    def meets(self, target: float, server: float) -> bool:
        if server <= target and any(function.availability < 1 for function in self.stages):
            return False  # enough copies would round the product up to the server's own figure
        return self.availability * server >= target - ROUNDING


def _erlang_c(servers: int, utilisation: float) -> float:
    """The chance that an arrival has to wait, by the recurrence for Erlang B."""
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = servers * utilisation * blocked / (count + servers * utilisation * blocked)
    return blocked / (1 - utilisation * (1 - blocked))


def splits(stages: Sequence[Function], queue: Queue, arrival_rate: float | None) -> list[Design]:
    """The chain whole, in two, in three and so on: each is slower than the one before."""
    return [Design(tuple(stages), queue, arrival_rate, split) for split in range(1, MOST_SUBCHAINS + 1)]


def within(designs: Sequence[Design], delay: float) -> list[Design]:
    return [design for design in designs if design.delay <= delay + SLACK]


def strengthen(designs: Sequence[Design], target: float, server: float) -> Design:
    """The first of these splits to meet the target, else the last with backups; else the best there is."""
    for design in _in_turn(designs):
        if design.meets(target, server):
            break
    return design


def _in_turn(designs: Sequence[Design]) -> Iterator[Design]:
    yield from designs  # Algorithm 1
    design = designs[-1]
    while design.availability < 1 and max(design.copies) < MOST_COPIES:  # Algorithm 2
        design = replace(design, backups=design.backups + 1)
        yield design
