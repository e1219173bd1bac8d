"""Packets that stand for a chain's traffic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import ip_address, ip_network
from itertools import product

from controller.rules.wiring import Attachment
from controller.verifier.walk import Packet
from placement.model.addressing import Host
from placement.model.classifiers import precedence
from placement.model.scenario import Chain, Match

_NUMBERS = {("tcp", 4): 6, ("tcp", 6): 6, ("udp", 4): 17, ("udp", 6): 17, ("icmp", 4): 1, ("icmp", 6): 58}


@dataclass(frozen=True)
class Flow:
    version: int
    protocol: str
    src: str
    dst: str
    src_port: int
    dst_port: int

    def reply(self) -> Flow:
        return replace(self, src=self.dst, dst=self.src, src_port=self.dst_port, dst_port=self.src_port)

    def fits(self, match: Match) -> bool:
        exact = (
            (match.ip_version, self.version),
            (match.protocol, self.protocol),
            (match.src_port, self.src_port),
            (match.dst_port, self.dst_port),
        )
        return all(wanted in (None, value) for wanted, value in exact) and all(
            not prefix or ip_address(address) in ip_network(prefix)
            for prefix, address in ((match.src, self.src), (match.dst, self.dst))
        )

    def packet(self, src_mac: str, dst_mac: str) -> Packet:
        ports = {f"{self.protocol}_src": self.src_port, f"{self.protocol}_dst": self.dst_port}
        return {
            "eth_src": src_mac,
            "eth_dst": dst_mac,
            "eth_type": 0x0800 if self.version == 4 else 0x86DD,
            f"ipv{self.version}_src": self.src,
            f"ipv{self.version}_dst": self.dst,
            "ip_proto": _NUMBERS[self.protocol, self.version],
            **(ports if self.protocol != "icmp" else {}),
        }

    def fragments(self, src_mac: str, dst_mac: str) -> list[Packet]:
        """Its fragments as Open vSwitch sees them: no ports, and in IPv6 no protocol after the first."""
        first = replace(self, src_port=0, dst_port=0).packet(src_mac, dst_mac)
        later = {name: value for name, value in first.items() if not name.startswith(self.protocol)}
        return [first, {**later, "ip_proto": 44}] if self.version == 6 else [first]


def flows(chain: Chain, rivals: Sequence[Chain], ends: tuple[Attachment, Attachment]) -> list[Flow]:
    """For each IP version, a flow that the chain owns: it matches, and no rival that outranks it does."""
    match, found = chain.match, []
    above = [rival for rival in rivals if precedence(rival) > precedence(chain)]
    named = {port for rival in above for port in (rival.match.src_port, rival.match.dst_port)}
    free = next(port for port in range(40000, 65536) if port not in named)
    for version in (match.ip_version,) if match.ip_version else (4, 6):
        addresses = [
            _addresses(end, prefix, version) for end, prefix in zip(ends, (match.src, match.dst), strict=True)
        ]
        for protocol, src, dst in product(
            [match.protocol] if match.protocol else ["udp", "tcp", "icmp"], *addresses
        ):
            flow = Flow(version, protocol, src, dst, match.src_port or free, match.dst_port or free)
            if not any(
                (flow if each.source == chain.source else flow.reply()).fits(each.match) for each in above
            ):
                found.append(flow)
                break
    return found


def _addresses(end: Attachment, prefix: str | None, version: int) -> list[str]:
    host = Host(end.node, str(end.ipv4))
    own = host.ipv4 if version == 4 else host.ipv6
    within = ip_network(prefix or ("0.0.0.0/0" if version == 4 else "::/0"))
    return [*([own] if ip_address(own) in within else []), str(within[-1]), str(within[0])]
