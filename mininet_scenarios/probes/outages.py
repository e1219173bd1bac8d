"""Watching chains for outages that somebody else causes, for as long as is wanted."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from mininet_scenarios.probes.session import Probes
from mininet_scenarios.probes.trace import Trace
from mininet_scenarios.probes.trial import INTERVAL, arrived_by, judge
from placement.model.scenario import Scenario
from vnf_agent.site import Site

__all__ = ["Outages"]

# All in seconds.
_BASELINE, _LEAST_BASELINE = 0.4, 0.1  # of probes before an outage, to compare it with
_OVER = 0.6  # without a loss, after which an outage is over
_GIVE_UP = 60.0  # after which an outage is reported as not recovered
_RENEW = 30.0  # after which the probes are replaced, so that their records stay small
_RETRY = 2.0  # after which they are replaced if a machine is out of reach


class _Run:
    """One set of probes, and how far they have been judged."""

    def __init__(self, agent: Site, scenario: Scenario, every: Mapping[str, int]) -> None:
        self.scenario, self.every, self._stack = scenario, every, ExitStack()
        self.probes = self._stack.enter_context(Probes(agent, scenario, every, INTERVAL))
        self.started = time.time()
        self.judged_until = self.started + _LEAST_BASELINE

    def close(self) -> None:
        self._stack.close()


class Outages:
    """Call `poll` a few times a second. Losses less than `_OVER` apart, in any chains, are one outage."""

    def __init__(self, agent: Site) -> None:
        self._agent = agent
        self._run: _Run | None = None
        self._next: _Run | None = None  # it overlaps the one that it replaces, so that nothing is missed
        self._down: set[str] = set()  # chains that deliver nothing, and so can have no new outage

    def poll(self, scenario: Scenario, every: Mapping[str, int], last: bool) -> dict[str, Any]:
        """The chains being watched, those of them that are `down` now, and any outage that has ended."""
        if not self._run:
            self._run = _Run(self._agent, scenario, every)
            self._down = set(self._run.probes.guessed)
            time.sleep(_LEAST_BASELINE)  # the baseline must exist before we answer
        run = self._run
        traces = run.probes.traces()
        run.probes.visits()  # empties the kernel's buffers
        end = arrived_by(traces, time.time() - 5)
        revived = {name for name in self._down & traces.keys() if traces[name][0].between(0, end).flowing}
        watched = {name: both for name, both in traces.items() if name in every and name not in self._down}
        lost = _times_lost(watched, run.judged_until, end)
        ended = []
        over = max(_OVER, run.probes.time_to_judge)
        if len(lost) and (last or end > min(lost.max() + over, lost.min() + _GIVE_UP)):
            # The failure came at some moment after the probe before the first that was lost.
            failed = float(lost.min()) - INTERVAL
            start = failed - max(_BASELINE, run.probes.time_to_judge)
            chains = judge(run.probes, run.scenario, watched, start, failed, end)
            ended.append({"time": failed, "chains": chains})
            self._down |= {name for name, chain in chains.items() if not chain["recovered"]}
        if ended or not len(lost):
            run.judged_until = max(run.judged_until, end)
            changed = (scenario.chains, scenario.functions) != (run.scenario.chains, run.scenario.functions)
            stale = revived or changed or every.keys() != run.every.keys()
            is_due = end > run.started + (_RETRY if run.probes.has_lost_contact else _RENEW)
            self._renew(scenario, every, bool(stale) or is_due)
        stopped = {name for name, both in watched.items() if len(lost) and not _flowing(both, end)}
        return {
            "watched": list(traces),
            "down": sorted(stopped | self._down & every.keys()),
            "ended": ended,
        }

    def _renew(self, scenario: Scenario, every: Mapping[str, int], due: bool) -> None:
        assert self._run
        if self._next and self._run.judged_until > self._next.judged_until:
            self._next.judged_until = self._run.judged_until
            self._run.close()
            self._run, self._next = self._next, None
            self._down = set(self._run.probes.guessed)
        elif due and not self._next:
            self._next = _Run(self._agent, scenario, every)

    def close(self) -> None:
        for run in filter(None, (self._run, self._next)):
            run.close()
        self._run = self._next = None


def _flowing(both: tuple[Trace, Trace], end: float) -> bool:
    return all(trace.between(0, end).flowing for trace in both)


def _times_lost(traces: Mapping[str, tuple[Trace, Trace]], start: float, end: float) -> Any:
    """When each probe was sent that was lost."""
    periods = [trace.between(start, max(start, end)) for both in traces.values() for trace in both]
    return np.concatenate([[], *(period.sent[~period.delivered] for period in periods)])
