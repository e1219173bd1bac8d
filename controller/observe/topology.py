"""From the switches and cables that were found to a `Network`, with the scenario's figures."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from controller.model.wiring import Port
from placement.model.scenario import Scenario
from placement.scenario_file.services import with_appliances
from topologies.network import Link, Network, Node

Cabling = Mapping[str, tuple[int, int]]  # each link's ports, at its `a` and `b`


def as_found(
    scenario: Scenario,
    switches: Mapping[str, int],
    peer: Mapping[Port, Port],
    served: Collection[str] = (),
    earlier: Iterable[tuple[Link, tuple[int, int]]] = (),
    machines: Mapping[str, str] | None = None,
) -> tuple[Network, Cabling]:
    """`switches` has their datapath ids. In a discovered network, only those `served` have servers.

    A link that was found `earlier` keeps its name, so that plans stay valid when others come.
    """
    declared, discovery = scenario.network, scenario.discovery
    if discovery:
        nodes = {}
        for name in sorted(switches):
            node = replace(discovery.nodes.get(name, discovery.node), name=name, dpid=switches[name])
            nodes[name] = node if name in served and not scenario.appliances else replace(node, cpu=0)
    else:
        nodes = {
            name: node if name in switches else replace(node, cpu=0) for name, node in declared.nodes.items()
        }
        nodes |= {name: Node(name, dpid=switches[name]) for name in sorted(switches.keys() - nodes.keys())}
    nodes |= {name: replace(nodes[name], machine=machine) for name, machine in (machines or {}).items()}
    cables: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for (a, port_a), (b, port_b) in sorted(peer.items()):
        if a in switches and b in switches:
            cables.setdefault((a, b), []).append((port_a, port_b))
    found = []

    def take(link: Link, ports: tuple[int, int]) -> None:
        cables[link.a, link.b].remove(ports)
        cables[link.b, link.a].remove(ports[::-1])
        found.append((link, ports))

    for link in declared.links.values():
        if left := cables.get((link.a, link.b)):
            take(link, left[0])
    template = discovery.link if discovery else Link("", "")
    for link, ports in earlier:
        if ports in cables.get((link.a, link.b), ()):
            take(replace(template, a=link.a, b=link.b), ports)
    for (a, b), left in cables.items():
        while left:
            take(replace(template, a=a, b=b), left[0])
    network = Network.of(nodes.values(), [link for link, _ in found])
    regions = {
        name: replace(
            region,
            links={link: fails for link, fails in region.links.items() if link in network.links},
            nodes={node: fails for node, fails in region.nodes.items() if node in network.nodes},
        )
        for name, region in declared.regions.items()
    }
    network = replace(network, regions=regions, assumptions=declared.assumptions)
    if discovery and scenario.appliances:
        network = with_appliances(network, scenario.appliances, scenario.functions)
    return network, dict(zip(network.links, (ports for _, ports in found), strict=True))


def differences(declared: Network, found: Network, switches: Collection[str]) -> list[str]:
    """How the network differs from a scenario that declares one."""
    lists = {
        "switches in the scenario that have not connected": [
            name for name in declared.nodes if name not in switches
        ],
        "switches that are not in the scenario, used with no server": [
            name for name in found.nodes if name not in declared.nodes
        ],
        "links in the scenario that were not found": [
            name for name in declared.links if name not in found.links
        ],
        "links that are not in the scenario, taken as 1 Gbit/s and 1 ms": [
            name for name in found.links if name not in declared.links
        ],
    }
    return [f"{what}: {'; '.join(names)}" for what, names in lists.items() if names]
