"""Between plans and the planner's working forms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

from placement.model.elements import Element
from placement.model.plan import ChainPlan, Instance, Plan, Route
from placement.model.scenario import Chain
from placement.model.tolerance import TOLERANCE
from placement.planner.model.design import Design, ServicePath, Unit
from placement.planner.model.ledger import Ledger

__all__ = ["Reader", "Writer"]


class Reader:
    """Reads an earlier plan against today's scenario. What no longer makes sense there reads as None."""

    def __init__(self, ledger: Ledger, plan: Plan) -> None:
        self._ledger, self._plan = ledger, plan
        self._pools = {lead: chain.pool(lead) for chain in plan.chains.values() for lead in chain.pools}
        self._leads = {copy: lead for lead, pool in self._pools.items() for copy in pool}
        self._units: dict[str, Unit | None] = {}

    def unit(self, name: str) -> Unit | None:
        name = self._leads.get(name, name)
        if name not in self._units:
            self._units[name] = self._read_unit(self._pools.get(name, (name,)))
        return self._units[name]

    def _read_unit(self, names: tuple[str, ...]) -> Unit | None:
        scenario, instance = self._ledger.scenario, self._plan.instances.get(names[0])
        if instance is None or instance.function not in scenario.functions:
            return None
        function = scenario.functions[instance.function]
        if instance.node not in scenario.network.nodes or not scenario.may_run(instance.node, function.name):
            return None
        cpus = tuple([self._plan.instances[name].cpu for name in names])
        if sum(cpus) < function.cpu - TOLERANCE or instance.delay < function.delay - TOLERANCE:
            return None
        return Unit(function, instance.node, Element.instance(names[0]), cpus, instance.delay, names)

    def route(self, chain: Chain, planned: Route) -> ServicePath | None:
        graph = self._ledger.graph
        units = [unit for unit in map(self.unit, planned.instances) if unit]
        functions = tuple(unit.function.name for unit in units)
        if functions != chain.through and (chain.ordered or sorted(functions) != sorted(chain.through)):
            return None
        stops = [chain.source, *(unit.node for unit in units), chain.target]
        if [(leg.nodes[0], leg.nodes[-1]) for leg in planned.legs] != list(pairwise(stops)):
            return None
        try:
            legs = [
                [graph.arc[hop] for hop in zip(leg.links, leg.nodes, strict=False)] for leg in planned.legs
            ]
        except KeyError:
            return None
        route = ServicePath(graph, chain, units, legs)
        return route if chain.max_delay is None or route.delay <= chain.max_delay + TOLERANCE else None


class Writer:
    """Writes a ledger's designs as parts of a plan. New instances get names that are not `taken`."""

    def __init__(self, ledger: Ledger, taken: Collection[str] = ()) -> None:
        self._ledger, self._taken = ledger, set(taken)
        self._numbers: Counter[str] = Counter()
        self._names: dict[Unit, tuple[str, ...]] = {}

    def _name(self, unit: Unit) -> Sequence[str]:
        if unit not in self._names:
            self._names[unit] = unit.names or tuple(self._fresh(unit.function.name) for _ in unit.cpus)
        return self._names[unit]

    def _fresh(self, function: str) -> str:
        while True:
            self._numbers[function] += 1
            if (name := f"{function}-{self._numbers[function]}") not in self._taken:
                self._taken.add(name)
                return name

    def chain(self, design: Design, notes: Sequence[str] = ()) -> ChainPlan:
        graph, written = self._ledger.graph, []
        for route in design.routes:
            starts = [design.chain.source, *(unit.node for unit in route.units)]
            legs = tuple(graph.leg(start, arcs) for start, arcs in zip(starts, route.legs, strict=True))
            written.append(Route(tuple(self._name(unit)[0] for unit in route.units), legs))
        pools = {self._name(unit)[0]: tuple(self._name(unit)[1:]) for unit in design.units if unit.pooled}
        if pools:
            split = "its instances are split into copies that share the load: a surviving copy carries only"
            notes = (*notes, f"{split} its share, and the copies on a server die with it")
        if design.stacked:
            notes = (*notes, "some of its copies share a server, because no other server could take them")
        lanes = tuple(map(design.routes.index, design.lanes)) if design.further_lanes else ()
        return ChainPlan(tuple(written), pools=pools, notes=tuple(notes), lanes=lanes)

    def instances(self, earlier: Mapping[str, Instance]) -> dict[str, Instance]:
        """Call this after `chain`, which numbers primaries before their standbys."""
        found = {}
        for unit in dict.fromkeys([*self._names, *self._ledger.users]):
            shared = self._ledger.is_shared(unit)
            for copy, name in enumerate(unit.names or self._name(unit)):
                if name in earlier and earlier[name].shared == shared:
                    found[name] = earlier[name]
                else:
                    found[name] = Instance(unit.function.name, unit.node, unit.cpus[copy], unit.delay, shared)
        return {name: found[name] for name in earlier if name in found} | found
