"""One trial: steady probes, a failure, and more probes until they flow again or plainly will not."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from mininet_scenarios.flows import accepted
from mininet_scenarios.probes.figures import bypasses, figures
from mininet_scenarios.probes.session import Probes
from mininet_scenarios.probes.trace import Trace
from placement.model.scenario import Scenario
from vnf_agent.agent import Agent
from vnf_agent.processes import cores_awake, hurried

__all__ = ["measure", "unmeasured"]

_INTERVAL = 0.001  # seconds, as are all that follow
_WARM_UP, _BEFORE, _AFTER = 0.15, 0.5, 1.0
_JUDGED = 0.35  # recovery is judged on probes sent after the failure
_IN_FLIGHT = 0.1  # allowed for a probe to arrive, beyond the slowest so far


def unmeasured(reason: str) -> dict[str, Any]:
    return {"recovered": False, "outage_ms": None, "sent": 0, "lost": 0, "bypassed": 0, "reason": reason}


def measure(
    agent: Agent,
    failure: str | Callable[[], float] | None,
    fast: Collection[str] | None = None,
    slow: Collection[str] = (),
    *,
    brisk: Collection[str] = (),
    scenario: Scenario | None = None,
    interval: float = _INTERVAL,
    after: float = _AFTER,
    patience: float = 5.0,
    enough: Callable[[Collection[str]], bool] = lambda stopped: not stopped,
) -> dict[str, Any]:
    """Returns `{"time": of the failure, "chains": figures}`, and leaves the failure in place.

    `failure` is a spec, or a function that breaks something and returns `time.time()`. The `fast` chains,
    all by default, get a probe each way every `interval`; `brisk` ones up to a quarter as many, and `slow`
    ones a twentieth. They last `after` seconds, then until `enough(the chains that are not flowing)` or
    `patience` runs out.
    """
    scenario = scenario or agent.scenario
    assert scenario
    every = dict.fromkeys(slow, min(200, max(20, 4 * len(slow))))
    every |= dict.fromkeys(brisk, min(200, max(4, 2 * len(brisk))))
    every |= dict.fromkeys(scenario.chains if fast is None else fast, 1)
    with cores_awake(), hurried(), Probes(agent, scenario, every, interval) as probes:
        start = time.time() + _WARM_UP
        time.sleep(_WARM_UP + _BEFORE)
        failed = agent.fail(failure) if isinstance(failure, str) else failure() if failure else time.time()
        time.sleep(after)
        while True:
            now, traces = time.time(), probes.traces()
            end = now - _IN_FLIGHT - _slowest(traces, start, math.inf)
            stopped = [
                name
                for name, both in traces.items()
                if not all(trace.between(0, end).flowing for trace in both)
            ]
            if ((end > failed + _JUDGED or not failure) and enough(stopped)) or now > failed + patience:
                break
            time.sleep(0.2)
        probes.stop()
        time.sleep(_IN_FLIGHT + _slowest(traces, start, math.inf))
        traces, visits = probes.traces(), probes.visits()
    chains = {}
    for name in every:
        chain = scenario.chains[name]
        if name not in traces:
            chains[name] = unmeasured("other chains claim all of its traffic")
            continue
        quiet_until = failed - 0.01 - min(_BEFORE / 2, _slowest({name: traces[name]}, start, failed - 0.1))
        counted = [trace.between(start, max(end, failed)) for trace in traces[name]]
        found = figures(counted, failed, quiet_until) | bypasses(chain, scenario.functions, counted, visits)
        if not accepted(scenario, chain, probes.flows[name]):
            found["reason"] = "its firewall drops every kind of probe"
        elif name in probes.guessed:
            found["reason"] = "it delivered nothing even before the failure"
        chains[name] = {**found, "probe": probes.flows[name].protocol}
    return {"time": failed, "chains": chains}


def _slowest(traces: Mapping[str, Sequence[Trace]], start: float, end: float) -> float:
    delays = (trace.between(start, end).delays for both in traces.values() for trace in both)
    return float(max((some.max(initial=0) for some in delays), default=0))
