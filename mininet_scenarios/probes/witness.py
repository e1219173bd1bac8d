"""One real packet, and where it was seen. `backstop trace --live` compares that with the model's answer."""

from __future__ import annotations

import secrets
import socket
import struct
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address
from typing import Any

from mininet_scenarios.probes.capture import Capture
from mininet_scenarios.probes.frames import head
from placement.model.scenario import Match
from topologies.errors import InputError
from vnf_agent.agent import Agent
from vnf_agent.fabric import Host

__all__ = ["witness"]

_PATIENCE = 2.0  # seconds after which a packet that has not arrived counts as dropped
_MOST_PLACES = 500
_NUMBER = struct.pack("!II", 0, 0xFFFFFFFF)  # a probe ends with its number and that number's complement


def witness(
    agent: Agent, flow: Match, places: list[tuple[str, int]], macs: tuple[str, str]
) -> dict[str, Any]:
    """Send the flow's packet once, between the hosts or routers with these two MAC addresses.

    Returns whether it was `delivered`, and how often it was `seen` entering each place: a switch and a port.
    """
    sender, receiver = _host(agent, macs[0], flow.src), _host(agent, macs[1], flow.dst)
    _check(flow, places)
    session, captures = secrets.randbits(32), []
    distinct = list(dict.fromkeys(places))
    seen: Counter[int] = Counter()
    try:
        for node, port in distinct:
            bridge = agent.names.bridges().get(node)
            names = (
                [name for name, number in bridge.port_numbers().items() if number == port] if bridge else []
            )
            if not bridge or not names:
                raise InputError(f"the agent serves no port {port} on a switch {node}")
            captures.append(Capture(bridge.namespace, names, False, session))
        captures.append(Capture(receiver.namespace, [receiver.interface], False, session))
        addresses = bytes.fromhex((receiver.mac + sender.mac).replace(":", ""))
        with sender.namespace.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.sendto(head(flow, addresses, session, 0) + _NUMBER, (sender.interface, 0))
        deadline = time.monotonic() + _PATIENCE
        while not seen[len(distinct)] and time.monotonic() < deadline:
            time.sleep(0.01)
            for index in reversed(range(len(captures))):  # the receiver first: by then the rest have it
                seen[index] += sum(_is_for(flow, frame) for *_, frame in captures[index].drain())
    except OSError as error:
        raise InputError(f"cannot send or watch the packet: {error.strerror or error}") from None
    finally:
        with ThreadPoolExecutor(16) as pool:  # closing a capture waits for the kernel
            list(pool.map(Capture.close, captures))
    return {"delivered": seen[len(distinct)] > 0, "seen": [seen[distinct.index(place)] for place in places]}


def _host(agent: Agent, mac: str, address: str | None) -> Host:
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


def _is_for(flow: Match, frame: bytes) -> bool:
    """The receiver's answer may quote the packet, as an echo reply does, but has another destination."""
    address = ip_address(str(flow.dst)).packed
    start = (30 if flow.ip_version == 4 else 38) + (4 if frame[12:14] == b"\x81\x00" else 0)
    return frame[start : start + len(address)] == address
