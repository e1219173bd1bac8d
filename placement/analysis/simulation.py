"""Failures and repairs in simulated time. This shares no logic with `availability`, which it checks.

Each element alternates between exponential spells up and down. `Failures` says what is down at each moment.
`Simulation` plays that against one plan, and experiments play it against chains that come and go.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from random import Random
from statistics import fmean, stdev

import networkx as nx
from scipy.special import gammaincinv, stdtrit

from placement.analysis.availability.odds import DISASTER_HOURS, REPAIR_HOURS
from placement.model.elements import Element, parts_of
from placement.model.hitless import merge_points
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Function, Scenario
from topologies.network import Network

__all__ = [
    "HOURS_A_YEAR",
    "Estimate",
    "Failures",
    "Simulation",
    "Tally",
    "margin",
    "most_outages",
    "network_faults",
]

HOURS_A_YEAR = 365.25 * 24
_FEW_OUTAGES = 30

Tally = Mapping[str, tuple[float, int]]  # for each chain, hours down and outages


@dataclass(frozen=True, eq=False)
class Fault:
    """Something that happens again and again: the failure of one element, or a disaster."""

    share: float  # of all time that it is present
    hours: float  # that it lasts, on average
    fails: Mapping[str, float]  # the chance that it takes each element down

    @classmethod
    def of(cls, elements: Iterable[str], availability: float, mttr: float | None = None) -> Fault:
        return cls(1 - availability, mttr or REPAIR_HOURS, dict.fromkeys(elements, 1.0))


def network_faults(network: Network) -> list[Fault]:
    """The faults of the links, machines, servers, switches and regions that can fail."""
    faults = [Fault.of([Element.link(n)], link.availability, link.mttr) for n, link in network.links.items()]
    for name, node in network.nodes.items():
        faults.append(Fault.of([Element.server(name)], node.availability, node.mttr))
        faults.append(
            Fault.of([Element.switch(name)], node.switch_availability, node.switch_mttr or node.mttr)
        )
    faults.sort(key=lambda fault: min(fault.fails))  # the order of a scenario's lines must not change a run
    for name, nodes in network.machines.items():
        lowest = min(network.nodes[node].machine_availability for node in nodes)
        faults.append(Fault.of(parts_of(network, Element.machine(name)), lowest))
    for region in network.regions.values():
        fails: dict[str, float] = {Element.link(n): chance for n, chance in region.links.items() if chance}
        fails.update((Element.switch(n), chance) for n, chance in region.nodes.items() if chance)
        faults.append(Fault(region.probability, DISASTER_HOURS, fails))
    return [fault for fault in faults if fault.share and fault.fails]


class Failures:
    """What is down now, and when that next changes. The `faults` begin in their steady state.

    Instances that start later have random numbers of their own, so every strategy meets the same `faults`.
    """

    def __init__(self, faults: Iterable[Fault], seed: object) -> None:
        self.down: set[str] = set()
        self.longest_repair = 0.0  # the longest of the mean repair times, in hours
        self._present: dict[Fault, Sequence[str]] = {}  # with the elements that each has taken down
        self._causes: Counter[str] = Counter()  # how many faults hold each element down
        self._queue: list[tuple[float, int, Fault]] = []
        self._order = count()
        self._instances: dict[str, Fault] = {}
        self._software, network = Random(f"software {seed}"), Random(f"network {seed}")
        self._random = dict.fromkeys(faults, network)  # has no entry for an instance that has stopped
        for fault in self._random:
            if network.random() < fault.share:
                self._toggle(fault)
            self._schedule(fault, 0.0)

    @property
    def next_change(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def step(self) -> Sequence[str]:
        """Make the next failure or repair happen, and return the elements that it concerns."""
        now, _, fault = heapq.heappop(self._queue)
        if fault not in self._random:
            return ()
        elements = self._toggle(fault)
        self._schedule(fault, now)
        return elements

    def start_instance(self, name: str, function: Function, now: float) -> None:
        """A new instance works at first, and can fail from now on."""
        if function.availability < 1:
            fault = self._instances[name] = _software_fault(name, function)
            self._random[fault] = self._software
            self._schedule(fault, now)

    def stop_instance(self, name: str) -> None:
        if fault := self._instances.pop(name, None):
            if fault in self._present:
                self._toggle(fault)
            del self._random[fault]

    def _toggle(self, fault: Fault) -> Sequence[str]:
        if fault in self._present:
            elements = self._present.pop(fault)
            for element in elements:
                self._causes[element] -= 1
                if not self._causes[element]:
                    del self._causes[element]
                    self.down.remove(element)
        else:
            draw = self._random[fault].random
            elements = self._present[fault] = [e for e, chance in fault.fails.items() if draw() < chance]
            self._causes.update(elements)
            self.down.update(elements)
        return elements

    def _schedule(self, fault: Fault, now: float) -> None:
        self.longest_repair = max(self.longest_repair, fault.hours)
        if fault.share < 1:  # otherwise it never ends
            mean = fault.hours * (1 if fault in self._present else (1 - fault.share) / fault.share)
            due = now + self._random[fault].expovariate(1 / mean)
            heapq.heappush(self._queue, (due, next(self._order), fault))


def _software_fault(instance: str, function: Function) -> Fault:
    return Fault.of([Element.instance(instance)], function.availability, function.mttr)


def margin(values: Sequence[float], confidence: float) -> float:
    """Half the width of the confidence interval for the mean of independent runs, by Student's t."""
    return float(stdtrit(len(values) - 1, (1 + confidence) / 2)) * stdev(values) / math.sqrt(len(values))


def most_outages(seen: int, confidence: float) -> float:
    """Runs with few outages agree by luck, so allow for as many as a Poisson count could hide. Else 0."""
    return float(gammaincinv(seen + 1, (1 + confidence) / 2)) if seen < _FEW_OUTAGES else 0.0


@dataclass(frozen=True)
class Estimate:
    """A chain's simulated availability, with its confidence interval."""

    availability: float
    low: float
    high: float
    outages: int


class Simulation:
    """Plays failures against one plan. Chains move as the controller moves them.

    A shared standby stays with the chain that claimed it first, until that chain's primary is intact again.
    """

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self._chains = [name for name, chain in plan.chains.items() if chain.admitted]
        # Chains affect each other only through shared standbys, so an event need not concern them all.
        self._groups = [
            Routing(scenario, replace(plan, chains={name: plan.chains[name] for name in group}))
            for group in _contenders(plan, self._chains)
        ]
        self._concerns: dict[str, list[int]] = defaultdict(list)
        for number, group in enumerate(self._groups):
            for element in {e for options in group.options.values() for _, n in options for e in n.elements}:
                self._concerns[element].append(number)
        self._faults = []
        for fault in _plan_faults(scenario, plan):
            fails = {element: chance for element, chance in fault.fails.items() if element in self._concerns}
            if fault.share and fails:
                self._faults.append(replace(fault, fails=fails))

    @property
    def work_an_hour(self) -> float:
        """How many times a simulated hour, on average, some chains' routes are looked at."""
        return sum(
            2 * fault.share / fault.hours * len(self._concerns[element])
            for fault in self._faults
            for element in fault.fails
        )

    def run(self, hours: float, seed: Sequence[int]) -> Tally:
        """One stretch of time, which starts in the steady state."""
        failures = Failures(self._faults, seed)
        moves: list[Mapping[str, int | None]] = [{} for _ in self._groups]
        since: dict[str, float] = {}
        lost, outages = dict.fromkeys(self._chains, 0.0), dict.fromkeys(self._chains, 0)

        def reroute(now: float, changed: Iterable[str]) -> None:
            for number in {number for element in changed for number in self._concerns[element]}:
                group, before, down = self._groups[number], moves[number], failures.down
                holding = {name: before[name] for name in before if not group.options[name][0][1].met(down)}
                after = moves[number] = group.moves(down, holding)
                for name in before:
                    if name in since and after.get(name, 0) is not None:
                        lost[name] += now - since.pop(name)
                for name, route in after.items():
                    if route is None and name not in since:
                        since[name] = now
                        outages[name] += 1

        reroute(0.0, failures.down)
        while (now := failures.next_change) < hours:
            reroute(now, failures.step())
        return {name: (lost[name] + hours - since.get(name, hours), outages[name]) for name in self._chains}

    def estimate(self, chain: str, tallies: Sequence[Tally], hours: float, confidence: float) -> Estimate:
        """Sum up two or more independent runs of `hours` each."""
        shares = [tally[chain][0] / hours for tally in tallies]
        outages = sum(tally[chain][1] for tally in tallies)
        mean, spread = fmean(shares), margin(shares, confidence)
        longest = max((fault.hours for fault in self._faults), default=0.0)
        most = max(mean + spread, most_outages(outages, confidence) * longest / (hours * len(shares)))
        return Estimate(1 - mean, max(0.0, 1 - most), min(1.0, 1 - mean + spread), outages)


def _contenders(plan: Plan, chains: Sequence[str]) -> Iterator[list[str]]:
    """The groups of chains that shared standbys join, each in the order of the plan."""
    joined, first = nx.utils.UnionFind(chains), dict[str, str]()
    for name in chains:
        for instance in (instance for stage in plan.chains[name].stages for instance in stage):
            if plan.instances[instance].shared:
                joined.union(name, first.setdefault(instance, name))
    position = {name: number for number, name in enumerate(chains)}
    return (sorted(group, key=position.__getitem__) for group in joined.to_sets())


def _plan_faults(scenario: Scenario, plan: Plan) -> Iterator[Fault]:
    yield from network_faults(scenario.network)
    for name, instance in plan.instances.items():
        yield _software_fault(name, scenario.functions[instance.function])
    for name, end in merge_points(scenario, plan).items():
        yield Fault.of([Element.instance(name)], scenario.network.nodes[end].switch_availability)
