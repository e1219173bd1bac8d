"""Hosts' routes, where no agent reads them.

The controller sends a host a stray TCP segment from an address at the other end of its chain. The host
answers with a reset, which its switch hands over. That frame is addressed to the host's next hop.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice, product

from controller.model.installed import Installed
from controller.model.wiring import Attachment
from controller.observe import frames
from controller.observe.switches import Switches
from controller.rules.pipeline import CONTROLLER_MAC, IPV4, IPV6, ROUTE_PORTS
from placement.model.ends import ANY, End, ends_of
from placement.model.prefixes import ANYWHERE, LINK_LOCAL, covers, ordered
from placement.model.scenario import IpRoute

_PROBES = 32  # in one round
# These addresses are kept for documentation, so only a default route leads to them.
_OUTSIDE = dict(zip(("192.0.2.255", "2001:db8:ffff::1"), ANYWHERE, strict=True))


class NextHops:
    """What each host has last answered."""

    def __init__(self, switches: Switches) -> None:
        self._switches = switches
        self._due: Iterator[tuple[Attachment, bytes]] = iter(())
        self._answers: dict[str, dict[str, str]] = {}  # by a host's MAC address and a destination
        self.version = 0  # rises with every change

    def ask(self, installed: Installed, may_begin: bool) -> None:
        """Send the next few probes. Once all are sent, they are repeated when it `may_begin`."""
        if not (batch := list(islice(self._due, _PROBES))) and may_begin:
            self._due = _probes(installed)
            batch = list(islice(self._due, _PROBES))
        for host, probe in batch:
            self._switches.send(host.node, [host.port], probe)

    def heard(self, frame: bytes, is_known: bool) -> bool:
        """Whether the frame is an answer. It is kept only if its sender `is_known`."""
        packet = frames.ip_packet(frame)
        if not packet or (packet.flow.dst_port, packet.flow.src_port) != ROUTE_PORTS:
            return False
        if is_known:
            own, hop = self._answers.setdefault(frame[6:12].hex(":"), {}), frame[:6].hex(":")
            self.version += own.get(str(packet.flow.dst)) != hop
            own[str(packet.flow.dst)] = hop
        return True

    def routes(self, hosts: Sequence[Attachment]) -> dict[str, tuple[IpRoute, ...]]:
        """By MAC address. A host that has used no router gets none."""
        of_mac, found = {host.mac: host for host in hosts}, {}
        self._answers = {mac: own for mac, own in self._answers.items() if mac in of_mac}
        for mac, own in self._answers.items():
            routes = tuple(
                (_OUTSIDE.get(address) or ordered([address])[0], "" if address in held else held[0])
                for address, hop in sorted(own.items())
                for held in [of_mac[hop].addresses if hop in of_mac else [frames.link_local(hop)]]
            )
            found[mac] = routes if any(gateway for _, gateway in routes) else ()
        return found


def _probes(installed: Installed) -> Iterator[tuple[Attachment, bytes]]:
    allocation, hosts = installed.allocation, installed.wiring.hosts
    asked = set()
    for chain in (*allocation.scenario.chains.values(), *allocation.waiting.values()):
        ends = ends_of(chain, allocation.scenario)
        for near, far in (ends, ends[::-1]):
            targets = [address for _, address in _held(far, hosts)]
            targets += [address for address, prefix in _OUTSIDE.items() if far.text in (ANY, prefix)]
            for (host, own), target in product(_held(near, hosts), targets):
                is_fit = (":" in own) == (":" in target) and target not in host.addresses
                if is_fit and (host.mac, target) not in asked:
                    asked.add((host.mac, target))
                    yield host, _stray_segment(host.mac, target, own)


def _held(end: End, hosts: Sequence[Attachment]) -> list[tuple[Attachment, str]]:
    held = ((host, address) for host in hosts for address in host.addresses_in(end.prefixes))
    return [(host, address) for host, address in held if not covers(LINK_LOCAL, address)]


def _stray_segment(mac: str, src: str, dst: str) -> bytes:
    segment = frames.tcp.tcp(*ROUTE_PORTS, bits=frames.tcp.TCP_ACK)
    if ":" in src:
        return frames.frame(mac, CONTROLLER_MAC, IPV6, frames.ipv6.ipv6(src=src, dst=dst, nxt=6), segment)
    return frames.frame(mac, CONTROLLER_MAC, IPV4, frames.ipv4.ipv4(src=src, dst=dst, proto=6), segment)
