"""Where an arriving chain goes. Chains that are already placed never move."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from itertools import count
from typing import Protocol

from placement.analysis.assess import assess, reserved
from placement.analysis.checker import check
from placement.model.elements import Element
from placement.model.plan import ChainPlan, Instance, Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario
from placement.model.throughput import too_busy
from placement.planner.model.convert import Writer
from placement.planner.model.ledger import Ledger
from placement.planner.one_chain.choose import admit
from placement.planner.one_chain.refusal import why_refused
from placement.registry import strategy
from placement.solvers.options import read_options
from placement.strategies.auto import AutoOptions
from topologies.errors import InputError
from topologies.network import Network, Node

__all__ = ["InvalidPlan", "Placed", "Placer", "placer_for"]

_DIGITS = 9  # free capacity is rounded, so that errors in long sums do not take a last core away


class InvalidPlan(Exception):
    """A strategy's answer broke a limit. The chain counts as refused."""


@dataclass(frozen=True)
class Placed:
    """An admitted chain's routes and availability, and the instances on those routes."""

    plan: ChainPlan
    instances: Mapping[str, Instance]


class Placer(Protocol):
    """Keeps account of the network's capacity, and places chains in what is left."""

    shares_bandwidth: bool  # whether different chains' backups share their reservations

    def admit(self, chain: Chain, down: Set[str]) -> Placed | None:
        """Place the chain on elements that are not `down`. None if it is refused."""

    def why_refused(self, chain: Chain) -> str:
        """The reason for the refusal that `admit` has just made."""

    def remove(self, name: str) -> None: ...

    def usage(self) -> tuple[float, float]:
        """The cores in use, and the Mbit/s reserved over all links."""


def placer_for(scenario: Scenario, thorough: bool = True) -> Placer:
    """A placer for the scenario's strategy. The scenario's chains are only a sample of what will come."""
    is_auto = scenario.placement.strategy == "auto"
    return _Incremental(scenario, thorough) if is_auto else _Residual(scenario)


class _Incremental:
    """Places chains as the controller does under `auto`. One ledger lasts for the whole run."""

    def __init__(self, scenario: Scenario, thorough: bool) -> None:
        options = read_options(scenario, AutoOptions)
        self.shares_bandwidth = options.share_bandwidth
        self._ledger = Ledger(scenario, options.share_standbys, share_bandwidth=options.share_bandwidth)
        self._style = replace(options.style(scenario), thorough=thorough)
        self._elements: dict[str, str] = {}
        self._numbers = count(1)

    def admit(self, chain: Chain, down: Set[str]) -> Placed | None:
        ledger = self._ledger
        # The ledger has its own names for instances. It must know the dead ones, or it would share them.
        ledger.down = {*down, *(self._elements[element] for element in down if element in self._elements)}
        if not admit(ledger, chain, self._style):
            return None
        design, instances = ledger.designs[chain.name], {}
        for unit in design.units:
            if not unit.names:
                unit.names = tuple(f"{unit.function.name}-{next(self._numbers)}" for _ in unit.cpus)
                self._elements[Element.instance(unit.names[0])] = unit.element
            for name, cpu in zip(unit.names, unit.cpus, strict=True):
                instances[name] = Instance(unit.function.name, unit.node, cpu, unit.delay)
        plan = replace(Writer(ledger).chain(design), availability=ledger.availability(design))
        return Placed(plan, instances)

    def why_refused(self, chain: Chain) -> str:
        return why_refused(self._ledger, chain)

    def remove(self, name: str) -> None:
        for unit in self._ledger.remove(name).units:
            if unit not in self._ledger.users:
                del self._elements[Element.instance(unit.names[0])]

    def usage(self) -> tuple[float, float]:
        cost = self._ledger.cost()
        return cost.cpu, cost.bandwidth


@dataclass(frozen=True)
class _Taken:
    """What one chain holds."""

    servers: Mapping[tuple[str, str], float]  # by node and resource
    links: Mapping[tuple[str, str], float]  # by link and the node that traffic leaves


class _Residual:
    """Any other strategy. It gets a scenario with the one chain, and the capacity that is still free."""

    shares_bandwidth = False

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._strategy = scenario, strategy(scenario.placement.strategy)
        self._servers: dict[tuple[str, str], float] = defaultdict(float)
        self._links: dict[tuple[str, str], float] = defaultdict(float)
        self._taken: dict[str, _Taken] = {}
        self._reason: str | None = None
        self._numbers = count(1)

    def admit(self, chain: Chain, down: Set[str]) -> Placed | None:
        dead = [end for end in (chain.source, chain.target) if Element.switch(end) in down]
        self._reason = f"its end switch {dead[0]} is down" if dead else too_busy(self._scenario, chain)
        if self._reason:
            return None
        # A scenario's link has one bandwidth, but its two directions fill at different rates. The lesser
        # remainder is always safe. If that is too little, offer the greater, and check the answer.
        safe = self._remainder(down, min)
        if chain.through and not safe.servers:
            self._reason = "the servers are full"
            return None
        if placed := self._try(chain, safe):
            return placed
        generous, most = self._remainder(down, max), chain.bandwidth * (len(chain.through) + 1)
        if any(
            name not in safe.links or safe.links[name].bandwidth < min(link.bandwidth, most)
            for name, link in generous.links.items()
        ):
            return self._try(chain, generous)
        return None

    def why_refused(self, chain: Chain) -> str:
        return self._reason or "the links are too full"

    def _try(self, chain: Chain, network: Network) -> Placed | None:
        scenario = replace(self._scenario, network=network, chains={chain.name: chain})
        plan = self._strategy(scenario)
        if not isinstance(plan, Plan):
            raise InputError(f"the strategy returned {type(plan).__name__}, not a Plan")
        if problems := check(scenario, plan):
            raise InvalidPlan(problems[0])
        if not plan.chains[chain.name].admitted:
            self._reason = plan.chains[chain.name].reason
            return None
        plan = assess(scenario, replace(plan, shared_bandwidth=False))
        links = reserved(Routing(scenario, plan))
        if any(round(rate - self._free(*direction), _DIGITS) > 0 for direction, rate in links.items()):
            return None
        placed = self._renamed(plan.chains[chain.name], plan.instances)
        servers: dict[tuple[str, str], float] = defaultdict(float)
        for instance in placed.instances.values():
            for resource, amount in {**scenario.demand(instance.function), "cpu": instance.cpu}.items():
                servers[instance.node, resource] += amount
        self._taken[chain.name] = _Taken(servers, links)
        self._charge(self._taken[chain.name], 1)
        return placed

    def _renamed(self, plan: ChainPlan, instances: Mapping[str, Instance]) -> Placed:
        """A strategy numbers its instances from 1 each time, so they need names of their own."""
        used = dict.fromkeys(name for stage in plan.stages for name in stage)
        names = {name: f"{instances[name].function}-{next(self._numbers)}" for name in used}

        def renamed(old: Iterable[str]) -> tuple[str, ...]:
            return tuple(names[name] for name in old)

        routes = tuple(replace(route, instances=renamed(route.instances)) for route in plan.routes)
        pools = {names[lead]: renamed(copies) for lead, copies in plan.pools.items() if lead in names}
        return Placed(
            replace(plan, routes=routes, pools=pools), {names[name]: instances[name] for name in used}
        )

    def remove(self, name: str) -> None:
        self._charge(self._taken.pop(name), -1)

    def _charge(self, taken: _Taken, sign: int) -> None:
        for totals, amounts in ((self._servers, taken.servers), (self._links, taken.links)):
            for key, amount in amounts.items():
                totals[key] += sign * amount

    def usage(self) -> tuple[float, float]:
        cpu = sum(self._servers[node, "cpu"] for node in self._scenario.network.servers)
        return round(cpu, _DIGITS), round(sum(self._links.values()), _DIGITS)

    def _free(self, link: str, start: str) -> float:
        return round(self._scenario.network.links[link].bandwidth - self._links[link, start], _DIGITS)

    def _remainder(self, down: Set[str], pick: Callable[[float, float], float]) -> Network:
        """The network without what is in use or down. `pick` chooses between a link's two directions."""
        network, links = self._scenario.network, {}
        for name, link in network.links.items():
            free = pick(self._free(name, link.a), self._free(name, link.b))
            if free > 0 and down.isdisjoint(
                (Element.link(name), Element.switch(link.a), Element.switch(link.b))
            ):
                links[name] = link if free == link.bandwidth else replace(link, bandwidth=free)
        regions = {
            name: replace(
                region, links={link: chance for link, chance in region.links.items() if link in links}
            )
            for name, region in network.regions.items()
        }
        nodes = {name: self._node_remainder(node, down) for name, node in network.nodes.items()}
        return replace(network, nodes=nodes, links=links, regions=regions)

    def _node_remainder(self, node: Node, down: Set[str]) -> Node:
        def left(resource: str, amount: float) -> float:
            return max(0.0, round(amount - self._servers[node.name, resource], _DIGITS))

        alive = down.isdisjoint((Element.server(node.name), Element.switch(node.name)))
        return replace(
            node,
            cpu=left("cpu", node.cpu) if alive else 0,
            max_instances=node.max_instances and round(left("instances", node.max_instances)),
            resources={resource: left(resource, amount) for resource, amount in node.resources.items()},
        )
