"""One trial: steady probes, a failure, and more probes until they flow again or plainly will not.

Probes go on for up to 60 s while a chain has not recovered and the controller is at work. After a failure
that no switch reports, they go on for up to 8 s in any case. If the machine is too busy to read them, they
slow to a tenth for 5 s.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from mininet_scenarios.flows import accepted
from mininet_scenarios.probes.figures import bypasses, figures
from mininet_scenarios.probes.session import Probes
from mininet_scenarios.probes.trace import Trace
from placement.model.scenario import Scenario
from vnf_agent.processes import high_priority
from vnf_agent.site import Site

__all__ = [
    "INTERVAL",
    "FalseAlarmError",
    "arrived_by",
    "fail_if_calm",
    "judge",
    "measure",
    "ticks",
    "unmeasured",
]

INTERVAL = 0.001  # seconds, as are all that follow
_WARM_UP, _BEFORE, _AFTER = 0.15, 0.5, 1.0
_JUDGED = 0.35  # recovery is judged on probes sent after the failure
_IN_FLIGHT = 0.1  # allowed for a probe to arrive, beyond the slowest so far
_CLEAN = 1.0  # without a loss, for a chain to be clear of a lossy link

Traces = Mapping[str, Sequence[Trace]]


class FalseAlarmError(Exception):
    """Something looked dead already, so the failure would not have been the first."""


def fail_if_calm(agent: Site, spec: str) -> float:
    if agent.false_alarms():
        raise FalseAlarmError
    return agent.fail(spec)


def unmeasured(reason: str) -> dict[str, Any]:
    return {"recovered": False, "outage_ms": None, "sent": 0, "lost": 0, "bypassed": 0, "reason": reason}


def ticks(fast: Collection[str], brisk: Collection[str], slow: Collection[str]) -> dict[str, int]:
    """How many of the sender's ticks lie between two probes of each chain."""
    every = dict.fromkeys(slow, min(200, max(20, 4 * len(slow))))
    every |= dict.fromkeys(brisk, min(200, max(4, 2 * len(brisk))))
    return every | dict.fromkeys(fast, 1)


def measure(
    agent: Site,
    failure: str | Callable[[], float] | None,
    fast: Collection[str] | None = None,
    slow: Collection[str] = (),
    *,
    brisk: Collection[str] = (),
    scenario: Scenario | None = None,
    interval: float = INTERVAL,
    after: float = _AFTER,
    patience: float = 5.0,
    enough: Callable[[Collection[str]], bool] = lambda stopped: not stopped,
    lossless: bool = False,
    cancelled: threading.Event | None = None,
) -> dict[str, Any]:
    """Returns the failure's `time`, the `chains`' figures and any `doubt`. The failure stays in place.

    `failure` is a spec, or a function that breaks something and returns `time.time()`. The `fast` chains,
    all by default, get a probe each way every `interval`; `brisk` ones up to a quarter as many, and `slow`
    ones a twentieth. They last `after` seconds, then until `enough(the chains that have not recovered)` or
    `patience` runs out. With `lossless`, a chain that is still losing some probes has not recovered.
    `seconds` is how long probes were under way.
    `doubt` is None, or says why the failure did not really happen.
    """
    scenario, cancelled = scenario or agent.scenario, cancelled or threading.Event()
    assert scenario
    every = ticks(scenario.chains if fast is None else fast, brisk, slow)
    with high_priority(), Probes(agent, scenario, every, interval) as probes:
        start = time.time() + _WARM_UP
        time.sleep(_WARM_UP + max(_BEFORE, probes.time_to_judge))
        drained = _IN_FLIGHT + _slowest(probes.traces(), start, math.inf)
        failed = agent.fail(failure) if isinstance(failure, str) else failure() if failure else time.time()
        time.sleep(drained)
        doubt = agent.audit()
        cancelled.wait(after - drained)
        while True:
            traces = probes.traces()
            end = arrived_by(traces, start)
            stopped = [name for name, both in traces.items() if not _recovered(both, end, lossless)]
            judged = end > failed + max(_JUDGED, probes.time_to_judge) or not failure
            if (judged and enough(stopped)) or time.time() > failed + patience or cancelled.wait(0.2):
                break
        probes.stop()
        time.sleep(_IN_FLIGHT + _slowest(traces, start, math.inf))
        seconds = round(time.time() - start + _WARM_UP, 2)
        traces = probes.traces()
        chains = judge(probes, scenario, traces, start, failed, max(end, failed), steady=not failure)
    for name in every:
        if name not in traces:
            reached = agent.reaches(scenario.chains[name]) and name not in probes.flows
            chains[name] = unmeasured(
                "other chains claim all of its traffic"
                if reached
                else "the agent knows no host at one of its ends"
            )
        elif lossless and not _recovered(traces[name], end, lossless):
            chains[name] |= dict.fromkeys(("outage_ms", "forward_outage_ms", "reverse_outage_ms"))
            chains[name]["recovered"] = False
    return {"time": failed, "seconds": seconds, "chains": chains, "doubt": doubt()}


def judge(
    probes: Probes,
    scenario: Scenario,
    traces: Traces,
    start: float,
    failed: float,
    end: float,
    steady: bool = False,
) -> dict[str, dict[str, Any]]:
    """Each chain's figures, from the probes that were sent between `start` and `end`."""
    visits, chains = probes.visits(), {}
    for name, both in traces.items():
        chain = scenario.chains[name]
        quiet_until = failed - 0.01 - min(_BEFORE / 2, _slowest({name: both}, start, failed - 0.1))
        counted = [trace.between(start, end) for trace in both]
        found = figures(counted, failed, quiet_until, steady)
        skipped = partial(bypasses, chain, scenario.functions, visits=visits, uncertainty=probes.uncertainty)
        if probes.has_lost_contact:  # a probe that no other machine saw may have crossed the function there
            seen_until = max(start, min(end, probes.witnessed_until - _IN_FLIGHT))
            found["unwitnessed"] = skipped([trace.between(seen_until, end) for trace in both])["bypassed"]
            counted = [trace.between(start, seen_until) for trace in both]
        found |= skipped(counted)
        if not accepted(scenario, chain, probes.flows[name]):
            found["reason"] = "its firewall drops every kind of probe"
        elif name in probes.guessed:
            found["reason"] = "it delivered nothing even before the failure"
        chains[name] = {**found, "probe": probes.flows[name].protocol, "slowed": probes.slowed_until > start}
    return chains


def arrived_by(traces: Traces, since: float) -> float:
    """A probe that was sent before this moment has arrived, or is lost."""
    newest = min((trace.taken for both in traces.values() for trace in both), default=time.time())
    return newest - _IN_FLIGHT - _slowest(traces, since, math.inf)


def _recovered(both: Sequence[Trace], end: float, lossless: bool) -> bool:
    flowing = all(trace.between(0, end).flowing for trace in both)
    return flowing and not (lossless and any(trace.between(end - _CLEAN, end).lost for trace in both))


def _slowest(traces: Traces, start: float, end: float) -> float:
    delays = (trace.between(start, end).delays for both in traces.values() for trace in both)
    return float(max((some.max(initial=0) for some in delays), default=0))
