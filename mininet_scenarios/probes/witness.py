"""One real packet, and where it was seen. `backstop trace --live` compares that with the model's answer."""

from __future__ import annotations

import secrets
import time
from collections import Counter
from ipaddress import ip_address
from typing import Any

from mininet_scenarios.probes.contact import contacts
from mininet_scenarios.probes.frames import head
from placement.model.addressing import mac_bytes
from placement.model.scenario import Match
from topologies.errors import InputError
from vnf_agent.fabric import Host
from vnf_agent.site import Site

__all__ = ["witness"]

_PATIENCE = 2.0  # seconds after which a packet that has not arrived counts as dropped
_MOST_PLACES = 500


def witness(
    agent: Site,
    flow: Match,
    places: list[tuple[str, int]],
    macs: tuple[str, str],
    backends: tuple[str, ...] = (),
) -> dict[str, Any]:
    """Send the flow's packet once, between the hosts or routers with these two MAC addresses.

    Returns whether it was `delivered`, and how often it was `seen` entering each place: a switch and a port.
    A packet for a balancer may arrive at any of its `backends`.
    """
    sender, targets = _host(agent, macs[0], flow.src), (str(flow.dst), *backends)
    receivers = [_host(agent, macs[1], address) for address in backends or targets]
    _check(flow, places)
    session, entered = secrets.randbits(32), [(*agent.place_of(*place), False) for place in places]
    goals, seen = {(*host.port.place, True) for host in receivers}, Counter[tuple[int, int, bool]]()
    first_hop = macs[1] if backends else receivers[0].mac
    frame = head(flow, mac_bytes(first_hop, sender.mac), session, 0)
    try:
        with contacts(agent, session) as stations:
            if {place[0] for place in entered}.difference(*(station.switches for station in stations)):
                raise InputError("the agent of a switch on the packet's way does not answer")
            for station in stations:
                hosts = {host.port.place for host in (sender, *receivers)}
                station("watch", places=list({at[:2] for at in entered if at[0] in station.switches}))
                station(
                    "listen", places=[at for at in hosts if at[0] in station.switches], hide_from_host=False
                )
            for station in stations:
                if sender.port.place[0] in station.switches:
                    station("sample", heads=[(sender.port.place, frame.hex())])
            deadline, is_over = time.monotonic() + _PATIENCE, False
            while not is_over:
                # The stations are read once more after the arrival, to find the packet's other sightings.
                is_over = any(seen[goal] for goal in goals) or time.monotonic() > deadline
                time.sleep(0.01)
                for read in filter(None, (station("read") for station in stations)):
                    for dpid, port, at_host, _, caught in read["samples"]:
                        seen[dpid, port, at_host] += any(_is_for(to, bytes.fromhex(caught)) for to in targets)
    except OSError as error:
        raise InputError(f"cannot send or watch the packet: {error.strerror or error}") from None
    return {"delivered": any(seen[goal] for goal in goals), "seen": [seen[place] for place in entered]}


def _host(agent: Site, mac: str, address: str | None) -> Host:
    hosts = [host for host in agent.fabric.hosts if host.mac == mac or address in host.addresses]
    if not hosts:
        raise InputError(f"the agent knows no host with the address {address}")
    return max(hosts, key=lambda host: host.mac == mac)


def _check(flow: Match, places: list[tuple[str, int]]) -> None:
    versions = {ip_address(str(address)).version for address in (flow.src, flow.dst)}
    ports = all(port is not None and 0 < port <= 0xFFFF for port in (flow.src_port, flow.dst_port))
    if not (flow.protocol and ports and versions == {flow.ip_version} and 0 <= (flow.vlan or 0) < 0xFFF):
        raise InputError("flow: expected one packet, with a protocol, two ports and addresses of one version")
    if len(places) > _MOST_PLACES:
        raise InputError(f"places: more than the limit of {_MOST_PLACES}")


def _is_for(target: str, frame: bytes) -> bool:
    """The receiver's answer may quote the packet, as an echo reply does, but has another destination."""
    address = ip_address(target).packed
    start = (30 if len(address) == 4 else 38) + (4 if frame[12:14] == b"\x81\x00" else 0)
    return frame[start : start + len(address)] == address
