"""Hitless protection: every packet takes two disjoint routes, and the far end delivers the first copy.

At each end of the chain, a *merge point* beside the switch numbers the packets that leave and drops the
second copy of those that arrive. Merge points belong to the switch's machine, so a plan does not place them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from placement.model.elements import Element
from placement.model.plan import Instance, Plan, Route
from placement.model.scenario import Chain, Function, Scenario

__all__ = [
    "LONGEST_DELAY",
    "MERGE",
    "NUMBERED",
    "common_elements",
    "deployed_instances",
    "is_numbered",
    "merge_point",
    "merge_points",
    "merge_points_of",
    "path_label_in",
    "unsuitable",
]

MERGE = Function("merge point", "merge", cpu=0)
# The source MAC address of a hitless chain's frames. Between the merge points, its last four bytes are the
# packet's number.
NUMBERED = "0e:42:00:00:00:00"
LONGEST_DELAY = 1000.0  # ms; a merge point takes a much older packet for one that a frozen switch has held

# The other kinds may change a packet's number, or treat its two copies differently.
_KINDS = ("firewall", "nat", "ids", "monitor")


def is_numbered(mac: str) -> bool:
    return mac.startswith(NUMBERED[:6])


def path_label_in(packet: Mapping[str, Any]) -> str:
    """The path label of a packet that enters an instance. A numbered packet has it as its destination."""
    return str(packet["eth_dst" if is_numbered(packet["eth_src"]) else "eth_src"])


def merge_point(chain: str, node: str) -> str:
    """The name of a merge point's instance."""
    return f"{chain}-merge-{node}"


def merge_points_of(chain: Chain) -> dict[str, str]:
    """Each merge point's node, by name. A chain that begins and ends on one switch needs only one."""
    ends = (chain.source, chain.target) if chain.hitless else ()
    return {merge_point(chain.name, node): node for node in ends}


def merge_points(scenario: Scenario, plan: Plan) -> dict[str, str]:
    """Each merge point's node, by name, for all the chains that the plan admits."""
    hitless = (chain for chain in scenario.chains.values() if chain.hitless)
    admitted = (chain for chain in hitless if chain.name in plan.chains and plan.chains[chain.name].admitted)
    return {name: node for chain in admitted for name, node in merge_points_of(chain).items()}


def deployed_instances(scenario: Scenario, plan: Plan) -> Mapping[str, Instance]:
    """All that the agent runs for a plan: its instances, and the merge points."""
    merging = {name: Instance(MERGE.name, node, 0) for name, node in merge_points(scenario, plan).items()}
    return {**plan.instances, **merging} if merging else plan.instances


def unsuitable(scenario: Scenario, chain: Chain) -> str | None:
    """Why the chain cannot be hitless wherever it is placed, if it cannot."""
    if scenario.appliances:
        return "a hitless chain needs merge points, which the agent does not start beside appliances"
    nodes = scenario.network.nodes
    machines = {nodes[end].machine for end in (chain.source, chain.target) if end in nodes} - {None}
    if len(machines) > 1:
        return "its ends are on two machines, and a hitless chain's two merge points need one clock"
    for function in (scenario.functions[name] for name in chain.through):
        if function.kind not in _KINDS:
            return (
                f"{function.name} is a {function.kind}, and a hitless chain can cross only "
                f"these kinds: {', '.join(_KINDS)}"
            )
        if function.tap:
            return f"{function.name} is a tap, and a hitless chain's functions must be in line"
        if function.fail_open:
            return f"{function.name} is fail_open, and a hitless chain never passes a function by"
    return None


def common_elements(plan: Plan, routes: Iterable[Route]) -> set[str]:
    """What the routes all need, apart from the two end switches."""

    def elements(route: Route) -> set[str]:
        return {
            *(Element.switch(node) for node in route.path if node not in (route.path[0], route.path[-1])),
            *(Element.link(link) for leg in route.legs for link in leg.links),
            *(Element.server(plan.instances[name].node) for name in route.instances),
        }

    return set.intersection(*map(elements, routes))
