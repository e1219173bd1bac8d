"""A burst of probes across one link or instance, and what became of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from math import ceil
from statistics import median

from controller.model.flows import CONTROLLER, TABLE
from controller.observe.evidence.lookalikes import PLAIN, Kind
from controller.observe.evidence.probes import Path, Probe, Prober
from controller.observe.switches import Switches
from controller.openflow.connection import PortCounters
from controller.openflow.switch import SwitchError, Task
from controller.support.clock import Clock

LEAST_LOST = 2  # probes of a burst, to blame an element
_STEPS, _COPIES, _PAUSE = 30, 5, 0.008  # few copies at once, so that a short queue holds them
_TRIES = 3  # of each kind, at least
_LOOK = 0.025  # seconds between looks for late probes
_CHATTER_BYTES, _CHATTER_RATE = 128, 1000  # liveness frames are smaller than this, and fewer a second
_NO_COUNTS = PortCounters(0, 0, 0, 0, 0, 0)


class Burst:
    """`paths` are the element's two directions. `kinds` are sent beside their own frames."""

    def __init__(
        self, prober: Prober, switches: Switches, clock: Clock, paths: Sequence[Path], kinds: Sequence[Kind]
    ) -> None:
        self._prober, self._clock, self._paths, self._kinds = prober, clock, paths, kinds
        self._switches = list(filter(None, (switches.answering(path.node) for path in paths)))
        if len(self._switches) < len(paths):
            raise SwitchError("a switch does not answer")
        self._sent: list[list[tuple[Kind | None, Probe]]] = [[] for _ in paths]
        self._controls: list[Probe] = []  # these cross no element, and come straight back from the switch
        self.delays: list[list[float]] = [[] for _ in paths]
        self.counts = [_NO_COUNTS for _ in paths]  # what each path's first port counted meanwhile
        self.seconds = 0.0

    def send(self) -> Task[None]:
        started, kinds = self._clock.now(), cycle(self._kinds)
        before = yield from self._counters()
        for _ in range(_STEPS):
            some = list(islice(kinds, ceil(_TRIES * len(self._kinds) / _STEPS)))
            for path, sent, delays in zip(self._paths, self._sent, self.delays, strict=True):
                sent += [(kind, self._send(path._replace(frame=kind.frame), 1, [])) for kind in some]
                sent.append((None, self._send(path, _COPIES, delays)))
                self._controls.append(
                    self._send(Path(PLAIN.frame, path.node, TABLE, path.node, CONTROLLER), 1, [])
                )
            yield from self._barriers()  # so that probes never pile up in a switch that is slow
            yield _PAUSE
        after = yield from self._counters()
        self.seconds = self._clock.now() - started
        self.counts = [
            PortCounters(*(max(0, now - then) for then, now in zip(old, new, strict=True)))
            for old, new in zip(before, after, strict=True)
        ]

    def _send(self, path: Path, copies: int, delays: list[float]) -> Probe:
        probe = Probe(
            path, self._clock.now(), copies, 0, lambda probe, now: delays.append(now - probe.sent), None
        )
        self._prober.send(probe)
        return probe

    def _barriers(self) -> Task[None]:
        for reply in [switch.barrier() for switch in self._switches]:
            _ = yield reply

    def _counters(self) -> Task[list[PortCounters]]:
        found = []
        for switch, path in zip(self._switches, self._paths, strict=True):
            found.append((yield switch.port_counters()).get(path.port, _NO_COUNTS))
        return found

    def collect(self, seconds: float, is_done: Callable[[], bool]) -> Task[None]:
        """Wait for late probes. Time is counted in looks, so a paused machine uses none of it up."""
        for _ in range(ceil(seconds / _LOOK)):
            if is_done():
                break
            yield _LOOK
        yield from self._barriers()
        yield from self._barriers()  # by the second answer, each has handed over what the other sent

    def is_complete(self) -> bool:
        return all(probe.arrived >= probe.copies for sent in self._sent for _, probe in sent)

    @property
    def is_silent(self) -> bool:
        """Whether one direction has passed none of the element's own frames."""
        return not all(self.delays)

    @property
    def is_overtaken(self) -> bool:
        """Whether traffic comes out of a direction that is silent. Our probes may be in a long queue."""
        return any(
            far.rx_bytes > _CHATTER_BYTES * far.rx_packets or far.rx_packets > _CHATTER_RATE * self.seconds
            for delays, far in zip(self.delays, reversed(self.counts), strict=True)
            if not delays
        )

    @property
    def is_black_hole(self) -> bool:
        """Whether the probes have left their switch, and in one direction nothing has come out."""
        have_left = all(counts.tx_packets >= _STEPS * _COPIES for counts in self.counts)
        return have_left and self.is_silent and not self.is_overtaken

    @property
    def is_heard(self) -> bool:
        """False if a switch has dropped messages to the controller, which is no fault of the element."""
        return all(probe.arrived for probe in self._controls)

    @property
    def delay(self) -> float:
        """The median of the slower direction."""
        return max(map(median, filter(None, self.delays)), default=0.0)

    def losses(self) -> dict[Kind | None, tuple[int, int]]:
        """The probes lost and judged, by kind. None stands for the element's own frames.

        A queue keeps its order. So a probe is lost once a later one has arrived, and until then it is late.
        """
        lost, judged = Counter[Kind | None](), Counter[Kind | None]()
        for sent in self._sent:
            last = max((place for place, (_, probe) in enumerate(sent) if probe.arrived), default=len(sent))
            for kind, probe in sent[: last + 1]:
                lost[kind] += probe.copies - probe.arrived
                judged[kind] += probe.copies
        return {kind: (lost[kind], judged[kind]) for kind in +lost}
