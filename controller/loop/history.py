"""The latest failures, each with what the controller knew and did at every step."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count

from controller.decide.causes import root_of
from controller.model.failures import Failure, Moment, Step
from controller.model.status import ChainStatus
from controller.replay import steps_of
from controller.support.clock import Clock

_FAILURES, _MOMENTS = 20, 200  # that are kept; the moments are those of one failure
_TOGETHER = 5.0  # seconds in which a dead switch, which shows link by link, is found out


@dataclass
class _Record:
    failure: Failure
    moments: list[Moment]  # these hold whole rule sets, so they give way to `steps` when the failure is over
    faults: dict[str, None] = field(default_factory=dict)  # in the order in which they were found
    outcome: tuple[float, Mapping[str, ChainStatus]] = (0.0, {})
    steps: dict[str, list[Step]] | None = None
    is_handled: bool = False  # the controller has had nothing left to do since the last fault


class History:
    """`note` runs during a failover, so it only keeps references. The steps are written out later."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._ids = clock, count(1)
        self._records: deque[_Record] = deque(maxlen=_FAILURES)
        self._open: _Record | None = None
        self._latest: Moment | None = None

    def note(self, moment: Moment) -> None:
        before, self._latest = self._latest, moment
        if not before:
            return
        new = [element for element in moment.faults if element not in before.faults]
        if self._open and not self._continues(self._open, moment, new):
            self._open = None
        if new and not self._open:
            failure = Failure(next(self._ids), moment.time, ())
            self._open = _Record(failure, [before._replace(time=moment.time)])
            self._records.append(self._open)
        if (record := self._open) and (new or not record.is_handled):
            record.moments.append(moment)
            if new:
                record.faults |= dict.fromkeys(new)
                record.is_handled = False
                roots = (root_of(fault, record.faults.keys(), moment.installed) for fault in record.faults)
                record.failure = Failure(record.failure.id, record.failure.time, tuple(dict.fromkeys(roots)))

    def _continues(self, record: _Record, moment: Moment, new: list[str]) -> bool:
        """A repair, a user's change and a fault that comes later are no part of a failure."""
        if (
            record.is_handled
            and new
            and all(root_of(old, {*new}, moment.installed) == old for old in record.faults)
        ):
            return False
        is_same = moment.installed.desired is record.moments[0].installed.desired
        is_repaired = record.faults.keys().isdisjoint(moment.faults)
        return is_same and not is_repaired and len(record.moments) < _MOMENTS

    def conclude(self, chains: Mapping[str, ChainStatus], is_idle: bool) -> None:
        """Take the chains' states as the outcome so far, and write out the failures that are over."""
        now = self._clock.wall()
        if record := self._open:
            if not record.is_handled:
                record.outcome, record.is_handled = (now, chains), is_idle
            elif now > record.moments[-1].time + _TOGETHER:
                self._open = None
        for record in list(self._records) if is_idle else ():
            if record is not self._open and record.steps is None:
                record.steps, record.moments, record.outcome = self._written(record), [], (0.0, {})

    def _written(self, record: _Record) -> dict[str, list[Step]]:
        moments, (time, chains) = list(record.moments), record.outcome
        chains = chains if time >= moments[-1].time else {}  # those states are older than the last step
        return {
            name: steps
            for name in self._clock.yielding(moments[0].installed.routing.order)
            if (steps := steps_of(name, moments, (time, chains[name]) if name in chains else None))
        }

    def failures(self) -> list[Failure]:
        return [record.failure for record in self._records]

    def steps(self, number: int) -> dict[str, list[Step]] | None:
        """For each chain that the failure hit. None if it is not kept."""
        for record in list(self._records):
            if record.failure.id == number:
                return self._written(record) if record.steps is None else record.steps
        return None
