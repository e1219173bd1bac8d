"""Running REACH on a case, charged either as the paper does or as it is deployed."""

from __future__ import annotations

import time
from dataclasses import dataclass

from backstop.studies.reproductions.qu.cases import LargeNetwork, small_network
from placement.model.scenario import Scenario
from placement.solvers.budget import Budget
from placement.strategies.reach.admission import Deploy, Outcome, by_greedy, by_ilp
from placement.strategies.reach.deploy import Deployed, deploy
from placement.strategies.reach.series import Series, Service
from placement.strategies.usage import Usage


def _in_series(service: Service, series: Series, _: Usage) -> Deployed:
    return Deployed(series, {}, service.claim(series))


CHARGES: dict[str, Deploy] = {"series": _in_series, "deployed": deploy}


@dataclass(frozen=True)
class Result:
    """Shares are in per cent."""

    loss: float
    bandwidth: float
    cpu: float
    instances: float  # for each admitted chain
    seconds: float
    routes: dict[str, tuple[str, float]]  # each admitted chain's series route, and its reliability


def run_small(case: tuple[str, str, int]) -> Result:
    strategy, charge, draw = case
    scenario, started = small_network(draw), time.perf_counter()
    if strategy == "reach-ilp":
        return _result(scenario, by_ilp(scenario, Budget.of(30), CHARGES[charge]), started)
    return _result(scenario, by_greedy(scenario, Budget(), CHARGES[charge]), started)


def run_large(case: tuple[LargeNetwork, str]) -> Result:
    scenario, started = case[0].scenario(), time.perf_counter()
    return _result(scenario, by_greedy(scenario, Budget(), CHARGES[case[1]]), started)


def _result(scenario: Scenario, outcome: Outcome, started: float) -> Result:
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
