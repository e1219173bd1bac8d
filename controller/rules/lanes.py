"""The rules that put each connection into its lane, so that it crosses the same copies in both directions.

An entry marks the packet with a *key* in its destination address. HASH then writes the connection's hash to a
register, and LANES matches that with each lane's range. A select group would not do: its hash is not
symmetric on every datapath, it leaves out UDP's ports, and it cannot follow a NAT's port.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

from controller.model.flows import Action, Rule, fields
from controller.rules.classify import port_masks, protocol_number
from controller.rules.pipeline import HASH, IPV4, IPV6, LANES, NORMAL
from controller.rules.reassembly import ANY_FRAGMENT
from placement.model.lanes import Lane


def hash_rules(key: str, translates: bool, port: str | None) -> Iterator[Rule]:
    """Beyond a NAT, `port` says whether its port is the packet's "src" or its "dst".

    A balancer changes the server's address, so its chain goes by the client's port. Clients use a narrow
    range of those, so only their "low" bits count.

    Fragments and other protocols show no ports, so their two addresses are hashed. In a chain that
    `translates` those they get no hash, and take the first lane.
    """
    portless = () if translates else (("hash", "addresses"),)
    yield Rule(HASH, NORMAL - 1, fields(eth_dst=key), portless, LANES)
    for kind in (IPV4, IPV6):
        yield Rule(
            HASH, NORMAL + 1, fields(eth_dst=key, eth_type=kind, ip_frag=ANY_FRAGMENT), portless, LANES
        )
    for kind, protocol in product((IPV4, IPV6), ("tcp", "udp")):
        match = fields(eth_dst=key, eth_type=kind, ip_proto=protocol_number(protocol, 4))
        hashed = f"{protocol}_{port}" if port else "connection"
        yield Rule(HASH, NORMAL, match, (("hash", hashed),), LANES)


def lane_rules(key: str, lane: Lane, actions: tuple[Action, ...]) -> list[Rule]:
    """The rules that match a lane's hashes. The first lane takes whatever the others do not."""
    if not lane.first:
        return [Rule(LANES, NORMAL - 1, fields(eth_dst=key), actions)]
    masks = port_masks(lane.first, lane.last)
    return [Rule(LANES, NORMAL, fields(eth_dst=key, reg0=mask), actions) for mask in masks]
