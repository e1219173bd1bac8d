"""Probes for the live page. They run only while somebody keeps asking about them."""

from __future__ import annotations

import math
import threading
import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from mininet_scenarios.probes.session import Probes
from mininet_scenarios.probes.trace import Gap, Trace
from placement.model.scenario import Chain, Scenario
from vnf_agent.site import Site

__all__ = ["LiveTraffic"]

_BIN, _LAG, _RENEW, _HISTORY = 0.1, 0.25, 300.0, 60.0  # seconds
# Seconds for which probes outlast the last request. A busy or hidden page asks nothing for many seconds,
# and an outage that begins while no probes run is never seen.
_IDLE = 30.0
_MOST_CHAINS = 8


class LiveTraffic:
    """One set of probes, started again whenever other chains are asked about."""

    def __init__(self, agent: Site) -> None:
        self._agent, self._lock, self._stack = agent, threading.RLock(), ExitStack()
        self._probes: Probes | None = None
        self._chains: dict[str, Chain] = {}
        self._started = self._asked = 0.0
        self._closed = False
        # By chain and direction: the outages that were under way when the probes were last started again.
        self._carried: dict[tuple[str, int], Gap] = {}

    def report(self, chains: list[Chain], after: float = 0) -> dict[str, Any]:
        """Bins of `[time, sent, received]`, and the gaps in which probes were lost, since `after`."""
        functions = self._agent.functions()
        wanted = {
            chain.name: chain
            for chain in chains[:_MOST_CHAINS]
            if self._agent.reaches(chain) and set(chain.through) <= functions.keys()
        }
        interval = 0.001 * max(1, len(wanted))  # 1,000 a second each way between them
        with self._lock:
            self._asked, now = time.monotonic(), time.time()
            traces = self._probes.traces() if self._probes else {}
            since, until = max(after, now - _HISTORY), now - _LAG
            gaps = {
                (name, back): _gaps(trace, since, until, self._carried.get((name, back)))
                for name, both in traces.items()
                for back, trace in enumerate(both)
            }
            if wanted != self._chains or self._is_stale(traces):
                self._stop()
                self._carried = {
                    key: found[-1]
                    for key, found in gaps.items()
                    if found and not found[-1].is_complete and key[0] in wanted
                }
                if wanted and not self._closed:
                    built = self._agent.scenario or Scenario(self._agent.names.network(), {}, {})
                    known = Scenario(built.network, functions, {**built.chains, **wanted})
                    probes = Probes(self._agent, known, dict.fromkeys(wanted, 1), interval, witnessed=False)
                    self._probes, self._chains = self._stack.enter_context(probes), wanted
                    self._started = time.monotonic()
                    threading.Thread(target=self._stop_when_idle, args=(probes,), daemon=True).start()
        return {
            "interval_ms": round(1000 * interval),
            "chains": {
                name: _summary(both, gaps[name, 0] + gaps[name, 1], since, until)
                for name, both in traces.items()
            },
        }

    def _is_stale(self, traces: dict[str, tuple[Trace, Trace]]) -> bool:
        """Start afresh to forget old probes, or to learn replies now that a chain delivers."""
        if not self._probes:
            return False
        learnable = any(len(traces[name][0].numbers) for name in self._probes.guessed & traces.keys())
        age, now = time.monotonic() - self._started, time.time()
        # A fresh start loses an outage that has not been reported yet.
        lately = (trace.between(now - _IDLE, now - _LAG) for both in traces.values() for trace in both)
        return learnable or age > 2 * _RENEW or (age > _RENEW and not any(trace.lost for trace in lately))

    def _stop_when_idle(self, probes: Probes) -> None:
        while self._probes is probes:
            time.sleep(0.5)
            with self._lock:
                if time.monotonic() > self._asked + _IDLE:
                    self._stop()

    def _stop(self) -> None:
        self._probes, self._chains, self._carried = None, {}, {}
        self._stack.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._stop()


def _gaps(trace: Trace, since: float, until: float, carried: Gap | None) -> list[Gap]:
    """The outages that end after `since`, however long ago they began. The last may be still under way."""
    arrived = trace.sent[trace.delivered]
    earlier = arrived[arrived < since - _LAG]
    if len(earlier):
        return trace.between(earlier[-1], until).gaps()
    whole_run = trace.between(0, until)
    gaps = whole_run.gaps()
    is_lost_at_first = bool(gaps) and not whole_run.delivered[0]
    first = gaps.pop(0) if is_lost_at_first else None
    if not carried:
        return gaps  # nobody saw the beginning of `first`
    lost = carried.lost + (first.lost if first else 0)
    end = float(whole_run.times.min(initial=np.inf))
    return [carried._replace(end=end, lost=lost, is_complete=end < np.inf), *gaps]


def _summary(traces: tuple[Trace, Trace], found: list[Gap], since: float, until: float) -> dict[str, Any]:
    recent = [trace.between(until - _HISTORY, until) for trace in traces]
    first = max(since, recent[0].sent[0]) if len(recent[0].sent) else until
    edges = np.arange(math.ceil(first / _BIN), math.floor(until / _BIN) + 1) * _BIN
    sent = sum(np.diff(np.searchsorted(trace.sent, edges)) for trace in recent)
    received = sum(np.diff(np.searchsorted(trace.sent[trace.delivered], edges)) for trace in recent)
    gaps: list[dict[str, Any]] = []
    for gap in sorted(gap for gap in found if gap.is_complete and gap.end > since):
        ms = round(1000 * (gap.end - gap.start), 1)
        if gaps and gap.start < gaps[-1]["start"] + gaps[-1]["ms"] / 1000:  # the other direction's
            gaps[-1].update(ms=max(ms, gaps[-1]["ms"]), lost=gaps[-1]["lost"] + gap.lost)
        else:
            gaps.append({"start": gap.start, "ms": ms, "lost": gap.lost})
    rows = np.column_stack([edges[:-1], sent, received]).tolist()
    return {"bins": [[round(start, 1), int(out), int(got)] for start, out, got in rows], "gaps": gaps}
