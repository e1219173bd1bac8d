"""What the chains placed so far take from servers, links and shared instances."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Set

import numpy as np
from numpy.typing import NDArray

from placement.analysis.availability.contention import Standby, promise
from placement.model.elements import parts_of
from placement.model.hitless import merge_points_of
from placement.model.plan import Cost
from placement.model.scenario import Chain, Function, Scenario
from placement.model.throughput import overloads
from placement.model.tolerance import SLACK, TOLERANCE
from placement.planner.model.design import Design, Unit
from placement.planner.model.graph import Floats, Graph
from placement.planner.model.shared_bandwidth import SharedBandwidth

__all__ = ["Ledger", "Meter"]

_WAITING_PER_SLOT = 8  # more would save little, and make each newcomer slower to check
_STATES = 512


class Meter:
    """Counts work in shortest paths, or steps of like size. Unlike time, that is the same on every run."""

    def __init__(self) -> None:
        self.work = 0
        self.expired: Callable[[], bool] = lambda: False

    def spend(self, work: int = 1) -> None:
        """Count a step that is about to be taken. Raises TimeoutError if the search must end."""
        self.work += work
        if self.expired():
            raise TimeoutError


class Ledger:
    """The designs of the chains placed so far, and the capacity that they leave."""

    def __init__(
        self,
        scenario: Scenario,
        share_standbys: bool | None,
        down: Set[str] = frozenset(),
        graph: Graph | None = None,
        *,
        share_bandwidth: bool = False,
        meter: Meter | None = None,
    ) -> None:
        self.scenario, self.share_standbys = scenario, share_standbys
        self.down: Set[str] = {part for element in down for part in parts_of(scenario.network, element)}
        self.graph = graph = graph or Graph(scenario.network)
        demands = {name: scenario.demand(name) for name in scenario.functions}
        resources = dict.fromkeys(["cpu", *(resource for demand in demands.values() for resource in demand)])
        limits = {
            resource: [scenario.capacity(node, resource) for node in graph.servers] for resource in resources
        }
        self.resources = [
            resource
            for resource in resources
            if resource == "cpu" or min(limits[resource], default=0) < math.inf
        ]
        self.capacity = np.array([limits[resource] for resource in self.resources], dtype=float)
        self.free = self.capacity.copy()  # by resource and server
        self._others = {
            name: [wanted.get(resource, 0.0) for resource in self.resources[1:]]
            for name, wanted in demands.items()
        }
        self._hosts: dict[str, NDArray[np.bool_]] = {}
        self.bandwidth = graph.bandwidth.copy()
        self.reserved = np.zeros(len(graph.arcs))
        self.hosted = [0] * len(graph.servers)
        self.designs: dict[str, Design] = {}
        self.users: dict[Unit, dict[str, Design]] = {}
        self.vacant: dict[str, dict[Unit, None]] = defaultdict(dict)  # by function: may take another chain
        self.meter = meter or Meter()
        self.shared_bandwidth = SharedBandwidth(len(graph.arcs)) if share_bandwidth else None
        self._wanted = Counter(name for chain in scenario.chains.values() for name in set(chain.through))
        self._held: set[Unit] = set()
        self._promises: dict[str, float] = {}
        self._slots: dict[Unit, int] = {}  # these two are kept until the unit's users change
        self._saturating: dict[Unit, frozenset[str]] = {}

    def empty(self) -> Ledger:
        """A ledger of the same network with no chain in it."""
        return Ledger(self.scenario, self.share_standbys, self.down, self.graph, meter=self.meter)

    def restore(self, designs: Mapping[str, Design]) -> None:
        """Hold these designs and no others."""
        for name in list(self.designs):
            self.remove(name)
        for design in designs.values():
            self.add(design)

    def hosts(self, function: str) -> NDArray[np.bool_]:
        """Whether each server may run the function."""
        if function not in self._hosts:
            allowed = [self.scenario.may_run(node, function) for node in self.graph.servers]
            self._hosts[function] = np.array(allowed, dtype=bool)
        return self._hosts[function]

    def demand(self, function: Function, cpus: tuple[float, ...]) -> Floats:
        return np.array(
            [sum(cpus), *(amount * len(cpus) for amount in self._others[function.name])], dtype=float
        )

    def new_element(self) -> str:
        return (
            f"unit:{next(self.graph.unit_numbers):012}"  # padded, so that names sort in the order of making
        )

    def add(self, design: Design) -> None:
        name = design.chain.name
        self.designs[name] = design
        self._reserve(design, 1)
        for unit in design.units:
            self._start(unit)
            self.users[unit][name] = design
            self._changed(unit)

    def remove(self, name: str) -> Design:
        design = self.designs.pop(name)
        self._promises.pop(name, None)
        self._reserve(design, -1)
        for unit in design.units:
            del self.users[unit][name]
            self._changed(unit)
        return design

    def _reserve(self, design: Design, times: int) -> None:
        if self.shared_bandwidth:
            self.shared_bandwidth.count(design, times)
        for arc, rate in design.load.items():
            if self.shared_bandwidth:
                self.reserved[arc] = self.shared_bandwidth.reserved(arc)
            else:
                self.reserved[arc] += times * rate

    def fits(self, design: Design) -> bool:
        """Whether the instances, servers and links of a design in the ledger are within their capacity."""
        if any(map(self.overloaded, design.units)):
            return False
        place = self.graph.slot
        return all(self.free[:, place[unit.node]].min() >= -TOLERANCE for unit in design.units) and all(
            self.reserved[arc] <= self.bandwidth[arc] * (1 + TOLERANCE) for arc in design.load
        )

    def would_fit(self, design: Design) -> bool:
        """The same for a design that is not in the ledger."""
        self.add(design)
        fits = self.fits(design)
        self.remove(design.chain.name)
        return fits

    def overloaded(self, unit: Unit, *joining: Chain) -> bool:
        """Whether its chains, with any that would join them, send it more than it serves."""
        if unit.function.service_rate is None:
            return False
        chains = {name: design.chain for name, design in self.users.get(unit, {}).items()}
        return overloads(unit.function, (chains | {chain.name: chain for chain in joining}).values())

    def room(self, function: Function) -> Floats:
        """How many more instances of the function each server has room for."""
        demand = self.demand(function, (function.cpu,))
        fits = (self.free[demand > 0] + SLACK) / demand[demand > 0, None]
        return np.where(self.hosts(function.name), np.floor(fits.min(axis=0, initial=1e9)).clip(0), 0)

    def hold(self, units: Iterable[Unit]) -> list[Unit]:
        """Keep units running without users. Returns those that were not held already."""
        fresh = [unit for unit in units if unit not in self._held]
        for unit in fresh:
            self._start(unit)
            self._held.add(unit)
        return fresh

    def release(self, units: Iterable[Unit]) -> None:
        for unit in units:
            self._held.remove(unit)
            self._changed(unit)

    def _start(self, unit: Unit) -> None:
        if unit not in self.users:
            self.users[unit] = {}
            self._charge(unit, 1)

    def _charge(self, unit: Unit, times: int) -> None:
        slot = self.graph.slot[unit.node]
        self.free[0, slot] -= times * sum(unit.cpus)  # scalars are far quicker than arrays this small
        for resource, amount in enumerate(self._others[unit.function.name], 1):
            self.free[resource, slot] -= times * amount * len(unit.cpus)
        self.hosted[slot] += times

    def _changed(self, unit: Unit) -> None:
        users, function = self.users[unit], unit.function
        self._slots.pop(unit, None)
        self._saturating.pop(unit, None)
        for name in users if self._promises else ():
            self._promises.pop(name, None)
        most = function.max_chains * (_WAITING_PER_SLOT if self.shares(function) else 1)
        if most > 1:
            whole = unit.cpus == (function.cpu,) and unit.delay == function.delay
            if (
                whole
                and 0 < len(users) < most
                and (len(users) < function.max_chains or self._idle_slots(unit))
            ):
                self.vacant[function.name][unit] = None
            else:
                self.vacant[function.name].pop(unit, None)
        if not users and unit not in self._held:
            del self.users[unit]
            self._charge(unit, -1)

    def shares(self, function: Function) -> bool:
        """Whether a standby may wait for more chains than it can serve at once."""
        if function.attach == "routed":  # its packets could not be told apart
            return False
        return function.max_chains > 1 if self.share_standbys is None else self.share_standbys

    def worth_sharing(self, name: str) -> bool:
        """Whether so many chains want the function that one standby would be overbooked."""
        function = self.scenario.functions[name]
        return self.shares(function) and self._wanted[name] > function.max_chains

    def _idle_slots(self, unit: Unit, but: str | None = None) -> int:
        users = self.users[unit]
        if unit not in self._slots:
            self._slots[unit] = unit.function.max_chains - sum(
                [unit not in user.triggers for user in users.values()]
            )
        return self._slots[unit] + (but in users and unit not in users[but].triggers)

    def has_slot(self, unit: Unit) -> bool:
        """Whether it could serve one more chain as well as all that it has."""
        return len(self.users.get(unit, ())) < unit.function.max_chains

    def is_shared(self, unit: Unit) -> bool:
        return len(self.users[unit]) > unit.function.max_chains

    def saturating(self, unit: Unit) -> frozenset[str]:
        """The elements whose failure alone leaves a standby no slot."""
        if unit not in self._saturating:
            slots = self._idle_slots(unit)
            sent = Counter(
                itertools.chain.from_iterable(
                    user.triggers.get(unit, ()) for user in self.users[unit].values()
                )
            )
            self._saturating[unit] = frozenset(element for element, chains in sent.items() if chains >= slots)
        return self._saturating[unit]

    def may_wait(self, unit: Unit, trigger: Set[str]) -> bool:
        """Whether no single failure would send it too many chains, if `trigger` sent it one more."""
        slots = self._idle_slots(unit)
        if slots < (1 if self.is_shared(unit) else unit.function.max_chains):
            return False  # a chain's primary does not become a shared standby
        return self.saturating(unit).isdisjoint(trigger)

    def standby(self, unit: Unit, chain: str) -> Standby:
        contenders = {
            name: user.as_contender(unit, self.graph.odds, any(map(self.is_shared, user.routes[0].units)))
            for name, user in self.users[unit].items()
            if name != chain and unit in user.triggers
        }
        return Standby(self._idle_slots(unit, chain), contenders)

    def contested(self, design: Design) -> list[Unit]:
        """The design's units that have, or with it would have, more chains than slots."""
        name = design.chain.name
        return [
            unit
            for unit in design.units
            if len(users := self.users.get(unit, ())) - (name in users) >= unit.function.max_chains
        ]

    def availability(self, design: Design, contention: bool = True) -> float:
        """The design's availability as `assess` will report it, or a little less."""
        contested = self.contested(design) if contention else []
        standbys: dict[Hashable, Standby] = {
            unit: self.standby(unit, design.chain.name) for unit in contested
        }
        promised = promise(design.options, standbys, self.graph.odds)
        self.meter.work += len(promised.routes) ** 2 // 25 + bool(contested)
        ends = merge_points_of(design.chain).values()
        merging = math.prod(self.scenario.network.nodes[node].switch_availability for node in ends)
        return promised.figure(self.graph.odds, _STATES).value * merging

    def margin(self, name: str) -> float:
        """By how much a placed chain exceeds its target."""
        design = self.designs[name]
        if design.chain.availability is None:
            return math.inf
        if name not in self._promises:
            self._promises[name] = self.availability(design)
        return self._promises[name] - design.chain.availability

    def cost(self) -> Cost:
        graph, cpu = self.graph, self.capacity[0] - self.free[0]
        return Cost(
            cpu=round(float(cpu.sum()), 9) + 0.0,
            nodes=len(self.hosted) - self.hosted.count(0),
            bandwidth=round(float(self.reserved.sum()), 9) + 0.0,
            load=round(float((self.reserved / self.graph.bandwidth).max(initial=0.0)), 12),
            priced_cpu=round(float(cpu @ graph.server_price), 9) + 0.0 if graph.servers_priced else None,
            priced_bandwidth=round(float(self.reserved @ graph.arc_price), 9) + 0.0
            if graph.links_priced
            else None,
        )
