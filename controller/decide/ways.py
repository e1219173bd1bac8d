"""The ways that chains' packets really take, detours included, and the sizes that those allow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

from controller.model.flows import Placed
from controller.model.installed import Built, Installed
from controller.rules import classify
from controller.rules.compiler import add_to, base_tables
from controller.rules.icmp import size_check
from controller.verifier.samples import Pair, flows
from controller.verifier.walk import Journey, Walker
from placement.model.elements import Element
from placement.model.lanes import lanes_of


class Ways:
    """Walks the rules of the chains in `routes`, each on its route there, while `down` has failed."""

    def __init__(self, installed: Installed, routes: Mapping[str, int], down: frozenset[str]) -> None:
        self._installed, self._down, scenario = installed, down, installed.allocation.scenario
        tables = base_tables(scenario.network, installed.wiring, {})
        for name, route in routes.items():
            add_to(tables, installed.chains[name].rule_set.rules(route))
        self._walker = Walker(scenario, installed.allocation.plan, installed.wiring, tables)

    def there_and_back(self, name: str, pair: Pair, hashed: int) -> list[Journey]:
        """A packet's journey and its reply's. There are none if the chain owns nothing between the two."""
        scenario, (source, target) = self._installed.allocation.scenario, pair
        return [
            self._walker.walk(sender, sent.packet(sender.mac, receiver.mac), self._down, hashed=hashed)
            for flow in flows(scenario.chains[name], self._installed.contenders[name], pair, scenario)[:1]
            for sent, sender, receiver in ((flow, source, target), (flow.reply(), target, source))
        ]


def with_size_checks(target: Installed, down: frozenset[str]) -> Installed:
    """Each chain that now crosses a narrow link checks its packets as they enter, before any NAT."""
    mtus = {Element.link(name): mtu for name, mtu in target.wiring.mtus.items()}
    if mtus.keys() <= down:
        return target
    routes = {name: target.allocation.routes.get(name, 0) for name in target.chains}
    ways, chains = Ways(target, routes, down), dict(target.chains)
    for name, ends in target.hosts.items():
        pairs = {(source.node, goal.node): (source, goal) for source, goal in product(*ends or ((), ()))}
        tries = product(pairs.values(), lanes_of(target.allocation.plan.chains[name]))
        journeys = (
            journey for pair, lane in tries for journey in ways.there_and_back(name, pair, lane.first)
        )
        if crossed := [mtus[link] for journey in journeys for link in mtus.keys() & journey.touched - down]:
            chains[name] = _checking(chains[name], routes[name], min(crossed))
    return replace(target, chains=chains)


def _checking(built: Built, route: int, mtu: int) -> Built:
    def checking(entries: Iterable[Placed]) -> tuple[Placed, ...]:
        return tuple(
            (node, rule._replace(actions=size_check(mtu) + rule.actions))
            if rule.actions and classify.is_final(rule)
            else (node, rule)
            for node, rule in entries
        )

    rules = built.rule_set
    moves = {number: checking(move) if number == route else move for number, move in rules.moves.items()}
    return replace(built, rule_set=replace(rules, entries=checking(rules.entries), moves=moves))
