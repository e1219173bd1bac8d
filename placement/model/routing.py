"""Which route each chain takes when parts of the network are down.

The planner, the availability figures, the rules and the controller all follow the order of `route_order`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property

from placement.model.elements import Element, machines_of
from placement.model.hitless import merge_points_of
from placement.model.plan import ChainPlan, Plan, Route
from placement.model.scenario import Chain, Scenario

__all__ = ["Needs", "Routing", "end_elements", "route_order"]


def route_order(routes: int, fails_open: bool) -> list[tuple[int, bool]]:
    """The order in which a chain tries its routes. It takes the first that is intact.

    An entry is a route's number, and whether dead fail-open functions are bypassed. Bypassing comes last, as
    a backup that runs every function is better than a primary that skips one.

    >>> route_order(2, fails_open=True)
    [(0, False), (1, False), (0, True), (1, True)]
    """
    return [(number, bypass) for bypass in (False, True)[: 1 + fails_open] for number in range(routes)]


def end_elements(chain: Chain, machines: Mapping[str, str]) -> set[str]:
    """The switches and machines at a chain's two ends, whose failure no plan survives."""
    nodes = chain.source, chain.target
    return {*map(Element.switch, nodes), *(machines[node] for node in nodes if node in machines)}


@dataclass(frozen=True)
class Needs:
    """A route is intact if none of `all_of` is down and no set in `any_of` is down entirely."""

    all_of: frozenset[str]
    any_of: tuple[frozenset[str], ...] = ()

    def met(self, down: Set[str]) -> bool:
        return self.all_of.isdisjoint(down) and not (
            self.any_of and any(pool <= down for pool in self.any_of)
        )

    @property
    def elements(self) -> frozenset[str]:
        return self.all_of.union(*self.any_of) if self.any_of else self.all_of


class Routing:
    """A plan, indexed for the question "who goes where with these elements down?"."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.scenario, self.plan = scenario, plan
        self.machines = machines_of(scenario.network)
        admitted = [name for name, chain in plan.chains.items() if chain.admitted]
        self.order = sorted(admitted, key=lambda name: -scenario.chains[name].priority)
        self._rank = {name: rank for rank, name in enumerate(self.order)}
        self.options = {name: self._options(name) for name in self.order}
        self.on_primary: dict[str, list[str]] = defaultdict(list)
        self._primary_slots: Counter[str] = Counter()
        for name in self.order:
            self._primary_slots.update(self.shared_standbys(name, 0))
            for element in self.options[name][0][1].elements:
                self.on_primary[element].append(name)

    def _options(self, name: str) -> list[tuple[int, Needs]]:
        """Route numbers and what they need, in the order in which the chain tries them."""
        chain = self.plan.chains[name]
        fails_open = any(map(self._fails_open, chain.routes[0].instances))
        merge_points = merge_points_of(self.scenario.chains[name])
        return [
            (number, self._needs(chain, chain.routes[number], bypass, merge_points))
            for number, bypass in route_order(len(chain.routes), fails_open)
        ]

    def _fails_open(self, instance: str) -> bool:
        return self.scenario.functions[self.plan.instances[instance].function].fail_open

    def _needs(self, chain: ChainPlan, route: Route, bypass: bool, merge_points: Iterable[str]) -> Needs:
        needed = {Element.switch(node) for leg in route.legs for node in leg.nodes}
        needed.update(Element.link(link) for leg in route.legs for link in leg.links)
        if self.machines:
            needed.update(self.machines[node] for node in route.path if node in self.machines)
        needed.update(map(Element.instance, merge_points))
        pools = []
        for name in route.instances:
            if bypass and self._fails_open(name):
                continue
            needed.add(Element.server(self.plan.instances[name].node))
            if name in chain.pools:
                pools.append(frozenset(Element.instance(copy) for copy in chain.pool(name)))
            else:
                needed.add(Element.instance(name))
        return Needs(frozenset(needed), tuple(pools))

    def carrying(self, chain: str, route: int) -> frozenset[str]:
        """The elements of a route, and of all the chain's lanes."""
        numbers = (route, *self.plan.chains[chain].lanes)
        return frozenset().union(*(self.options[chain][number][1].elements for number in numbers))

    def shared_standbys(self, chain: str, route: int) -> set[str]:
        """The shared standbys in which a route takes a slot."""
        instances = self.plan.instances
        return {name for name in self.plan.chains[chain].routes[route].instances if instances[name].shared}

    def room(self, instance: str) -> int:
        return self.scenario.functions[self.plan.instances[instance].function].max_chains

    def moves(self, down: Set[str], holding: Mapping[str, int | None] | None = None) -> dict[str, int | None]:
        """The route, or None, of each chain that is not on its primary.

        Chains that are `holding` a backup keep it while it is intact. The others take their first intact
        route with a free slot in each shared standby, in order of priority and then of the plan.
        """
        holding = holding or {}
        hit = {name for element in down for name in self.on_primary.get(element, ())}
        moving = {name for name in hit if not self.options[name][0][1].met(down)}
        moving.update(name for name, route in holding.items() if route != 0)
        taken = self._primary_slots.copy() if self._primary_slots else Counter[str]()
        for name in moving:
            taken.subtract(self.shared_standbys(name, 0))
        moves: dict[str, int | None] = {}
        for name in moving:
            held = holding.get(name)
            if held and self.options[name][held][1].met(down):
                moves[name] = held
                taken.update(self.shared_standbys(name, held))
        for name in sorted(moving - moves.keys(), key=self._rank.__getitem__):
            moves[name] = None
            for route, needs in self.options[name]:
                if needs.met(down) and all(
                    taken[standby] < self.room(standby) for standby in self.shared_standbys(name, route)
                ):
                    moves[name] = route
                    taken.update(self.shared_standbys(name, route))
                    break
        return moves

    @cached_property
    def single_moves(self) -> dict[str, dict[str, int | None]]:
        """`moves` for each single failure that touches a primary route."""
        return {element: self.moves({element}) for element in sorted(self.on_primary)}

    @cached_property
    def fatal(self) -> dict[str, list[str]]:
        """For each chain, the elements whose failure alone leaves it no route."""
        fatal: dict[str, list[str]] = {name: [] for name in self.order}
        for element, moves in self.single_moves.items():
            for name, route in moves.items():
                if route is None:
                    fatal[name].append(element)
        return fatal
