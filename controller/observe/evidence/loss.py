"""Gray failures: finding the link or instance that loses packets while its ports stay up.

Every element gets a few probes, and those that carry traffic get many. One lost probe starts a *test*: a
burst of probes, which decides. A test does not blame an element that is merely congested. Moving traffic
off such an element would only congest another, and the routes would oscillate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

from controller.model.agent import USUAL_MTU, Queues
from controller.observe.evidence.burst import LEAST_LOST, Burst
from controller.observe.evidence.lookalikes import PLAIN, Kind, full_sizes
from controller.observe.evidence.probes import LONGEST_QUEUE, Path, Probe, Prober
from controller.observe.switches import Switches
from controller.openflow.switch import Reply, SwitchError, Task
from controller.support.clock import Clock
from controller.support.events import Events

# Probes a second in each direction: on one element, and on all of its kind together.
_IDLE, _ALL_IDLE = 2, 50
_BUSY, _ALL_BUSY = 80, 320
_FULL_SIZE_BUSY, _FULL_SIZE_IDLE = 1.0, 30.0  # seconds between full-size probes, which load a slow link
_PATIENCE = 0.25  # seconds, beyond twice the slowest probe
_MOST_TESTS, _MOST_KINDS = 4, 36  # at a time, and in one test
_RETEST = 2.0  # seconds
_CLEAN_TESTS = 2  # in a row, before an element that lost only some packets is trusted again
_CLEAN_COMPARISONS = 300  # of counters in a row, to show the end of a loss that no probe shares
_QUEUE, _STANDING = 0.02, 0.5  # seconds: the delay that shows a queue, and for how long it must last
_CONGESTED_FOR = 5.0  # seconds after the last sign of it
_COUNTERS_SETTLE = 30.0  # seconds after any congestion, in which counters alone blame no link
_TELL_EVERY = 60.0  # seconds between two events about one element's congestion
# Where not every queue can be read, an element that carries this much is taken to be congested.
_BUSY_SHARE, _BUSY_MEGABITS, _BUSY_PACKETS = 0.5, 10, 5000
_BEYOND_BURSTS = 0.5  # the share of real traffic that such an element cannot lose between two probes


class Target(NamedTuple):
    """A link or an instance, and how to probe it."""

    paths: tuple[Path, Path]
    bandwidth: float = inf  # Mbit/s
    opaque: bool = False  # a user's own function, which may never pass probes
    is_link: bool = True  # an instance passes only its own frames, and has queues that nobody reads
    kinds: Sequence[Kind] = ()  # of the chains whose routes or backups cross it


@dataclass
class _Record:
    credit: float = 1.0  # probes owed
    probes: int = 0  # sent so far, in each direction
    full_size_probes: int = 0
    full_size_at: float = -inf
    largest: int = 0  # the largest probe that has passed; a link may have a small MTU by design
    passed: list[float] = field(default_factory=lambda: [0.0, 0.0])  # when a probe last did, by direction
    quickest: float = inf
    slowest: float = 0.0
    slow_since: list[float] = field(default_factory=lambda: [inf, inf])  # by direction
    congested_at: float = -inf
    told_at: float = -inf
    explained_at: float = -inf  # probes or queues account for whatever real traffic was lost until then
    dropped: int = 0  # by its queues, at the last test
    test_at: float = inf
    rests_until: float = 0.0  # a test adds to congestion, so a congested element gets fewer
    is_doubted: bool = False  # it failed its last test, which was not enough to blame it
    clean: int = 0  # tests in a row, or comparisons of counters
    kinds: dict[Kind, None] = field(default_factory=dict)  # for the next test: suspected, or known to be lost
    counted: float = 0.0  # the share of real traffic that its counters say is lost
    awaits_traffic: bool = False  # it lost real traffic but no probes, so probes cannot show that it is well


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
        self.losses: dict[str, float] = {}  # the share that each faulty element loses, of the worst kind
        self.dead: set[str] = set()  # those of them that pass no probe
        # The loop takes these, and answers each with the agent's `Queues` for the datapath ids and ports.
        self.queue_requests: list[tuple[list[tuple[int, int]], Reply]] = []
        self.mtu = USUAL_MTU  # the largest of any port
        self._targets: Mapping[str, Target] = {}
        self._records: dict[str, _Record] = {}
        self._testing: dict[str, Burst | None] = {}
        self._queued_at = -inf  # when any element last had a standing queue, or seemed to

    def passed(self) -> dict[str, float]:
        """When probes last crossed each element in both directions, or 0 if they never have."""
        return {element: min(record.passed) for element, record in self._records.items()}

    @property
    def has_suspects(self) -> bool:
        return any(record.test_at < inf for record in self._records.values())

    def congested(self) -> set[str]:
        since = self._clock.now() - _CONGESTED_FOR
        return {element for element, record in self._records.items() if record.congested_at > since}

    def paused(self, seconds: float) -> None:
        """A queue that was full before a pause of the machine is still full after it."""
        for record in self._records.values():
            record.congested_at = min(
                record.congested_at + seconds, max(record.congested_at, self._clock.now())
            )

    def explained_at(self, element: str) -> float:
        record = self._records.get(element)
        return max(record.explained_at, record.congested_at) if record else inf

    def watch(self, targets: Mapping[str, Target]) -> None:
        self._targets = targets
        self._records = {element: self._records.get(element) or _Record() for element in targets}
        for element in self.losses.keys() - targets.keys():
            self._clear(element)

    def suspect(self, elements: Iterable[str]) -> None:
        """Probe these elements soon, because a check across them was lost."""
        for record in filter(None, map(self._records.get, elements)):
            record.credit = max(record.credit, 1.0)

    def replugged(self, elements: Iterable[str]) -> None:
        """These elements may have been repaired, so test them without waiting for real traffic."""
        for record in filter(None, map(self._records.get, elements)):
            if record.awaits_traffic:
                record.test_at = 0.0

    def counted(self, element: str, share: float, kinds: Iterable[Kind]) -> None:
        """Real traffic is lost. It may be of these kinds, at any size."""
        if not (record := self._records.get(element)):
            return
        record.clean = 0
        if element not in self.losses:
            record.counted, record.test_at, sizes = share, 0.0, (0, *full_sizes(self.mtu))
            record.kinds |= {Kind(kind.match, size): None for kind in kinds for size in sizes}

    def delivered(self, element: str) -> None:
        """The chains whose packets this element lost still cross it, and the counters agree."""
        if (record := self._records.get(element)) and record.awaits_traffic:
            record.clean += 1
            if record.clean >= _CLEAN_COMPARISONS:
                record.test_at = 0.0

    # Routine probes

    def send(self, busy: Mapping[str, Sequence[Kind]], elapsed: float, now: float) -> list[Task[None]]:
        """Send the probes that are due, and return the tests that are. `busy` has the traffic on elements."""
        tests = []
        idle_rate = min(_IDLE, _ALL_IDLE / max(1, len(self._targets)))
        busy_rate = max(idle_rate, min(_BUSY, _ALL_BUSY / max(1, len(busy))))
        for element, record in self._records.items():
            record.credit += elapsed * (busy_rate if element in busy else idle_rate)
            is_due = max(record.test_at, record.rests_until) <= now
            if record.credit < 1 and not is_due:
                continue
            copies, record.credit = int(record.credit), record.credit % 1
            if element in self._testing or not self._can_probe(element, now):
                continue
            if is_due and len(self._testing) < _MOST_TESTS:
                self._testing[element] = None
                tests.append(self._test(element, record))
            elif copies:
                self._probe(element, record, copies, busy.get(element, ()), now)
        return tests

    def _probe(self, element: str, record: _Record, copies: int, traffic: Sequence[Kind], now: float) -> None:
        """Up to half of a link's probes look like its `traffic`, or if it is idle, like its chains'."""
        target = self._targets[element]
        wanted = (traffic or target.kinds) if target.is_link else ()
        turns = range(record.probes // 2, (record.probes + copies) // 2)[: len(wanted)]
        kinds = [wanted[turn % len(wanted)] for turn in turns]
        record.probes, plain = record.probes + copies, copies - len(kinds)
        if target.is_link and now >= record.full_size_at + (_FULL_SIZE_BUSY if traffic else _FULL_SIZE_IDLE):
            record.full_size_at, record.full_size_probes = now, record.full_size_probes + 1
            like = wanted[record.full_size_probes % len(wanted)] if wanted else PLAIN
            kinds += [Kind(like.match, size) for size in full_sizes(self.mtu)]
        patience, lost = _PATIENCE + 2 * record.slowest, partial(self._lost, element, record)
        for side, path in enumerate(target.paths):
            if plain:
                arrived = partial(self._arrived, element, record, side)
                self._prober.send(Probe(path, now, plain, patience, arrived, lost))
            for kind in kinds:
                lookalike, arrived = (
                    path._replace(frame=kind.frame),
                    partial(_kind_arrived, record, side, kind),
                )
                self._prober.send(Probe(lookalike, now, 1, patience, arrived, partial(lost, kind=kind)))

    def _arrived(self, element: str, record: _Record, side: int, probe: Probe, now: float) -> None:
        delay, record.passed[side] = now - probe.sent, now
        record.quickest, record.slowest = min(record.quickest, delay), max(0.99 * record.slowest, delay)
        is_slow = delay > record.quickest + _QUEUE
        record.slow_since[side] = min(record.slow_since[side], probe.sent) if is_slow else inf
        if probe.sent >= record.slow_since[side] + _STANDING:
            record.congested_at = self._queued_at = now
        if element in self.dead:
            record.test_at = min(record.test_at, probe.sent)

    def _lost(self, element: str, record: _Record, probe: Probe, kind: Kind | None = None) -> None:
        if kind is None:
            record.explained_at = self._clock.now()
        elif kind.size > record.largest:
            return
        if element not in self.losses and self._can_probe(element, probe.sent):
            record.test_at = min(record.test_at, probe.sent)
            record.kinds |= {kind: None} if kind else {}

    # Tests

    def _read_queues(self, target: Target) -> Reply:
        ports = [(self._switches.dpids.get(path.node, 0), path.port) for path in target.paths]
        self.queue_requests.append((ports, reply := Reply()))
        return reply

    def _test(self, element: str, record: _Record) -> Task[None]:
        started, kinds = self._clock.now(), list(record.kinds)[:_MOST_KINDS]
        try:
            if not (target := self._targets.get(element)):
                return
            burst = Burst(self._prober, self._switches, self._clock, target.paths, kinds)
            self._testing[element] = burst
            before: Queues | None = yield self._read_queues(target)
            yield from burst.send()
            yield from burst.collect(_PATIENCE / 2 + 2 * max(record.slowest, burst.delay), burst.is_complete)
            after: Queues | None = yield self._read_queues(target)
            if burst.is_overtaken and (not after or after.waiting):
                record.congested_at = self._clock.now() + LONGEST_QUEUE
                yield from burst.collect(LONGEST_QUEUE, lambda: not burst.is_silent)
        except SwitchError:
            return
        finally:
            del self._testing[element]
            record.congested_at = min(record.congested_at, self._clock.now())
        now, counted = self._clock.now(), record.counted
        record.test_at, record.counted = now + _RETEST if element in self.losses else inf, 0.0
        if element not in self.losses:
            record.kinds = {}
        for side, delays in enumerate(burst.delays):
            if delays:
                record.passed[side], record.quickest = now, min(record.quickest, *delays)
        if element not in self._targets or not self._can_probe(element, started):
            return
        if target.opaque and not any(record.passed):
            return
        queues = (before, after) if before and after else None
        was_doubted, record.is_doubted = record.is_doubted, False
        if burst.losses() and self._is_congested(element, record, burst, queues):
            record.congested_at, record.rests_until = now, now + _RETEST / 2
            if after and after.waiting and now > record.told_at + _TELL_EVERY:
                record.told_at = now
                self._events.add("notice", f"{element} is congested, so its losses move no chain")
            if element in self.dead and not burst.is_silent:
                self._clear(element)
        elif burst.losses() and not (queues or was_doubted or element in self.losses or burst.is_black_hole):
            # The cause may be a queue on another port, which routine probes take a moment to show.
            record.is_doubted, record.test_at = True, now + _RETEST
            record.counted, record.kinds = counted, dict.fromkeys(kinds)
        else:
            # The queues' drops since the last test may be all that the counters have missed.
            is_explained = after.dropped != record.dropped if after else counted < _BEYOND_BURSTS
            # A userspace switch's sending socket counts no drops, and any port's queue can fill it.
            is_explained |= any(
                now < other.congested_at + _COUNTERS_SETTLE for other in self._records.values()
            )
            self._judge(element, record, burst, 0.0 if is_explained else counted)
        record.dropped = after.dropped if after else 0

    def _is_congested(
        self, element: str, record: _Record, burst: Burst, queues: tuple[Queues, Queues] | None
    ) -> bool:
        """Whether a lack of room may account for all that a burst has lost."""
        target, now = self._targets[element], self._clock.now()
        if not burst.is_heard:
            return True
        dropped = sum(counts.rx_dropped + counts.tx_dropped for counts in burst.counts)
        if queues:
            dropped += queues[1].dropped - queues[0].dropped
            if queues[0].filling or queues[1].filling:
                return True
        elif not burst.is_black_hole and self._has_long_queue():
            return True  # the ports of a userspace switch share one socket, which one long queue can fill
        if dropped > max(0, sum(lost for lost, _ in burst.losses().values()) - LEAST_LOST):
            return True
        if burst.is_silent:
            return False
        most = min(_BUSY_MEGABITS, _BUSY_SHARE * target.bandwidth)
        is_loaded = not (queues and target.is_link) and any(
            counts.tx_bytes * 8e-6 > most * burst.seconds or counts.tx_packets > _BUSY_PACKETS * burst.seconds
            for counts in burst.counts
        )
        if is_full := is_loaded or burst.delay > record.quickest + _QUEUE:
            self._queued_at = now
        return is_full

    def _has_long_queue(self) -> bool:
        """Whether any element has one. Tests that are under way count too, as such a queue delays them."""
        return self._clock.now() < self._queued_at + _CONGESTED_FOR or any(
            burst.is_overtaken or burst.delay > self._records[element].quickest + _QUEUE
            for element, burst in self._testing.items()
            if burst and element in self._records
        )

    def _judge(self, element: str, record: _Record, burst: Burst, counted: float) -> None:
        now, losses = self._clock.now(), burst.losses()
        shares = {kind: lost / judged for kind, (lost, judged) in losses.items() if lost >= LEAST_LOST}
        if losses or element in self.losses:
            record.explained_at = now
        if burst.is_silent:
            self._blame(element, record, 1.0, "all its packets", is_dead=True)
        elif None in shares:
            self._blame(element, record, shares[None], f"{100 * shares[None]:.2g} % of its packets")
        elif kinds := {kind: share for kind, share in shares.items() if kind}:
            # A size that the link has never passed is blamed only if nothing smaller is lost.
            limit = max(record.largest, min(kind.size for kind in kinds))
            kinds = {kind: share for kind, share in kinds.items() if kind.size <= limit}
            # The element stays blamed until it passes these same kinds.
            record.kinds, worst = record.kinds | dict.fromkeys(kinds), max(kinds, key=kinds.__getitem__)
            self._blame(element, record, kinds[worst], str(worst))
        elif counted:
            self._blame(element, record, counted, f"{100 * counted:.0f} % of some traffic, but no probes")
            record.test_at, record.awaits_traffic = inf, True
        elif element in self.losses:
            record.clean = 0 if losses else record.clean + 1
            if record.clean >= (1 if element in self.dead or record.awaits_traffic else _CLEAN_TESTS):
                record.awaits_traffic, record.test_at, record.kinds = False, inf, {}
                self._clear(element)
            elif record.clean:
                record.test_at = now

    def _blame(self, element: str, record: _Record, share: float, what: str, is_dead: bool = False) -> None:
        record.clean, record.awaits_traffic, record.test_at = 0, False, self._clock.now() + _RETEST
        if element not in self.losses or is_dead != (element in self.dead):
            self._events.add("lossy", f"{element} loses {what}", element=element, loss=share)
        self.losses[element] = share
        (self.dead.add if is_dead else self.dead.discard)(element)

    def _clear(self, element: str) -> None:
        del self.losses[element]
        self.dead.discard(element)


def _kind_arrived(record: _Record, side: int, kind: Kind, _: Probe, now: float) -> None:
    record.passed[side], record.largest = now, max(record.largest, kind.size)
