"""Datapath ids and host addresses, which must each belong to one node."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from ipaddress import IPv4Address
from itertools import count

from placement.model.addressing import hosts
from placement.model.scenario import Scenario
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields
from topologies.network import Network

__all__ = ["check_identities", "with_distinct_hosts"]


def check_identities(network: Network, written: Mapping[str, Fields], problems: Problems) -> None:
    def check(key: str, what: str, claims: Iterable[tuple[str, Hashable]]) -> None:
        owners: dict[Hashable, str] = {}
        # Those from a topology file go first, so that the blame falls on a line of the scenario.
        for name, value in sorted(claims, key=lambda claim: key in written.get(claim[0], ())):
            if value in owners:
                problems.add(
                    *written[name].at(key), f"{owners[value]} already has {what} {value}; use another"
                )
            owners.setdefault(value, name)

    nodes = network.nodes.values()
    check("dpid", "datapath id", ((node.name, node.dpid) for node in nodes if node.dpid))
    check("hosts", "a host at", ((node.name, address) for node in nodes for address in node.hosts))


def with_distinct_hosts(scenario: Scenario) -> Scenario:
    """Move each default host whose address a declared host has, as when Mininet's h2 is not on s2."""
    nodes = dict(scenario.network.nodes)
    declared = {address for node in nodes.values() for address in node.hosts}
    if not declared:
        return scenario
    spare = (str(IPv4Address("10.2.0.0") + number) for number in count(1))
    free = (address for address in spare if address not in declared)
    for name, expected in hosts(scenario).items():
        own = nodes[name].hosts
        defaults = [host.ipv4 for host in expected[len(own) :]]
        if declared.intersection(defaults):
            moved = (next(free) if address in declared else address for address in defaults)
            nodes[name] = replace(nodes[name], hosts=(*own, *moved))
    return replace(scenario, network=replace(scenario.network, nodes=nodes))
