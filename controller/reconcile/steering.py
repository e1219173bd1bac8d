"""Tier 2: moving chains to their precomputed backups. A look-up and a few ready-made messages."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

from controller.events import Events
from controller.framework import hub
from controller.intent import Intent
from controller.openflow.switch import Reply, Switch, SwitchError
from controller.reconcile.build import Built
from controller.rules.bundle import Bundle
from controller.rules.wiring import Attachment
from placement.model.elements import Element
from placement.model.routing import Routing


class Steering:
    """What is installed, and the route that each chain is on."""

    def __init__(self, switches: Mapping[str, Switch], events: Events) -> None:
        self._switches, self._events = switches, events
        self.intent: Intent | None = None
        self.routing: Routing | None = None
        self.chains: dict[str, Built] = {}
        self.plain: dict[Attachment, Bundle] = {}
        self.active: dict[str, int] = {}  # chains that are not on their first route
        self.stranded: set[str] = set()  # chains with no whole route; their rules stay as they were
        self.failovers: Counter[str] = Counter()
        self._unusable: frozenset[str] = frozenset()

    def adopt(self, intent: Intent, routing: Routing, chains: dict[str, Built], down: frozenset[str]) -> None:
        """Take on new bundles, whose hops are installed, minding what failed while they were being made."""
        self.intent, self.routing, self.chains = intent, routing, chains
        self._unusable = intent.drained | intent.unstarted
        self.active = dict(intent.active)
        self.stranded = set()
        for name, route in self._choose(down).items():
            self._steer(name, route)
        self.failovers = Counter({name: count for name, count in self.failovers.items() if name in chains})

    def _choose(self, down: frozenset[str]) -> dict[str, int]:
        """The chains that should change route."""
        if self.routing is None:
            return {}
        holding = {**self.active, **dict.fromkeys(self.stranded)}
        routes = self.routing.moves(down | self._unusable, holding)
        self.stranded = {name for name, route in routes.items() if route is None}
        return {
            name: route
            for name, route in routes.items()
            if route is not None
            and route != self.active.get(name, 0)
            and (route in self.chains[name].bundle.moves or route == self.chains[name].bundle.route)
        }

    def _steer(self, chain: str, route: int) -> None:
        if route:
            self.active[chain] = route
        else:
            self.active.pop(chain, None)

    def fail_over(self, down: frozenset[str], notified: float, by: str) -> None:
        touched, moved = {}, []
        for name, route in self._choose(down).items():
            bundle = self.chains[name].bundle
            entries = [
                each
                for each in bundle.moves.get(route, bundle.entries)
                if Element.switch(each[0]) not in down
            ]
            # Moving one end alone would send the two directions through different instances.
            if all(node in self._switches and self._switches[node].mirrored for node, _ in entries):
                for node, rule in reversed(entries):
                    if self._switches[node].put(rule):
                        touched[node] = self._switches[node]
                self._steer(name, route)
                moved.append(name)
        if moved:
            replies = [switch.barrier() for switch in touched.values()]
            hub.spawn(self._confirm, moved, down, notified, by, replies)

    def _confirm(
        self, chains: list[str], down: frozenset[str], notified: float, by: str, replies: Sequence[Reply]
    ) -> None:
        sent = time.time()  # this thread runs after those that write to the switches
        for reply in replies:
            with suppress(SwitchError):  # reported where it happened, and mended by the next pass
                reply.wait()
        self.record(chains, down, by, notified, sent, max((reply.time for reply in replies), default=sent))

    def record(
        self, chains: list[str], down: frozenset[str], by: str, notified: float, sent: float, confirmed: float
    ) -> None:
        self.failovers.update(chains)
        text = f"{', '.join(chains)} on a backup {1000 * (confirmed - notified):.1f} ms after the notice"
        times = {"notified": notified, "sent": sent, "confirmed": max(confirmed, sent)}
        self._events.add("failover", text, chains=chains, cause=sorted(down), by=by, **times)
