"""The baselines' rules: one chain's route written out by hand, and one failover group for each direction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from placement.model.addressing import PathLabel
from placement.model.elements import Element
from placement.model.paths import legs_between
from placement.model.plan import Leg, Route
from placement.model.scenario import Chain, Scenario

_HOST = 1  # each switch's port to its host
_COOKIE = 0x57A71C


@dataclass(frozen=True)
class _Step:
    """A packet's way through one switch."""

    node: str
    inward: int
    outward: int
    leads_to: frozenset[str]  # the elements beyond the outward port
    mark: str | None  # the destination address that it arrives with from a link: a route may cross one twice
    rewrite: str  # what it needs to leave by the outward port

    def actions(self, arriving_by: int) -> str:
        return self.rewrite + _output(self.outward, arriving_by)


def _output(port: int, arriving_by: int) -> str:
    return "in_port" if port == arriving_by else f"output:{port}"


def _mark(forward: bool, number: int) -> str:
    return f"02:57:a7:1c:{forward:02x}:{number:02x}"


class Switched(Protocol):
    """A network whose rules can be written by hand: a lab, or a stock Mininet."""

    @property
    def scenario(self) -> Scenario: ...

    @property
    def switches(self) -> Mapping[str, Any]:
        """By node; each has `ofctl`."""

    def link_port(self, node: str, link: str) -> int: ...

    def ends(self, chain: Chain) -> tuple[Any, Any]:
        """Two hosts; each has a `mac`."""

    def status(self) -> dict[str, Any]:
        """The agent's."""


@dataclass(frozen=True)
class StaticRoute:
    """One route of one chain."""

    lab: Switched
    chain: Chain
    route: Route

    def install(self) -> None:
        """One rule for each port, ahead of any that are there."""
        self._write([rule for forward in (True, False) for rule in self._rules(self._steps(forward))])

    def remove(self) -> None:
        for switch in self.lab.switches.values():
            switch.ofctl("del-flows", f"cookie={_COOKIE}/-1")

    def install_bare(self, element: str) -> None:
        """Nothing but the route, and a way round one element of it that skips any function there."""
        rules, groups = [], []
        for forward in (True, False):
            steps = self._steps(forward)
            met = [number for number, step in enumerate(steps) if element in step.leads_to]
            before = steps[met[0]]
            after = next(step for step in steps[met[-1] + 1 :] if element != Element.switch(step.node))
            watch, turn, detour = self._detour(before, after, element, _mark(forward, 0xFF))
            buckets = f"bucket=watch_port:{before.outward},{before.actions(before.inward)}"
            groups.append(
                (before.node, f"group_id={1 + forward},type=ff,{buckets},bucket=watch_port:{watch},{turn}")
            )
            rules += [*self._rules(steps), *detour, (before.node, _match(before), f"group:{1 + forward}")]
        for node in {node for node, _, _ in rules}:
            self.lab.switches[node].ofctl("del-flows")
            self.lab.switches[node].ofctl("del-groups")
        for node, group in groups:
            self.lab.switches[node].ofctl("add-group", group)
        self._write(rules)

    def _detour(
        self, before: _Step, after: _Step, element: str, mark: str
    ) -> tuple[int, str, list[tuple[str, str, str]]]:
        """The port by which it starts, the actions that start it, and its rules."""
        if before.node == after.node:
            return after.outward, after.actions(before.inward), []
        way = next(
            leg
            for leg in legs_between(self.lab.scenario.network, before.node, after.node)
            if element
            not in {
                *(Element.link(link) for link in leg.links),
                *(Element.switch(node) for node in leg.nodes),
            }
        )
        outward = list(map(self.lab.link_port, way.nodes, way.links))
        inward = list(map(self.lab.link_port, way.nodes[1:], way.links))
        actions = [*(f"output:{port}" for port in outward[1:]), after.actions(inward[-1])]
        rules = [
            (node, f"dl_dst={mark}", action) for node, action in zip(way.nodes[1:], actions, strict=True)
        ]
        return outward[0], f"mod_dl_dst:{mark},{_output(outward[0], before.inward)}", rules

    def _steps(self, forward: bool) -> list[_Step]:
        lab, order = self.lab, slice(None, None, 1 if forward else -1)
        sender, receiver = lab.ends(self.chain)[order]
        stages = list(enumerate(self.route.instances))[order]
        steps, inward = [], _HOST
        for number, planned in enumerate(self.route.legs[order]):
            leg, mark = Leg(planned.nodes[order], planned.links[order]), None
            for link, here, there in zip(leg.links, leg.nodes, leg.nodes[1:], strict=False):
                beyond = frozenset((Element.link(link), Element.switch(there)))
                rewrite = f"mod_dl_dst:{_mark(forward, number)},"
                steps.append(_Step(here, inward, lab.link_port(here, link), beyond, mark, rewrite))
                inward, mark = lab.link_port(there, link), _mark(forward, number)
            node = leg.nodes[-1]
            if number == len(stages):
                rewrite = f"mod_dl_src:{sender.mac},mod_dl_dst:{receiver.mac},"
                steps.append(_Step(node, inward, _HOST, frozenset(), mark, rewrite))
            else:
                stage, name = stages[number]
                into, out_of = lab.status()["instances"][name]["ports"][order]
                label = PathLabel.of(self.chain.name, self.chain.through, stage).mac(forward)
                beyond = frozenset((Element.instance(name), Element.server(node)))
                steps.append(_Step(node, inward, into, beyond, mark, f"mod_dl_src:{label},"))
                inward = out_of
        return steps

    def _rules(self, steps: list[_Step]) -> Iterator[tuple[str, str, str]]:
        return ((step.node, _match(step), step.actions(step.inward)) for step in steps)

    def _write(self, rules: list[tuple[str, str, str]]) -> None:
        lines = defaultdict(list)
        for node, match, actions in rules:
            lines[node].append(f"cookie={_COOKIE},priority=65535,ip,{match},actions={actions}\n")
        for node, flows in lines.items():
            self.lab.switches[node].ofctl("add-flows", "-", input="".join(flows))


def _match(step: _Step) -> str:
    return f"in_port={step.inward}" + (f",dl_dst={step.mark}" if step.mark else "")
