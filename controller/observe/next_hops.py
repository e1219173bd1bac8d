"""Hosts' routes, where no agent reads them.

The controller sends a host a stray TCP segment and a ping from an address at the other end of its chain. A
host's own firewall seldom stops both. The switch hands over the reset and the echo, and those frames are
addressed to the host's next hop.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

from controller.model.installed import Installed
from controller.model.wiring import Attachment, are_seen
from controller.observe import frames
from controller.observe.hosts import Claim, Hosts
from controller.observe.switches import Switches
from controller.rules.pipeline import CONTROLLER_MAC, ICMPV6, IPV4, IPV6, ROUTE_CODE, ROUTE_PORTS
from controller.support.cache import Cache
from placement.model.ends import ANY, End, ends_of
from placement.model.gateways import is_gateway
from placement.model.prefixes import ANYWHERE, LINK_LOCAL, covers, ordered
from placement.model.scenario import Chain, IpRoute

_QUESTIONS = 32  # in one round
# These addresses are kept for documentation, so only a default route leads to them.
_OUTSIDE = dict(zip(("192.0.2.255", "2001:db8:ffff::1"), ANYWHERE, strict=True))


class NextHops:
    """What each host has last answered."""

    def __init__(self, switches: Switches, hosts: Hosts) -> None:
        self._switches, self._hosts = switches, hosts
        self._due: Iterator[tuple[str, str]] = iter(())
        self._answers: dict[str, dict[str, str]] = {}  # by a host's MAC address and a destination
        self._awaited = Cache[list[tuple[str, Attachment, str]]]()
        self.version = 0  # rises with every change

    def ask(self, installed: Installed, may_repeat: bool) -> None:
        """Send the next few questions. They are repeated when it `may_repeat`, or a host has not answered."""
        if are_seen(installed.wiring.hosts):
            return
        if not (batch := list(islice(self._due, _QUESTIONS))) and (may_repeat or self.silent(installed)):
            allocation = installed.allocation
            chains = (*allocation.scenario.chains.values(), *allocation.waiting.values())
            asked = (question for chain in chains for question in _questions(chain, installed))
            self._due = iter({(own, target): None for _, own, targets in asked for target in targets})
            batch = list(islice(self._due, _QUESTIONS))
        for own, target in batch:
            if holder := self._hosts.holder(own):
                self._switches.send(holder.port[0], [holder.port[1]], *_probes(holder, target))

    def heard(self, frame: bytes, is_known: bool) -> bool:
        """Whether the frame is an answer. It is kept only if its sender `is_known`."""
        if not (packet := frames.ip_packet(frame)):
            return False
        is_echo = packet.flow.protocol == "icmp" and packet.payload[1:2] == bytes([ROUTE_CODE])
        if not is_echo and (packet.flow.dst_port, packet.flow.src_port) != ROUTE_PORTS:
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

    def silent(self, installed: Installed, found: Sequence[Attachment] = ()) -> dict[str, Attachment]:
        """By chain, a host that has answered nothing, or whose routes as `found` are not yet in the rules."""
        awaited = self._awaited.get(installed, lambda: list(_awaited(installed)))
        routes = {host.mac: host.routes for host in found} if awaited else {}
        return {
            name: host
            for name, host, own in awaited
            if host.mac not in self._answers or routes.get(host.mac, host.routes) != host.routes
            if self._hosts.holder(own)
        }


def _awaited(installed: Installed) -> Iterator[tuple[str, Attachment, str]]:
    """Each chain, with each host and address whose routes it needs. With `via`, the user has told them."""
    for name, ends in () if are_seen(installed.wiring.hosts) else installed.hosts.items():
        chain = installed.allocation.scenario.chains[name]
        for host, own, _ in _questions(chain, installed) if ends and not chain.via else ():
            if any(host in end for end in ends or ()) and not is_gateway(chain, host.addresses):
                yield name, host, own


def _questions(chain: Chain, installed: Installed) -> Iterator[tuple[Attachment, str, list[str]]]:
    """Each host at an end, with each of its addresses and the destinations to ask it about."""
    ends, hosts = ends_of(chain, installed.allocation.scenario), installed.wiring.hosts
    for near, far in (ends, ends[::-1]):
        targets = [address for _, address in _held(far, hosts)]
        targets += [address for address, prefix in _OUTSIDE.items() if far.text in (ANY, prefix)]
        for host, own in _held(near, hosts):
            if fitting := [to for to in targets if (":" in own) == (":" in to) and to not in host.addresses]:
                yield host, own, fitting


def _held(end: End, hosts: Sequence[Attachment]) -> list[tuple[Attachment, str]]:
    held = ((host, address) for host in hosts for address in host.addresses_in(end.prefixes))
    return [(host, address) for host, address in held if not covers(LINK_LOCAL, address)]


def _probes(holder: Claim, src: str) -> Iterator[bytes]:
    segment = frames.tcp.tcp(*ROUTE_PORTS, bits=frames.tcp.TCP_ACK)
    if ":" in src:
        ping = frames.icmpv6.icmpv6(frames.icmpv6.ICMPV6_ECHO_REQUEST, ROUTE_CODE, data=frames.icmpv6.echo())
        kind, headers = IPV6, [frames.ipv6.ipv6(src=src, dst=holder.address, nxt=n) for n in (6, ICMPV6)]
    else:
        ping = frames.icmp.icmp(code=ROUTE_CODE, data=frames.icmp.echo())
        kind, headers = IPV4, [frames.ipv4.ipv4(src=src, dst=holder.address, proto=n) for n in (6, 1)]
    for layers in zip(headers, (segment, ping), strict=True):
        yield frames.frame(holder.mac, CONTROLLER_MAC, kind, *layers, tag=holder.tag)
