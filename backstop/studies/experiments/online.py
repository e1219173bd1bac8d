"""One run: chains arrive, are placed or refused, meet failures, and leave."""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from backstop.output import tell
from backstop.studies.experiments.deployment import Deployment
from backstop.studies.experiments.placers import InvalidPlan, Placer, placer_for
from backstop.studies.experiments.workload import Arrival, Mix, Profile, arrivals
from placement.analysis.assess import assess
from placement.analysis.simulation import Failures, network_faults
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from topologies.errors import InputError

__all__ = ["Moment", "Outcome", "Result", "Run", "Simulation", "moment_of", "play"]

_SECONDS_BETWEEN_REPORTS = 10
_SAMPLE = 1000  # the most chains that a placer is shown in advance


@dataclass(frozen=True)
class Run:
    """All that one run depends on."""

    number: int
    topology: str  # as the file names it
    scenario: Scenario  # without chains; its `placement` has the strategy and the seed
    mix: Mix
    load: float  # Erlangs
    target: float | None  # the swept availability target, which the mix's services already have
    arrivals: int
    warm_up: int  # earlier arrivals, which fill the network and are not counted
    lifetime: float  # hours, on average
    failures: bool = True
    profile: Profile | None = None
    replayed: Sequence[Arrival] = ()  # if given, these arrive, and nothing is drawn from the mix
    end: float = math.inf  # the hour at which a replay ends
    keeps_outcomes: bool = False

    def requests(self) -> Iterator[Arrival]:
        seed = self.scenario.placement.seed
        return iter(self.replayed or arrivals(self.mix, self.load, self.lifetime, seed, self.profile))


@dataclass(frozen=True)
class Outcome:
    """What became of one request. Its cost is what its arrival added to the cores and Mbit/s in use."""

    verdict: str
    reason: str | None = None
    revenue: float = 0.0
    cost: float = 0.0
    computed_availability: float | None = None


@dataclass(frozen=True)
class Result:
    """What a run measured. A figure is None where there was nothing to measure."""

    acceptance: float | None = None
    target_met: float | None = None
    revenue_over_cost: float | None = None
    cpu_utilisation: float | None = None
    bandwidth_utilisation: float | None = None
    availability: float | None = None
    computed_availability: float | None = None
    ms_per_arrival: float | None = None
    arrivals: int = 0
    accepted: int = 0
    invalid_plans: int = 0
    hours: float = 0.0
    chain_hours: float = 0.0
    outages: int = 0  # events that took the last route from one chain or more
    longest_repair_hours: float = 0.0
    seconds: float = 0.0
    note: str | None = None
    error: str | None = None
    revenue: float | None = None
    cost: float | None = None
    outcomes: Sequence[Outcome] = ()  # of the warm-up too, if the run keeps them
    end: float = 0.0  # the last hour, counted from the start of the warm-up


@dataclass(frozen=True)
class Moment:
    """The chains that were running at one time, and the elements that were down."""

    scenario: Scenario
    plan: Plan
    down: tuple[str, ...]


@dataclass
class _Totals:
    """Counts since the warm-up, and sums over time of what was running."""

    arrivals: int = 0
    accepted: int = 0
    on_target: int = 0
    invalid: int = 0
    outages: int = 0
    placing_seconds: float = 0.0
    hours: float = 0.0
    chain_hours: float = 0.0
    lost_hours: float = 0.0
    expected_lost_hours: float = 0.0
    revenue: float = 0.0
    cpu: float = 0.0
    bandwidth: float = 0.0


class Simulation:
    """The events of one run, in order of time."""

    def __init__(self, run: Run, placer: Placer | None = None) -> None:
        self._run, scenario = run, run.scenario
        seed = scenario.placement.seed
        sample = (arrival.chain for arrival in islice(run.requests(), min(math.ceil(run.load), _SAMPLE)))
        self._placer = placer or placer_for(replace(scenario, chains={chain.name: chain for chain in sample}))
        self._failures = Failures(network_faults(scenario.network) if run.failures else (), seed)
        self.deployment = Deployment(scenario)
        self._departures: list[tuple[float, str, float, float]] = []  # when, who, revenue, unavailability
        self._now = self._revenue = self._unavailability = 0.0
        self._usage = (0.0, 0.0)
        self._totals = _Totals()
        self._first_invalid: str | None = None
        self._outcomes: list[Outcome] = []

    def play(self, until: float = math.inf) -> float:
        """Play to that hour or to the end of the run, and return the hour reached. Call it once."""
        run, reported = self._run, time.monotonic()
        total = run.warm_up + run.arrivals
        for number, arrival in enumerate(run.requests()):
            self._pass_time(min(arrival.start, until))
            if number == total or arrival.start > until:
                break
            if number == run.warm_up:
                self._totals = _Totals()
            self._arrive(arrival)
            if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
                tell(f"run {run.number}: {number + 1} of {total} arrivals")
                reported = time.monotonic()
        else:
            self._pass_time(min(run.end, until))
        return self._now

    def _pass_time(self, until: float) -> None:
        while True:
            departure = self._departures[0][0] if self._departures else math.inf
            change = self._failures.next_change
            self._add_up(min(departure, change, until))
            if until < min(departure, change):
                return
            if departure <= change:
                self._depart()
            elif elements := self._failures.step():
                self._reroute(*elements)

    def _add_up(self, now: float) -> None:
        totals, hours, self._now = self._totals, now - self._now, now
        totals.hours += hours
        if self.deployment:
            totals.chain_hours += hours * len(self.deployment)
            totals.lost_hours += hours * len(self.deployment.stranded)
            totals.expected_lost_hours += hours * self._unavailability
            totals.revenue += hours * self._revenue
            totals.cpu += hours * self._usage[0]
            totals.bandwidth += hours * self._usage[1]

    def _reroute(self, *changed: str) -> None:
        before = self.deployment.stranded
        self.deployment.reroute(self._failures.down, changed)
        self._totals.outages += not self.deployment.stranded <= before

    def _arrive(self, arrival: Arrival) -> None:
        chain, totals, functions = arrival.chain, self._totals, self._run.scenario.functions
        started, invalid, used = time.perf_counter(), None, sum(self._usage)
        try:
            placed = self._placer.admit(chain, self._failures.down)
        except InvalidPlan as problem:
            placed, self._first_invalid = None, self._first_invalid or str(problem)
            invalid = f"the strategy's plan was not valid: {problem}"
            totals.invalid += 1
        totals.placing_seconds += time.perf_counter() - started
        totals.arrivals += 1
        if placed is None:
            if self._run.keeps_outcomes:
                self._outcomes.append(Outcome("refused", invalid or self._placer.why_refused(chain)))
            return
        availability = 1.0 if placed.plan.availability is None else placed.plan.availability
        totals.accepted += 1
        totals.on_target += availability >= (chain.availability or 0.0)
        new_instances = self.deployment.add(chain, placed)
        for name in new_instances if self._run.failures else ():
            self._failures.start_instance(name, functions[placed.instances[name].function], self._now)
        # As in virtual network embedding: the CPU of each function, and the bandwidth of each virtual link.
        revenue = rate = chain.bandwidth
        for name in chain.through:
            rate *= functions[name].compression
            revenue += functions[name].cpu + rate
        heapq.heappush(self._departures, (arrival.end, chain.name, revenue, 1 - availability))
        self._changed(revenue, 1 - availability)
        if self._run.keeps_outcomes:
            cost, known = round(sum(self._usage) - used, 9), availability if availability < 1 else None
            self._outcomes.append(Outcome("accepted", None, round(revenue, 9), cost, known))

    def _depart(self) -> None:
        _, name, revenue, unavailability = heapq.heappop(self._departures)
        self._placer.remove(name)
        for instance in self.deployment.remove(name):
            self._failures.stop_instance(instance)
        self._changed(-revenue, -unavailability)

    def _changed(self, revenue: float, unavailability: float) -> None:
        self._revenue += revenue
        self._unavailability += unavailability
        self._usage = self._placer.usage()
        self._reroute()

    def moment(self) -> Moment:
        scenario, plan = self.deployment.state()
        plan = replace(plan, shared_bandwidth=self._placer.shares_bandwidth)
        return Moment(scenario, assess(scenario, plan), tuple(sorted(self._failures.down)))

    def result(self) -> Result:
        totals, network = self._totals, self._run.scenario.network
        cores = sum(node.cpu for node in network.nodes.values())
        capacity = 2 * sum(link.bandwidth for link in network.links.values())
        delivered = _ratio(totals.chain_hours - totals.lost_hours, totals.chain_hours)
        computed = _ratio(totals.chain_hours - totals.expected_lost_hours, totals.chain_hours)
        known = totals.expected_lost_hours > 0  # Without failure rates, availability is not known.
        return Result(
            acceptance=_ratio(totals.accepted, totals.arrivals),
            target_met=_ratio(totals.on_target, totals.accepted) if known else None,
            revenue_over_cost=_ratio(totals.revenue, totals.cpu + totals.bandwidth),
            cpu_utilisation=_ratio(totals.cpu, cores * totals.hours),
            bandwidth_utilisation=_ratio(totals.bandwidth, capacity * totals.hours),
            availability=delivered if known and self._run.failures else None,
            computed_availability=computed if known else None,
            ms_per_arrival=_ratio(1000 * totals.placing_seconds, totals.arrivals),
            revenue=_ratio(totals.revenue, totals.hours),
            cost=_ratio(totals.cpu + totals.bandwidth, totals.hours),
            outcomes=self._outcomes,
            end=self._now,
            arrivals=totals.arrivals,
            accepted=totals.accepted,
            invalid_plans=totals.invalid,
            hours=totals.hours,
            chain_hours=totals.chain_hours,
            outages=totals.outages,
            longest_repair_hours=self._failures.longest_repair,
            note=self._first_invalid
            and f"plans that were not valid count as refusals: {self._first_invalid}",
        )


def _ratio(part: float, whole: float) -> float | None:
    return round(part / whole, 12) if whole else None


def play(run: Run) -> Result:
    """A run's figures. A strategy's fault becomes its `error`, so that the other runs go on."""
    started = time.perf_counter()
    try:
        simulation = Simulation(run)
        simulation.play()
    except (Exception, SystemExit) as error:
        return Result(error=_described(error))
    return replace(simulation.result(), seconds=round(time.perf_counter() - started, 3))


def moment_of(hour: float | None, run: Run) -> tuple[float, Moment]:
    """Play a run again, up to an hour or to its end. Returns the hour, and what was running then."""
    try:
        simulation = Simulation(run)
        reached = simulation.play(math.inf if hour is None else hour)
    except (Exception, SystemExit) as error:
        raise InputError(f"run {run.number}: {_described(error)}") from None
    if hour is not None and reached < hour:
        raise InputError(f"--at: run {run.number} ends after {math.floor(reached * 100) / 100:.10g} hours")
    return reached, simulation.moment()


def _described(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"it failed with {type(error).__name__}: {error}"
