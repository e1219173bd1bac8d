"""The agent's operations that send or capture traffic. That needs root, which its users may lack."""

from __future__ import annotations

import threading
import time
from collections.abc import Collection
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from mininet_scenarios.connections import Connections, Conversations
from mininet_scenarios.probes.contact import FarConversations
from mininet_scenarios.probes.live import LiveTraffic
from mininet_scenarios.probes.outages import Outages
from mininet_scenarios.probes.recording import FarRecordings, Recordings
from mininet_scenarios.probes.station import Stations
from mininet_scenarios.probes.trial import INTERVAL, FalseAlarmError, fail_if_calm, measure, ticks
from mininet_scenarios.probes.witness import witness
from placement.model.scenario import Match, Scenario
from topologies.errors import InputError
from vnf_agent.agent import Agent
from vnf_agent.machines.proxy import Proxy
from vnf_agent.service import Operations
from vnf_agent.site import Site

__all__ = ["Measurements", "Rates", "TrialRequest"]

_LEASE = 10.0  # seconds after which a client that has stopped asking is taken for dead
_PATIENCE = 60.0  # seconds for which a trial waits for a controller that is still at work


@dataclass(frozen=True)
class Rates:
    """The chains to probe, by how often. `measure` explains the three."""

    fast: tuple[str, ...] = ()
    brisk: tuple[str, ...] = ()
    slow: tuple[str, ...] = ()


@dataclass(frozen=True)
class TrialRequest:
    """One trial. With no `spec` it measures steady traffic."""

    scenario: Scenario
    rates: Rates
    spec: str | None = None
    seconds: Annotated[float, Field(ge=0, le=3600)] = 1.0  # of probes after the failure, at least
    grace: float = 1.0  # seconds to wait for a chain that has not recovered, once the controller is idle
    lossless: bool = False  # a chain has recovered only when it has stopped losing probes
    connections: Annotated[int, Field(ge=0, le=1000)] = 0  # for each chain
    if_calm: bool = True  # break nothing if BFD has just raised a false alarm
    interval: Annotated[float, Field(ge=INTERVAL, le=1)] = INTERVAL  # seconds between the fast chains' probes


class _Trial:
    """A trial in a thread of its own, so that its client can say meanwhile that the controller is busy."""

    def __init__(self, agent: Site, request: TrialRequest) -> None:
        self._agent, self._request = agent, request
        self.result: Future[dict[str, Any]] = Future()
        self.stopped: Collection[str] = ()
        self.busy_at = 0.0
        self.dismissed = threading.Event()
        self.thread = threading.Thread(target=self._run, name="trial", daemon=True)
        self.thread.start()

    def _run(self) -> None:
        try:
            self.result.set_result(self._measure())
        except FalseAlarmError:
            self.result.set_result({"false_alarm": True})
        except Exception as error:
            self.result.set_exception(error)
        if not self.dismissed.wait(_LEASE) and self._request.spec:  # nobody is left to repair it
            self._agent.repair(self._request.spec)

    def _fail(self) -> float:
        agent, spec = self._agent, self._request.spec
        if self.dismissed.is_set() or not spec:
            return time.time()
        return fail_if_calm(agent, spec) if self._request.if_calm else agent.fail(spec)

    def _enough(self, stopped: Collection[str]) -> bool:
        self.stopped, self.busy_at = stopped, self.busy_at or time.monotonic()
        return not stopped or time.monotonic() > self.busy_at + self._request.grace

    def _measure(self) -> dict[str, Any]:
        agent, request, rates = self._agent, self._request, self._request.rates
        with ExitStack() as stack:
            tcp = None
            if request.connections:
                chains = (request.scenario.chains[name] for name in (*rates.fast, *rates.brisk, *rates.slow))
                hosts = {chain.name: agent.ends(chain) for chain in chains if agent.reaches(chain)}
                is_local = isinstance(agent, Agent)
                ends = {
                    name: (source.namespace, target.namespace)
                    if is_local
                    else (source.port.place, target.port.place)
                    for name, (source, target) in hosts.items()
                }
                converse = Conversations if is_local else partial(FarConversations, agent)
                tcp = stack.enter_context(
                    Connections(request.scenario, ends, request.connections, hosts=hosts, converse=converse)
                )
            measured = measure(
                agent,
                self._fail if request.spec else None,
                rates.fast,
                rates.slow,
                brisk=rates.brisk,
                scenario=request.scenario,
                interval=request.interval,
                after=request.seconds,
                patience=_PATIENCE,
                enough=self._enough,
                lossless=request.lossless,
                cancelled=self.dismissed,
            )
            for name, counts in tcp.finish().items() if tcp and not self.dismissed.is_set() else ():
                measured["chains"][name] |= counts
        return measured


class Measurements:
    """One trial at a time, any number of watchers, captures, and the page's probes."""

    def __init__(self, agent: Agent | Proxy) -> None:
        self._agent, self._live = agent, LiveTraffic(agent)
        self._recordings = Recordings(agent) if isinstance(agent, Agent) else FarRecordings(agent)
        self._stations = Stations(agent) if isinstance(agent, Agent) else None
        self._lock = threading.RLock()
        self._trial: _Trial | None = None
        self._watchers: dict[str, tuple[Outages, threading.Timer]] = {}

    def operations(self) -> Operations:
        return {
            "traffic": self._live.report,
            "begin_trial": self._begin_trial,
            "poll_trial": self._poll_trial,
            "end_trial": self._end_trial,
            "outages": self._outages,
            "witness": self._witness,
            "begin_capture": self._recordings.begin,
            "read_capture": self._recordings.read,
            "end_capture": self._recordings.end,
            **({"station": self._stations.step} if self._stations else {}),
        }

    def _witness(
        self,
        flow: Match,
        places: list[tuple[str, int]],
        macs: tuple[str, str],
        backends: tuple[str, ...] = (),
    ) -> dict[str, Any]:
        return witness(self._agent, flow, places, macs, backends)

    def _begin_trial(self, request: TrialRequest) -> None:
        with self._lock:
            if self._trial and self._trial.thread.is_alive():
                raise InputError("another trial is under way on this agent; wait for it to end")
            self._trial = _Trial(self._agent, request)

    def _poll_trial(self, busy: bool = False) -> dict[str, Any]:
        """`busy` says that the controller is still at work. Answers after a moment, or with the result."""
        if not (trial := self._trial):
            raise InputError("no trial is under way")
        trial.busy_at = time.monotonic() if busy else trial.busy_at
        done = wait([trial.result], 0.3).done
        return {"stopped": list(trial.stopped), "result": trial.result.result() if done else None}

    def _end_trial(self) -> None:
        """End the trial, even if it has not finished. Its failure stays in place."""
        trial, self._trial = self._trial, None
        if trial:
            trial.dismissed.set()
            trial.thread.join()

    def _outages(self, watcher: str, scenario: Scenario, rates: Rates, last: bool = False) -> dict[str, Any]:
        """Probes run for as long as a watcher keeps asking."""
        with self._lock:
            outages, lease = self._watchers.get(watcher) or (Outages(self._agent), None)
            if lease:
                lease.cancel()
            lease = threading.Timer(_LEASE, self._forget, [watcher])
            lease.daemon = True
            self._watchers[watcher] = outages, lease
            try:
                return outages.poll(scenario, ticks(rates.fast, rates.brisk, rates.slow), last)
            finally:
                lease.start()
                if last:
                    self._forget(watcher)

    def _forget(self, watcher: str) -> None:
        with self._lock:
            if watcher in self._watchers:
                outages, lease = self._watchers.pop(watcher)
                lease.cancel()
                outages.close()

    def close(self) -> None:
        self._live.close()
        self._recordings.close()
        if self._stations:
            self._stations.close()
        self._end_trial()
        for watcher in list(self._watchers):
            self._forget(watcher)
