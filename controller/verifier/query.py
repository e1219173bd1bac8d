"""The input of a trace: two hosts, a packet and a failure."""

from __future__ import annotations

from collections.abc import Sequence, Set
from contextlib import suppress
from ipaddress import ip_address
from itertools import product
from typing import Any, NamedTuple

from controller.model.wiring import Attachment, Wiring
from controller.verifier.samples import SOME_PORT, Flow
from placement.model.classifiers import owner
from placement.model.elements import Element, parts_of
from placement.model.ends import expected_stations
from placement.model.failures import parse_failures
from placement.model.gateways import far_side, next_hop, routes_of
from placement.model.plan import Plan
from placement.model.prefixes import LINK_LOCAL, covers, is_prefix, network
from placement.model.routing import Routing
from placement.model.scenario import IpRoute, Scenario
from topologies.errors import InputError
from topologies.hints import hint, quoted

_USUAL_PORT = 80
# The element that each kind of failure takes down.
_TAKES_DOWN = {
    "link": "link",
    "silent-link": "link",
    "switch": "switch",
    "freeze": "switch",
    "server": "server",
    "instance": "instance",
}


class Query(NamedTuple):
    """The packet to follow."""

    sender: Attachment
    receiver: Attachment
    flow: Flow

    def as_json(self) -> dict[str, Any]:
        flow = self.flow
        return {
            "from": self.sender.name,
            "to": self.receiver.name,
            "src_mac": self.sender.mac,
            "dst_mac": self.receiver.mac,
            "src": flow.src,
            "dst": flow.dst,
            "protocol": flow.protocol,
            "src_port": None if flow.protocol == "icmp" else flow.src_port,
            "dst_port": None if flow.protocol == "icmp" else flow.dst_port,
            "vlan": flow.vlan,
        }


def read_query(
    scenario: Scenario,
    wiring: Wiring,
    source: str,
    target: str,
    protocol: str | None,
    port: int | None,
    vlan: int | None,
) -> Query:
    """With no protocol it is a ping, or TCP if there is a port. Raises InputError."""
    protocol = protocol.strip().lower() if protocol else "icmp" if port is None else "tcp"
    if protocol not in ("tcp", "udp", "icmp"):
        raise InputError(f"protocol: expected tcp, udp or icmp, not {quoted(protocol)}")
    if port is not None and protocol == "icmp":
        raise InputError("port: ICMP has no ports; leave it out, or use tcp or udp")
    for what, number, most in (("port", port, 65535), ("vlan", vlan, 4094)):
        if number is not None and not 1 <= number <= most:
            raise InputError(f"{what}: expected a number from 1 to {most}, not {number}")
    senders, receivers = (_candidates(text.strip(), scenario, wiring) for text in (source, target))
    for (sender, src), (receiver, dst) in product(senders, receivers):
        if sender != receiver and (":" in src) == (":" in dst):
            flow = Flow(6 if ":" in src else 4, protocol, src, dst, SOME_PORT, port or _USUAL_PORT, vlan)
            return _in_one_segment(Query(sender, receiver, flow), scenario, wiring)
    if {host for host, _ in senders} == {host for host, _ in receivers}:
        raise InputError(f"{source} and {target} are the same host; name two")
    raise InputError(f"{source} and {target} have no IP version in common")


def _in_one_segment(query: Query, scenario: Scenario, wiring: Wiring) -> Query:
    """A router stands in for the host beyond it: on the side where a chain steers, or else the sender's."""
    sender, receiver, flow = query
    claim = owner(scenario, flow.exact)
    routes = routes_of(claim[0]) if claim else ()
    if claim and routes and far_side(claim[0]) != claim[1]:
        return query._replace(sender=_router_to(flow.src, routes, wiring) or sender)
    return query._replace(receiver=_router_to(flow.dst, routes or sender.routes, wiring) or receiver)


def _router_to(address: str, routes: Sequence[IpRoute], wiring: Wiring) -> Attachment | None:
    gateway = next_hop(routes, address)
    return next((host for host in wiring.hosts if gateway in host.addresses), None)


def _candidates(text: str, scenario: Scenario, wiring: Wiring) -> list[tuple[Attachment, str]]:
    """The hosts and addresses that a name, a node, an address or a prefix may mean, likeliest first."""
    found = [(host, address) for host in wiring.hosts for address in host.addresses]
    if text in scenario.network.nodes:
        stations = () if scenario.discovery else expected_stations(scenario)
        first = next((station.addresses[0] for station in stations if station.node == text), None)
        found = sorted((pair for pair in found if pair[0].node == text), key=lambda p: p[1] != first)
        problem = f"no host has been found at the switch {text}"
    elif is_prefix(text) and "%" not in text:
        # A balancer's address stands for the first of its back ends.
        first = next(
            (
                chain.backends[0]
                for chain in scenario.chains.values()
                if chain.offered == text and chain.backends
            ),
            None,
        )
        offered = [(host, text) for host, address in found if address == first]
        found = offered or [(host, address) for host, address in found if covers(text, address)]
        tables = [*map(routes_of, scenario.chains.values()), *(host.routes for host in wiring.hosts)]
        outside = str(network(text)[-1])
        routers = () if found else dict.fromkeys(_router_to(outside, table, wiring) for table in tables)
        found += [(router, outside) for router in routers if router]
        problem = f"no host has been found at {text}"
        with suppress(ValueError):
            problem = f"no host has been found with the address {ip_address(text)}"
    else:
        found = [(host, address) for host, address in found if host.name == text]
        names = [*(host.name for host in wiring.hosts if host.name), *scenario.network.nodes]
        problem = f"unknown host {quoted(text)}{hint(text, names) if names else ''}"
    if not found:
        raise InputError(problem)
    return sorted(found, key=lambda pair: (":" in pair[1], covers(LINK_LOCAL, pair[1])))


def failed_elements(spec: str, scenario: Scenario, plan: Plan, down: Set[str]) -> frozenset[str]:
    """The elements that a failure takes down, while those in `down` already are. Raises InputError."""
    found: set[str] = set()
    for failure in parse_failures(spec, scenario):
        if failure.kind == "instance" and failure.name not in plan.instances:
            raise InputError(
                f"failure {str(failure)!r}: no such instance{hint(failure.name, plan.instances)}"
            )
        if failure.kind in _TAKES_DOWN:
            found.add(Element.of(_TAKES_DOWN[failure.kind], failure.name))
        elif failure.kind == "machine":
            found.update(parts_of(scenario.network, str(failure)))
        elif failure.kind == "region":
            region = scenario.network.regions[failure.name]
            found.update(map(Element.link, region.links), map(Element.switch, region.nodes))
        elif failure.kind in ("vnf", "hang"):
            if failure.name not in plan.chains or not plan.chains[failure.name].admitted:
                raise InputError(f"failure {str(failure)!r}: chain {failure.name} has no instances")
            route = Routing(scenario, plan).moves(down).get(failure.name) or 0
            found.add(Element.instance(plan.chains[failure.name].routes[route].instances[failure.stage - 1]))
        elif failure.kind != "controller":
            raise InputError(
                f"failure {str(failure)!r}: it takes nothing down, so a trace cannot show it; "
                "try link:A,B or switch:A"
            )
    return frozenset(found)
