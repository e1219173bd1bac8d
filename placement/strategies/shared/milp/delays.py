"""Equation 24 with every leg on its fastest way, which needs no routing variables."""

from __future__ import annotations

from itertools import combinations

from pulp import lpSum

from placement.strategies.shared.milp.sites import Member, Sites, Term
from placement.strategies.shared.problem import Request


def limit_delay(sites: Sites, request: Request) -> None:
    """Bound the latest arrival at each stop, over all choices of the stops before it.

    Arrival at a stop is at least the latest arrival at any node, less the delay from that node to the stop.
    That is true of every node and exact for the stop's own, so it holds wherever the solver puts the stop.
    """
    model, stops = sites.model, sites.stops[request.name]

    def away(member: Member, node: str) -> Term:
        delays = request.paths.fastest(node).length
        return lpSum(delays[site] * there for site, there in member.at.items())

    arrivals: list[tuple[Member, Term]] = [(stops[0][0], 0)]
    for members, hosts in zip(stops[1:-1], request.hosts, strict=True):
        latest = {node: model.real() for node in hosts}
        for node in hosts:
            for member, time in arrivals:
                model.add(latest[node] >= time + away(member, node))
        arrivals = [(member, model.real()) for member in members]
        for member, time in arrivals:
            model.add(time >= lpSum(hosts[node][0] * there for node, there in member.at.items()))
            model.add(
                time <= lpSum((request.travel - hosts[node][1]) * there for node, there in member.at.items())
            )
            for node in hosts:
                farthest = request.travel + max(request.paths.fastest(node).length.values())
                model.add(time >= latest[node] - away(member, node) - farthest * (1 - member.present))
    _conflicts(sites, request)


def _conflicts(sites: Sites, request: Request) -> None:
    """Two servers that are too far apart for two stages are never both used."""
    for first, second in combinations(request.stages, 2):
        for one, other, side in ((first, second, 0), (second, first, 1)):
            for node, times in request.hosts[one.position].items():
                delays = request.paths.fastest(node).length
                far = [
                    site
                    for site, theirs in request.hosts[other.position].items()
                    if times[side] + delays[site] + theirs[1 - side] > request.travel
                ]
                used = lpSum(member.at[node] for member in sites.members[one])
                for member in sites.members[other] if far else ():
                    sites.model.add(used + lpSum(member.at[site] for site in far) <= 1)
