"""Protection switching by the controller: a look-up, and a few messages that are already encoded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from controller.dataplane.table import Table
from controller.dataplane.update import Update
from controller.decide.causes import culprit
from controller.decide.routes import switch_over
from controller.loop.history import History
from controller.loop.scheduler import Scheduler, answer
from controller.model.failures import Moment
from controller.model.flows import cookie_of
from controller.model.installed import Installed, Selection
from controller.observe.faults import Faults
from controller.observe.observer import News
from controller.openflow.switch import Reply, SwitchError
from controller.support.events import Events
from placement.model.plan import Route

# Seconds for which the switches carry a chain alone: false alarms pass, and all notices arrive.
_HOLD_OFF = 0.1


class Failover:
    """The only writer of the `selection`. It calls `on_done` when a hold-off is over."""

    def __init__(
        self,
        faults: Faults,
        tables: Mapping[str, Table],
        scheduler: Scheduler,
        events: Events,
        on_done: Callable[[], None],
    ) -> None:
        self._faults, self._tables = faults, tables
        self._scheduler, self._events, self._on_done = scheduler, events, on_done
        self.selection = Selection()
        self.counts: Counter[str] = Counter()
        self.holding_off = False
        self.history = History(scheduler)
        self._is_gray = False  # a fault of this hold-off leaves the ports up, so no switch sees it
        self._installed: Installed | None = None
        self._notified: float | None = None  # of the first failure since the last new plan

    def react(self, news: News, when: float) -> None:
        """Move the chains at once, unless the switches are carrying them round the failure."""
        if News.FAILURE in news and self._notified is None:
            self._notified = when
        installed = self._installed
        in_switch = bool(installed and installed.style.detours)
        self._is_gray = News.GRAY_FAILURE in news or (self._is_gray and self.holding_off)
        self._note()
        if not in_switch or News.GRAY_FAILURE in news:
            self._move(when, "controller")
        if not self.holding_off:
            self.holding_off = True
            reactive = installed and installed.desired.recovery == "reactive"
            by = "switch" if in_switch else "controller"
            self._scheduler.spawn(self._react_later, 0 if reactive else _HOLD_OFF, when, by)

    def _react_later(self, delay: float, notified: float, by: str) -> None:
        """Not at once: the switches are failing over, and may share their cores with us."""
        self._scheduler.sleep(delay)
        self.holding_off = False
        self._note(is_left_to_switches=by == "switch" and not self._is_gray)
        self._move(notified, by)
        self._on_done()

    def _moment(self) -> Moment | None:
        installed, faults = self._installed, self._faults
        if not installed:
            return None
        return Moment(self._scheduler.wall(), installed, self.selection, faults.down, faults.since)

    def _note(self, is_left_to_switches: bool = False) -> None:
        if moment := self._moment():
            self.history.note(moment._replace(is_left_to_switches=is_left_to_switches))

    def _move(self, notified: float, by: str) -> None:
        if not self._installed:
            return
        down, lossy, before = self._faults.down, self._faults.lossy, self._moment()
        update = Update(self._tables.values(), self._scheduler)
        self.selection, moves = switch_over(
            self._installed, self.selection, down, lossy, update.tables.keys()
        )
        for name, entries in moves.items():
            update.put_together(entries, cookie_of(name))
        if moves:
            self._scheduler.spawn(self._confirm, list(moves), before, notified, by, update.barriers())
            self._note()

    def _confirm(
        self, chains: list[str], before: Moment, notified: float, by: str, replies: Sequence[Reply]
    ) -> None:
        sent = self._scheduler.wall()  # this thread runs after those that write to the switches
        for reply in replies:
            with suppress(SwitchError):  # reported where it happened, and put right by the next pass
                answer(self._scheduler, reply)
        self._record(chains, before, by, notified, sent, max((reply.time for reply in replies), default=sent))

    def adopt(self, installed: Installed) -> Callable[[], None]:
        """Take on new rules, whose hops are installed, minding what failed while they were being made.

        The caller sends their entries, and calls the function that is returned once those are confirmed.
        """
        carried, stranded, sent = self._carrying(), self.selection.stranded, self._scheduler.wall()
        notified, self._notified, before = self._notified, None, self._moment()
        was_nominal = self._installed.allocation.nominal.chains if self._installed else {}
        away = {name for name, route in carried.items() if route not in was_nominal[name].routes[:1]}
        self._installed, planned = installed, Selection(installed.allocation.routes)
        self.selection = switch_over(installed, planned, self._faults.down, self._faults.lossy).selection
        self._note()
        self.counts = Counter({name: self.counts[name] for name in installed.chains})
        moved = {name: route for name, route in self._carrying().items() if carried.get(name, route) != route}
        nominal = installed.allocation.nominal.chains
        reverted = [
            name for name, route in moved.items() if name in away and route in nominal[name].routes[:1]
        ]
        restored = [name for name in moved if name in stranded and name not in reverted]

        def confirmed() -> None:
            if reverted:
                self._events.add("revert", f"{', '.join(reverted)} back on the primary", chains=reverted)
            if notified and restored and before:
                self._record(restored, before, "controller", notified, sent, self._scheduler.wall())

        return confirmed

    def _carrying(self) -> dict[str, Route]:
        chains = self._installed.allocation.plan.chains if self._installed else {}
        return {
            name: plan.routes[self.selection.route(name)] for name, plan in chains.items() if plan.admitted
        }

    def _record(
        self,
        chains: list[str],
        before: Moment,
        by: str,
        notified: float,
        sent: float,
        confirmed: float,
    ) -> None:
        self.counts.update(chains)
        options = before.installed.routing.options
        left = (options[name][before.selection.route(name)][1].elements for name in chains)
        blamed = (culprit([route], before.faults.keys(), before.faults, before.installed) for route in left)
        cause = sorted(set(filter(None, blamed)))
        text = f"{', '.join(chains)} on a backup {1000 * (confirmed - notified):.1f} ms after the notice"
        text += f" ({' and '.join(cause)})" if cause else ""
        times = {"notified": notified, "sent": sent, "confirmed": max(confirmed, sent)}
        self._events.add("failover", text, chains=chains, cause=cause, by=by, **times)
