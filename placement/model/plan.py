"""The one result that every strategy returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

__all__ = ["ChainPlan", "Cost", "Instance", "Leg", "Plan", "Route"]

Status = Literal["optimal", "feasible", "infeasible"]


@dataclass(frozen=True)
class Instance:
    function: str
    node: str
    cpu: float
    delay: float = 0.0  # of one visit: the function's own, plus any queueing or context switching
    shared: bool = False  # a standby for more chains than it can serve at once


@dataclass(frozen=True)
class Leg:
    """The way from one stop of a route to the next: n links by name, and their n + 1 nodes."""

    nodes: tuple[str, ...]
    links: tuple[str, ...] = ()


@dataclass(frozen=True)
class Route:
    """One complete way through a chain: an instance for each stage, and a leg before and after each."""

    instances: tuple[str, ...]
    legs: tuple[Leg, ...]

    @property
    def path(self) -> tuple[str, ...]:
        return self.legs[0].nodes[:1] + tuple(node for leg in self.legs for node in leg.nodes[1:])


@dataclass(frozen=True)
class ChainPlan:
    """A chain's routes, the primary first. The chain uses the first that is whole; with none, it is refused.

    A strategy sets the fields down to `notes`; `placement.analysis.assess` works out the rest.
    """

    routes: tuple[Route, ...] = ()
    reason: str | None = None  # why it was refused
    pools: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # instance: copies sharing its load
    model_availability: float | None = None
    notes: tuple[str, ...] = ()
    delay_ms: float | None = None
    worst_delay_ms: float | None = None
    availability: float | None = None
    availability_exact: bool = True  # False: a lower bound
    unprotected: tuple[str, ...] = ()

    @property
    def admitted(self) -> bool:
        return bool(self.routes)

    def pool(self, instance: str) -> tuple[str, ...]:
        """An instance that a route names, with its copies on the same server. Any one of them will do."""
        return (instance, *self.pools.get(instance, ()))

    @cached_property
    def stages(self) -> tuple[tuple[str, ...], ...]:
        """Each stage's instances, the primary first."""
        return tuple(
            tuple(copy for name in dict.fromkeys(stage) for copy in self.pool(name))
            for stage in zip(*(route.instances for route in self.routes), strict=True)
        )


@dataclass(frozen=True)
class Cost:
    """What a plan takes. The priced figures are None where every server, or every link, has price 1."""

    cpu: float = 0
    nodes: int = 0  # servers in use
    bandwidth: float = 0  # reserved, summed over links
    load: float = 0  # the fullest link's share
    priced_cpu: float | None = None  # each core times its server's price
    priced_bandwidth: float | None = None  # each Mbit/s times its link's price

    def of(self, objective: str) -> float:
        """The figure that an objective minimises."""
        priced = {"cpu": self.priced_cpu, "bandwidth": self.priced_bandwidth}.get(objective)
        return getattr(self, objective) if priced is None else priced


@dataclass(frozen=True)
class Plan:
    """`status` is optimal only when proved, and infeasible when no chain could be placed."""

    strategy: str
    status: Status
    instances: Mapping[str, Instance]
    chains: Mapping[str, ChainPlan]
    gap: float | None = None  # to the best proved bound, as a share of the objective
    bound: float | None = None
    shared_bandwidth: bool = False  # backups that no single failure needs together share their reservation
    notes: tuple[str, ...] = ()
    cost: Cost = Cost()
    seconds: float = 0.0
