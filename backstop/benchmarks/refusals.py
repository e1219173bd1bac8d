"""How many of the chains that `auto` refuses on arrival could have fitted, by an exact model.

The workload is of the kind that studies of virtual network embedding use: long chains on 50 nodes, where one
chain takes much of a link. No chain has an availability target, so a chain fits if it has one route. The
model shares no code with the planner's search, and takes the free capacity from the running plan.
"""

from __future__ import annotations

import math
import random
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from statistics import fmean

from pulp import LpAffineExpression, lpSum

from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Case, Effort
from backstop.studies.experiments.online import Run, Simulation
from backstop.studies.experiments.placers import Placed, placer_for
from backstop.studies.experiments.workload import Mix, Service
from placement.analysis.assess import reserved
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solvers.budget import Budget
from placement.solvers.milp import Model
from topologies import load_topology

_BASELINE = "the short search alone"
_FIRST_SEED = 101  # the search was tuned on lower seeds
_SEEDS = 3
_ARRIVALS = 500
_SECONDS_A_PROOF = 20


def cases(effort: Effort) -> Iterator[Case]:
    seeds, count = range(_FIRST_SEED, _FIRST_SEED + effort.count(_SEEDS)), effort.size(_ARRIVALS, quick=40)
    yield Case("online refusals, unprotected", _audited, False, (20, 40), seeds, count)
    yield Case("online refusals, protected", _audited, True, (10,), seeds, count)


def _audited(protect: bool, loads: Sequence[float], seeds: range, count: int) -> Iterator[Row]:
    runs = [workload(seed, load, count, protect) for seed in seeds for load in loads]
    # The two searches take turns, so that a busy machine slows both alike.
    audits = [Audit(run, thorough) for run in runs for thorough in (True, False)]
    ours, short = _figures(audits[::2]), _figures(audits[1::2])
    details = {"arrivals": count * len(runs), **ours, "baseline_refused": short["refused"]}
    yield Row("%", ours["percent"], short["percent"], _BASELINE, details, ", could fit")
    yield Row("ms", ours["ms"], short["ms"], _BASELINE, name=", CPU for an arrival")


def _figures(audits: Sequence[Audit]) -> dict[str, float]:
    """A refusal that the model cannot decide in time counts as one that could fit."""
    verdicts = sum((audit.verdicts for audit in audits), Counter[str]())
    refused, could_fit = verdicts.total(), verdicts.total() - verdicts["infeasible"]
    return {
        "refused": refused,
        "could_fit": could_fit,
        "undecided": verdicts["unknown"],
        "percent": round(100 * could_fit / max(refused, 1), 2),
        "ms": round(1000 * fmean(seconds for audit in audits for seconds in audit.cpu_seconds), 3),
    }


def workload(seed: int, load: float, arrivals: int, protect: bool) -> Run:
    draw, topology = random.Random(seed), f"waxman/50/{seed}"
    network = load_topology(topology)
    network = replace(
        network,
        nodes={name: replace(node, cpu=draw.randint(50, 100)) for name, node in network.nodes.items()},
        links={name: replace(link, bandwidth=draw.randint(50, 100)) for name, link in network.links.items()},
    )
    functions = {f"f{cpu}": Function(f"f{cpu}", cpu=cpu) for cpu in range(1, 51)}
    services = [
        Service(
            Chain(f"s{number}", "", "", tuple(draw.sample(list(functions), draw.randint(2, 10)))), (1, 50)
        )
        for number in range(200)
    ]
    placement = Placement(seed=seed, options={"survive_single_failures": protect})
    scenario, mix = Scenario(network, functions, {}, placement), Mix(services, tuple(network.nodes))
    return Run(1, topology, scenario, mix, load, None, arrivals, warm_up=0, lifetime=1000, failures=False)


class Audit:
    """Plays a run. As its placer, it passes each call on to `auto`, and puts each refusal to the model."""

    shares_bandwidth = False

    def __init__(self, run: Run, thorough: bool) -> None:
        self.verdicts = Counter[str]()
        self.cpu_seconds: list[float] = []
        self._placer = placer = placer_for(run.scenario, thorough)
        self.remove, self.usage, self.why_refused = placer.remove, placer.usage, placer.why_refused
        self._simulation = Simulation(run, self)
        self._simulation.play()

    def admit(self, chain: Chain, down: Set[str]) -> Placed | None:
        started = time.process_time()
        placed = self._placer.admit(chain, down)
        self.cpu_seconds.append(time.process_time() - started)
        if placed is None:
            self.verdicts[exact_verdict(*self._simulation.deployment.state(), chain)] += 1
        return placed


def exact_verdict(scenario: Scenario, plan: Plan, chain: Chain) -> str:
    """The status of an integer program for one route beside the plan's chains: a flow for each leg."""
    network, model = scenario.network, Model("one more chain")
    cores = {name: node.cpu for name, node in network.nodes.items()}
    for instance in plan.instances.values():
        cores[instance.node] -= instance.cpu
    taken = reserved(Routing(scenario, plan))
    legs = range(len(chain.through) + 1)
    leaving: dict[tuple[int, str], LpAffineExpression] = defaultdict(LpAffineExpression)
    for name, link in network.links.items():
        for tail, head in ((link.a, link.b), (link.b, link.a)):
            crossings = math.floor((link.bandwidth - taken.get((name, tail), 0.0)) / chain.bandwidth + 1e-9)
            crosses = {leg: model.binary() for leg in legs if crossings > 0}
            model.add(lpSum(crosses.values()) <= max(crossings, 0))
            for leg, variable in crosses.items():
                leaving[leg, tail] += variable
                leaving[leg, head] -= variable
    needs = [scenario.functions[name].cpu for name in chain.through]
    for node, free in cores.items():
        hosts = {stage: model.binary() for stage, cpu in enumerate(needs) if cpu <= free}
        model.add(lpSum(needs[stage] * variable for stage, variable in hosts.items()) <= free)
        for stage, variable in hosts.items():
            leaving[stage, node] += variable
            leaving[stage + 1, node] -= variable
    for leg in legs:
        for node in cores:
            begins, ends = (leg, node) == (0, chain.source), (leg, node) == (legs[-1], chain.target)
            model.add(leaving[leg, node] == begins - ends)
    return model.minimise(0, Budget.of(_SECONDS_A_PROOF), first=True).status
