"""One chain's rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from controller.rules import classify, pipeline
from controller.rules.bundle import Bundle
from controller.rules.model import Action, Key, Placed, Rule, fields
from controller.rules.paths import Paths
from controller.rules.ways import Choices, Stop, Ways, actions_for
from controller.rules.wiring import Attachment, Wiring
from placement.model.addressing import Seat
from placement.model.elements import Element
from placement.model.plan import Leg, Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from topologies.network import Link


@dataclass(frozen=True)
class Style:
    detours: bool = True  # fail over inside the switches
    groups: bool = True  # False for switches that have none: a pool then uses one copy at a time


def seats(plan: Plan, chain: str) -> list[Seat]:
    functions = tuple(plan.instances[stage[0]].function for stage in plan.chains[chain].stages)
    return [Seat.of(chain, functions, stage) for stage in range(len(functions))]


def outer_nat(scenario: Scenario, plan: Plan, chain: str) -> Seat | None:
    """The seat of the chain's last NAT, whose address is the one that the target host sees."""
    kinds = [
        scenario.functions[plan.instances[stage[0]].function].kind for stage in plan.chains[chain].stages
    ]
    return dict(zip(kinds, seats(plan, chain), strict=True)).get("nat")


@dataclass(frozen=True)
class ChainCompiler:
    routing: Routing
    wiring: Wiring
    paths: Paths
    style: Style
    down: frozenset[str]
    chain: Chain
    ends: tuple[Attachment, Attachment]
    rivals: Sequence[Chain]  # the other chains between the same two hosts

    def refusal(self) -> Bundle:
        """Rules that drop whatever the chain claims."""
        source, target = self.ends
        entries = [
            (sender.node, rule)
            for forward, sender, receiver in ((True, source, target), (False, target, source))
            for rule in classify.claims(self.chain, self.rivals, forward, sender, receiver, ())
        ]
        return Bundle(entries=tuple(entries))

    def compile(self, active: int | None) -> Bundle:
        """Rules that carry the chain on its active route, or as well as they can if it has none."""
        placed = self.routing.plan.chains[self.chain.name]
        if not placed.admitted:
            return self.refusal()
        options = self.routing.options[self.chain.name]

        @cache
        def covers(element: str) -> bool:
            return any(needs.met(self.down | {element}) for _, needs in options)

        live = Ways(self.wiring, self.paths, covers if self.style.detours else None)
        spare = Ways(self.wiring, self.paths)
        directions = [_Direction(self, forward) for forward in (True, False)]
        moves = {
            number: tuple(entry for each in directions for entry in each.along(spare, route))
            for number, route in enumerate(placed.routes)
            if number != active and all(name in self.wiring.instances for name in route.instances)
        }
        # A standby leads along its own route unless the switches fail over, which they do stage by stage.
        entries: dict[tuple[str, Key], Placed] = {}
        standing = [entry for move in reversed(moves.values()) for entry in move]
        leading = [entry for each in directions for entry in each.entries(live, placed.routes[active or 0])]
        for node, rule in (*standing, *leading, *self._answers()):
            entries[node, rule.key] = (node, rule)
        touches = live.touches | {Element.instance(name) for stage in placed.stages for name in stage}
        return Bundle(
            hops=tuple(dict.fromkeys((*live.hops, *spare.hops))),
            entries=tuple(entries.values()),
            route=active,
            moves=moves,
            touches=frozenset(touches),
            avoided=self.down,
            whole=active is not None and options[active][1].elements.isdisjoint(self.down),
        )

    def _answers(self) -> list[Placed]:
        source, target = self.ends
        known = [(source, target.ipv4, target.mac), (target, source.ipv4, source.mac)]
        answers = []
        if nat := outer_nat(self.routing.scenario, self.routing.plan, self.chain.name):
            known.append((target, nat.nat_ipv4, nat.label(True)))
            asking = fields(
                eth_dst=nat.label(True),
                eth_type=pipeline.IPV6,
                ip_proto=pipeline.ICMPV6,
                icmpv6_type=pipeline.SOLICIT,
            )
            answers.append((target.node, Rule(pipeline.PORTS, pipeline.PUNT, asking, pipeline.TO_CONTROLLER)))
        return answers + [(asker.node, classify.arp_answer(asker, str(ip), mac)) for asker, ip, mac in known]


class _Direction:
    """One direction of a chain. Step 0 leaves the sending host, and step n leaves the nth function met."""

    def __init__(self, compiler: ChainCompiler, forward: bool) -> None:
        self.compiler, self.forward = compiler, forward
        self.scenario, self.plan = compiler.routing.scenario, compiler.routing.plan
        name = compiler.chain.name
        self.placed = self.plan.chains[name]
        self.order = slice(None, None, 1 if forward else -1)
        self.sender, self.receiver = compiler.ends[not forward], compiler.ends[forward]
        self.labels = [seat.label(forward) for seat in seats(self.plan, name)][self.order]
        self.leads = [
            tuple(dict.fromkeys(stage))
            for stage in zip(*(each.instances for each in self.placed.routes), strict=True)
        ][self.order]
        self.nat = outer_nat(self.scenario, self.plan, name)
        seen_as = self.nat.label(True) if self.nat and forward else self.sender.mac
        rewrite = (("eth_src", seen_as), ("eth_dst", self.receiver.mac))
        self.last = Stop(self.receiver.node, (self.receiver.port,), rewrite)
        admitted = [rival.name for rival in compiler.rivals if self.plan.chains[rival.name].admitted]
        self.carries_neighbours = all(name < other for other in admitted)
        self._along: dict[tuple[int, str | None, Leg, str | None], list[Placed]] = {}

    def entries(self, ways: Ways, route: Route) -> list[Placed]:
        """The entries that put the chain on a route, from wherever it may come out."""
        instances, entries = route.instances[self.order], []
        for step, (leg, stops) in enumerate(zip(route.legs[self.order], self._stops(instances), strict=True)):
            own = instances[step - 1] if step else None
            for origin in self.leads[step - 1] if step and self.compiler.style.detours else (own,):
                node = self.plan.instances[origin].node if origin else self.sender.node
                if (
                    origin == own
                    and stops
                    and stops[0].node == leg.nodes[self.order][-1]
                    and self._is_whole(leg)
                ):
                    choices = ways.follow(node, self._links(leg), stops)
                else:
                    choices = ways.search(node, stops)
                entries += self._leave(step, origin, choices)
                news = ways.news[node, self._seated(step - 1)] if origin else {}
                for address, dead in list(news.items()):
                    entries += self._leave(step, origin, ways.search(node, stops, dead), address)
        return entries

    def along(self, ways: Ways, route: Route) -> list[Placed]:
        """The entries that put the chain on exactly this route, with no detours."""
        names, entries = (None, *route.instances[self.order], None), []
        for step, leg in enumerate(route.legs[self.order]):
            origin, goal = names[step : step + 2]
            key = (step, origin, leg, goal)
            if key not in self._along:
                stop = (self._pool(step, goal, frozenset()) if goal else [self.last])[0]
                choices = ways.follow(leg.nodes[self.order][0], self._links(leg), (stop,))
                self._along[key] = self._leave(step, origin, choices)
            entries += self._along[key]
        return entries

    def _links(self, leg: Leg) -> tuple[Link, ...]:
        return tuple(self.scenario.network.links[name] for name in leg.links[self.order])

    def _is_whole(self, leg: Leg) -> bool:
        elements = (
            *(Element.link(name) for name in leg.links),
            *(Element.switch(node) for node in leg.nodes),
        )
        return self.compiler.down.isdisjoint(elements)

    def _stops(self, instances: tuple[str, ...]) -> list[tuple[Stop, ...]]:
        """Where each step may lead, best first. Only a fail-open function lets a packet go further."""
        found: list[tuple[Stop, ...]] = [(self.last,)]
        for step in reversed(range(len(instances))):
            leads, later = dict.fromkeys((instances[step], *self.leads[step])), found[0]
            stops = tuple(stop for lead in leads for stop in self._pool(step, lead, self.compiler.down))
            if stops and len(later) > 1 and later[0].node == stops[0].node and len(later[0].ports) == 1:
                [port] = later[0].ports
                stops = (stops[0] if port in stops[0].ports else stops[0]._replace(sibling=port), *stops[1:])
            fail_open = self.scenario.functions[self.plan.instances[instances[step]].function].fail_open
            found.insert(0, stops + later if fail_open else stops)
        return found

    def _pool(self, step: int, lead: str, down: frozenset[str]) -> list[Stop]:
        instance, wired = self.plan.instances[lead], self.compiler.wiring.instances
        ports = tuple(
            wired[copy][not self.forward]
            for copy in self.placed.pool(lead)
            if copy in wired and down.isdisjoint((Element.instance(copy), Element.server(instance.node)))
        )
        # A NAT's two sides hash differently, so its copies take turns instead of sharing the load.
        kind = self.scenario.functions[instance.function].kind
        spread = self.compiler.style.groups and kind != "nat"
        passes_news = kind not in ("nat", "command") and not self.scenario.appliances
        return [
            Stop(instance.node, each, self._seated(step), passes_news)
            for each in ([ports] if spread else zip(ports))
            if each
        ]

    def _seated(self, step: int) -> tuple[Action, ...]:
        return (("eth_src", self.labels[step]),)

    def _leave(
        self, step: int, origin: str | None, choices: Choices, news: str | None = None
    ) -> list[Placed]:
        """The rules that send packets on as they come from the host, or out of an instance."""
        if origin is not None:
            wired = self.compiler.wiring.instances
            ports = [wired[copy][self.forward] for copy in self.placed.pool(origin) if copy in wired]
            priority = pipeline.NORMAL + bool(news)
            matches = {
                port: fields(in_port=port, eth_src=self.labels[step - 1], eth_dst=news) for port in ports
            }
            return [
                (
                    self.plan.instances[origin].node,
                    Rule(pipeline.PORTS, priority, match, actions_for(choices, port)),
                )
                for port, match in matches.items()
            ]
        sender, receiver, actions = self.sender, self.receiver, actions_for(choices, self.sender.port)
        rules = classify.claims(
            self.compiler.chain, self.compiler.rivals, self.forward, sender, receiver, actions
        )
        if self.carries_neighbours:
            rules += classify.neighbour_claims(sender, receiver, actions)
        if self.nat and not self.forward:
            translated = fields(in_port=sender.port, eth_dst=self.nat.label(True))
            rules.append(Rule(pipeline.CLASSIFY, pipeline.NORMAL, translated, actions))
        return [(sender.node, rule) for rule in rules]
