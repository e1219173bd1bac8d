"""One chain's rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from itertools import pairwise

from controller.model.flows import CONTROLLER, Action, Key, Placed, Rule, fields
from controller.model.rule_set import Check, RuleSet, Style
from controller.model.wiring import Attachment, Wiring
from controller.rules import classify, pipeline, routed
from controller.rules.ends import Hosts, Ingress
from controller.rules.icmp import error_rules
from controller.rules.lanes import hash_rules, lane_rules
from controller.rules.paths import Paths
from controller.rules.segments import Choices, Segments, Stop, actions_for, label_for
from controller.rules.taps import TappedSegments, as_tap, with_copies
from placement.model.addressing import PathLabel
from placement.model.elements import Element
from placement.model.lanes import SINGLE_LANE, Lane, lanes_of
from placement.model.plan import Leg, Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.model.shapes import PROGRAMS
from topologies.network import Link


def functions_of(plan: Plan, chain: str) -> tuple[str, ...]:
    """In the order of the plan, which may differ from the chain's own."""
    return tuple(plan.instances[stage[0]].function for stage in plan.chains[chain].stages)


def path_labels(plan: Plan, chain: str) -> list[PathLabel]:
    return [*_path_labels(chain, functions_of(plan, chain))]


@lru_cache(maxsize=4096)
def _path_labels(chain: str, functions: tuple[str, ...]) -> tuple[PathLabel, ...]:
    return tuple(PathLabel.of(chain, functions, stage) for stage in range(len(functions)))


def start_label(plan: Plan, chain: str) -> PathLabel:
    """The label of what the controller puts into a chain. It counts as a stage before the first."""
    return PathLabel.of(chain, functions_of(plan, chain), -1)


def outer_nat(scenario: Scenario, plan: Plan, chain: str, wiring: Wiring | None = None) -> PathLabel | None:
    """The path label that gives the chain's last NAT its address. The target host sees that address."""
    kinds = [scenario.functions[function].kind for function in functions_of(plan, chain)]
    path_label = dict(zip(kinds, path_labels(plan, chain), strict=True)).get("nat")
    if path_label is None:
        return None
    origins = wiring.nat_origins if wiring else {}
    return PathLabel(origins.get(path_label.number, path_label.number), scenario.chains[chain].nat_addresses)


def check_address(route: int) -> str:
    """The sender's address in an ARP frame that checks a route."""
    return f"0.0.{route >> 8}.{route & 0xFF}"


def check_headers(route: int) -> classify.Headers:
    """The fields that match a check of this route."""
    return {
        "eth_type": pipeline.ARP,
        "arp_op": pipeline.CHECK_OPCODE,
        "arp_spa": f"{check_address(route)}/32",
    }


@dataclass(frozen=True)
class ChainCompiler:
    """Compiles one chain, keeping away from the elements in `down`."""

    routing: Routing
    wiring: Wiring
    paths: Paths
    style: Style
    down: frozenset[str]
    chain: Chain
    hosts: tuple[Hosts, Hosts]  # at its source and at its target
    contenders: Sequence[Chain]  # the other chains that may claim traffic between the same two hosts

    @cached_property
    def lanes(self) -> list[Lane]:
        return lanes_of(self.routing.plan.chains[self.chain.name]) if self.style.lanes else [SINGLE_LANE]

    @property
    def detours(self) -> bool:
        """The controller's failover moves only the chain's own route, so lanes always need detours."""
        return self.style.detours or len(self.lanes) > 1

    def ingress(self, forward: bool) -> Ingress:
        senders, receivers = self.hosts if forward else self.hosts[::-1]
        return Ingress(self.routing.scenario, self.chain, self.contenders, forward, senders, receivers)

    def refusal(self) -> RuleSet:
        """Rules that drop whatever the chain claims, and replies to its NAT."""
        source, target = map(self.ingress, (True, False))
        nat = outer_nat(self.routing.scenario, self.routing.plan, self.chain.name, self.wiring)
        entries = [
            (node, rule) for end in (source, target) for node in end.nodes for rule in end.entries(node, ())
        ]
        entries += [(node, rule) for node in target.nodes if nat for rule in target.nat_entries(nat, ())]
        return RuleSet(entries=tuple({(node, rule.key): (node, rule) for node, rule in entries}.values()))

    def compile(self, active: int | None) -> RuleSet:
        """Rules that carry the chain on its active route, or as well as they can if it has none."""
        placed = self.routing.plan.chains[self.chain.name]
        options = self.routing.options[self.chain.name]

        @cache
        def covers(element: str) -> bool:
            return any(needs.met(self.down | {element}) for _, needs in options)

        has_taps = any(self.routing.scenario.functions[name].tap for name in self.chain.through)
        segments, shared = (TappedSegments, False) if has_taps else (Segments, True)
        prefix = self.style.label_prefix
        live = segments(self.wiring, self.paths, covers if self.detours else None, shared, prefix)
        exact = segments(self.wiring, self.paths, shared=shared, prefix=prefix)
        ends = [self.ingress(forward) for forward in (True, False)]
        direction = partial(Direction, self, live=live, exact=exact)
        directions = [direction(end, host) for end in ends for host in end.receivers]
        lanes = [direction(way.ingress, way.receiver, lane=lane) for way in directions for lane in self.lanes]
        started = [
            number
            for number, route in enumerate(placed.routes)
            if all(name in self.wiring.instances for name in route.instances)
        ]
        moves = {
            number: tuple(dict.fromkeys(entry for lane in lanes for entry in lane.along(number)))
            for number in started
            if number != active
        }
        checked = [way.check(number) for number in started for way in directions if way.is_planned]
        # A standby leads along its own route unless the switches fail over, which they do stage by stage.
        standing = [entry for move in reversed(moves.values()) for entry in move]
        leading = [entry for lane in lanes for entry in lane.entries(active or 0)]
        checking = [entry for _, rules in checked for entry in rules]
        checking += [entry for way in directions for entry in way.router_answers()]
        entries: dict[tuple[str, Key], Placed] = {
            (node, rule.key): (node, rule) for node, rule in (*standing, *leading, *checking, *self.answers())
        }
        touches = live.touches | {Element.instance(name) for stage in placed.stages for name in stage}
        return RuleSet(
            hops=tuple(dict.fromkeys((*live.hops, *exact.hops))),
            entries=tuple(entries.values()),
            route=active,
            moves=moves,
            touches=frozenset(touches),
            avoided=self.down,
            intact=active is not None and options[active][1].elements.isdisjoint(self.down),
            checks=tuple(check for check, rules in checked if rules),
        )

    def answers(self) -> list[Placed]:
        source, target = self.hosts[0][0], self.hosts[1][0]
        known = [(source, target.ipv4, target.mac), (target, source.ipv4, source.mac)]
        invented = []  # who may ask for a function's address, with that address in IPv4 and its MAC
        if nat := outer_nat(self.routing.scenario, self.routing.plan, self.chain.name, self.wiring):
            invented += [(host, nat.nat_ipv4, nat.mac(True)) for host in self.hosts[1]]
        if offered := self.chain.offered:
            invented += [
                (host, "" if ":" in offered else offered, pipeline.CHAIN_MAC) for host in self.hosts[0]
            ]
        asking = {"eth_type": pipeline.IPV6, "ip_proto": pipeline.ICMPV6, "icmpv6_type": pipeline.SOLICIT}
        answers = [
            (
                host.node,
                Rule(pipeline.PORTS, pipeline.PUNT, fields(eth_dst=mac, **asking), pipeline.TO_CONTROLLER),
            )
            for host, _, mac in invented
        ]
        return answers + [
            (asker.node, classify.arp_answer(asker, address, mac))
            for asker, address, mac in (*known, *invented)
            if asker.ipv4 and address
        ]


class Direction:
    """One direction of a chain's lane, to one host. Step 0 leaves the sender, and step n the nth function.

    The plan's routes join one node at each end. Hosts on other nodes reach the first function, and are
    reached from the last, by the shortest path.
    """

    def __init__(
        self,
        compiler: ChainCompiler,
        ingress: Ingress,
        receiver: Attachment,
        live: Segments,
        exact: Segments,
        lane: Lane = SINGLE_LANE,
    ) -> None:
        self.compiler, self.ingress, self.receiver, self.lane = compiler, ingress, receiver, lane
        self.live, self.exact = live, exact  # with detours, and without
        self.scenario, self.plan = compiler.routing.scenario, compiler.routing.plan
        name, self.forward = compiler.chain.name, ingress.forward
        self.placed = self.plan.chains[name]
        self.order = slice(None, None, 1 if self.forward else -1)
        self.labels = [
            lane.label(stage).mac(self.forward) for stage in path_labels(self.plan, name)[self.order]
        ]
        self.stages = lane.stages(self.placed)[self.order]
        self.functions = [self.scenario.functions[f] for f in functions_of(self.plan, name)][self.order]
        self.fails_open = [function.fail_open for function in self.functions]
        # The steps that start at a tap, and those that start at a routed function.
        self.after_tap = {step for step, function in enumerate(self.functions, 1) if function.tap}
        self.after_router = {
            step for step, function in enumerate(self.functions, 1) if function.attach == "routed"
        }
        self.nat = outer_nat(self.scenario, self.plan, name, compiler.wiring)
        seen_as = self.nat.mac(True) if self.nat and self.forward else ingress.source_mac
        self.last = Stop(receiver.node, receiver.port, (("eth_src", seen_as), ("eth_dst", receiver.mac)))
        self.is_planned = receiver is ingress.receivers[0]
        self.addresses = ingress.addresses_of(receiver)
        admitted = [
            contender.name
            for contender in compiler.contenders
            if self.plan.chains[contender.name].admitted and not contender.source_prefixes
        ]
        self.carries_neighbours = not ingress.by_address and all(name < other for other in admitted)
        self._along: dict[tuple[int, str | None, Leg, str | None], list[Placed]] = {}

    def _route(self, number: int) -> Route:
        return self.lane.route(self.placed, number, self.compiler.down)

    def entries(self, number: int) -> list[Placed]:
        """The entries that put the lane on its route, from wherever it may come out."""
        route = self._route(number)
        instances, entries = route.instances[self.order], []
        for step, (leg, stops) in enumerate(zip(route.legs[self.order], self._stops(route), strict=True)):
            if step in self.after_tap:
                continue  # nothing comes out of a tap
            if not self.is_planned and not self._may_deliver(step) and step not in self.after_router:
                continue  # the same for every receiver
            own = instances[step - 1] if step else None
            for origin in self.stages[step - 1] if step and self.compiler.detours else (own,):
                for node in self._nodes(origin):
                    choices = self._towards(node, stops, leg if origin == own else None)
                    entries += self._leave(step, origin, node, choices)
                    tags = self.live.tags[node, self._labelled(step - 1)] if origin else {}
                    for tag, dead in list(tags.items()):
                        entries += self._leave(step, origin, node, self.live.search(node, stops, dead), tag)
        return entries

    def _towards(self, node: str, stops: tuple[Stop, ...], leg: Leg | None) -> Choices:
        """Along the planned leg where it fits and is intact, and otherwise by the shortest path."""
        if leg and stops and self._joins(leg, node, stops[0]) and self._is_intact(leg):
            return self.live.follow(node, self._links(leg), stops)
        return self.live.search(node, stops)

    def along(self, number: int) -> list[Placed]:
        """The entries that move the chain to this route. They have no detours, unless it has lanes."""
        if self.lane.share < 1:
            return [] if self.lane.own_route else self.entries(number)
        route = self._route(number)
        names, entries = (None, *route.instances[self.order], None), []
        for step, leg in enumerate(route.legs[self.order]):
            origin, goal = names[step : step + 2]
            key = (step, origin, leg, goal)
            if step in self.after_tap:
                continue
            if key not in self._along or step + 1 in self.after_tap:  # what follows a tap is not in the key
                self._along[key] = []
                for node in self._nodes(origin):
                    self._along[key] += self._leave(step, origin, node, self._exactly(route, step, node))
            entries += self._along[key]
        return entries

    def _exactly(self, route: Route, step: int, node: str) -> Choices:
        leg, goal = route.legs[self.order][step], (*route.instances[self.order], None)[step]
        stop = self._stop(step, goal, frozenset())[0] if goal else self.last
        if step + 1 in self.after_tap:
            stop = as_tap(stop, self._exactly(route, step + 1, stop.node))
        if self._joins(leg, node, stop):
            return self.exact.follow(node, self._links(leg), (stop,))
        return self.live.search(node, (stop,))

    def check(self, number: int) -> tuple[Check, list[Placed]]:
        """The rules that take a check along exactly this route, and then to the controller.

        There are none if a function of the route has no live instance. A check passes by taps and routed
        functions, which would not hand it back.
        """
        route = self._route(number)
        first_label = start_label(self.plan, self.compiler.chain.name).mac(self.forward)
        check = Check(number, self.forward, self.ingress.nodes[0], first_label, self.receiver.node)
        end = Stop(self.receiver.node, CONTROLLER, (("eth_dst", pipeline.CONTROLLER_MAC),))
        frame = check_headers(number)
        names, labels, rules = (None, *route.instances[self.order], None), (first_label, *self.labels), []
        legs, passed_by = route.legs[self.order], self.after_tap | self.after_router
        for step, until in pairwise(step for step in range(len(names)) if step not in passed_by):
            origin, goal = names[step], names[until]
            stops = self._stop(until - 1, goal, self.compiler.down) if goal else (end,)
            if not stops:
                return check, []
            node = legs[step].nodes[self.order][0]
            links = tuple(link for leg in legs[step:until] for link in self._links(leg))
            choices = self.exact.follow(node, links, stops)
            for port in self._exits(origin) if origin else [CONTROLLER]:
                match = fields(in_port=port, eth_src=labels[step], **frame)
                actions = actions_for(choices, port if origin else None)
                rules.append((node, Rule(pipeline.PORTS, pipeline.CHECK, match, actions)))
        return check, rules

    def destinations(self) -> list[classify.Headers]:
        """What tells this receiver's packets from those of the end's other hosts."""
        return [{}] if self.addresses is None else list(map(classify.addressed_to, self.addresses))

    def router_answers(self) -> list[Placed]:
        wiring = self.compiler.wiring
        return [
            answer
            for step in sorted(self.after_router)
            for name in self.placed.stages[self.order][step - 1]
            if name in wiring.instances
            for answer in routed.arp_answers(self.plan.instances[name].node, name, wiring, self.receiver)
        ]

    def _nodes(self, origin: str | None) -> list[str]:
        return [self.plan.instances[origin].node] if origin else self.ingress.nodes

    def _exits(self, instance: str) -> list[int]:
        wired = self.compiler.wiring.instances
        return [wired[instance][self.forward]] if instance in wired else []

    def _links(self, leg: Leg) -> tuple[Link, ...]:
        return tuple(self.scenario.network.links[name] for name in leg.links[self.order])

    def _joins(self, leg: Leg, node: str, stop: Stop) -> bool:
        nodes = leg.nodes[self.order]
        return (nodes[0], nodes[-1]) == (node, stop.node)

    def _is_intact(self, leg: Leg) -> bool:
        return self.compiler.down.isdisjoint((*map(Element.link, leg.links), *map(Element.switch, leg.nodes)))

    def _may_deliver(self, step: int) -> bool:
        """Whether a packet may go from this step to a host, with no further function."""
        return all(self.fails_open[step:])

    def _stops(self, route: Route) -> list[tuple[Stop, ...]]:
        """Where each step may lead, best first. Only a fail-open function lets a packet go further."""
        found: list[tuple[Stop, ...]] = [(self.last,)]
        instances, legs = route.instances[self.order], route.legs[self.order]
        for step in reversed(range(len(instances))):
            names, later = dict.fromkeys((instances[step], *self.stages[step])), found[0]
            stops = tuple(stop for name in names for stop in self._stop(step, name, self.compiler.down))
            if step + 1 in self.after_tap:
                stops = tuple(as_tap(stop, self._towards(stop.node, later, legs[step + 1])) for stop in stops)
            if stops and len(later) > 1 and later[0].node == stops[0].node:
                port = later[0].port
                stops = (stops[0] if port == stops[0].port else stops[0]._replace(sibling=port), *stops[1:])
            found.insert(0, stops + later if self.fails_open[step] else stops)
        return found

    def _stop(self, step: int, name: str, down: frozenset[str]) -> tuple[Stop, ...]:
        """An instance as a stop, or nothing if it does not run."""
        instance, wiring, side = self.plan.instances[name], self.compiler.wiring, not self.forward
        if name not in wiring.instances or down & {Element.instance(name), Element.server(instance.node)}:
            return ()
        port, rewrite = wiring.instances[name][side], self._labelled(step)
        if step + 1 in self.after_router:
            return (Stop(instance.node, port, (*rewrite, ("eth_dst", wiring.router_macs(name)[side]))),)
        loses_tag = self.functions[step].kind in ("nat", "balancer", *PROGRAMS) or step + 1 in self.after_tap
        return (Stop(instance.node, port, rewrite, not (loses_tag or self.scenario.appliances)),)

    def _labelled(self, step: int) -> tuple[Action, ...]:
        return (("eth_src", self.labels[step]),)

    def _leave(
        self, step: int, origin: str | None, node: str, choices: Choices, tag: str | None = None
    ) -> list[Placed]:
        """The rules that send packets on as they come from a host, or out of an instance."""
        addresses = self.addresses if self._may_deliver(step) else None
        if origin is None:
            return [(node, rule) for rule in self.classifier(node, choices, addresses is not None)]
        if step in self.after_router:
            return self._leave_router(step, origin, node, choices)
        priority = pipeline.NORMAL + bool(tag)
        destinations: list[tuple[int, classify.Headers]] = [(priority, {})]
        if addresses is not None:
            destinations = [(priority, classify.addressed_to(address)) for address in addresses]
            # A reply is still addressed to the NAT, and a named host also gets addresses not yet learned.
            before_nat = self.nat and not self.forward and step < len(self.labels)
            if self.is_planned and (before_nat or self.ingress.ends_at_one_host):
                destinations.append((priority - 2, {}))
        return [
            (node, Rule(pipeline.PORTS, rank, match, self._actions(choices, port)))
            for port in self._exits(origin)
            for rank, destination in destinations
            for match in [fields(in_port=port, eth_src=self.labels[step - 1], eth_dst=tag, **destination)]
        ]

    def _leave_router(self, step: int, origin: str, node: str, choices: Choices) -> list[Placed]:
        wiring, chain = self.compiler.wiring, self.compiler.chain
        labels = path_labels(self.plan, chain.name)[self.order]
        nats = [
            PathLabel(wiring.nat_origins.get(label.number, label.number))
            for label, function in zip(labels[step:], self.functions[step:], strict=True)
            if function.kind == "nat" and not self.forward and self.is_planned
        ]
        if nats and self.nat:
            nats.append(self.nat)
        destinations = list(routed.destinations(chain, self.forward, self.receiver, nats))
        if chain.offered and self.forward and any(function.offered for function in self.functions[step:]):
            destinations.append((pipeline.NORMAL, classify.addressed_to(chain.offered)))

        def entries(port: int, actions: tuple[Action, ...]) -> list[Rule]:
            return [
                Rule(pipeline.PORTS, rank, fields(in_port=port, **to), actions) for rank, to in destinations
            ]

        return [
            (node, rule)
            for port in wiring.instances.get(origin, ())
            for rule in self._into_lane(step, choices, port, partial(entries, port))
        ]

    def _into_lane(
        self,
        step: int,
        choices: Choices,
        port: int | None,
        entries: Callable[[tuple[Action, ...]], list[Rule]],
    ) -> list[Rule]:
        """The `entries` for packets that have no path label yet, with the rules that pick their lane."""
        actions, chain = self._actions(choices, port), self.compiler.chain.name
        if self.lane.share == 1:
            return entries(actions)
        receiver = self.last if step or self._may_deliver(step) else None
        bounds = [lane.first for lane in self.compiler.lanes]
        key = label_for((path_labels(self.plan, chain), self.forward, step, port, receiver, bounds))
        towards_source = self.functions[:step] if self.forward else self.functions[step:]
        is_translated = any(function.kind == "nat" for function in towards_source)
        end, is_balanced = "src" if self.forward else "dst", bool(self.compiler.chain.offered)
        port_hash = end if is_translated else f"{end}_low" if is_balanced else None
        marking = (("eth_dst", key),)
        return [
            *lane_rules(key, self.lane, actions),
            *hash_rules(key, bool(self.nat) or is_balanced, port_hash),
            *(
                rule._replace(goto=pipeline.HASH) if rule.actions == marking else rule
                for rule in entries(marking)
            ),
        ]

    def _actions(self, choices: Choices, port: int | None) -> tuple[Action, ...]:
        return actions_for(with_copies(choices, port) if self.after_tap else choices, port)

    def classifier(self, node: str, choices: Choices, own: bool = False) -> list[Rule]:
        """The entries of one switch. With `own`, they take only this receiver's packets."""
        return self._into_lane(0, choices, self.ingress.port, partial(self._classifying, node, own))

    def _classifying(self, node: str, own: bool, actions: tuple[Action, ...]) -> list[Rule]:
        rules = self.ingress.entries(node, actions, self.receiver if own else None)
        if self.carries_neighbours:
            rules += classify.neighbour_entries(self.ingress.senders[0], self.receiver, actions)
        if self.nat and not self.forward and self.is_planned:
            rules += self.ingress.nat_entries(self.nat, actions)
        chain = self.compiler.chain
        if self.nat and self.forward and (chain.source_routes or chain.match.protocol in ("tcp", "udp")):
            label = start_label(self.plan, chain.name).mac(True)
            for host in [self.receiver] if own else self.ingress.receivers:
                rules += error_rules(host.mac, label, actions)
        return rules
