"""The ways that chains' packets really take, detours included, and the sizes that those allow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import inf

from controller.model.flows import Placed
from controller.model.rule_set import RuleSet
from controller.model.wiring import Wiring
from controller.rules import classify
from controller.rules.compiler import Compiler, add_to, base_tables
from controller.rules.icmp import size_check
from controller.rules.places import Places
from controller.verifier.samples import Pair, Samples
from controller.verifier.walk import Journey, Walker
from placement.model.lanes import lanes_of
from placement.model.routing import Routing
from placement.model.scenario import Chain


class Ways:
    """Walks these rules of chains."""

    def __init__(
        self,
        routing: Routing,
        wiring: Wiring,
        contenders: Mapping[str, Sequence[Chain]],
        rules: Iterable[Placed],
    ) -> None:
        self._scenario, self._contenders = routing.scenario, contenders
        self._places = Places(routing.scenario, wiring.hosts, wiring.edges)
        add_to(tables := base_tables(routing.scenario.network, wiring), rules)
        self._walker = Walker(routing.scenario, routing.plan, wiring, tables)

    def there_and_back(self, name: str, pair: Pair, hashed: int, down: frozenset[str]) -> list[Journey]:
        """A packet's journey and its reply's, for each IP version that the chain owns between the two."""
        scenario, (source, target) = self._scenario, pair
        samples = Samples(scenario, self._places, scenario.chains[name], self._contenders[name])
        return [
            self._walker.walk(sender, sent.packet(sender.mac, receiver.mac), down, hashed=hashed)
            for flow in samples.owned(pair)
            for sent, sender, receiver in ((flow, source, target), (flow.reply(), target, source))
        ]


def with_size_checks(compiler: Compiler, rule_sets: Mapping[str, RuleSet]) -> dict[str, RuleSet]:
    """On each route that crosses a narrow link, a chain checks its packets as they enter, before any NAT."""
    checked = dict(rule_sets)
    routes = {name: (rules.route, *rules.moves) for name, rules in rule_sets.items() if compiler.wiring.mtus}
    for route in {route for own in routes.values() for route in own if route is not None}:
        names = [name for name in routes if route in routes[name]]
        placed = (rule for name in names for rule in rule_sets[name].rules(route))
        ways = Ways(compiler.routing, compiler.wiring, compiler.contenders, placed)
        for name in names:
            rules = checked[name]
            if (mtu := _least_mtu(compiler, ways, name, rules.avoided)) == inf:
                continue
            if route == rules.route:
                checked[name] = replace(rules, entries=_checking(rules.entries, int(mtu)))
            else:
                moved = _checking(rules.moves[route], int(mtu))
                checked[name] = replace(rules, moves={**rules.moves, route: moved})
    return checked


def _least_mtu(compiler: Compiler, ways: Ways, name: str, down: frozenset[str]) -> float:
    """Hosts on the same two switches take the same ways, so one pair with traffic stands for them."""
    lanes, found = lanes_of(compiler.routing.plan.chains[name]), dict[tuple[str, str], list[Journey]]()
    for one, other in product(*compiler.hosts(name) or ((), ())):
        if one != other and not found.get(nodes := (one.node, other.node)):
            walks = (ways.there_and_back(name, (one, other), lane.first, down) for lane in lanes)
            found[nodes] = [journey for journeys in walks for journey in journeys]
    return min((journey.mtu for journeys in found.values() for journey in journeys), default=inf)


def _checking(entries: Iterable[Placed], mtu: int) -> tuple[Placed, ...]:
    return tuple(
        (node, rule._replace(actions=size_check(mtu) + rule.actions))
        if rule.actions and classify.is_final(rule)
        else (node, rule)
        for node, rule in entries
    )
