"""Running REACH on a case, charged either as the paper does or as it is deployed."""

from __future__ import annotations

import time
from dataclasses import dataclass

from backstop.studies.reproductions.qu.cases import large_network, small_network
from placement.model.scenario import Scenario
from placement.solvers.budget import Budget
from placement.strategies.reach.admission import Deploy, by_greedy, by_ilp
from placement.strategies.reach.deploy import Deployed, deploy
from placement.strategies.reach.series import Series, Service
from placement.strategies.usage import Usage


def _in_series(service: Service, series: Series, _: Usage) -> Deployed:
    return Deployed(series, {}, service.claim(series))


CHARGES: dict[str, Deploy] = {"series": _in_series, "deployed": deploy}


@dataclass(frozen=True)
class Case:
    """Table I's network, or with an `axis` the 40 nodes at one point of a figure."""

    strategy: str
    charge: str
    draw: int
    axis: str = ""
    x: float = 0

    def scenario(self) -> Scenario:
        if self.axis == "target":
            return large_network(self.draw, target=self.x)
        if self.axis == "cpu":
            return large_network(self.draw, target=0.996, cpu=int(self.x))
        if self.axis == "services":
            return large_network(self.draw, services=int(self.x), bandwidth=20)
        return small_network(self.draw)


@dataclass(frozen=True)
class Result:
    """The figures of one case. Shares are in per cent."""

    loss: float
    bandwidth: float
    cpu: float
    instances: float  # for each admitted chain
    seconds: float
    routes: dict[str, tuple[str, float]]  # each admitted chain's series route, and its reliability


def run(case: Case) -> Result:
    scenario, started = case.scenario(), time.perf_counter()
    if case.strategy == "reach-ilp":
        outcome = by_ilp(scenario, Budget.of(30), CHARGES[case.charge])
    else:
        outcome = by_greedy(scenario, Budget(), CHARGES[case.charge])
    seconds, network = time.perf_counter() - started, scenario.network
    usage = Usage(scenario, (deployed.claim for deployed in outcome.placed.values()))
    cost = usage.cost()
    return Result(
        loss=100 * len(outcome.reasons) / len(scenario.chains),
        bandwidth=100 * cost.bandwidth / (2 * sum(link.bandwidth for link in network.links.values())),
        cpu=100 * cost.cpu / sum(node.cpu for node in network.nodes.values()),
        instances=usage.requests.total() / max(1, len(outcome.placed)),
        seconds=seconds,
        routes={
            service.chain.name: (
                _written(service, deployed.series),
                1 - service.down(deployed.series.replicas),
            )
            for service, deployed in outcome.placed.items()
        },
    )


def _written(service: Service, series: Series) -> str:
    """A series route in the notation of the published ones."""
    words = [service.chain.source]
    marks = [f":{function}" for _, function in service.requests(series.replicas)]
    for leg, mark in zip(series.legs, [*marks, ""], strict=True):
        words += leg.nodes[1:]
        words[-1] += mark
    return " ".join(words)
