"""Years of failures and repairs, played against a plan. It shares no logic with `availability`.

Each element alternates between exponential spells up and down. Chains move as the controller moves them: a
shared standby stays with whoever claimed it first, until that chain's primary is intact again.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from scipy.special import gammaincinv, stdtrit

from placement.analysis.availability.odds import DISASTER_HOURS, REPAIR_HOURS
from placement.model.elements import Element
from placement.model.hitless import merge_points
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario

__all__ = ["HOURS_A_YEAR", "Estimate", "Simulation", "Tally"]

HOURS_A_YEAR = 365.25 * 24
_FEW_OUTAGES = 30

Tally = Mapping[str, tuple[float, int]]  # for each chain, hours down and outages


@dataclass(frozen=True)
class Estimate:
    """A chain's simulated availability, with its confidence interval."""

    availability: float
    low: float
    high: float
    outages: int


@dataclass(frozen=True)
class _Fault:
    """Something that happens again and again: the failure of one element, or a disaster."""

    share: float  # of all time
    hours: float  # that it lasts, on average
    fails: Mapping[str, float]  # the chance that it takes each element down


class Simulation:
    """Random failures and repairs for one plan. `run` plays them, and `estimate` sums up several runs."""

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
        for fault in _faults(scenario, plan):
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
        causes: Counter[str] = Counter()
        down: set[str] = set()
        holding: list[Mapping[str, int | None]] = [{} for _ in self._groups]
        since: dict[str, float] = {}
        lost, outages = dict.fromkeys(self._chains, 0.0), dict.fromkeys(self._chains, 0)
        for now, change, element in self._events(hours, np.random.default_rng(seed)):
            causes[element] += change
            (down.add if causes[element] else down.discard)(element)
            for number in self._concerns[element]:
                before = holding[number]
                after = holding[number] = _moves(self._groups[number], down, before)
                for name in before:
                    if name in since and after.get(name, 0) is not None:
                        lost[name] += now - since.pop(name)
                for name, route in after.items():
                    if route is None and name not in since:
                        since[name] = now
                        outages[name] += 1
        return {name: (lost[name] + hours - since.get(name, hours), outages[name]) for name in self._chains}

    def _events(self, hours: float, random: np.random.Generator) -> list[tuple[float, int, str]]:
        events = []
        for fault in self._faults:
            calm = fault.hours * (1 - fault.share) / fault.share
            start = 0.0 if random.random() < fault.share else random.exponential(calm)
            while start < hours:
                end = start + random.exponential(fault.hours)
                for element, chance in fault.fails.items():
                    if chance == 1 or random.random() < chance:
                        events += [(start, 1, element), (min(end, hours), -1, element)]
                start = end + random.exponential(calm)
        return sorted(events)

    def estimate(self, chain: str, tallies: Sequence[Tally], hours: float, confidence: float) -> Estimate:
        """From two or more independent runs of `hours` each, by Student's t over the runs."""
        shares = np.array([tally[chain][0] for tally in tallies]) / hours
        outages, tail = sum(tally[chain][1] for tally in tallies), (1 + confidence) / 2
        mean = float(shares.mean())
        spread = float(stdtrit(len(shares) - 1, tail) * shares.std(ddof=1)) / math.sqrt(len(shares))
        most = mean + spread
        if outages < _FEW_OUTAGES:
            # Too few for their spread to mean much: allow for the most that a Poisson count could hide.
            longest = max((fault.hours for fault in self._faults), default=0.0)
            most = max(most, float(gammaincinv(outages + 1, tail)) * longest / (hours * len(shares)))
        return Estimate(1 - mean, max(0.0, 1 - most), min(1.0, 1 - mean + spread), outages)


def _moves(group: Routing, down: Set[str], before: Mapping[str, int | None]) -> Mapping[str, int | None]:
    holding = {name: route for name, route in before.items() if not group.options[name][0][1].met(down)}
    return group.moves(down, holding)


def _contenders(plan: Plan, chains: Sequence[str]) -> Iterator[list[str]]:
    joined = nx.utils.UnionFind(chains)
    first: dict[str, str] = {}
    for name in chains:
        for route in plan.chains[name].routes:
            for instance in route.instances:
                if plan.instances[instance].shared:
                    joined.union(name, first.setdefault(instance, name))
    groups = defaultdict(list)
    for name in chains:
        groups[joined[name]].append(name)
    yield from groups.values()


def _faults(scenario: Scenario, plan: Plan) -> Iterator[_Fault]:
    def wear(element: str, availability: float, mttr: float | None) -> _Fault:
        return _Fault(1 - availability, mttr or REPAIR_HOURS, {element: 1.0})

    network = scenario.network
    for name, link in network.links.items():
        yield wear(Element.link(name), link.availability, link.mttr)
    for name, node in network.nodes.items():
        yield wear(Element.switch(name), node.switch_availability, None)
        yield wear(Element.server(name), node.availability, node.mttr)
    for name, nodes in network.machines.items():
        yield wear(
            Element.machine(name), min(network.nodes[node].machine_availability for node in nodes), None
        )
    for name, instance in plan.instances.items():
        function = scenario.functions[instance.function]
        yield wear(Element.instance(name), function.availability, function.mttr)
    for name, end in merge_points(scenario, plan).items():
        yield wear(Element.instance(name), network.nodes[end].switch_availability, None)
    for region in network.regions.values():
        fails: dict[str, float] = {Element.link(name): chance for name, chance in region.links.items()}
        fails.update((Element.switch(name), chance) for name, chance in region.nodes.items())
        yield _Fault(region.probability, DISASTER_HOURS, fails)
