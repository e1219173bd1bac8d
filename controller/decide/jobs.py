"""The planning that a pass hands to the worker. Only that process imports the planner, and SciPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.network_state import NetworkState
from placement.model.plan import Plan
from placement.model.scenario import Scenario

P = ParamSpec("P")
T = TypeVar("T")


class Worker(Protocol):
    """Runs slow functions where they delay no failover. Only the thread that asks is kept waiting."""

    def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T: ...

    def stream(
        self, function: Callable[P, Iterator[T]], *args: P.args, **kwargs: P.kwargs
    ) -> Iterator[T]: ...


@dataclass(frozen=True)
class Question:
    """All that `reconcile` is given. Equal questions have equal answers."""

    desired: Desired
    observed: NetworkState
    current: Allocation  # with the routes that the chains are on now
    is_installed: bool = True  # False until this controller has made its first pass
    before: Desired | None = None  # set when `desired` is a user's change, which may be refused
    given: Plan | None = field(default=None, compare=False)  # to deploy instead of solving, where it fits
    is_ready: bool = True  # False until a pass has found the network whole


class Outcome(NamedTuple):
    """What `reconcile` answers."""

    allocation: Allocation | None  # None: do nothing yet
    again_after: float | None  # seconds after which to look again, even if nothing has changed
    is_whole: bool = False  # discovery has come to rest
    problems: Sequence[str] = ()


def decide(question: Question) -> Outcome:
    from controller.decide.allocate import reconcile

    return reconcile(question)


def warm_up(scenario: Scenario | None) -> None:
    """Load the planner, and solve the scenario, while the switches connect."""
    from controller.decide.allocate import solved

    if scenario:
        solved(scenario)


def reusing(old: Allocation, new: Allocation) -> Allocation:
    """`new`, sharing with `old` the parts that are equal. They come back from the worker as copies."""

    def same(plan: Plan, *earlier: Plan) -> Plan:
        chains = {
            name: next(
                (known for other in earlier if (known := other.chains.get(name)) == placed and known), placed
            )
            for name, placed in plan.chains.items()
        }
        plan = replace(plan, chains=chains)
        return next((other for other in earlier if replace(plan, seconds=other.seconds) == other), plan)

    nominal = same(new.nominal, old.nominal)
    scenario = old.scenario if new.scenario == old.scenario else new.scenario
    return replace(new, scenario=scenario, nominal=nominal, plan=same(new.plan, old.plan, nominal))
