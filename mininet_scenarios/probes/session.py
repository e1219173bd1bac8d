"""Probes both ways through some chains, for as long as a `with` block lasts."""

from __future__ import annotations

import math
import secrets
import time
from array import array
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from mininet_scenarios.flows import probe_flow, shaped_rate
from mininet_scenarios.probes import frames
from mininet_scenarios.probes.contact import Contact, contacts
from mininet_scenarios.probes.trace import Trace
from placement.model.addressing import mac_bytes
from placement.model.scenario import Scenario
from vnf_agent.site import Site

__all__ = ["Probes"]

_PROBE_BITS = 8 * 102  # of the largest probe: TCP over IPv6, with a VLAN tag
_SHAPED_SHARE = 0.25  # of a shaper's rate, so that a trial, a watcher and the page can probe at once
_FEW, _LONGEST_WAIT = 4, 5.0  # probes from which to judge a shaped chain, and the most seconds for them


class Probes:
    """`every` says which of the scenario's chains to probe, and on which ticks: 1 is each, 10 each tenth.

    A chain with a slow shaper is probed less often than that, because the shaper would drop the excess.
    Frames go straight to the far host's MAC address, so neither ARP nor a controller is needed.
    A chain is left out of `flows` if the agent knows no host at an end, or others claim all its traffic.
    With several machines, it is left out of `traces` once the machine of an end is out of reach.
    """

    def __init__(
        self,
        agent: Site,
        scenario: Scenario,
        every: Mapping[str, int],
        interval: float,
        witnessed: bool = True,
    ) -> None:
        self._agent, self._scenario, self._interval, self._witnessed = agent, scenario, interval, witnessed
        spacing = {
            name: _PROBE_BITS / (_SHAPED_SHARE * 1e6 * shaped_rate(scenario, scenario.chains[name]))
            for name in every
        }
        self._every = {name: max(every[name], math.ceil(spacing[name] / interval)) for name in every}
        # Seconds in which even the most tightly shaped chain gets a few probes.
        self.time_to_judge = min(_LONGEST_WAIT, _FEW * max(spacing.values(), default=0))
        self._session = secrets.randbits(32)
        self._ends = {
            name: agent.ends(chain) for name in every if agent.reaches(chain := scenario.chains[name])
        }
        self.flows = {
            name: flow
            for name, ends in self._ends.items()
            if (flow := probe_flow(scenario, scenario.chains[name], ends))
        }
        self._streams = {name: 2 * place for place, name in enumerate(self.flows)}  # its replies are the next
        self._names = list(self.flows)
        # By stream: the places of the hosts that send it, and that it is meant for.
        self._senders = {
            stream + back: self._ends[name][back].port.place
            for name, stream in self._streams.items()
            for back in (0, 1)
        }
        self._receivers = {stream ^ 1: place for stream, place in self._senders.items()}
        self._arrivals = {stream: (array("q"), array("d")) for stream in self._senders}
        self._ticks: dict[Contact, array[float]] = defaultdict(lambda: array("d"))
        self._visits: dict[tuple[str, int, int], list[tuple[float, str]]] = defaultdict(list)
        self._samples: dict[int, bytes] = {}
        self.guessed: set[str] = set()  # chains that delivered nothing from which to learn how to reply
        self.slowed_until = 0.0  # by `time.time()`, if the machine could not bear the probes' rate
        self.witnessed_until = time.time()  # every machine has told of its functions' probes until then

    def __enter__(self) -> Probes:
        with ExitStack() as stack:
            self._contacts = stack.enter_context(contacts(self._agent, self._session))
            functions = self._scenario.functions
            appliances = [
                (box.function, box.node, box.ports, functions[box.function].tap)
                for box in self._scenario.appliances.values()
            ]
            for contact in self._contacts:
                places = {self._senders[stream] for stream in self._sent_by(contact)}
                contact("listen", places=list(places), hide_from_host=True)
                if self._witnessed:
                    contact("witness", appliances=appliances)
            heads, every = self._sample_headers(), [self._every[name] for name in self._streams]
            for contact in self._contacts:
                streams = [
                    (self._senders[stream], heads[stream].hex(), every[stream // 2], self._phase(stream))
                    for stream in self._sent_by(contact)
                ]
                if streams:
                    contact("start", streams=streams, interval=self._interval)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def has_lost_contact(self) -> bool:
        return any(contact.is_lost for contact in self._contacts)

    @property
    def uncertainty(self) -> float:
        """Seconds by which the times of two machines may be wrong about each other."""
        return 2 * max(contact.uncertainty for contact in self._contacts) if len(self._contacts) > 1 else 0.0

    def _sent_by(self, contact: Contact) -> list[int]:
        return [stream for stream, (dpid, _) in self._senders.items() if dpid in contact.switches]

    def _sample_headers(self) -> dict[int, bytes]:
        """Open each flow, and make its replies from what arrives. Returns the head of each stream."""
        heads = {}
        for name, stream in self._streams.items():
            source, target = self._ends[name]
            macs = mac_bytes(target.mac, source.mac)
            heads[stream] = frames.head(self.flows[name], macs, self._session, stream)
        deadline = time.monotonic() + 1.5
        while (unseen := heads.keys() - self._samples.keys()) and time.monotonic() < deadline:
            for contact in self._contacts:
                own = unseen.intersection(self._sent_by(contact))
                contact("sample", heads=[(self._senders[stream], heads[stream].hex()) for stream in own])
            time.sleep(0.02)
            self.collect()
        self.guessed = {name for name, stream in self._streams.items() if stream in unseen}
        for name, stream in self._streams.items():
            arrived = self._samples.get(stream, heads[stream])
            heads[stream + 1] = frames.answer(arrived, self.flows[name], self._session, stream + 1)
        return heads

    def _phase(self, stream: int) -> int:
        """Slow chains take turns."""
        return stream // 2 % self._every[self._names[stream // 2]]

    def stop(self) -> None:
        for contact in self._contacts:
            contact("stop")

    def collect(self) -> None:
        """Take in what has reached the hosts that it was meant for."""
        for contact in self._contacts:
            if not (read := contact("read")):
                continue
            for dpid, port, _, stream, frame in read["samples"]:
                if self._receivers.get(stream) == (dpid, port):
                    self._samples[stream] = bytes.fromhex(frame)
            for dpid, port, stream, number, moment in read["arrivals"]:
                if self._receivers.get(stream) == (dpid, port):
                    self._arrivals[stream][0].append(number)
                    self._arrivals[stream][1].append(moment + contact.offset)
            self._ticks[contact].extend(moment + contact.offset for moment in read["ticks"])
            if read["slowed_until"]:
                self.slowed_until = max(self.slowed_until, read["slowed_until"] + contact.offset)

    def traces(self) -> dict[str, tuple[Trace, Trace]]:
        """Each chain's probes so far, forward and back."""
        taken = time.time()
        self.collect()
        reached = (contact for contact in self._contacts if not contact.is_lost)
        ticks: dict[int, NDArray[np.float64]] = {}
        for contact in reached:
            ticks |= dict.fromkeys(self._sent_by(contact), np.array(self._ticks[contact]))

        def trace(stream: int, every: int) -> Trace:
            sent = ticks[stream][self._phase(stream) :: every]
            numbers, times = map(np.array, self._arrivals[stream])
            order = np.argsort(times, kind="stable")
            order = order[numbers[order] < len(sent)]  # the sender's machine may have been asked first
            return Trace(every * self._interval, sent, numbers[order], times[order], taken=taken)

        return {
            name: (trace(stream, self._every[name]), trace(stream + 1, self._every[name]))
            for name, stream in self._streams.items()
            if stream in ticks and stream + 1 in ticks
        }

    def visits(self) -> Mapping[tuple[str, int, int], Collection[tuple[float, str]]]:
        """When each probe, by chain, direction and number, left which function."""
        asked = time.time()
        for contact in self._contacts:
            for function, stream, number, moment in contact("visits") or ():
                visit = (moment + contact.offset, function)
                self._visits[self._names[stream // 2], stream % 2, number].append(visit)
        if not self.has_lost_contact:
            self.witnessed_until = asked
        return self._visits
