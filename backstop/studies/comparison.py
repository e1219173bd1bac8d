"""Strategies side by side on one scenario: a row of figures for each, or the reason why it has none."""

from __future__ import annotations

import signal
import threading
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
    """One strategy's figures. Delay and availability are those of the worst admitted chain."""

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
    """Stops a strategy that runs far too long. It is no Exception, so the strategy cannot catch it."""


def compare_strategies(scenario: Scenario, names: Sequence[str], sweep: Sweep) -> list[dict[str, Any]]:
    """A row for each strategy. If the scenario sets no time limit, they get equal shares of a fixed time."""
    limit = scenario.placement.time_limit
    if limit is None:
        limit = min(_LONGEST_SHARE, _SECONDS_FOR_ALL / len(names))
    cases = [
        replace(scenario, placement=replace(scenario.placement, strategy=name, time_limit=limit))
        for name in names
    ]
    died = partial(_failed, reason="its process died, perhaps out of memory")
    rows = sweep.map(
        _try, cases, "strategies", lost=died, reusable=lambda case: case.placement.strategy in BUILT_IN
    )
    return [asdict(row) for row in rows]


def _try(scenario: Scenario) -> _Row:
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
    return _failed(scenario, reason)


def _failed(scenario: Scenario, reason: str) -> _Row:
    return _Row(scenario.placement.strategy, "error", 0, len(scenario.chains), reason=reason)


@contextmanager
def _stopped_after(seconds: float) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # on Dask; only main threads get signals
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
    # A chain whose availability is not known may be the worst, so it sorts first.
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
            chain.misses(scenario.chains[name].availability) for name, chain in plan.chains.items()
        ),
        failures_survived=survived,
        failures=failures,
        gap=plan.gap,
    )


def _single_failures(scenario: Scenario, plan: Plan) -> tuple[int, int]:
    """How many single failures leave every admitted chain a route, and how many there are.

    Only primary instances count, so that a plan with more standbys is tested on the same failures.
    """
    network, routing = scenario.network, Routing(scenario, plan)
    failures = [Element.link(name) for name in network.links]
    failures += [Element.switch(name) for name in network.nodes] + [
        Element.server(name) for name in network.servers
    ]
    failures += [
        Element.instance(instance)
        for name in routing.order
        for instance in plan.chains[name].routes[0].instances
    ]
    failures += set(routing.machines.values())
    fatal = {element for elements in routing.fatal.values() for element in elements}
    return sum(failure not in fatal for failure in failures), len(failures)
