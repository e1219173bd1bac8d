"""End-to-end checks: a frame along each route of each chain, in each direction."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean

from controller.model.flows import TABLE
from controller.model.installed import Installed
from controller.model.network_state import ChainEvidence
from controller.observe.evidence.probes import Path, Probe, Prober, check_frame
from controller.rules.chain import check_address
from placement.model.plan import Route

_ACTIVE, _BACKUP = 0.5, 1.0  # seconds between checks of a route, at least
_ACTIVE_A_SECOND, _BACKUPS_A_SECOND = 100, 25  # routes; with more, each is checked less often
_PATIENCE = 0.25  # seconds, beyond twice the slowest check
_FAILING = 4  # checks lost in a row
_FRESH = 2.5  # seconds for which a confirmation holds, while routes are checked once a second or more
_LATELY = 20  # checks


@dataclass
class _Direction:
    path: Path
    missed: int = 0  # in a row
    slowest: float = 0.0
    is_new: bool = True  # no check has come back or been lost yet


@dataclass
class _Route:
    route: Route
    elements: frozenset[str]
    directions: list[_Direction] = field(default_factory=list)
    due: float = 0.0
    skipped: bool = False  # it was left out at its last turn
    lost: deque[bool] = field(default_factory=lambda: deque(maxlen=_LATELY))

    @property
    def is_new(self) -> bool:
        return any(direction.is_new for direction in self.directions)


@dataclass
class _Chain:
    routes: dict[int, _Route] = field(default_factory=dict)
    active: int = 0
    confirmed: list[float | None] = field(default_factory=lambda: [None, None])  # by direction
    lost: deque[bool] = field(default_factory=lambda: deque(maxlen=_LATELY))
    hitless: bool = False  # all its routes carry its packets

    def records(self, checked: _Route) -> deque[bool] | None:
        """The list in which a route's checks are counted, or None for a backup."""
        if self.hitless:
            return checked.lost
        return self.lost if self.routes.get(self.active) is checked else None


class Checks:
    """`on_loss` is given the elements of a route that has lost a check, to look for the cause."""

    def __init__(self, prober: Prober, on_loss: Callable[[Iterable[str]], None]) -> None:
        self._prober, self._on_loss = prober, on_loss
        self._chains: dict[str, _Chain] = {}
        self._intervals = _ACTIVE, _BACKUP

    @property
    def fresh_for(self) -> float:
        return _FRESH * max(1.0, self._intervals[0])

    def follow(self, installed: Installed) -> None:
        """Keep what is known of each route that the new plan still has."""
        earlier, self._chains = self._chains, {}
        for name, built in installed.chains.items():
            chain = self._chains[name] = earlier.get(name) or _Chain()
            chain.hitless = installed.allocation.scenario.chains[name].hitless
            known, chain.routes = chain.routes, {}
            for check in built.rule_set.checks:
                route = installed.allocation.plan.chains[name].routes[check.route]
                elements = installed.routing.options[name][check.route][1].elements
                frame = check_frame(check.label, check_address(check.route))
                checked = chain.routes.setdefault(check.route, _Route(route, elements))
                checked.directions.append(_Direction(Path(frame, check.start, TABLE, check.end)))
            for number, checked in chain.routes.items():
                old = known.get(number)
                paths = [direction.path for direction in checked.directions]
                if old and old.route == checked.route and paths == [way.path for way in old.directions]:
                    chain.routes[number] = old
            if known and chain.routes and known.get(chain.active) is not chain.routes.get(chain.active):
                chain.lost.clear()
        backups = sum(len(chain.routes) for chain in self._chains.values()) - len(self._chains)
        self._intervals = (
            max(_ACTIVE, len(self._chains) / _ACTIVE_A_SECOND),
            max(_BACKUP, backups / _BACKUPS_A_SECOND),
        )

    def send(
        self, installed: Installed, active: Mapping[str, int], down: Set[str], now: float, skips: bool
    ) -> None:
        """Send the checks that are due. A route that is known to be broken gets none.

        With `skips`, a route that has passed its last check misses one turn. Its confirmation lasts longer.
        """
        for place, (name, chain) in enumerate(self._chains.items()):
            moved, chain.active = chain.active != active.get(name, 0), active.get(name, 0)
            if moved:
                chain.lost.clear()  # those were the losses of the route that it has left
            for number, checked in chain.routes.items():
                if not installed.routing.options[name][number][1].met(down):
                    checked.due = 0.0
                    for direction in checked.directions:
                        direction.missed, direction.is_new = 0, False
                elif now >= checked.due or (moved and number == chain.active):
                    is_backup = number != chain.active and not chain.hitless
                    interval = self._intervals[is_backup]
                    # Checking hundreds of new backups at once would hold up the switches' BFD.
                    can_wait = is_backup and interval > _BACKUP and not checked.due and checked.is_new
                    is_sound = not (moved or checked.is_new or any(way.missed for way in checked.directions))
                    checked.skipped = skips and is_sound and bool(checked.due) and not checked.skipped
                    # Chains take turns within the interval, so that the switches get no bursts.
                    checked.due = now + interval - (now + interval * place / len(self._chains)) % interval
                    for side, direction in enumerate(
                        () if can_wait or checked.skipped else checked.directions
                    ):
                        arrived = partial(self._arrived, chain, checked, side)
                        lost = partial(self._lost, chain, checked, direction)
                        patience = _PATIENCE + 2 * direction.slowest
                        self._prober.send(Probe(direction.path, now, 1, patience, arrived, lost))

    def _arrived(self, chain: _Chain, checked: _Route, side: int, probe: Probe, now: float) -> None:
        direction = checked.directions[side]
        direction.missed, direction.is_new = 0, False
        direction.slowest = max(0.9 * direction.slowest, now - probe.sent)
        if (lost := chain.records(checked)) is not None:
            chain.confirmed[side] = now
            if not probe.on_loss and True in lost:
                lost.remove(True)  # it was late, and not lost
            lost.append(False)

    def _lost(self, chain: _Chain, checked: _Route, direction: _Direction, _: Probe) -> None:
        direction.missed, direction.is_new = direction.missed + 1, False
        if (lost := chain.records(checked)) is not None:
            lost.append(True)
        if direction.missed <= _FAILING:
            checked.due = 0.0
            self._on_loss(checked.elements)

    def excuse(self, congested: Set[str]) -> None:
        """A route across a congested element may lose every check, and has not failed."""
        for chain in self._chains.values() if congested else ():
            for checked in chain.routes.values():
                for direction in () if congested.isdisjoint(checked.elements) else checked.directions:
                    direction.missed = min(direction.missed, 1)

    def awaits_first(self) -> bool:
        """Whether an active route has yet to show if it works."""
        active = filter(None, (chain.routes.get(chain.active) for chain in self._chains.values()))
        return any(checked.is_new for checked in active)

    def evidence(self, name: str) -> ChainEvidence:
        if not (chain := self._chains.get(name)):
            return ChainEvidence()
        forward, reverse = chain.confirmed
        return ChainEvidence(
            None if forward is None or reverse is None else min(forward, reverse),
            sum(chain.lost) / len(chain.lost) if chain.lost else None,
            frozenset(
                number
                for number, checked in chain.routes.items()
                for direction in checked.directions
                if direction.missed >= _FAILING
            ),
            {number: fmean(checked.lost) for number, checked in chain.routes.items() if checked.lost},
        )
