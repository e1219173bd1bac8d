"""Chains that cannot be carried, or not wholly, because of equipment that is not ours."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

from controller.model.flows import port_text
from controller.model.installed import EndHosts
from controller.model.network_state import NetworkState
from controller.model.wiring import Attachment, Port, Wiring, are_seen
from controller.rules.ends import hosts_in
from placement.model.gateways import far_side, is_gateway, next_hops, onward, reached_at, routes_of, table_of
from placement.model.prefixes import common, network
from placement.model.scenario import Chain
from topologies.pieces import pieces


def unservable(chain: Chain, observed: NetworkState) -> str | None:
    """The cause and the cure, for a chain whose ends have been located."""
    if chain.source == chain.target:
        return _behind_one_port(chain, observed)
    return _across_a_bridge(chain, observed) if observed.bridges else None


def partly_served(chain: Chain, ends: EndHosts, wiring: Wiring) -> str | None:
    """The cause and the cure, if a chain that runs does not carry all that it claims."""
    return (
        _sharing_a_bridge(ends, wiring)
        or (None if are_seen(wiring.hosts) else _unfound_router(ends, wiring))
        or (_other_router(chain, ends, wiring) if wiring.gateways or chain.via else None)
    )


def _named(port: Port) -> str:
    return f"port {port_text(port[1])} of {port[0]}"


def _sharing_a_bridge(ends: EndHosts, wiring: Wiring) -> str | None:
    entrance_of = {port: ports[0] for ports in wiring.bridges for port in ports}
    for source, target in product(*ends):
        entrance, other = (entrance_of.get((at.node, at.port), (at.node, at.port)) for at in (source, target))
        if entrance == other and source.mac != target.mac:
            return (
                f"{source.addresses[0]} and {target.addresses[0]} are both behind {_named(entrance)}, so the "
                "traffic between them is not seen; cable one of them to a port of its own"
            )
    return None


def _unfound_router(ends: EndHosts, wiring: Wiring) -> str | None:
    for host in (*ends[0], *ends[1]):
        for prefix, hop in host.routes:
            if hop and not any(hop in other.addresses for other in wiring.hosts):
                return (
                    f"{host.label} reaches {prefix} by a router that has not been found, so those frames are "
                    "dropped; `sudo backstop agent` finds the router's interfaces"
                )
    return None


def _other_router(chain: Chain, ends: EndHosts, wiring: Wiring) -> str | None:
    """After the last function only a packet's destination tells its next hop, so all senders must agree."""
    owners = {address: host for host in wiring.hosts for address in host.addresses}
    for sender, receiver, part, hop in _routed(chain, ends):
        is_router = is_gateway(chain, receiver.addresses)
        legs = [receiver] if is_router else wiring.legs([receiver])
        own = ["", *(address for leg in legs for address in leg.addresses)]
        if hop in own or sender in legs:
            continue
        # What no router would bring to the receiver is lost in any network.
        is_unknown = hop not in owners or not owners[hop].routes
        if is_router or is_unknown or any(last in own for _, last in onward([(part, hop)], owners)):
            why = f"`via` is {chain.via}" if is_router and chain.via else f"others reach {part} another way"
            return (
                f"{sender.label} sends to the router {hop}, and those frames are dropped because {why}; "
                "change its route, or give the hosts of each router a chain of their own"
            )
    return None


def _routed(chain: Chain, ends: EndHosts) -> Iterator[tuple[Attachment, Attachment, str, str]]:
    """A sender for each routing table, with each receiver's claimed addresses that it routes, and the hop."""
    beyond = [part for part, _ in routes_of(chain)]
    for side, matched in enumerate((chain.match.src, chain.match.dst)):
        # A host beyond the router is in its end by its link-local address, but its frames go plain.
        near = [host for host in ends[1 - side] if side == far_side(chain) or not host.addresses_in(beyond)]
        senders = {table_of(host, near): host for host in near if host.routes}
        for (table, sender), receiver in product(senders.items(), ends[side]):
            parts = tuple(reached_at(chain, side, receiver.addresses))
            for part, hop in next_hops(frozenset([table]), parts):
                if common(part, matched or part) and chain.match.ip_version in (None, network(part).version):
                    yield sender, receiver, part, hop


def _behind_one_port(chain: Chain, observed: NetworkState) -> str | None:
    ends = hosts_in(chain, Wiring(hosts=observed.hosts))
    if not ends or ends[0] == ends[1] or len({(host.node, host.port) for end in ends for host in end}) > 1:
        return None
    return (
        f"both ends are behind {_named((chain.source, ends[0][0].port))}, so their traffic never reaches an "
        "OpenFlow switch; cable one of them to a port of its own"
    )


def _across_a_bridge(chain: Chain, observed: NetworkState) -> str | None:
    """A chain's labels are MAC addresses that no host has, so a learning switch would flood its packets."""
    bridged = sorted(port for ports in observed.bridges for port in ports)
    entrances = [
        next((_named(port) for port in bridged if port[0] in nodes), "")
        for nodes in pieces(observed.network)
        if (chain.source in nodes) != (chain.target in nodes)
    ]
    if len(entrances) < 2 or not all(entrances):
        return None
    return (
        f"only a learning switch or bridge joins {chain.source} and {chain.target} "
        f"(at {' and '.join(entrances)}), and it would flood the chain's packets to all its ports; give it "
        "to this controller, or join the two sides with a cable, or with a VXLAN or GRE tunnel across it"
    )
