"""The one result that every strategy returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

__all__ = ["ChainPlan", "Cost", "Instance", "Leg", "Plan", "Route"]

Status = Literal["optimal", "feasible", "infeasible"]


@dataclass(frozen=True)
class Instance:
    """One running copy of a function.

    Attributes:
        function: The function's name.
        node: The switch whose server runs it.
        cpu: The cores that it takes.
        delay: Milliseconds for one visit: the function's own, plus any queueing or context switching.
        shared: Whether it is a standby for more chains than it can serve at once.

    Example:
        >>> import backstop
        >>> backstop.Instance("firewall", "north", cpu=2).shared
        False
    """

    function: str
    node: str
    cpu: float
    delay: float = 0.0
    shared: bool = False


@dataclass(frozen=True)
class Leg:
    """The part of a route from one stop to the next. The stops are the chain's ends and its instances.

    Attributes:
        nodes: The switches in order. There is just one if both stops are at the same switch.
        links: The names of the links between them.

    Example:
        >>> import backstop
        >>> backstop.Leg(("west", "north"), ("west,north",)).nodes[-1]
        'north'
    """

    nodes: tuple[str, ...]
    links: tuple[str, ...] = ()


@dataclass(frozen=True)
class Route:
    """One complete path through a chain, which RFC 7665 calls a rendered service path.

    Attributes:
        instances: The name of an instance for each function, in order.
        legs: One leg to each instance, and a last one to the chain's target.
        path: All the switches in order.

    Example:
        >>> import backstop
        >>> there = backstop.Leg(("west", "north"), ("west,north",))
        >>> onward = backstop.Leg(("north", "east"), ("north,east",))
        >>> backstop.Route(("firewall-1",), (there, onward)).path
        ('west', 'north', 'east')
    """

    instances: tuple[str, ...]
    legs: tuple[Leg, ...]

    @property
    def path(self) -> tuple[str, ...]:
        return self.legs[0].nodes[:1] + tuple(node for leg in self.legs for node in leg.nodes[1:])


@dataclass(frozen=True)
class ChainPlan:
    """What a plan gives one chain. A strategy sets the attributes down to `notes`, and `solve` the rest.

    Attributes:
        routes: The primary and then the backups. The chain uses the first that is intact.
        reason: Why the chain was refused, if it has no routes.
        pools: For an instance, the further copies on its server that share its load.
        lanes: The numbers of the routes that carry traffic at once, if a function has several `copies`.
        model_availability: The availability by a paper's own formula.
        notes: Remarks for the user.
        delay_ms: The delay of the primary route.
        worst_delay_ms: The delay of the slowest route.
        availability: The share of time for which the chain has a route. None if that is not known,
            because one of its routes needs nothing that has a failure rate.
        availability_exact: False if `availability` is only a lower bound.
        unprotected: The single failures that stop the chain, as `--fail` takes them.
        strategy: The strategy that placed or refused it. None if a saved plan did not record that.
        admitted: Whether it has routes.
        backups: The routes after the primary that are not among its `lanes`.
        stages: Each function's instances, the primary first.

    Example:
        >>> import backstop
        >>> backstop.ChainPlan(reason="no server has room").admitted
        False
    """

    routes: tuple[Route, ...] = ()
    reason: str | None = None
    pools: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    model_availability: float | None = None
    notes: tuple[str, ...] = ()
    delay_ms: float | None = None
    worst_delay_ms: float | None = None
    availability: float | None = None
    availability_exact: bool = True
    unprotected: tuple[str, ...] = ()
    strategy: str | None = None
    lanes: tuple[int, ...] = ()

    @property
    def admitted(self) -> bool:
        return bool(self.routes)

    @property
    def backups(self) -> tuple[Route, ...]:
        return tuple(route for number, route in enumerate(self.routes) if number and number not in self.lanes)

    def misses(self, target: float | None) -> bool:
        """Whether its availability is known, and is below a target."""
        return self.availability is not None and self.availability < (target or 0)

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
    """Where every chain runs, and what that costs.

    Attributes:
        strategy: The strategy that placed its chains. Several are joined by "+", as in "end-to-end+auto".
        status: "optimal" only when that is proved, "infeasible" when no chain was placed, else "feasible".
        instances: Every instance, by name.
        chains: Every chain of the scenario, admitted or not, by name.
        gap: How far the plan may be from the best, as a share.
        bound: A proved lower bound on the objective.
        shared_bandwidth: Whether backups that no single failure needs together share their reservation.
        notes: Remarks for the user.
        cost: Its `cpu`, servers in use (`nodes`), reserved `bandwidth`, and the fullest link's `load`.
        seconds: How long the strategy took.

    Example:
        >>> import backstop
        >>> scenario = backstop.load_scenario("mininet_scenarios/scenarios/diamond.yaml")
        >>> plan = backstop.solve(scenario)
        >>> plan.status, plan.cost.nodes
        ('optimal', 2)
    """

    strategy: str
    status: Status
    instances: Mapping[str, Instance]
    chains: Mapping[str, ChainPlan]
    gap: float | None = None
    bound: float | None = None
    shared_bandwidth: bool = False
    notes: tuple[str, ...] = ()
    cost: Cost = Cost()
    seconds: float = 0.0

    def unproved(self) -> Plan:
        """The plan without what its strategy proved, which no longer holds once the plan has been changed."""
        placed = any(chain.admitted for chain in self.chains.values()) or not self.chains
        return replace(self, status="feasible" if placed else "infeasible", gap=None, bound=None)

    def credited(self) -> Plan:
        """The plan, named after the strategies that placed the chains that it has now."""
        names = [
            name for chain in self.chains.values() for name in (chain.strategy or self.strategy).split("+")
        ]
        return replace(self, strategy="+".join(dict.fromkeys(names)) or self.strategy)
