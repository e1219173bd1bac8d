"""Protection switching by the controller: a look-up, and a few messages that are already encoded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

from controller.decide.routes import choose_routes
from controller.model.flows import cookie_of
from controller.model.installed import Installed
from controller.openflow.switch import Reply, Switch, SwitchError
from controller.support.events import Events
from controller.support.scheduler import Scheduler
from placement.model.elements import Element
from placement.model.plan import Route

# Seconds for which the switches carry a chain alone: false alarms pass, and all notices arrive.
_HOLD_OFF = 0.1


class Observed(Protocol):
    """What failover reads of the observer."""

    @property
    def switches(self) -> Mapping[str, Switch]: ...

    @property
    def down(self) -> frozenset[str]: ...

    @property
    def lossy(self) -> frozenset[str]: ...


class Failover:
    """The only owner of the route that each chain is on. It calls `on_done` after reacting to a change."""

    def __init__(
        self, observed: Observed, scheduler: Scheduler, events: Events, on_done: Callable[[], None]
    ) -> None:
        self._observed, self._scheduler, self._events, self._on_done = observed, scheduler, events, on_done
        self.routes: dict[str, int] = {}  # of the chains that are not on their first
        self.stranded = frozenset[str]()  # chains with no intact route; their rules stay as they were
        self.counts: Counter[str] = Counter()
        self.holding_off = False
        self._installed: Installed | None = None
        self._notified: float | None = None  # of the first failure since the last new plan

    def failures_changed(self, when: float, more_are_down: bool) -> None:
        if more_are_down and self._notified is None:
            self._notified = when
        installed = self._installed
        in_switch = bool(installed and installed.compiler.style.detours)
        if not in_switch:
            self._move(when, "controller")
        if not self.holding_off:
            self.holding_off = True
            reactive = installed and installed.desired.recovery == "reactive"
            by = "switch" if in_switch else "controller"
            self._scheduler.spawn(self._react_later, 0 if reactive else _HOLD_OFF, when, by)

    def move_now(self, when: float) -> None:
        """For a failure that the switches cannot see, so that holding off would only lose packets."""
        self._move(when, "controller")

    def _react_later(self, delay: float, notified: float, by: str) -> None:
        """Not at once: the switches are failing over, and may share their cores with us."""
        self._scheduler.sleep(delay)
        self.holding_off = False
        self._move(notified, by)
        self._on_done()

    def adopt(self, installed: Installed) -> Callable[[], None]:
        """Take on new rules, whose hops are installed, minding what failed while they were being made.

        The caller sends their entries, and calls the function that is returned once those are confirmed.
        """
        carried, stranded, sent = self._carrying(), self.stranded, self._scheduler.wall()
        notified, self._notified = self._notified, None
        was_nominal = self._installed.allocation.nominal.chains if self._installed else {}
        away = {name for name, route in carried.items() if route not in was_nominal[name].routes[:1]}
        self._installed = installed
        self.routes, self.stranded = dict(installed.allocation.routes), frozenset()
        for name, route in self._choose(installed).items():
            self._set_route(name, route)
        self.counts = Counter(
            {name: count for name, count in self.counts.items() if name in installed.chains}
        )
        moved = {name: route for name, route in self._carrying().items() if carried.get(name, route) != route}
        nominal = installed.allocation.nominal.chains
        reverted = [
            name for name, route in moved.items() if name in away and route in nominal[name].routes[:1]
        ]
        rescued = [name for name in moved if name in stranded and name not in reverted]

        def confirmed() -> None:
            if reverted:
                self._events.add("revert", f"{', '.join(reverted)} back on the primary", chains=reverted)
            if notified and rescued:
                self._record(
                    rescued, self._observed.down, "controller", notified, sent, self._scheduler.wall()
                )

        return confirmed

    def _carrying(self) -> dict[str, Route]:
        chains = self._installed.allocation.plan.chains if self._installed else {}
        return {
            name: chain.routes[self.routes.get(name, 0)] for name, chain in chains.items() if chain.admitted
        }

    def _choose(self, installed: Installed) -> dict[str, int]:
        """The chains that should change route."""
        holding = {**self.routes, **dict.fromkeys(self.stranded)}
        down = self._observed.down | installed.unusable
        routes = choose_routes(installed.routing, down, self._observed.lossy, holding)
        self.stranded = frozenset(name for name, route in routes.items() if route is None)
        rule_sets = {name: installed.chains[name].rule_set for name in routes}
        return {
            name: route
            for name, route in routes.items()
            if route is not None
            and route != self.routes.get(name, 0)
            and (route in rule_sets[name].moves or route == rule_sets[name].route)
        }

    def _set_route(self, chain: str, route: int) -> None:
        if route:
            self.routes[chain] = route
        else:
            self.routes.pop(chain, None)

    def _move(self, notified: float, by: str) -> None:
        if not (installed := self._installed):
            return
        touched, moved = {}, []
        for name, route in self._choose(installed).items():
            rule_set = installed.chains[name].rule_set
            entries = [
                (self._observed.switches.get(node), rule)
                for node, rule in rule_set.moves.get(route, rule_set.entries)
                if Element.switch(node) not in self._observed.down
            ]
            # Moving one end alone would send the two directions through different instances.
            if all(switch and switch.usable for switch, _ in entries):
                for switch, rule in reversed(entries):
                    if switch and switch.put(rule, cookie_of(name)):
                        touched[switch.node] = switch
                moved.append(name)
                self._set_route(name, route)
        if moved:
            replies = [switch.barrier() for switch in touched.values()]
            cause = self._observed.down | self._observed.lossy
            self._scheduler.spawn(self._confirm, moved, cause, notified, by, replies)

    def _confirm(
        self, chains: list[str], cause: frozenset[str], notified: float, by: str, replies: Sequence[Reply]
    ) -> None:
        sent = self._scheduler.wall()  # this thread runs after those that write to the switches
        for reply in replies:
            with suppress(SwitchError):  # reported where it happened, and mended by the next pass
                reply.wait()
        self._record(chains, cause, by, notified, sent, max((reply.time for reply in replies), default=sent))

    def _record(
        self,
        chains: list[str],
        cause: frozenset[str],
        by: str,
        notified: float,
        sent: float,
        confirmed: float,
    ) -> None:
        self.counts.update(chains)
        text = f"{', '.join(chains)} on a backup {1000 * (confirmed - notified):.1f} ms after the notice"
        times = {"notified": notified, "sent": sent, "confirmed": max(confirmed, sent)}
        self._events.add("failover", text, chains=chains, cause=sorted(cause), by=by, **times)
