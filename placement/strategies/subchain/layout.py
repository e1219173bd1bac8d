"""From a packing to a plan: routes to and from each chain's server, and an instance for each copy."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from placement.model.paths import leg_cost, shortest_leg
from placement.model.plan import ChainPlan, Instance, Leg, Route
from placement.model.scenario import Chain
from placement.model.tolerance import SLACK
from placement.solvers.admission import by_priority, out_of_time
from placement.solvers.budget import Budget
from placement.solvers.obstacles import obstacle
from placement.solvers.scope import rates
from placement.strategies.subchain.design import Design
from placement.strategies.subchain.offers import Offers
from placement.strategies.subchain.packing import Assignment, Packing

_NO_BANDWIDTH = "the links have too little bandwidth left for it beside the other chains"


class Layout:
    """The routes. Packing ignores links, so a chain that cannot reach its server tries the others."""

    def __init__(self, offers: Offers, packing: Packing, wanted: Mapping[str, str], budget: Budget) -> None:
        self._offers, self._packing, self._scenario = offers, packing, offers.scenario
        self._carried: Counter[tuple[str, str]] = Counter()  # by link, and the node that traffic leaves
        self._used: dict[str, Counter[str]] = {server: Counter() for server in packing.capacity}
        self._numbers: Counter[str] = Counter()
        self.short_of_bandwidth: set[str] = set()
        self.instances: dict[str, Instance] = {}
        self.chains: dict[str, ChainPlan] = {}
        self.assignment: Assignment = {}
        in_turn = by_priority(self._scenario)
        for chain in budget.in_time(in_turn):
            if not chain.through:
                self._connect(chain)
            elif chain.name in wanted:
                self._place(chain, wanted[chain.name])
        for chain in budget.in_time(in_turn):
            if chain.name in self.chains or chain.name not in offers.considered:
                continue
            in_use_first = sorted(
                packing.demand.get(chain.name, ()), key=lambda server: not self._used[server]
            )
            if not in_use_first:
                self.chains[chain.name] = ChainPlan(reason=offers.refusal(chain))
            elif not any(self._place(chain, server) for server in in_use_first):
                least = min(demand["cpu"] for demand in packing.demand[chain.name].values())
                full = (
                    f"no server that suits it has room left beside the other chains (it needs {least:g} CPU)"
                )
                reason = _NO_BANDWIDTH if chain.name in self.short_of_bandwidth else full
                self.chains[chain.name] = ChainPlan(reason=reason)
        self.untried = self._scenario.chains.keys() - self.chains.keys()  # for lack of time
        self.chains |= dict.fromkeys(self.untried, ChainPlan(reason=out_of_time(budget)))

    def _leg(self, source: str, target: str, rate: float, carried: Counter[tuple[str, str]]) -> Leg | None:
        """The quickest leg with bandwidth to spare, which is added to `carried`."""
        leg = shortest_leg(
            self._scenario.network,
            source,
            target,
            lambda link, node: (
                link.delay if carried[link.name, node] + rate <= link.bandwidth + SLACK else math.inf
            ),
        )
        if leg:
            carried.update(dict.fromkeys(zip(leg.links, leg.nodes, strict=False), rate))
        return leg

    def _connect(self, chain: Chain) -> None:
        carried = self._carried.copy()
        leg = self._leg(chain.source, chain.target, chain.bandwidth, carried)
        if leg and (
            chain.max_delay is None or leg_cost(self._scenario.network, leg) <= chain.max_delay + SLACK
        ):
            self._carried = carried
            self.chains[chain.name] = ChainPlan((Route((), (leg,)),), model_availability=1.0)
        elif reason := obstacle(self._scenario, chain):
            self.chains[chain.name] = ChainPlan(reason=reason)
        else:
            self.short_of_bandwidth.add(chain.name)
            self.chains[chain.name] = ChainPlan(reason=_NO_BANDWIDTH)

    def _has_room(self, server: str, demand: Mapping[str, float]) -> bool:
        room = self._offers.capacity[server].items()
        return all(
            self._used[server][resource] + demand.get(resource, 0) <= most + SLACK for resource, most in room
        )

    def _place(self, chain: Chain, server: str) -> bool:
        if not self._has_room(server, self._packing.demand[chain.name][server]):
            return False
        network, carried = self._scenario.network, self._carried.copy()
        first, *_, last = rates(self._scenario, chain)
        there = self._leg(chain.source, server, first, carried)
        back = self._leg(server, chain.target, last, carried)
        # A detour leaves less time for queueing, so the design may not be the one that was packed.
        travel = leg_cost(network, there) + leg_cost(network, back) if there and back else None
        found = None if travel is None else self._offers.design(chain, server, travel)
        if not (there and back and found and found[1] and self._has_room(server, found[2])):
            self.short_of_bandwidth.add(chain.name)
            return False
        design, _, demand = found
        self._carried = carried
        self._used[server].update(demand)
        self.assignment[chain.name] = server
        stages = [self._copies(design, stage, server) for stage in range(len(chain.through))]
        legs = (there, *[Leg((server,))] * (len(stages) - 1), back)
        self.chains[chain.name] = ChainPlan(
            (Route(tuple(copies[0] for copies in stages), legs),),
            pools={copies[0]: copies[1:] for copies in stages if copies[1:]},
            model_availability=design.availability * network.nodes[server].availability,
            notes=tuple(_notes(chain, design, server)),
        )
        return True

    def _copies(self, design: Design, stage: int, server: str) -> tuple[str, ...]:
        function = design.stages[stage]
        names = []
        for _ in range(design.copies[stage]):
            self._numbers[function.name] += 1
            names.append(f"{function.name}-{self._numbers[function.name]}")
        copy = Instance(function.name, server, design.copy_cpu(function), design.copy_delay(function))
        self.instances.update(dict.fromkeys(names, copy))
        return tuple(names)


def _notes(chain: Chain, design: Design, server: str) -> Iterator[str]:
    if max(design.copies) == 1:
        why = "has no availability target" if chain.availability is None else "meets its target as it is"
        yield f"not split, because it {why}"
    else:
        model = "M/M/1" if design.queue == "mm1" else "M/M/m"
        yield f"sub-chains: {design.split} ({model}); backup copies: {design.backups}"
        if design.split > 1:
            yield f"a surviving copy carries only its share of the load: 1/{design.split} of the capacity"
        yield f"all copies are on one server, {server}, and die with it"
    unknown = sorted({function.name for function in design.stages if function.service_rate is None})
    if chain.arrival_rate is None:
        yield "its delay includes no queueing, because it has no arrival_rate"
    elif unknown:
        yield f"its delay includes no queueing at {', '.join(unknown)}, for want of a service_rate"
