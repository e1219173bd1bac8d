"""A model of the switches: where does this packet come out?"""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import Any

from controller.rules.bundle import Tables
from controller.rules.model import CONTROLLER, IN_PORT, Action, Bucket, Group, Rule
from controller.rules.pipeline import PLAIN
from controller.rules.wiring import Attachment, Wiring
from placement.model.elements import Element
from placement.model.plan import Plan
from topologies.network import Network

Packet = Mapping[str, Any]  # by OpenFlow field name
_REMEMBERED = 10_000  # look-ups: more than one chain makes
_INDEXED = ("in_port", "eth_dst", "eth_src")


@dataclass
class Journey:
    ending: str = "dropped"  # or delivered, looped, punted, copied
    host: Attachment | None = None
    packet: Packet = field(default_factory=dict)  # as it ended
    plain: bool = False  # it reached plain forwarding
    visits: list[tuple[str, str, bool]] = field(default_factory=list)  # instance, label, entered forwards
    trail: list[str] = field(default_factory=list)  # switches, and instances in brackets
    delay: float = 0.0
    touched: set[str] = field(default_factory=set)  # the elements whose failure could change it
    noticed: set[str] = field(default_factory=set)  # those behind the ports that it found dead


@dataclass(frozen=True)
class _Cable:
    """What a port leads to."""

    elements: frozenset[str]
    node: str
    port: int
    delay: float = 0.0
    instance: tuple[str, bool] | None = None
    host: Attachment | None = None


class Walker:
    def __init__(self, network: Network, plan: Plan, wiring: Wiring, tables: Tables) -> None:
        self._tables = tables
        self._looked_up: dict[tuple[Any, ...], Rule | None] = {}
        self._indexes: dict[str, dict[int, dict[tuple[str, ...], dict[tuple[Any, ...], list[Rule]]]]] = {}
        self._cables = {(h.node, h.port): _Cable(frozenset(), h.node, h.port, host=h) for h in wiring.hosts}
        for name, link in network.links.items():
            for near, far in ((link.a, link.b), (link.b, link.a)):
                elements = frozenset((Element.link(name), Element.switch(far)))
                self._cables[near, wiring.port(link, near)] = _Cable(
                    elements, far, wiring.port(link, far), link.delay
                )
        for name, instance in plan.instances.items():
            if ports := wiring.instances.get(name):
                elements = frozenset((Element.instance(name), Element.server(instance.node)))
                for forward, (near_port, far_port) in ((True, ports), (False, ports[::-1])):
                    cable = _Cable(elements, instance.node, far_port, instance.delay, (name, forward))
                    self._cables[instance.node, near_port] = cable

    def walk(
        self,
        sender: Attachment,
        packet: Packet,
        down: Set[str] = frozenset(),
        *,
        alarms: Set[str] = frozenset(),
        lane: int = 0,
    ) -> Journey:
        """Follow a packet. Elements in `alarms` look dead but work; `lane` is a select group's hash."""
        now = dict(packet)
        journey = Journey(packet=now, touched={Element.switch(sender.node)})
        node, port, seen = sender.node, sender.port, set()
        looks_dead = down | alarms if alarms else down
        if Element.switch(node) in down:
            return journey
        journey.trail.append(node)
        while (state := (node, port, now["eth_dst"], now["eth_src"])) not in seen:
            seen.add(state)
            now["in_port"] = port
            outputs = self._pipeline(node, now, journey, looks_dead, lane)
            if len(outputs) != 1 or outputs == [CONTROLLER]:
                journey.ending = "copied" if len(outputs) > 1 else "punted" if outputs else "dropped"
                return journey
            cable = self._cables.get((node, outputs[0]))
            if cable is None or not cable.elements.isdisjoint(down):
                return journey
            journey.touched |= cable.elements
            journey.delay += cable.delay
            if cable.host:
                journey.ending, journey.host = "delivered", cable.host
                return journey
            if cable.instance:
                journey.visits.append((cable.instance[0], now["eth_src"], cable.instance[1]))
            journey.trail.append(f"[{cable.instance[0]}]" if cable.instance else cable.node)
            node, port = cable.node, cable.port
        journey.ending = "looped"
        return journey

    def _pipeline(
        self, node: str, packet: dict[str, Any], journey: Journey, dead: Set[str], lane: int
    ) -> list[int]:
        outputs: list[int] = []

        def live(bucket: Bucket) -> bool:
            if isinstance(bucket.watch, int):
                cable = self._cables.get((node, bucket.watch))
                if cable is None:
                    return False
                journey.touched |= cable.elements
                if not (alive := cable.elements.isdisjoint(dead)):
                    journey.noticed |= cable.elements
                return alive
            return bucket.watch is None or any(map(live, bucket.watch.buckets))

        def apply(actions: tuple[Action, ...]) -> None:
            for name, value in actions:
                if name == "group":
                    for bucket in chosen(value):
                        apply(bucket.actions)
                elif name != "output":
                    packet[name] = value
                elif value != packet["in_port"]:
                    outputs.append(packet["in_port"] if value == IN_PORT else value)

        def chosen(group: Group) -> tuple[Bucket, ...]:
            if group.kind in ("all", "indirect"):
                return group.buckets
            start = lane % len(group.buckets) if group.kind == "select" and group.buckets else 0
            return next(((each,) for each in group.buckets[start:] + group.buckets[:start] if live(each)), ())

        table: int | None = 0
        while table is not None:
            journey.plain |= table == PLAIN
            rule = self._lookup(node, table, packet)
            if rule is None:
                break
            apply(rule.actions)
            table = rule.goto
        return outputs

    def _lookup(self, node: str, table: int, packet: Packet) -> Rule | None:
        """Remembered, since a chain's walks under different failures mostly take the same steps."""
        key = (node, table, *packet, *packet.values())
        try:
            return self._looked_up[key]
        except KeyError:
            if len(self._looked_up) > _REMEMBERED:
                self._looked_up.clear()
            rule = self._looked_up[key] = self._search(node, table, packet)
            return rule

    def _search(self, node: str, table: int, packet: Packet) -> Rule | None:
        if node not in self._indexes:
            self._index(node)
        best = None
        for names, rules in self._indexes[node].get(table, {}).items():
            for rule in rules.get(tuple(packet[name] for name in names), ()):
                if (best is None or rule.priority > best.priority) and (
                    len(rule.match) == len(names)
                    or all(_matches(packet.get(name), wanted) for name, wanted in rule.match)
                ):
                    best = rule
        return best

    def _index(self, node: str) -> None:
        index = self._indexes[node] = {}
        for rule in self._tables[node].values():
            exact = {
                name: value for name, value in rule.match if name in _INDEXED and not isinstance(value, tuple)
            }
            index.setdefault(rule.table, {}).setdefault(tuple(exact), {}).setdefault(
                tuple(exact.values()), []
            ).append(rule)


@lru_cache(maxsize=4096)
def _matches(value: Any, wanted: Any) -> bool:
    if value is None or value == wanted:
        return value is not None
    if isinstance(wanted, tuple):
        have, bits, mask = (int(each.replace(":", ""), 16) for each in (value, *wanted))
        return have & mask == bits
    return isinstance(wanted, str) and "/" in wanted and ip_address(value) in ip_network(wanted)
