"""A hitless chain's rules: to a merge point, along both routes, and from the other merge point to a host.

Between the merge points the source MAC address holds each packet's number, and no rule may read or write
it: Open vSwitch would then cache a flow for every packet. The destination address would not do, because BFD
reads that. So path labels ride in the destination address too, like hop labels. Their rules are in PORTS,
above all those that read the source address on the same ports. There are no detours.
"""

from __future__ import annotations

from controller.model.flows import CONTROLLER, Action, Bucket, Group, Placed, Rule, fields
from controller.model.rule_set import Check, RuleSet
from controller.rules import pipeline
from controller.rules.chain import ChainCompiler, Direction, check_headers, functions_of
from controller.rules.ends import Ingress
from controller.rules.pipeline import BOTH_ROUTES, CHECK, NORMAL, ONE_ROUTE, PORTS
from controller.rules.segments import Segments, Stop, actions_for, label_for
from placement.model.addressing import PathLabel
from placement.model.hitless import NUMBERED, merge_point, merge_points_of
from placement.model.plan import Route

Actions = tuple[Action, ...]


def compile_hitless(compiler: ChainCompiler, active: int | None) -> RuleSet:
    """Both routes get packets, broken or not. `active` is only the one that status names."""
    name, wired = compiler.chain.name, compiler.wiring.instances
    placed, options = compiler.routing.plan.chains[name], compiler.routing.options[name]
    started = {n: route for n, route in enumerate(placed.routes) if wired.keys() >= set(route.instances)}
    if not started or not wired.keys() >= merge_points_of(compiler.chain).keys():
        return compiler.refusal()
    access = Segments(compiler.wiring, compiler.paths, prefix=compiler.style.label_prefix)
    directions = [_BothRoutes(compiler, compiler.ingress(way), access, started) for way in (True, False)]
    entries = [entry for direction in directions for entry in direction.entries()]
    checked = [direction.check(number) for number in started for direction in directions]
    entries += [entry for _, rules in checked for entry in rules] + compiler.answers()
    return RuleSet(
        hops=tuple(dict.fromkeys((*access.hops, *(hop for way in directions for hop in way.hops)))),
        entries=tuple({(node, rule.key): (node, rule) for node, rule in entries}.values()),
        route=active,
        moves={number: () for number in started if number != active},
        touches=frozenset(access.touches).union(*(needs.elements for _, needs in options)),
        avoided=compiler.down,
        intact=all(needs.elements.isdisjoint(compiler.down) for _, needs in options),
        checks=tuple(check for check, _ in checked),
        merges=dict(direction.merge for direction in directions),
    )


class _BothRoutes:
    """One direction of a chain. A merge point's first port faces the hosts, and its second the routes."""

    def __init__(
        self, compiler: ChainCompiler, ingress: Ingress, access: Segments, routes: dict[int, Route]
    ) -> None:
        self._compiler, self._ingress, self._access, self._routes = compiler, ingress, access, routes
        self._forward, chain = ingress.forward, compiler.chain
        self._order = slice(None, None, 1 if self._forward else -1)
        functions = functions_of(compiler.routing.plan, chain.name)
        # The merge points count as stages before the first function and after the last.
        stages = range(-1, len(functions) + 1)[self._order]
        self._labels = [PathLabel.of(chain.name, functions, stage).mac(self._forward) for stage in stages]
        self._near, self._far = [chain.source, chain.target][self._order]
        self._near_ports, self._far_ports = (
            compiler.wiring.instances[merge_point(chain.name, node)] for node in (self._near, self._far)
        )
        self._to_be_numbered = (("eth_src", NUMBERED), ("eth_dst", self._labels[0]))
        self.merge = self._labels[-1], (self._far, self._far_ports[0])
        self.hops: list[Placed] = []
        self._steps = {number: self._along(route) for number, route in routes.items()}

    def _along(self, route: Route) -> list[tuple[str, int, Actions]]:
        """For the near merge point and each instance: its node, the port from it, and what is done there."""
        wiring, links = self._compiler.wiring, self._compiler.routing.scenario.network.links
        wired = [wiring.instances[name] for name in route.instances[self._order]]
        exits = [self._near_ports[1], *(ports[self._forward] for ports in wired)]
        entrances = [*(ports[not self._forward] for ports in wired), self._far_ports[1]]
        steps = []
        for step, leg in enumerate(route.legs[self._order]):
            nodes, names = leg.nodes[self._order], leg.links[self._order]
            choice = Bucket(None, (("eth_dst", self._labels[step + 1]), ("output", entrances[step])))
            for near, name in reversed(list(zip(nodes, names, strict=False))):
                link = links[name]
                far = link.other(near)
                actions = actions_for((choice,), wiring.port(link, far))
                label = label_for((far, actions), self._compiler.style.label_prefix)
                match = fields(in_port=wiring.port(link, far), eth_dst=label)
                self.hops.append((far, Rule(PORTS, BOTH_ROUTES, match, actions)))
                choice = Bucket(None, (("eth_dst", label), ("output", wiring.port(link, near))))
            steps.append((nodes[0], exits[step], actions_for((choice,), exits[step])))
        return steps

    def entries(self) -> list[Placed]:
        copies = tuple(Bucket(None, steps[0][2]) for steps in self._steps.values())
        sending = (self._near, self._near_ports[1], (("group", Group("all", copies)),))
        rules = [
            (node, Rule(PORTS, BOTH_ROUTES, fields(in_port=port, eth_dst=label), actions))
            for steps in self._steps.values()
            for label, (node, port, actions) in zip(self._labels, [sending, *steps[1:]], strict=False)
        ]
        return self._to_and_from_hosts() + rules[::-1]

    def _to_and_from_hosts(self) -> list[Placed]:
        """Hosts on other switches than the chain's two ends are reached by one path, with no protection."""
        ingress, access, rules = self._ingress, self._access, []
        merging = Stop(self._near, self._near_ports[0], self._to_be_numbered)
        for receiver in ingress.receivers:
            direction = Direction(self._compiler, ingress, receiver, access, access)
            delivery = actions_for(access.search(self._far, (direction.last,)), self._far_ports[0])
            rules += [
                (self._far, Rule(PORTS, NORMAL, match, delivery))
                for headers in direction.destinations()
                for match in [fields(in_port=self._far_ports[0], eth_dst=self._labels[-1], **headers)]
            ]
            for node in ingress.nodes if direction.is_planned else ():
                rules += [
                    (node, rule) for rule in direction.classifier(node, access.search(node, (merging,)))
                ]
        return rules

    def check(self, number: int) -> tuple[Check, list[Placed]]:
        """A check crosses both merge points, and is sent along only one route."""
        frame = check_headers(number)
        steps = [
            *self._steps[number],
            (self._far, self._far_ports[0], (("eth_dst", pipeline.CONTROLLER_MAC), *pipeline.TO_CONTROLLER)),
        ]
        sent = fields(in_port=CONTROLLER, eth_src=self._labels[0], **frame)
        start = Rule(PORTS, CHECK, sent, (*self._to_be_numbered, ("output", self._near_ports[0])))
        return Check(number, self._forward, self._near, self._labels[0], self._far), [
            (self._near, start),
            *(
                (node, Rule(PORTS, ONE_ROUTE, fields(in_port=port, eth_dst=label, **frame), actions))
                for label, (node, port, actions) in zip(self._labels, steps, strict=True)
            ),
        ]
