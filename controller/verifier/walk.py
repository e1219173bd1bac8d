"""A model of the switches: where does this packet come out?"""

from __future__ import annotations

from collections.abc import Iterator, Set
from dataclasses import dataclass, field, replace
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple, cast

from controller.model.flows import CONTROLLER, IN_PORT, Action, Bucket, Group, Rule, groups_in
from controller.model.rule_set import Tables
from controller.model.wiring import Attachment, Wiring
from controller.rules.pipeline import NORMAL, PLAIN, STOP_STRAY
from controller.verifier.lookup import Packet, TableIndex
from placement.model.addressing import NEXT_HOP_MAC
from placement.model.elements import Element
from placement.model.hitless import NUMBERED, deployed_instances, path_label_in
from placement.model.plan import Plan
from placement.model.scenario import Scenario

__all__ = ["Cable", "Hop", "Journey", "Packet", "Walker", "is_guard"]

_A_NUMBER = NUMBERED[:6] + "80:00:00:01"
_PACKETS = 100  # whose passes are remembered
_ON_THE_WAY = ("in_port", "eth_dst", "eth_src")  # the fields that change from switch to switch
_PRIORITY = attrgetter("priority")


@dataclass(frozen=True)
class Cable:
    """What a port leads to: the port at which a packet next enters a switch, or else hosts."""

    elements: frozenset[str]  # what must work for a packet to get there
    node: str
    port: int
    delay: float = 0.0
    instance: tuple[str, bool] | None = None  # its name, and whether this is its forward side
    hosts: tuple[Attachment, ...] = ()
    merges: bool = False  # the instance is a merge point: its forward side numbers, and the other eliminates
    router: str | None = None  # the MAC address of a routed instance
    bridge: tuple[tuple[str, int], ...] = ()  # the other ports of a learning switch that is here
    mtu: float = inf  # of a link that is narrower than some port


@dataclass
class Hop:
    """One pass of a packet through one switch."""

    node: str
    packet: Packet  # as it came in
    decisions: list[tuple[int, Rule | None] | tuple[Group, int | None]] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    leaving: Packet = field(default_factory=dict)
    taps: list[str] = field(default_factory=list)  # the instances that got a copy


@dataclass
class Journey:
    """What became of a packet."""

    ending: str = "dropped"  # or delivered, looped, punted, copied
    host: Attachment | None = None
    packet: Packet = field(default_factory=dict)  # as it ended
    plain: bool = False  # it reached plain forwarding, and no guard stopped it there
    visits: list[tuple[str, str, bool]] = field(default_factory=list)  # instance, label, entered forwards
    trail: list[str] = field(default_factory=list)  # switches, and instances in brackets
    delay: float = 0.0
    mtu: float = inf  # the least of the links that it crossed
    reported_above: float = inf  # the size above which a rule has its sender told
    touched: set[str] = field(default_factory=set)  # the elements whose failure could change it
    noticed: set[str] = field(default_factory=set)  # those behind the ports that it found dead
    hops: list[Hop] = field(default_factory=list)  # only if asked for
    copies: int = 1  # that a switch made of it, for a hitless chain's routes
    number: str | None = None  # the merge point that has numbered it, until another takes the number off
    twin: Journey | None = None  # what became of the other copy


_State = tuple[str, int, str, str]  # a switch, and a packet's port and two MAC addresses as it enters


class _Outcome(NamedTuple):
    """What a switch does with a packet, for as long as nothing that it watches looks dead."""

    outputs: list[int]
    eth_dst: str
    eth_src: str
    watched: set[str]


def is_guard(rule: Rule | None) -> bool:
    """Whether a rule of PLAIN keeps a packet from plain forwarding.

    Matching nothing does not. The tables under test may lack plain forwarding, which the switches have.
    """
    return (
        rule is not None and rule.actions in ((), STOP_STRAY) and rule.goto is None and rule.priority > NORMAL
    )


def _merge(journey: Journey, name: str, numbers: bool) -> None:
    """A merge point knows its packets by their source address, so nothing may change that on the way."""
    packet = cast(dict[str, Any], journey.packet)
    if numbers and packet["eth_src"] == NUMBERED:
        journey.number, packet["eth_src"] = name, _A_NUMBER
    elif not numbers and packet["eth_src"] == _A_NUMBER:
        journey.number, packet["eth_src"] = None, NUMBERED


class Walker:
    """Follows packets through a set of tables. A function is a wire from one of its ports to the other.

    That is unless it is a tap, or routed. A balancer sends a packet to the `backend` that the packet names.
    """

    def __init__(
        self, scenario: Scenario, plan: Plan, wiring: Wiring, tables: Tables, guards: TableIndex | None = None
    ) -> None:
        network = scenario.network
        self.taps: set[tuple[str, int]] = set()
        self._index = TableIndex(tables, guards)
        offering = {name for name, function in scenario.functions.items() if function.offered}
        self._balancers = {name for name, at in plan.instances.items() if at.function in offering}
        self._deleted: tuple[str, Rule] | None = None
        self._passes: dict[tuple[Any, ...], dict[_State, _Outcome]] = {}
        behind: dict[tuple[str, int], list[Attachment]] = {}
        for host in wiring.hosts:
            behind.setdefault((host.node, host.port), []).append(host)
        self.cables = {
            place: Cable(frozenset(), *place, hosts=tuple(hosts)) for place, hosts in behind.items()
        }
        for places in wiring.bridges:
            for place in places:
                cable = self.cables.get(place, Cable(frozenset(), *place))
                self.cables[place] = replace(cable, bridge=tuple(far for far in places if far != place))
        for name, link in network.links.items():
            for near, far in ((link.a, link.b), (link.b, link.a)) if name in wiring.links else ():
                elements = frozenset((Element.link(name), Element.switch(far)))
                cable = Cable(
                    elements, far, wiring.port(link, far), link.delay, mtu=wiring.mtus.get(name, inf)
                )
                self.cables[near, wiring.port(link, near)] = cable
        for name, instance in deployed_instances(scenario, plan).items():
            if ports := wiring.instances.get(name):
                merges = name not in plan.instances
                elements = frozenset((Element.instance(name), Element.server(instance.node))[: 2 - merges])
                function = scenario.functions.get(instance.function)
                is_routed = function and function.attach == "routed"
                for forward, (near_port, far_port) in ((True, ports), (False, ports[::-1])):
                    mac = wiring.router_macs(name)[not forward] if is_routed else None
                    cable = Cable(
                        elements, instance.node, far_port, instance.delay, (name, forward), (), merges, mac
                    )
                    self.cables[instance.node, near_port] = cable
                    if function and function.tap:
                        self.taps.add((instance.node, near_port))

    def walk(
        self,
        sender: Attachment,
        packet: Packet,
        down: Set[str] = frozenset(),
        *,
        alarms: Set[str] = frozenset(),
        hashed: int = 0,
        record: bool = False,
    ) -> Journey:
        """Follow a packet. Elements in `alarms` look dead but work; `hashed` is its connection's hash.

        With an odd hash, a router sends the packet back out of the port that it came from.
        With `record`, the journey's `hops` have each table's rule and each group's bucket. Of a hitless
        chain's two copies, this is the one that arrives first, and the other is its `twin`.
        """
        first = self._follow(sender, packet, down, alarms, hashed, record, 0)
        if first.copies == 1:
            return first
        second = self._follow(sender, packet, down, alarms, hashed, record, 1)
        first, second = sorted((first, second), key=lambda copy: (copy.ending != "delivered", copy.delay))
        first.twin = second
        first.touched |= second.touched
        first.mtu = min(first.mtu, second.mtu)
        if first.copies > 2 or (second.ending == "delivered" and (first.number or second.number)):
            first.ending = "copied"
        return first

    def after_deletions(
        self, sender: Attachment, packet: Packet, down: Set[str]
    ) -> Iterator[tuple[str, Rule, Journey]]:
        """The packet's journey without each rule on its way, and without the rules that share its group.

        A table with no other rule for the packet drops it. That holds for most rules, and needs no walk.
        """
        intact = self.walk(sender, packet, down, record=True)
        for hop in (*intact.hops, *(intact.twin.hops if intact.twin else ())):
            for table, rule in hop.decisions:
                if isinstance(table, int) and isinstance(rule, Rule):
                    self._deleted = hop.node, rule
                    behind = self.lookup(hop.node, table, hop.packet)
                    goes_on = behind and (behind.actions or behind.goto is not None)
                    journey = self.walk(sender, packet, down) if goes_on else None
                    self._deleted = None
                    if journey:
                        yield hop.node, rule, journey

    def _follow(
        self,
        sender: Attachment,
        packet: Packet,
        down: Set[str],
        alarms: Set[str],
        hashed: int,
        record: bool,
        copy: int,
    ) -> Journey:
        now = dict(packet)
        journey = Journey(packet=now, touched={Element.switch(sender.node)})
        node, port, seen, hop = sender.node, sender.port, set(), None
        looks_dead = down | alarms if alarms else down
        if Element.switch(node) in down:
            return journey
        journey.trail.append(node)
        passes = self._passes_of(packet, hashed)
        while (state := (node, port, now["eth_dst"], now["eth_src"])) not in seen:
            seen.add(state)
            now["in_port"] = port
            if record:
                hop = Hop(node, dict(now))
                journey.hops.append(hop)
            known = None if record or journey.number or self._deleted else passes.get(state)
            if known and known.watched.isdisjoint(looks_dead):
                outputs, now["eth_dst"], now["eth_src"], watched = known
                journey.touched |= watched
            else:
                run = _Pass(self, node, journey, looks_dead, hashed, copy, hop)
                outputs = run.through_tables()
                if not run.is_ordinary:
                    passes = self._passes_of(now, hashed)  # it may have changed other fields
                elif not journey.number and not self._deleted:
                    passes[state] = _Outcome(outputs, now["eth_dst"], now["eth_src"], run.watched)
            if hop:
                hop.outputs, hop.leaving = outputs, dict(now)
            if len(outputs) != 1 or outputs == [CONTROLLER]:
                journey.ending = "copied" if len(outputs) > 1 else "punted" if outputs else "dropped"
                return journey
            cable = self.cables.get((node, outputs[0]))
            if cable and cable.bridge:
                cable = self._across_bridge(cable, now)
            if cable is None or not cable.elements.isdisjoint(down):
                return journey
            journey.touched |= cable.elements
            journey.delay += cable.delay
            if cable.mtu < journey.mtu:
                journey.mtu = cable.mtu
            if cable.hosts:
                addressed = (host for host in cable.hosts if host.mac == now["eth_dst"])
                journey.ending, journey.host = "delivered", next(addressed, cable.hosts[0])
                return journey
            if cable.router and now["eth_dst"] != cable.router:
                return journey
            if cable.instance and cable.merges:
                _merge(journey, *cable.instance)
            elif cable.instance:
                journey.visits.append((cable.instance[0], path_label_in(now), cable.instance[1]))
            journey.trail.append(f"[{cable.instance[0]}]" if cable.instance else cable.node)
            node, port = cable.node, cable.port
            if cable.instance and cable.instance[0] in self._balancers and "backend" in now:
                now[f"ipv{6 if ':' in now['backend'] else 4}_dst"] = now["backend"]
                passes = self._passes_of(now, hashed)
            if cable.router:
                now["eth_src"], now["eth_dst"] = cable.router, NEXT_HOP_MAC
                port = outputs[0] if hashed % 2 else port
        journey.ending = "looped"
        return journey

    def _across_bridge(self, near: Cable, packet: Packet) -> Cable | None:
        """A learning switch takes a frame to its own host, or to the switch that does not send it back."""
        for cable in (near, *(self.cables[place] for place in near.bridge)):
            if any(host.mac == packet["eth_dst"] for host in cable.hosts):
                return cable
        for node, port in near.bridge:
            rule = self.lookup(node, PLAIN, {**packet, "in_port": port})
            if not rule or ("output", port) not in rule.actions:
                return Cable(frozenset([Element.switch(node)]), node, port)
        return None

    def _passes_of(self, packet: Packet, hashed: int) -> dict[_State, _Outcome]:
        """What switches did with this packet before. Its walks under different failures share most steps."""
        key = (hashed, *[field for field in packet.items() if field[0] not in _ON_THE_WAY])
        if key not in self._passes and len(self._passes) > _PACKETS:
            self._passes.clear()
        return self._passes.setdefault(key, {})

    def lookup(self, node: str, table: int, packet: Packet) -> Rule | None:
        """The rule that a table applies."""
        fitting = self._index.fitting(node, table, packet)
        if self._deleted and self._deleted[0] == node:
            gone = self._deleted[1]
            groups = groups_in(gone.actions)
            fitting = [
                r for r in fitting if r is not gone and not (groups and groups_in(r.actions) == groups)
            ]
            fitting.sort(key=lambda rule: not rule.actions)  # a switch may break a tie against the guard
        return fitting[0] if len(fitting) == 1 else max(fitting, key=_PRIORITY, default=None)


class _Pass:
    """A journey's packet goes through one switch's tables and groups."""

    def __init__(
        self,
        walker: Walker,
        node: str,
        journey: Journey,
        dead: Set[str],
        hashed: int,
        copy: int,
        hop: Hop | None,
    ) -> None:
        self._walker, self._node, self._journey, self._hop = walker, node, journey, hop
        self._dead, self._hashed, self._copy = dead, hashed, copy
        self._packet = cast(dict[str, Any], journey.packet)
        self._outputs: list[int] = []
        self.watched: set[str] = set()
        self.is_ordinary = True  # an `_Outcome` can say all that it has done

    def through_tables(self) -> list[int]:
        """Returns the ports that the packet leaves by."""
        table: int | None = 0
        while table is not None:
            rule = self._walker.lookup(self._node, table, self._packet)
            if self._hop:
                self._hop.decisions.append((table, rule))
            if table == PLAIN and not is_guard(rule):
                self._journey.plain, self.is_ordinary = True, False
            if rule is None:
                break
            self._apply(rule.actions)
            table = rule.goto
        self._journey.touched |= self.watched
        return self._outputs

    def _apply(self, actions: tuple[Action, ...]) -> None:
        packet, outputs = self._packet, self._outputs
        for name, value in actions:
            if name == "group":
                for bucket in self._chosen(value):
                    before, sent = dict(packet) if value.kind == "all" else None, len(outputs)
                    self._apply(bucket.actions)
                    if before and len(outputs) == sent:  # that bucket changed only its own copy
                        packet.update(before)
            elif name == "hash":
                packet["reg0"], self.is_ordinary = self._hashed, False
            elif name == "report_above":
                self.is_ordinary = False
                if len(self._journey.trail) == 1:  # further on, the packet may be lost or translated
                    self._journey.reported_above = value
            elif name != "output":
                packet[name] = value
                self.is_ordinary &= name in _ON_THE_WAY
            elif (self._node, value) in self._walker.taps:
                self._copy_to(value)
            elif value != packet["in_port"]:
                outputs.append(packet["in_port"] if value == IN_PORT else value)

    def _is_live(self, bucket: Bucket) -> bool:
        if isinstance(bucket.watch, int):
            cable = self._walker.cables.get((self._node, bucket.watch))
            if cable is None:
                return False
            self.watched |= cable.elements
            if not (alive := cable.elements.isdisjoint(self._dead)):
                self._journey.noticed |= cable.elements
                self.is_ordinary = False
            return alive
        return bucket.watch is None or any(map(self._is_live, bucket.watch.buckets))

    def _copy_to(self, port: int) -> None:
        cable, self.is_ordinary = self._walker.cables[self._node, port], False
        assert cable.instance
        self.watched |= cable.elements
        if cable.elements.isdisjoint(self._dead):
            self._journey.visits.append((cable.instance[0], self._packet["eth_src"], cable.instance[1]))
            if self._hop:
                self._hop.taps.append(cable.instance[0])
        returned = self._walker.lookup(self._node, 0, {**self._packet, "in_port": cable.port})
        if returned and (returned.actions or returned.goto is not None):
            self._outputs.append(port)  # a tap that passes its copy on would make a duplicate

    def _chosen(self, group: Group) -> tuple[Bucket, ...]:
        buckets, journey, hop = group.buckets, self._journey, self._hop
        if group.kind == "all" and journey.number and journey.copies == 1:
            journey.copies = len(buckets)
            if hop:
                hop.decisions.append((group, self._copy))
            return buckets[self._copy : self._copy + 1]
        if group.kind in ("all", "indirect"):
            return buckets
        first = next(filter(self._is_live, buckets), None)
        if hop:
            hop.decisions.append((group, None if first is None else buckets.index(first)))
        return () if first is None else (first,)
