"""Make-before-break: new hops, then the entries that lead onto them, and only later what is left over."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from controller.framework import hub
from controller.openflow.switch import Switch
from controller.reconcile.steering import Steering
from controller.rules import pipeline
from controller.rules.bundle import Bundle, Tables
from controller.rules.compiler import add_to, base_tables
from controller.rules.model import Placed, Rule, all_groups

T = TypeVar("T")
_TURN = 0.0005  # seconds of work before any waiting failover gets its turn
_IN_FLIGHT = 0.3  # seconds for packets and the switches' caches to leave the old rules


def politely(items: Iterable[T]) -> Iterator[T]:
    """The items, letting the other green threads run in between."""
    since = time.perf_counter()
    for item in items:
        yield item
        if time.perf_counter() - since > _TURN:
            for _ in range(3):  # to read a notice, handle it, and write the answer
                hub.sleep(0)
            since = time.perf_counter()


class Installer:
    """One pass's changes, to the switches whose tables are known when it begins."""

    def __init__(self, switches: Mapping[str, Switch], steering: Steering) -> None:
        self.switches = {node: switch for node, switch in switches.items() if switch.mirrored}
        self._steering = steering
        self._touched: dict[str, Switch] = {}

    def put(self, rules: Iterable[Placed]) -> None:
        for node, rule in rules:
            if (switch := self.switches.get(node)) and switch.put(rule):
                self._touched[node] = switch

    def prepare(self, bundle: Bundle) -> None:
        """Install all of a bundle that no packet can reach yet."""
        self.put(politely(bundle.hops))
        for node, rule in politely(bundle.entries):
            switch = self.switches.get(node)
            if switch and rule.table == pipeline.PORTS and rule.key not in switch.rules:
                self.put([(node, rule)])

    def confirm(self) -> None:
        replies = [switch.barrier() for switch in self._touched.values()]
        self._touched = {}
        for reply in replies:
            reply.wait()

    def enter(self) -> None:
        """Turn traffic onto the bundles. Each switch gets the chains' claims before any plain forwarding."""
        steering = self._steering
        assert steering.intent
        for name, built in politely(steering.chains.items()):
            # With no pause inside a chain, so that a failover cannot be undone by a stale entry.
            self.put(built.bundle.entries_for(steering.active.get(name, 0)))
            for switch in self._touched.values():
                switch.flush()
        self.put(pipeline.host_rules(steering.intent.wiring))
        self.confirm()

    def stand_by(self) -> None:
        """Encode each backup's entries now, and install their groups, so that a failover need not."""
        for node, rule in politely(self._standing_by()):
            if switch := self.switches.get(node):
                switch.make_ready(rule)
                switch.flush()

    def _standing_by(self) -> Iterator[Placed]:
        for built in self._steering.chains.values():
            yield from {id(entry): entry for move in built.bundle.moves.values() for entry in move}.values()

    def intended(self) -> Tables:
        steering = self._steering
        assert steering.intent
        tables = base_tables(steering.intent.scenario.network, steering.intent.wiring, {}, [])
        tables |= {
            node: {rule.key: rule for rule in pipeline.FIXED} for node in self.switches.keys() - tables.keys()
        }
        parts = [bundle.rules(None) for bundle in steering.plain.values()]
        parts += [built.bundle.rules(steering.active.get(name, 0)) for name, built in steering.chains.items()]
        for part in politely(parts):
            add_to(tables, part)
        return tables

    def _ready_rules(self) -> dict[str, list[Rule]]:
        ready: dict[str, list[Rule]] = {node: [] for node in self.switches}
        for node, rule in politely(self._standing_by()):
            ready.get(node, []).append(rule)
        return ready

    def tidy(self) -> None:
        intended, ready = self.intended(), self._ready_rules()
        stale = {
            node: switch.rules.keys() - intended[node].keys()
            for node, switch in politely(self.switches.items())
        }
        if any(stale.values()):
            assert self._steering.intent
            slowest = max(
                (chain.worst_delay_ms or 0 for chain in self._steering.intent.plan.chains.values()), default=0
            )
            hub.sleep(_IN_FLIGHT + slowest / 1000)
        for node, switch in politely(self.switches.items()):
            # Plain forwarding goes before the claims do, and entries before their hops.
            for key in politely(sorted(stale[node], key=lambda key: (key[0] != pipeline.PLAIN, key[0]))):
                switch.remove(key)
                self._touched[node] = switch
            for group in switch.unused_groups(ready[node]):
                switch.remove_group(group)
                self._touched[node] = switch
        self.confirm()

    def audit(self) -> list[str]:
        """Read every switch's tables afresh, and say how they differ from what is intended."""
        found, intended, ready = [], self.intended(), self._ready_rules()
        for node, switch in self.switches.items():
            rules, groups = switch.read_tables()
            have, want = set(rules.values()), set(intended[node].values())
            found += [f"{node} lacks {rule}" for rule in want - have]
            found += [f"{node} should not have {rule}" for rule in have - want]
            needed = all_groups([*want, *ready[node]])
            found += [
                f"{node} should not have group {number}"
                for number, group in groups.items()
                if group not in needed
            ]
        return found
