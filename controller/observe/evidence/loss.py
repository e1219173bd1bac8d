"""Gray failures: finding the link or instance that loses packets while its ports stay up.

Every element gets a few probes, and those that carry traffic get many. One lost probe starts a *test*: a
burst of probes, which decides. A test does not blame an element that is merely congested. Moving traffic
off such an element would only congest another, and the routes would oscillate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from functools import partial
from math import inf
from statistics import median
from typing import NamedTuple

from controller.observe.evidence.probes import Path, Probe, Prober
from controller.observe.switches import Switches
from controller.openflow.connection import PortCounters
from controller.openflow.switch import SwitchError, Task
from controller.support.clock import Clock
from controller.support.events import Events

# Probes a second in each direction: on one element, and on all of its kind together.
_IDLE, _ALL_IDLE = 2, 50
_BUSY, _ALL_BUSY = 80, 320
_PATIENCE = 0.25  # seconds, beyond twice the slowest probe
_STEPS, _COPIES, _PAUSE = 30, 5, 0.008  # a test; few copies at once, so that a short queue holds them
_MOST_TESTS = 4  # at a time
_LEAST_LOST = 2  # in a test, to blame the element
_RETEST = 2.0  # seconds
_CLEAN_TESTS = 2  # in a row, before an element that lost only some packets is trusted again
_FIRST_RETRY, _LAST_RETRY = 5.0, 300.0  # seconds, for an element that passes probes but loses real traffic
# An element is congested if it has a queue of this many seconds, or carries this much.
_QUEUE, _BUSY_SHARE, _BUSY_MEGABITS, _BUSY_PACKETS = 0.02, 0.5, 10, 5000
_DEAD = 0.9  # the share lost from which an element counts as down


class Target(NamedTuple):
    """A link or an instance, and how to probe it."""

    paths: tuple[Path, Path]
    bandwidth: float = inf  # Mbit/s
    opaque: bool = False  # a user's own function, which may never pass probes


@dataclass
class _Record:
    credit: float = 1.0  # probes owed
    passed: float | None = None
    quickest: float = inf
    slowest: float = 0.0
    test_at: float = inf
    clean: int = 0  # tests in a row
    counted: float = 0.0  # the share of real traffic that its counters say is lost
    retry_at: float = 0.0
    retry_after: float = _FIRST_RETRY


class LossLocator:
    """`can_probe` says whether an element is up, with its rules in place since a given time."""

    def __init__(
        self,
        prober: Prober,
        switches: Switches,
        clock: Clock,
        events: Events,
        can_probe: Callable[[str, float], bool],
    ) -> None:
        self._prober, self._switches, self._clock = prober, switches, clock
        self._events, self._can_probe = events, can_probe
        self.losses: dict[str, float] = {}  # the share that each faulty element loses
        self._targets: Mapping[str, Target] = {}
        self._records: dict[str, _Record] = {}
        self._testing: set[str] = set()

    @property
    def dead(self) -> set[str]:
        return {element for element, share in self.losses.items() if share >= _DEAD}

    def passed(self) -> dict[str, float]:
        return {element: record.passed for element, record in self._records.items() if record.passed}

    def watch(self, targets: Mapping[str, Target]) -> None:
        self._targets = targets
        self._records = {element: self._records.get(element) or _Record() for element in targets}
        for element in self.losses.keys() - targets.keys():
            self._set(element, 0.0)

    def suspect(self, elements: Iterable[str]) -> None:
        """Probe these soon: a check across them was lost."""
        for record in filter(None, map(self._records.get, elements)):
            record.credit = max(record.credit, 1.0)

    def counted(self, element: str, share: float) -> None:
        if (record := self._records.get(element)) and element not in self.losses:
            record.counted, record.test_at = share, 0.0

    def send(self, busy: Set[str], elapsed: float, now: float) -> list[Task[None]]:
        """Send the probes that are due, and return the tests that are."""
        tests = []
        idle_rate = min(_IDLE, _ALL_IDLE / max(1, len(self._targets)))
        busy_rate = max(idle_rate, min(_BUSY, _ALL_BUSY / max(1, len(busy))))
        for element, record in self._records.items():
            record.credit += elapsed * (busy_rate if element in busy else idle_rate)
            if record.credit < 1 and record.test_at > now:
                continue
            copies, record.credit = int(record.credit), record.credit % 1
            if element in self._testing or not self._can_probe(element, now):
                continue
            if record.test_at <= now and len(self._testing) < _MOST_TESTS:
                self._testing.add(element)
                tests.append(self._test(element, record))
            elif copies:
                arrived, lost = partial(self._arrived, element, record), partial(self._lost, element, record)
                for path in self._targets[element].paths:
                    self._prober.send(Probe(path, now, copies, _PATIENCE + 2 * record.slowest, arrived, lost))
        return tests

    def _arrived(self, element: str, record: _Record, probe: Probe, now: float) -> None:
        record.passed = now
        record.quickest = min(record.quickest, now - probe.sent)
        record.slowest = max(0.99 * record.slowest, now - probe.sent)
        if self.losses.get(element) == 1 and not record.retry_at:
            record.test_at = min(record.test_at, probe.sent)

    def _lost(self, element: str, record: _Record, probe: Probe) -> None:
        if element not in self.losses and self._can_probe(element, probe.sent):
            record.test_at = min(record.test_at, probe.sent)

    def _test(self, element: str, record: _Record) -> Task[None]:
        started, target = self._clock.now(), self._targets[element]
        try:
            shares, congested = yield from self._burst(target, record)
        except SwitchError:
            return
        finally:
            self._testing.remove(element)
        now, counted = self._clock.now(), record.counted
        record.test_at, record.counted = now + _RETEST if element in self.losses else inf, 0.0
        if element not in self._targets or not self._can_probe(element, started):
            return
        if target.opaque and record.passed is None:
            return
        if max(shares) == 1:
            self._blame(element, record, 1.0)
        elif congested:
            if self.losses.get(element) == 1:
                self._set(element, 0.0)
        elif sum(shares) * _STEPS * _COPIES > _LEAST_LOST - 0.5:
            self._blame(element, record, min(sum(shares) / 2, _DEAD - 0.01))
        elif counted:
            # Probes cannot tell when this fault has ended, so traffic tries it again after a while.
            self._blame(element, record, counted)
            record.test_at = record.retry_at = now + record.retry_after
            record.retry_after = min(2 * record.retry_after, _LAST_RETRY)
        elif element in self.losses:
            record.clean = 0 if any(shares) else record.clean + 1
            if record.retry_at or record.clean >= (1 if self.losses[element] == 1 else _CLEAN_TESTS):
                record.retry_at, record.test_at = 0.0, inf
                self._set(element, 0.0)
            elif record.clean:
                record.test_at = now

    def _burst(self, target: Target, record: _Record) -> Task[tuple[list[float], bool]]:
        """The share lost in each direction, and whether the element was congested meanwhile."""
        clock = self._clock
        delays: list[float] = []
        queues: tuple[list[float], list[float]] = ([], [])
        switches = [self._switches.answering(path.node) for path in target.paths]
        ends = [(switch, path) for switch, path in zip(switches, target.paths, strict=True) if switch]
        if len(ends) < 2:
            raise SwitchError("a switch does not answer")

        def arrived(probe: Probe, now: float) -> None:
            record.passed = now
            delays.append(now - probe.sent)
            queues[probe.path == target.paths[1]].append(now - probe.sent)

        def barriers() -> Task[None]:
            for reply in [switch.barrier() for switch, _ in ends]:
                _ = yield reply

        def counters() -> Task[list[PortCounters | None]]:
            found = []
            for switch, path in ends:
                found.append((yield switch.port_counters()).get(path.port))
            return found

        started = clock.now()
        before = yield from counters()
        sent: tuple[list[Probe], list[Probe]] = ([], [])
        for _ in range(_STEPS):
            for probes, path in zip(sent, target.paths, strict=True):
                probes.append(Probe(path, clock.now(), _COPIES, _PATIENCE, arrived, None))
                self._prober.send(probes[-1])
            yield from barriers()  # so that probes never pile up in a switch that is slow
            yield _PAUSE
        seconds = clock.now() - started
        after = yield from counters()
        deadline = clock.now() + _PATIENCE / 2 + 2 * max(record.slowest, *delays, 0)
        while len(delays) < 2 * _STEPS * _COPIES and clock.now() < deadline:
            yield 0.025
        yield from barriers()
        yield from barriers()  # by the second answer, each has handed over what the other sent
        most = min(_BUSY_MEGABITS, _BUSY_SHARE * target.bandwidth)
        loaded = any(
            (new.tx_bytes - old.tx_bytes) * 8e-6 > most * seconds
            or new.tx_packets - old.tx_packets > _BUSY_PACKETS * seconds
            for old, new in zip(before, after, strict=True)
            if old and new
        )
        queued = any(median(way) > min(record.quickest, *delays) + _QUEUE for way in queues if way)
        shares = [1 - sum(probe.arrived for probe in probes) / (_STEPS * _COPIES) for probes in sent]
        return shares, loaded or queued

    def _blame(self, element: str, record: _Record, share: float) -> None:
        record.clean, record.test_at = 0, self._clock.now() + _RETEST
        self._set(element, share)

    def _set(self, element: str, share: float) -> None:
        before = self.losses.pop(element, 0.0)
        if share:
            self.losses[element] = share
        if share and (not before or (share >= _DEAD) != (before >= _DEAD)):
            amount = "all" if share == 1 else f"{100 * share:.2g} % of"
            self._events.add("lossy", f"{element} loses {amount} its packets", element=element, loss=share)
