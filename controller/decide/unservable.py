"""Chains that the network cannot carry, because equipment that is not ours lies between their ends."""

from __future__ import annotations

from controller.model.network_state import NetworkState
from controller.model.wiring import Wiring
from controller.rules.ends import hosts_in
from placement.model.scenario import Chain
from topologies.pieces import pieces


def unservable(chain: Chain, observed: NetworkState) -> str | None:
    """The cause and the cure, for a chain whose ends have been located."""
    if chain.source == chain.target:
        return _behind_one_port(chain, observed)
    return _across_a_bridge(chain, observed) if observed.bridges else None


def _behind_one_port(chain: Chain, observed: NetworkState) -> str | None:
    ends = hosts_in(chain, Wiring(hosts=observed.hosts))
    if not ends or ends[0] == ends[1] or len({(host.node, host.port) for end in ends for host in end}) > 1:
        return None
    return (
        f"both ends are behind port {ends[0][0].port} of {chain.source}, so their traffic never reaches an "
        "OpenFlow switch; cable one of them to a port of its own"
    )


def _across_a_bridge(chain: Chain, observed: NetworkState) -> str | None:
    """A chain's labels are MAC addresses that no host has, so a learning switch would flood its packets."""
    bridged = sorted(port for ports in observed.bridges for port in ports)
    doors = [
        next((f"port {number} of {node}" for node, number in bridged if node in nodes), "")
        for nodes in pieces(observed.network)
        if (chain.source in nodes) != (chain.target in nodes)
    ]
    if len(doors) < 2 or not all(doors):
        return None
    return (
        f"only a learning switch or bridge joins {chain.source} and {chain.target} "
        f"(at {' and '.join(doors)}), and it would flood the chain's packets to all its ports; give it to "
        "this controller, or join the two sides with a cable, or with a VXLAN or GRE tunnel across it"
    )
