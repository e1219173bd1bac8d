"""The cheapest next route for a chain: its servers, instances and links, chosen together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from placement.model.elements import Element
from placement.model.scenario import Chain, Function
from placement.model.throughput import has_copies, too_busy
from placement.model.tolerance import SLACK
from placement.planner.model.design import ServicePath, Unit
from placement.planner.model.graph import BARRED, Floats, cheap_within_delay
from placement.planner.model.ledger import Ledger
from placement.planner.model.style import Style

__all__ = ["Layout", "Search"]

Layout = Sequence[Sequence[Unit] | None]  # for each stage, the only units that it may use; None is any
_Visits = frozenset[tuple[int, int]]  # each is a stage and a server, or a leg and an arc

# The price of the smallest new instance and of opening a server, where one more link costs 1.
_PRICES = {"cpu": (1e4, 0.05), "nodes": (1e2, 1e5), "bandwidth": (0.02, 0.005), "load": (0.02, 0.005)}
_RESTART = 1e6  # the price of leaving an instance that holds the chain's connections
_APART = 1e7  # of a server that has another copy of the same stage
_OFFERS = 24  # other chains' instances to consider for a stage: a bound keeps the work per chain constant
_MOST_BRANCHES = 600  # shortest paths in a thorough search
_DIVE = 50  # shortest paths from one restart to the next
_CLASH = 2.0  # added to the price of a link or server each time that a thorough search overfills it


@dataclass(frozen=True)
class _Stage:
    """One function of the chain: what a new instance takes, and which running ones it may use."""

    function: Function
    cpus: tuple[float, ...]
    delay: float
    demand: Floats
    offers: dict[Unit, float] = field(default_factory=dict)  # running units that it may use, and their prices


def _relative(prices: Floats) -> Floats:
    """Prices as multiples of their mean. None is quite free, so that nothing is taken without need."""
    return np.maximum(prices / (prices.mean() or 1.0), 1e-3)


class Search:
    """Routes for one chain, each priced by what it adds to the ledger and to the routes adopted before it."""

    def __init__(
        self, ledger: Ledger, chain: Chain, style: Style, prefer: Collection[Unit] = (), layout: Layout = ()
    ) -> None:
        self.ledger, self.chain, self.style, self._prefer = ledger, chain, style, prefer
        self.routes: list[ServicePath] = []
        self.units: set[Unit] = set()
        graph = self._graph = ledger.graph
        functions = [ledger.scenario.functions[name] for name in style.order or chain.through]
        self._stages = [self._stage(function) for function in functions]
        self._only = layout or [None] * len(functions)
        self._apart = np.zeros((len(functions), len(graph.servers)))
        self._layers = graph.layers(len(functions))
        self._rates = (
            chain.bandwidth * np.cumprod([1.0, *(function.compression for function in functions)])[:, None]
        )
        self._held = np.zeros(len(graph.arcs))
        self._room = ledger.bandwidth - ledger.reserved + SLACK
        self._free = ledger.free + SLACK
        self._barred = np.zeros(len(graph.elements))
        self._barred[[graph.element[element] for element in ledger.down if element in graph.element]] = BARRED
        self._price_network()
        self._price_servers()
        self._price_arcs()
        self._offer(self._candidates(), None)

    def _stage(self, function: Function) -> _Stage:
        copies, delay, arrivals = self.style.copies, function.delay, self.chain.arrival_rate
        if copies > 1 and function.service_rate and arrivals:
            if function.service_rate > arrivals:
                delay += 1000 * copies / (function.service_rate - arrivals)  # each copy is an M/M/1 queue
            else:
                copies = 1
        cpus = (function.cpu / copies,) * copies
        return _Stage(function, cpus, delay, self.ledger.demand(function, cpus))

    def _price_network(self) -> None:
        graph, style = self._graph, self.style
        self._base = self._barred + graph.risk * (style.risk_price / (graph.risk.max(initial=0.0) or 1.0))
        self._base[[graph.element[element] for element in style.avoid]] += 1e7
        self._tie = 1e-4 + graph.delay * (0.01 / (graph.delay.max(initial=0.0) or 1.0))
        self._hop, self._server_noise = np.ones(len(graph.arcs)), np.zeros(len(graph.servers))
        if style.noise:
            random = np.random.default_rng(style.seed)
            self._hop += style.noise * random.random(len(graph.arcs))
            self._server_noise = style.noise * random.random(len(graph.servers))
        priced = style.objective == "bandwidth" and graph.links_priced
        self._mbit = _relative(graph.arc_price) if priced else np.ones(len(graph.arcs))
        load = (self.ledger.reserved + self.chain.bandwidth) / graph.bandwidth
        if style.objective == "load":
            peak = max(
                (self.ledger.reserved / graph.bandwidth).max(initial=0.0), load.min(initial=1.0), SLACK
            )
            self._hop *= 1 + 30 * np.minimum(load / peak, 4) ** 6 + 1e3 * (load > peak + SLACK)
        elif style.objective == "bandwidth":
            self._hop *= self._mbit
        else:
            # Nearly full links are kept for chains that have no other choice.
            self._hop *= 1 + 4 * np.clip(load - 0.5, 0, 0.5)
        if style.tolls:
            self._hop += style.tolls[0]

    def _price_servers(self) -> None:
        ledger = self.ledger
        instance, server = _PRICES[self.style.objective]
        smallest = min((stage.function.cpu for stage in self._stages if stage.function.cpu), default=1.0)
        self._restart = _RESTART if self._prefer else 0.0
        self._instance = instance
        self._new = np.zeros((len(self._stages), len(self._server_noise)))
        priced = self.style.objective == "cpu" and self._graph.servers_priced
        self._core = _relative(self._graph.server_price) if priced else np.ones(len(self._server_noise))
        for row, stage, only in zip(self._new, self._stages, self._only, strict=True):
            price = instance * max(stage.function.cpu / smallest, 0.01) * self._core + self._restart
            row[:] = np.where(ledger.hosts(stage.function.name), price, BARRED) if only is None else BARRED
        if self.style.tolls:
            self._new += self.style.tolls[1]
        self._opening = server * np.equal(ledger.hosted, 0)
        if self.style.objective == "nodes":  # a large server may spare the opening of another
            self._opening *= 1 + 0.1 * (
                self._server_noise - ledger.capacity[0] / ledger.capacity[0].max(initial=SLACK)
            )

    def _price_arcs(self) -> None:
        more = np.maximum(self._rates - self._held, 0.0)
        price = more * (self._hop / (self.chain.bandwidth or 1.0)) + self._tie
        self._arcs = np.where(self._rates > self._room, BARRED, price)

    def _candidates(self) -> Iterator[tuple[_Stage, Unit]]:
        for stage, only in zip(self._stages, self._only, strict=True):
            if only is not None:
                yield from ((stage, unit) for unit in only)
                continue
            name = stage.function.name
            yield from ((stage, unit) for unit in self._prefer if unit.function.name == name)
            if self.style.share and len(stage.cpus) == 1:
                yield from ((stage, unit) for unit in islice(reversed(self.ledger.vacant[name]), _OFFERS))

    def _offer(self, candidates: Iterator[tuple[_Stage, Unit]], waits: Mapping[Unit, bool] | None) -> None:
        ledger = self.ledger
        for stage, unit in candidates:
            if unit in self.units or unit.element in ledger.down or ledger.overloaded(unit, self.chain):
                continue
            if ledger.has_slot(unit) or (waits and waits.get(unit)):
                # Keep primaries and standbys in separate instances: more chains can then share the standbys.
                users = ledger.users.get(unit, {}).values()
                unlike = any((unit in design.triggers) != bool(self.routes) for design in users)
                price = self._instance * (0.01 if unlike and ledger.shares(unit.function) else 1e-6)
                stage.offers[unit] = price + (0.0 if unit in self._prefer else self._restart)

    def offer_standbys(self, trigger: Set[str], allowed: float, refused: Collection[Unit]) -> None:
        """With the primary adopted, let backups use shared standbys that `trigger` would not overbook."""
        ledger, name = self.ledger, self.chain.name
        risk = sum(chance for element, chance in self.routes[0].risks.items() if element in trigger)

        def may_wait(unit: Unit) -> bool:
            if unit in refused or ledger.has_slot(unit) or not ledger.may_wait(unit, trigger):
                return False
            if unit in self._prefer or not self.style.skip_contended or not risk:
                return unit in self._prefer or ledger.shares(unit.function)
            if allowed == 1 and all(user.chain.availability is None for user in ledger.users[unit].values()):
                return ledger.shares(unit.function)  # nobody has a target that contention could break
            standby = ledger.standby(unit, name)
            contenders = sorted(sum(contender.trigger.values()) for contender in standby.contenders.values())
            competing = contenders[: len(contenders) - standby.slots + 1]
            if not ledger.shares(unit.function) or risk * (risk + sum(competing)) > allowed:
                return False
            return all(ledger.margin(user) >= risk * contenders[0] / 2 for user in ledger.users[unit])

        candidates = list(self._candidates())
        self._offer(iter(candidates), {unit: may_wait(unit) for _, unit in candidates})

    def keep_apart(self, stage: int, node: str) -> None:
        """Make a server the last choice for a stage, and its machine the last but one: a copy is there."""
        nodes, prices = self.ledger.scenario.network.nodes, self._apart[stage]
        beside = [nodes[server].machine == nodes[node].machine for server in self._graph.servers]
        prices[beside] = np.maximum(prices[beside], _APART / 5 if nodes[node].machine else 0)
        prices[self._graph.slot[node]] += _APART

    def crowding(self) -> dict[str, float]:
        """A price for a primary's server where it would keep the chain from sharing a standby."""
        ledger, prices = self.ledger, defaultdict[str, float](float)
        for stage in self._stages:
            full = (
                unit for unit in reversed(ledger.vacant[stage.function.name]) if not ledger.has_slot(unit)
            )
            for unit in (standbys := list(islice(full, 3))):
                for element in (*ledger.saturating(unit), Element.server(unit.node)):
                    if Element(element).kind == "server":
                        prices[element] += 0.1 * self._instance / len(standbys) ** 2
        return prices

    def may_adopt(self, route: ServicePath) -> bool:
        """Whether there is room for a route that was found earlier, and a slot in each of its units."""
        if self._overfilled(route) is not None:
            return False
        if any(self.ledger.overloaded(unit, self.chain) for unit in route.units):
            return False
        free = self._free.copy()
        for stage, unit in zip(self._stages, route.units, strict=True):
            if unit not in self.units and unit not in self.ledger.users:
                free[:, self._graph.slot[unit.node]] -= self.ledger.demand(unit.function, unit.cpus)
            elif unit not in stage.offers and (unit in self.units or not self.ledger.has_slot(unit)):
                return False
        return bool((free >= 0).all())

    def adopt(self, route: ServicePath) -> None:
        self.routes.append(route)
        may_share = len(self.routes) == 1 and not self.chain.hitless
        if self.ledger.shared_bandwidth and may_share and not has_copies(self.ledger.scenario, self.chain):
            # Backups may use what is reserved for failures that cannot touch this primary.
            idle = np.maximum(self.ledger.reserved - self.ledger.shared_bandwidth.needed(route.elements), 0.0)
            self._room += idle
            self._held += idle
        for arc, rate in route.load.items():
            self._held[arc] = max(self._held[arc], rate)
        self._price_arcs()
        for stage, unit in zip(self._stages, route.units, strict=True):
            if unit not in self.units:
                self.units.add(unit)
                slot = self._graph.slot[unit.node]
                self._opening[slot] = 0.0
                if unit not in self.ledger.users:
                    self._free[:, slot] -= self.ledger.demand(unit.function, unit.cpus)
                for other in self._stages:
                    other.offers.pop(unit, None)
                stage.offers[unit] = 0.0

    def price(self, route: ServicePath) -> float:
        """What a route would add to the leading part of the objective."""
        if self.style.objective in ("bandwidth", "load"):
            return float(
                sum(max(0.0, rate - self._held[arc]) * self._mbit[arc] for arc, rate in route.load.items())
            )
        fresh = [unit for unit in route.units if unit not in self.units and unit not in self.ledger.users]
        opening = sum(self._opening[self._graph.slot[node]] for node in dict.fromkeys(u.node for u in fresh))
        cpus = (
            sum(unit.cpus)
            * self._core[self._graph.slot[unit.node]]
            * (10 if unit.function.name == self.style.reduce else 1)
            for unit in fresh
        )
        return float(sum(max(cpu, SLACK) for cpu in cpus) + opening / self._instance)

    def _with_extra(self, extra: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The price of each arc in each layer, and of each visit to a server."""
        graph, elements = self._graph, self._base.copy()
        for element, price in extra.items():
            if element in graph.element:
                elements[graph.element[element]] += price
            elif element in graph.machines:
                elements[graph.machines[element]] += price
        arcs = self._arcs + (elements[graph.arc_link] + elements[graph.arc_switch])
        return arcs, elements[graph.first_server :] + self._opening + self._server_noise + 0.003

    def rules_out(self, ban: Collection[str]) -> bool:
        """Whether it is proved that every route needs one of these elements. `find` may miss a route."""
        arcs, servers = self._with_extra(dict.fromkeys(ban, BARRED))
        runs, delays, _ = self._price_runs({}, (), ())
        return self._within_delay(np.concatenate((arcs.ravel(), (runs + servers).ravel())), delays) is None

    def find(
        self, ban: Collection[str] = (), avoid: Mapping[str, float] | None = None, units: Sequence[Unit] = ()
    ) -> ServicePath | None:
        """The cheapest route without the elements in `ban`, paying for those in `avoid`, through `units`."""
        graph, source = self._graph, Element.switch(self.chain.source)
        if source in ban or source in self.ledger.down or too_busy(self.ledger.scenario, self.chain):
            return None
        extra = {**(avoid or {}), **dict.fromkeys(ban, BARRED)}
        arcs, servers = self._with_extra(extra)

        # A shortest path cannot see that it visits a server or a link twice. When that overfills one,
        # try again with the stages before the clash fixed, or with one of the two visits barred.
        tries: list[tuple[tuple[Unit, ...], tuple[tuple[int, int], ...], Floats]] = [(tuple(units), (), arcs)]
        has_path = False
        for _ in range(4 + 3 * len(self._stages)):
            if not tries:
                break
            fixed, barred, arcs = tries.pop()
            runs, delays, chosen = self._price_runs(extra, fixed, barred)
            edges = self._within_delay(np.concatenate((arcs.ravel(), (runs + servers).ravel())), delays)
            if edges is None:
                continue
            has_path = True
            slots, legs = self._layers.split(edges)
            filled = self._fill(slots, chosen)
            if len(filled) < len(slots):
                slot = slots[len(filled)]
                if (first := slots.index(slot)) >= len(fixed):
                    tries.append((fixed, (*barred, (first, slot)), arcs))
                tries.append((tuple(filled), barred, arcs))
                continue
            route = ServicePath(graph, self.chain, filled, legs)
            if (full := self._overfilled(route)) is None:
                return route
            crossings = [layer for layer, leg in enumerate(legs) if full in leg]
            for layer in (crossings[0], crossings[-1]):
                tries.append((fixed, barred, arcs.copy()))
                tries[-1][2][layer, full] = BARRED
        if has_path and self.style.thorough and not (self.routes or any(self._only) or units):
            return self._branch(extra)
        return None

    def _branch(self, extra: Mapping[str, float]) -> ServicePath | None:
        """Any route that fits, by depth-first search with restarts. Only its limit can make it miss one.

        Where several stages overfill a server, or several legs a link, a route that fits lacks at least one
        of those visits. So each branch bars one of them.

        This search makes refusals surer, which `backstop bench online` measures. It does not raise the share
        of chains admitted, because a chain that only just fits takes room from later ones.
        """
        arcs, servers = self._with_extra(extra)
        if self._servers_too_few(arcs, servers):
            return None
        stages_at = self._layers.spans.sum(axis=1, keepdims=True)
        tolls = np.zeros(len(servers))
        for step in range(_MOST_BRANCHES):
            if step % _DIVE == 0:  # an early wrong choice is slow to undo, so begin again with the new prices
                stack: list[tuple[_Visits, _Visits]] = [(frozenset(), frozenset())]
                seen = set(stack)
            if not stack:
                break
            no_runs, no_arcs = stack.pop()
            runs, delays, chosen = self._price_runs(extra, (), no_runs)
            prices = np.concatenate((arcs.ravel(), (runs + servers + stages_at * tolls).ravel()))
            prices[[layer * arcs.shape[1] + arc for layer, arc in no_arcs]] = BARRED
            if (edges := self._within_delay(prices, delays)) is None:
                continue
            slots, legs = self._layers.split(edges)
            filled = self._fill(slots, chosen)
            if len(filled) < len(slots):
                slot = slots[len(filled)]
                tolls[slot] += _CLASH
                clashing = [stage for stage in range(len(filled) + 1) if slots[stage] == slot]
                # The smallest stage is tried first, because it has the most other places to go.
                clashing.sort(key=lambda stage: -self._stages[stage].demand[0])
                branches = [(no_runs | {(stage, slot)}, no_arcs) for stage in clashing]
            else:
                route = ServicePath(self._graph, self.chain, filled, legs)
                if (full := self._overfilled(route)) is None:
                    return route
                arcs[:, full] += _CLASH
                branches = [(no_runs, no_arcs | {(n, full)}) for n, leg in enumerate(legs) if full in leg]
            stack += [branch for branch in branches if branch not in seen]
            seen.update(branches)
        return None

    def _servers_too_few(self, arcs: Floats, servers: Floats) -> bool:
        """Whether the stages of some size and above cannot be packed into the servers within reach."""
        graph, weights = self._graph, arcs.min(axis=0)
        there = graph.distances(weights, [self.chain.source])[0][0]
        back = graph.distances(weights[np.arange(len(weights)) ^ 1], [self.chain.target])[0][0]
        usable = np.isfinite(there + back)[graph.server_nodes] & (servers < BARRED)
        for resource, free in enumerate(self._free[:, usable]):
            needs = np.array([stage.demand[resource] for stage in self._stages if not stage.offers])
            for size in needs[needs > 0]:
                large, roomy = needs[needs >= size], free[free >= size]
                if len(large) > np.floor(roomy / size).sum() or large.sum() > roomy.sum():
                    return True
        return False

    def _overfilled(self, route: ServicePath) -> int | None:
        return next((arc for arc, rate in route.load.items() if rate > self._room[arc]), None)

    def _price_runs(
        self, extra: Mapping[str, float], fixed: Sequence[Unit], barred: Collection[tuple[int, int]]
    ) -> tuple[Floats, Floats, dict[tuple[int, int], Unit]]:
        """Each run's price, each stage's delay at each server, and the running unit that it would use."""
        slots, spans = self._graph.slot, self._layers.spans
        prices, free = self._new.copy(), self._free.copy()
        delays, new = np.empty_like(prices), np.ones_like(prices)
        chosen: dict[tuple[int, int], Unit] = {}
        for number, unit in enumerate(fixed):
            prices[number] = BARRED
            if unit not in self._stages[number].offers:
                free[:, slots[unit.node]] -= self._stages[number].demand
        for number, stage in enumerate(self._stages):
            delays[number] = stage.delay
            best: dict[int, float] = {}
            for unit, price in ({fixed[number]: 0.0} if number < len(fixed) else stage.offers).items():
                slot = slots[unit.node]
                price += extra.get(unit.element, 0.0)
                if price >= best.get(slot, BARRED) or (number >= len(fixed) and unit in fixed):
                    continue
                if price < prices[number, slot] or (
                    new[number, slot] and (stage.demand > free[:, slot]).any()
                ):
                    best[slot], chosen[number, slot] = price, unit
                    prices[number, slot], new[number, slot], delays[number, slot] = price, 0.0, unit.delay
        for place in barred:
            prices[place] = BARRED
        runs = spans @ (prices + self._apart)
        for resource, room in enumerate(free):
            demand = np.array([stage.demand[resource] for stage in self._stages])
            runs[(spans * demand) @ new > np.maximum(room, 0.0)] = BARRED
        return runs, delays, chosen

    def _fill(self, slots: Sequence[int], chosen: Mapping[tuple[int, int], Unit]) -> list[Unit]:
        """A unit for each stage, up to the first that has no room."""
        units: list[Unit] = []
        taken: dict[int, Floats] = {}
        for number, (stage, slot) in enumerate(zip(self._stages, slots, strict=True)):
            unit = chosen.get((number, slot))
            if unit in units:
                break
            if unit not in stage.offers:
                taken[slot] = taken.get(slot, 0.0) + stage.demand
                if (taken[slot] > self._free[:, slot]).any():
                    break
            node = self._graph.servers[slot]
            units.append(
                unit or Unit(stage.function, node, self.ledger.new_element(), stage.cpus, stage.delay)
            )
        return units

    def _within_delay(self, prices: Floats, stage_delays: Floats) -> list[int] | None:
        def shortest(weights: Floats) -> list[int] | None:
            self.ledger.meter.spend()
            return self._layers.shortest(weights, self.chain.source, self.chain.target)

        if self.chain.max_delay is None:
            return shortest(prices)
        return cheap_within_delay(
            shortest, prices, self._layers.delays(stage_delays), self.chain.max_delay + SLACK
        )
