"""Change a few chains of a plan, of any strategy, and leave the others where they are."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Mapping, Set
from dataclasses import replace
from types import MappingProxyType

from placement.analysis.assess import assess, reserved
from placement.analysis.availability.nines import floored
from placement.analysis.checker import check
from placement.model.elements import Element
from placement.model.plan import ChainPlan, Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.model.throughput import has_its_copies
from placement.model.tolerance import TOLERANCE
from placement.planner.model.convert import Reader, Writer
from placement.planner.model.design import Design, ServicePath, Unit
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style
from placement.planner.one_chain.choose import admit, best_design
from placement.planner.one_chain.layouts import admit_by_layout
from placement.planner.one_chain.protect import Start, shortfall
from placement.planner.one_chain.refusal import why_refused
from placement.solvers.options import read_options
from placement.strategies.auto import AutoOptions

__all__ = ["replan"]


def replan(
    scenario: Scenario,
    plan: Plan,
    chains: Collection[str],
    *,
    down: Set[str] = frozenset(),
    active: Mapping[str, Route] = MappingProxyType({}),
    keep: Set[str] = frozenset(),
    avoid: Set[str] = frozenset(),
    changed: Set[str] = frozenset(),
) -> Plan:
    """Place or protect some chains of a plan, and leave the others where they are.

    Chains that have left the scenario are dropped. A chain that the plan lacks is placed as a new one. So is
    one whose routes the scenario no longer allows, for example because a link has gone. A new chain meets its
    target or is refused. A running chain gets the most protection there is, and keeps its old routes if no
    route is alive. Every running chain gets a live route before any gets more, and new chains come last.

    The method is always that of `auto`, because only it can work around running chains. Each chain's
    `strategy` says which strategy placed it.

    Args:
        scenario: The scenario as it is now.
        plan: The earlier plan, of any strategy.
        chains: The names of the chains to place or protect again.
        down: Elements not to use, such as "server:north" or "link:west,north".
        active: For a chain, the route that carries its traffic, which stays its primary. Without one, its
            live instances are preferred, since they hold its connections. A chain with copies keeps every
            live copy in its lane instead.
        keep: Instances that stay in the plan even if no chain uses them.
        avoid: Names that no new instance may take.
        changed: Chains that ask for something else than before. Each meets its targets or is refused, as a
            new one does, but keeps its routes and instances where they still serve.

    Returns:
        The whole new plan, with its figures.

    Example:
        >>> import backstop
        >>> scenario = backstop.load_scenario("mininet_scenarios/scenarios/diamond.yaml")
        >>> plan = backstop.solve(scenario)
        >>> after = backstop.replan(scenario, plan, ["office"], down={"server:upper"})
        >>> {instance.node for instance in after.instances.values()}
        {'lower'}
    """
    started = time.perf_counter()
    change = _Change(scenario, plan, down, keep, changed)
    wanted = {*chains, *change.unplaced}
    named = sorted((c for c in scenario.chains.values() if c.name in wanted), key=lambda c: -c.priority)
    running = [chain for chain in named if chain.name in change.earlier]
    # Every running chain gets a live route before any gets more protection, and new chains come last.
    for chain in sorted(running, key=lambda chain: chain.name not in active):
        change.keep_alive(chain, active.get(chain.name))
    for chain in running:
        change.protect(chain, active.get(chain.name))
    for chain in named:
        if chain.name not in change.earlier:
            change.admit(chain, active.get(chain.name))
    result = change.result(avoid)
    if result.shared_bandwidth and check(scenario, result):
        # Shared reservations depend on who moves where, so that moving one chain can overfill another's link.
        change = _Change(scenario, plan, down, keep, changed)
        for name in wanted & scenario.chains.keys():
            change.give_up(name, "the links have no bandwidth for it beside the backups that share theirs")
        result = change.result(avoid)
    return replace(result, seconds=round(time.perf_counter() - started, 4))


class _Change:
    """One call of `replan`: the earlier plan in a ledger, and what has become of each changed chain."""

    def __init__(
        self, scenario: Scenario, plan: Plan, down: Set[str], keep: Set[str], changed: Set[str]
    ) -> None:
        self._scenario, self._plan = scenario, plan
        # The plan may come from a user's strategy, with options that only it knows.
        ours = {
            key: value for key, value in scenario.placement.options.items() if key in AutoOptions.model_fields
        }
        options = read_options(
            replace(scenario, placement=replace(scenario.placement, options=ours)), AutoOptions
        )
        self._style = replace(options.style(scenario), thorough=True)
        self._shares_bandwidth = plan.shared_bandwidth or options.share_bandwidth
        ledger = Ledger(scenario, options.share_standbys, down, share_bandwidth=options.share_bandwidth)
        self._ledger = ledger
        self._reader = Reader(ledger, plan)
        self._notes: dict[str, tuple[str, ...]] = {}
        self._held: dict[str, list[Unit]] = {}
        self._reasons: dict[str, str] = {}
        self.unplaced = scenario.chains.keys() - (plan.chains.keys() - changed)
        for name, placed in plan.chains.items():
            if placed.admitted and name in scenario.chains and name not in changed:
                self._load(scenario.chains[name], placed)
        kept = [unit for unit in map(self._reader.unit, sorted(keep)) if unit]
        self._spare = [unit for unit in dict.fromkeys(kept) if unit not in ledger.users]
        ledger.hold(dict.fromkeys(kept))
        if plan.shared_bandwidth:
            self._credit_shared_bandwidth()
        self._evict()
        self.earlier = dict(ledger.designs)

    def _load(self, chain: Chain, placed: ChainPlan) -> None:
        routes = [route for planned in placed.routes if (route := self._reader.route(chain, planned))]
        lanes = [routes[number] for number in placed.lanes[1:] if len(routes) == len(placed.routes)]
        if len(routes) == len(placed.routes) and has_its_copies(self._scenario, self._plan, chain):
            first = [route for route in routes if route not in lanes]
            self._ledger.add(Design(chain, (*first, *lanes), len(lanes)))
        else:
            self.unplaced.add(chain.name)

    def _credit_shared_bandwidth(self) -> None:
        """Give back what the plan saves by sharing reservations, beyond what the ledger has counted."""
        ledger = self._ledger
        chains = {name: placed for name, placed in self._plan.chains.items() if name in ledger.designs}
        ledger.bandwidth += ledger.reserved
        for arc, rate in reserved(Routing(self._scenario, replace(self._plan, chains=chains))).items():
            ledger.bandwidth[ledger.graph.arc[arc]] -= rate

    def _evict(self) -> None:
        """Take out chains, the least important first, from servers and links that have shrunk under them."""
        ledger = self._ledger
        crowded = [unit for unit, users in ledger.users.items() if len(users) > 1 and self._overbooked(unit)]
        if (
            not crowded
            and not any(map(ledger.overloaded, ledger.users))
            and (ledger.free > -TOLERANCE).all()
            and (ledger.reserved <= ledger.bandwidth * (1 + TOLERANCE)).all()
        ):
            return
        for design in sorted(ledger.designs.values(), key=lambda user: -user.chain.priority)[::-1]:
            if not ledger.fits(design) or any(map(self._overbooked, design.units)):
                self.unplaced.add(ledger.remove(design.chain.name).chain.name)

    def _overbooked(self, unit: Unit) -> bool:
        users = self._ledger.users[unit].values()
        if len(users) > unit.function.max_chains and self._plan.instances[unit.names[0]].shared:
            return sum(unit not in design.triggers for design in users) > unit.function.max_chains
        return len(users) > unit.function.max_chains

    def _own(self, chain: Chain) -> list[Unit]:
        """The running instances that the chain has had, and spare ones that are nobody's."""
        ledger, before = self._ledger, self._plan.chains.get(chain.name, ChainPlan())
        units = [self._reader.unit(name) for route in before.routes for name in route.instances]
        if chain.name in ledger.designs:
            units += ledger.designs[chain.name].units
            units += [unit for unit in self._spare if not ledger.users[unit]]
        return [unit for unit in dict.fromkeys(units) if unit and unit in ledger.users and self._alive(unit)]

    def _alive(self, unit: Unit) -> bool:
        down = self._ledger.down
        dead = unit.names and all(Element.instance(name) in down for name in unit.names)
        return not dead and down.isdisjoint((Element.switch(unit.node), Element.server(unit.node)))

    def admit(self, chain: Chain, active: Route | None) -> None:
        """Place a chain as a new one. It prefers any instances that still hold its connections."""
        ledger, self._notes[chain.name] = self._ledger, ()
        if {chain.source, chain.target} <= ledger.graph.number.keys():
            held = ledger.hold(self._survivors(chain))
            admitted = bool((ledger.free > -TOLERANCE).all()) and any(
                admit(ledger, chain, self._style, start) for start in self._starts(chain, active)
            )
            ledger.release(held)
            if not admitted and held:  # they may have been in its way
                admitted = admit(ledger, chain, self._style, Start(units=self._own(chain)))
            if admitted or admit_by_layout(ledger, chain, self._style):
                return
        self._reasons[chain.name] = why_refused(ledger, chain)

    def _starts(self, chain: Chain, active: Route | None) -> Iterator[Start]:
        """First the route that carries the chain, if that is still good for it. Then only its instances."""
        own, before = self._own(chain), self._plan.chains.get(chain.name, ChainPlan())
        carrying = self._reader.route(chain, active) if active else None
        read = [self._reader.route(chain, before.routes[number]) for number in before.lanes] or [carrying]
        lanes = list(filter(None, read))
        if carrying and self._is_live(carrying) and self._has_room(Design(chain, (carrying,))):
            others = (self._reader.route(chain, route) for route in before.routes if route != active)
            yield Start([carrying, *filter(self._is_live, filter(None, others))], True, own, lanes=lanes)
        yield Start(units=own, lanes=lanes)

    def _is_live(self, route: ServicePath) -> bool:
        return route.elements.isdisjoint(self._ledger.down) and all(map(self._alive, route.units))

    def _survivors(self, chain: Chain) -> list[Unit]:
        """The chain's instances in the earlier plan that are alive, and that no chain uses now."""
        before = self._plan.chains.get(chain.name, ChainPlan())
        units = dict.fromkeys(self._reader.unit(name) for route in before.routes for name in route.instances)
        return [unit for unit in units if unit and unit not in self._ledger.users and self._alive(unit)]

    def keep_alive(self, chain: Chain, active: Route | None) -> None:
        """Cut a chain down to a live route. Its other live instances wait for `protect`."""
        self._held[chain.name] = self._ledger.hold(self._own(chain))
        bare = replace(chain, availability=None, protection="standby")
        best_effort = bool(self.earlier[chain.name].further_lanes)
        self._redesign(bare, active, replace(self._style, protect=False, best_effort=best_effort))

    def protect(self, chain: Chain, active: Route | None) -> None:
        ledger, self._notes[chain.name] = self._ledger, ()
        held = self._held.pop(chain.name) + ledger.hold(self._own(chain))
        design = self._redesign(chain, active, replace(self._style, best_effort=True))
        ledger.release(held)
        if design is None:
            self.give_up(chain.name, "it has no live route")
        elif shortfall(ledger, design):
            reach = floored(ledger.availability(design))
            self._notes[chain.name] = (f"below its target: the best to be had now is {reach}",)

    def _redesign(self, chain: Chain, active: Route | None, style: Style) -> Design | None:
        """Replace the chain's design in the ledger, unless it has no live route."""
        ledger, own = self._ledger, self._own(chain)
        old = ledger.remove(chain.name)
        carrying = self._reader.route(chain, active) if active else None
        live: dict[object, ServicePath] = {}
        for route in [*([carrying] if carrying else []), *old.routes, *self.earlier[chain.name].routes]:
            if self._is_live(route):
                live.setdefault((tuple(route.units), *map(tuple, route.legs)), route)
        routes = list(live.values())
        pinned = bool(routes) and routes[0] is carrying and self._has_room(Design(chain, (routes[0],)))
        order = tuple(unit.function.name for unit in old.routes[0].units)  # connections depend on it
        start = Start(routes, pinned, own, lanes=old.lanes if old.further_lanes else ())
        design = best_design(ledger, replace(chain, through=order, ordered=True), style, start)
        ledger.add(design or old)
        return design

    def _has_room(self, design: Design) -> bool:
        ledger = self._ledger
        ledger.add(design)
        fits = ledger.fits(design) and all(
            sum(unit not in user.triggers for user in ledger.users[unit].values()) <= unit.function.max_chains
            for unit in design.units
        )
        ledger.remove(design.chain.name)
        return fits

    def give_up(self, name: str, reason: str) -> None:
        if name in self.earlier:
            self._notes[name] = (f"{reason}, so it keeps its old routes",)
        else:
            self._reasons[name] = reason

    def result(self, avoid: Set[str]) -> Plan:
        ledger, plan = self._ledger, self._plan
        writer, chains = Writer(ledger, {*plan.instances, *avoid}), {}
        for name in dict.fromkeys([*plan.chains, *self._scenario.chains]):
            if name in self._reasons or (name in self.unplaced and name not in ledger.designs):
                chains[name] = ChainPlan(reason=self._reasons[name], strategy="auto")
            elif name in self._notes:
                placed, before = writer.chain(ledger.designs[name], self._notes[name]), plan.chains.get(name)
                strategy = before.strategy if before and before.routes == placed.routes else "auto"
                chains[name] = replace(placed, strategy=strategy)
            elif name in self._scenario.chains:
                chains[name] = plan.chains[name]
        instances = writer.instances(plan.instances)
        draft = replace(plan, instances=instances, chains=chains, shared_bandwidth=self._shares_bandwidth)
        return self._with_figures(draft.unproved().credited())

    def _with_figures(self, draft: Plan) -> Plan:
        """Only a chain that was placed again, or that waits for a shared standby, can have new figures."""
        if draft.shared_bandwidth:
            return assess(self._scenario, draft)
        shared = {
            name
            for plan in (self._plan, draft)
            for name, instance in plan.instances.items()
            if instance.shared
        }
        stale = {
            name: placed
            for name, placed in draft.chains.items()
            if placed.delay_ms is None
            or (shared and any(not shared.isdisjoint(route.instances) for route in placed.routes))
        }
        fresh = assess(self._scenario, replace(draft, chains=stale)).chains
        return replace(draft, chains={**draft.chains, **fresh}, cost=self._ledger.cost())
