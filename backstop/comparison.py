"""Strategies side by side on one scenario: a row of figures for each, or the reason why it has none."""

from __future__ import annotations

import signal
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from backstop.sweep import Sweep
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from placement.registry import BUILT_IN
from placement.solve import solve
from topologies.errors import InputError

_SECONDS_FOR_ALL = 90
_LONGEST_SHARE = 20
_GRACE_SECONDS = 30


@dataclass(frozen=True)
class _Row:
    """Delay and availability are the worst admitted chain's."""

    strategy: str
    status: str  # the plan's, or "error"
    admitted: int
    chains: int
    cpu: float | None = None
    bandwidth: float | None = None
    nodes: int | None = None
    delay_ms: float | None = None
    worst_delay_ms: float | None = None
    availability: float | None = None
    availability_exact: bool | None = None
    below_target: int | None = None  # admitted chains that, as deployed, miss their availability target
    failures_survived: int | None = None
    failures: int | None = None
    gap: float | None = None
    seconds: float | None = None
    reason: str | None = None


class _Overdue(BaseException):
    """Not an Exception, so that a strategy's own handlers let it through."""


def compare_strategies(scenario: Scenario, names: Sequence[str], sweep: Sweep) -> list[dict[str, Any]]:
    """Without a time limit each gets an equal share, which does not depend on how many run at once."""
    limit = scenario.placement.time_limit
    if limit is None:
        limit = min(_LONGEST_SHARE, _SECONDS_FOR_ALL / len(names))
    cases = []
    for name in names:
        placement = replace(scenario.placement, strategy=name, time_limit=limit)
        # A user's code may have changed since an interrupted run, so its case is never the same twice.
        cases.append((replace(scenario, placement=placement), "" if name in BUILT_IN else uuid.uuid4().hex))
    died = partial(_failed, reason="its process died, perhaps out of memory")
    return [asdict(row) for row in sweep.map(_try, cases, "strategies", lost=died)]


def _try(case: tuple[Scenario, str]) -> _Row:
    scenario, _ = case
    patience = 2 * (scenario.placement.time_limit or 0) + _GRACE_SECONDS
    try:
        with _stopped_after(patience):
            return _row(scenario, solve(scenario))
    except InputError as error:
        reason = str(error)
    except _Overdue:
        reason = f"it was stopped after {patience:g} s, long past its time limit"
    except (Exception, SystemExit) as error:  # one strategy's fault must not cost the others' results
        reason = f"it failed with {type(error).__name__}: {error}"
    return _failed(case, reason)


def _failed(case: tuple[Scenario, str], reason: str) -> _Row:
    scenario, _ = case
    return _Row(scenario.placement.strategy, "error", 0, len(scenario.chains), reason=reason)


@contextmanager
def _stopped_after(seconds: float) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # as on Dask, where no signal comes
        yield
        return

    def overdue(*_: object) -> None:
        raise _Overdue

    handler = signal.signal(signal.SIGALRM, overdue)
    timer = signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


def _row(scenario: Scenario, plan: Plan) -> _Row:
    admitted = [chain for chain in plan.chains.values() if chain.admitted]
    refusals = [f"{name}: {chain.reason}" for name, chain in plan.chains.items() if not chain.admitted]
    more = f" (and {len(refusals) - 1} more refused)" if refusals[1:] else ""
    row = _Row(plan.strategy, plan.status, len(admitted), len(plan.chains), seconds=plan.seconds)
    row = replace(row, reason=refusals[0] + more if refusals else None)
    if not admitted:
        return row
    weakest = min(admitted, key=lambda chain: chain.availability or 0)
    survived, failures = _single_failures(scenario, plan)
    return replace(
        row,
        cpu=plan.cost.cpu,
        bandwidth=plan.cost.bandwidth,
        nodes=plan.cost.nodes,
        delay_ms=max(chain.delay_ms or 0 for chain in admitted),
        worst_delay_ms=max(chain.worst_delay_ms or 0 for chain in admitted),
        availability=weakest.availability,
        availability_exact=weakest.availability_exact,
        below_target=sum(
            chain.admitted and (chain.availability or 0) < (scenario.chains[name].availability or 0)
            for name, chain in plan.chains.items()
        ),
        failures_survived=survived,
        failures=failures,
        gap=plan.gap,
    )


def _single_failures(scenario: Scenario, plan: Plan) -> tuple[int, int]:
    """How many leave every admitted chain a route, and how many there are.

    Instances count by the stage that they serve, so that plans with more of them face the same list.
    """
    network, routing = scenario.network, Routing(scenario, plan)
    failures = [Element.link(name) for name in network.links]
    failures += [Element.switch(name) for name in network.nodes] + [
        Element.server(name) for name in network.servers
    ]
    failures += [
        Element.instance(each) for name in routing.order for each in plan.chains[name].routes[0].instances
    ]
    fatal = {element for elements in routing.fatal.values() for element in elements}
    return sum(failure not in fatal for failure in failures), len(failures)
