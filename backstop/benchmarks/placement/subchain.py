"""Packing 60 sub-chained chains, beside the paper's own ILP given to the same solver."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator, Sequence

from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Case, Effort
from backstop.studies.reproductions.thiruvasagam import designs
from backstop.studies.reproductions.thiruvasagam.packings import SERVER_CPU, SERVERS, random_sizes
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solve import solve
from placement.solvers.budget import Budget
from placement.strategies.subchain.ilp import assignment_ilp
from placement.strategies.subchain.offers import Offers
from placement.strategies.subchain.packing import Packing
from topologies.network import Link, Network, Node

_BASELINE_SECONDS = 10


def _scenario(functions: Sequence[Function], chains: Sequence[Chain], servers: int, cpu: int) -> Scenario:
    nodes = [Node(f"n{number}", cpu, designs.SERVER) for number in range(servers)]
    network = Network.of([Node("core"), *nodes], [Link("core", node.name, delay=0) for node in nodes])
    return Scenario(
        network,
        {function.name: function for function in functions},
        {chain.name: chain for chain in chains},
        Placement("subchain-ilp", "nodes"),
    )


def _sized(sizes: Sequence[int], servers: int, cpu: int) -> Scenario:
    """Chains as they are after splitting, which is how the paper draws them."""
    chains = [Chain(f"s{number}", "core", "core", (f"f{size}",)) for number, size in enumerate(sizes)]
    return _scenario([Function(f"f{size}", cpu=size) for size in sizes], chains, servers, cpu)


def _services(count: int, seed: int) -> Scenario:
    """The services of Table IV that can be met, from splitting onwards."""
    draw, function = random.Random(seed), designs.STAGES[0]
    wanted = [limits for limits in designs.SERVICES.values() if limits[1] < designs.SERVER]
    through = (function.name,) * len(designs.STAGES)
    chains = [
        Chain(
            f"s{number}", "core", "core", through, 1, *draw.choice(wanted), arrival_rate=designs.ARRIVAL_RATE
        )
        for number in range(count)
    ]
    return _scenario([function], chains, SERVERS, SERVER_CPU)


def tight(count: int, cpu: int, seed: int) -> Scenario:
    """Falkenauer's triplets: the chains fit only if three fill every server exactly."""
    draw, sizes = random.Random(seed), []
    for _ in range(count // 3):
        first = draw.randint(int(0.38 * cpu), int(0.49 * cpu))
        second = draw.randint(cpu // 4, (cpu - first) // 2)
        sizes += [first, second, cpu - first - second]
    draw.shuffle(sizes)
    return _sized(sizes, count // 3, cpu)


def cases(effort: Effort) -> Iterator[Case]:
    count, limit = effort.size((60, _BASELINE_SECONDS), quick=(9, 1))
    builders = {
        "sizes 20-40": lambda seed: _sized(random_sizes(count, seed), SERVERS, SERVER_CPU),
        "services": lambda seed: _services(count, seed),
        "tight on 56 CPUs": lambda seed: tight(count, SERVER_CPU, seed),
        "tight on 256 CPUs": lambda seed: tight(count, 256, seed),
    }
    for name, build in builders.items():
        yield Case(f"subchain {count} chains, {name}", _slowest, build, effort.count(10), limit)


def _slowest(build: Callable[[int], Scenario], seeds: int, limit: float) -> Row:
    plans = [solve(build(seed)) for seed in range(seeds)]
    slowest = max(range(seeds), key=lambda seed: plans[seed].seconds)
    seconds, servers, proved = _plain(build(slowest), limit)
    details = {
        "slowest_of": seeds,
        "proved": sum(plan.status == "optimal" for plan in plans),
        "servers": plans[slowest].cost.nodes,
        "baseline_servers": servers,
        "baseline_proved": proved,
    }
    return Row("s", plans[slowest].seconds, seconds, "plain assignment ILP", details)


def _plain(scenario: Scenario, limit: float) -> tuple[float, int | None, bool]:
    """Seconds, servers (None if it did not place every chain) and whether that is proved the least."""
    every = Offers(scenario, "mmm").packing()
    few = list(every.capacity)[: len(every.demand)]  # nobody would model more servers than chains
    demand = {chain: {server: offers[server] for server in few} for chain, offers in every.demand.items()}
    packing = Packing({server: every.capacity[server] for server in few}, demand)
    started = time.perf_counter()
    try:
        found, bound = assignment_ilp(packing, Budget.of(limit))
    except TimeoutError:
        found, bound = {}, 0
    servers = len(set(found.values())) if len(found) == len(packing.demand) else None
    return round(time.perf_counter() - started, 4), servers, packing.cost(found) == bound
