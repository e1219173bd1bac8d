"""The frames by which the controller finds links and hosts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from controller.rules.pipeline import (
    ADVERTISE,
    ARP,
    BROADCAST,
    CONTROLLER_MAC,
    ICMPV6,
    IPV4,
    IPV6,
    LLDP,
    SOLICIT,
)
from controller.support.framework import module

packet, ethernet, vlan, arp, lldp, ipv4, ipv6, icmpv6, udp = (
    module(f"lib.packet.{name}")
    for name in ("packet", "ethernet", "vlan", "arp", "lldp", "ipv4", "ipv6", "icmpv6", "udp")
)
_NOBODY = ("0.0.0.0", "::")
_TAGGED = 0x8100
_SOLICITED, _OVERRIDE = 0b010, 0b001


def frame(dst: str, src: str, kind: int, *layers: Any, tag: int | None = None) -> bytes:
    head = [ethernet.ethernet(dst, src, kind if tag is None else _TAGGED)]
    head += [] if tag is None else [vlan.vlan(vid=tag, ethertype=kind)]
    built = packet.Packet()
    for layer in (*head, *layers):
        built.add_protocol(layer)
    built.serialize()
    return bytes(built.data)


def link_probe(dpid: int, port: int, token: bytes) -> bytes:
    """LLDP. The token cannot be guessed, so a host cannot pass for another port."""
    tlvs = (
        lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=f"dpid:{dpid:016x}".encode()),
        lldp.PortID(subtype=lldp.PortID.SUB_PORT_COMPONENT, port_id=port.to_bytes(4, "big")),
        lldp.TTL(ttl=120),
        lldp.SystemName(system_name=token),
        lldp.End(),
    )
    return frame(lldp.LLDP_MAC_NEAREST_BRIDGE, CONTROLLER_MAC, LLDP, lldp.lldp(tlvs))


def bfd_probe(token: bytes) -> bytes:
    """Addressed like BFD but not valid: a port that runs BFD swallows it, and any other hands it over."""
    header = ipv4.ipv4(src="169.254.1.1", dst="169.254.1.0", proto=17, ttl=255)
    return frame("00:23:20:00:00:01", CONTROLLER_MAC, IPV4, header, udp.udp(49152, 3784), bytes(24) + token)


@lru_cache(maxsize=4096)
def link_local(mac: str) -> str:
    octets = bytes.fromhex(mac.replace(":", ""))
    interface = bytes([octets[0] ^ 2]) + octets[1:3] + b"\xff\xfe" + octets[3:]
    return str(IPv6Address(b"\xfe\x80" + bytes(6) + interface))


@lru_cache(maxsize=4096)
def who_has(address: str, tag: int | None = None) -> bytes:
    """The controller's own question. It names no IPv4 sender, so hosts learn nothing from it."""
    if ":" not in address:
        question = arp.arp_ip(arp.ARP_REQUEST, CONTROLLER_MAC, "0.0.0.0", "00:00:00:00:00:00", address)
        return frame(BROADCAST, CONTROLLER_MAC, ARP, question, tag=tag)
    tail = IPv6Address(address).packed[-3:]
    group = str(IPv6Address("ff02::1:ff00:0") + int.from_bytes(tail, "big"))
    body = icmpv6.nd_neighbor(dst=address, option=icmpv6.nd_option_sla(hw_src=CONTROLLER_MAC))
    header = ipv6.ipv6(src=link_local(CONTROLLER_MAC), dst=group, nxt=ICMPV6)
    solicitation = icmpv6.icmpv6(SOLICIT, data=body)
    return frame(f"33:33:ff:{tail.hex(':')}", CONTROLLER_MAC, IPV6, header, solicitation, tag=tag)


def now_at(address: str, mac: str, tag: int | None) -> bytes:
    """What a host with a new MAC address should have said. It corrects the others' caches."""
    if ":" not in address:
        return frame(
            BROADCAST, mac, ARP, arp.arp_ip(arp.ARP_REQUEST, mac, address, BROADCAST, address), tag=tag
        )
    body = icmpv6.nd_neighbor(_OVERRIDE, address, icmpv6.nd_option_tla(hw_src=mac))
    header = ipv6.ipv6(src=address, dst="ff02::1", nxt=ICMPV6)
    return frame("33:33:00:00:00:01", mac, IPV6, header, icmpv6.icmpv6(ADVERTISE, data=body), tag=tag)


@dataclass(frozen=True)
class Announcement:
    """An ARP or neighbour discovery message: who speaks, and whom it asks for, if anyone."""

    mac: str
    address: str
    asks_for: str | None
    tag: int | None = None  # its VLAN

    def answer(self, mac: str) -> bytes:
        if ":" not in self.address:
            reply = arp.arp_ip(arp.ARP_REPLY, mac, self.asks_for, self.mac, self.address)
            return frame(self.mac, mac, ARP, reply, tag=self.tag)
        body = icmpv6.nd_neighbor(_SOLICITED | _OVERRIDE, self.asks_for, icmpv6.nd_option_tla(hw_src=mac))
        header = ipv6.ipv6(src=self.asks_for, dst=self.address, nxt=ICMPV6)
        return frame(self.mac, mac, IPV6, header, icmpv6.icmpv6(ADVERTISE, data=body), tag=self.tag)


class HostFrame(NamedTuple):
    """What the controller needs to know of a frame from a host."""

    announcement: Announcement | None = None
    destination: str | None = None  # of an IP packet
    tag: int | None = None


@lru_cache(maxsize=4096)  # hosts answer the controller's polls with the same bytes each time
def read(data: bytes) -> HostFrame:
    """There is no announcement from a host that has no address yet, nor in a malformed frame."""
    try:
        parsed = packet.Packet(data)
        mac = parsed.get_protocol(ethernet.ethernet).src
        tag = tagged.vid if (tagged := parsed.get_protocol(vlan.vlan)) else None
        header = parsed.get_protocol(ipv4.ipv4) or parsed.get_protocol(ipv6.ipv6)
        if message := parsed.get_protocol(arp.arp):
            address, asked = message.src_ip, message.dst_ip if message.opcode == arp.ARP_REQUEST else None
        elif (message := parsed.get_protocol(icmpv6.icmpv6)) and message.type_ == SOLICIT:
            address, asked = header.src, message.data.dst
        elif message and message.type_ == ADVERTISE:
            address, asked = message.data.dst, None
        else:
            return HostFrame(None, header.dst if header else None, tag)
    except Exception:  # the parser raises many kinds, and hosts may send anything
        return HostFrame()
    if address in _NOBODY or mac == CONTROLLER_MAC or int(mac[:2], 16) & 1:
        return HostFrame()
    return HostFrame(Announcement(mac, address, None if asked == address else asked, tag), None, tag)
