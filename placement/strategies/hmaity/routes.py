"""From a layout to a plan's instances and routes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, islice

from placement.model.paths import leg_cost
from placement.model.plan import ChainPlan, Leg, Plan, Route
from placement.strategies.hmaity.problem import Layout, Problem, Scheme, Track
from placement.strategies.usage import instances_for
from topologies.network import Network

_MOST_ROUTES = 256


def plan_of(problem: Problem, layout: Layout) -> Plan:
    scenario, network = problem.scenario, problem.scenario.network

    def slowness(track: Track) -> tuple[float, int]:
        return sum(leg_cost(network, leg) for leg in track.legs), sum(len(leg.links) for leg in track.legs)

    ranked = {name: sorted(layout[name], key=slowness) for name in scenario.chains}
    requests = {
        (name, number, stage): request
        for name, tracks in ranked.items()
        for number, track in enumerate(tracks[: problem.scheme.copies])
        for stage, request in enumerate(zip(track.hosts, scenario.chains[name].through, strict=True))
    }
    instances, serving = instances_for(scenario, requests)
    chains = {}
    for name, tracks in ranked.items():
        chain = scenario.chains[name]
        ways = [(number, track.legs) for number, track in enumerate(tracks)]
        if problem.scheme is Scheme.VIRTUAL_LINK:
            ways = [(0, legs) for legs in _mixtures(network, tracks)]
        stages = range(len(chain.through))
        routes = tuple(Route(tuple(serving[name, number, n] for n in stages), legs) for number, legs in ways)
        chains[name] = ChainPlan(routes)
    return Plan(problem.scheme.value, "feasible", instances, chains)


def _mixtures(network: Network, tracks: Sequence[Track]) -> Iterator[tuple[Leg, ...]]:
    """Every choice of a way for each leg: the fastest, those that single cuts call for, then the rest."""
    pairs = [
        sorted(dict.fromkeys(ways), key=lambda leg: (leg_cost(network, leg), len(leg.links)))
        for ways in zip(*(track.legs for track in tracks), strict=True)
    ]
    doubled = [index for index, pair in enumerate(pairs) if len(pair) == 2]
    cuts = [
        tuple(n for n in doubled if link in pairs[n][0].links) for pair in pairs for link in pair[0].links
    ]
    rest = (legs for size in range(len(doubled) + 1) for legs in combinations(doubled, size))
    needed = [(), *sorted(cuts, key=len), tuple(doubled)]
    for switched in islice(dict.fromkeys([*needed, *islice(rest, _MOST_ROUTES)]), _MOST_ROUTES):
        yield tuple(pair[index in switched] for index, pair in enumerate(pairs))
