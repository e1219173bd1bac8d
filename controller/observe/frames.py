"""The frames by which the controller finds links and hosts."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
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
from placement.model.addressing import mac_bytes
from placement.model.scenario import Match

packet, ethernet, vlan, arp, lldp, ipv4, ipv6, icmp, icmpv6, tcp, udp = (
    module(f"lib.packet.{name}")
    for name in ("packet", "ethernet", "vlan", "arp", "lldp", "ipv4", "ipv6", "icmp", "icmpv6", "tcp", "udp")
)
_NOBODY = ("0.0.0.0", "::")
_TAGGED, _SERVICE_TAGGED = 0x8100, 0x88A8
_ROUTER, _SOLICITED, _OVERRIDE = 0b100, 0b010, 0b001
_OUR_IPV4 = "169.254.255.80"  # RFC 3927 reserves it, so no host takes it
_IEEE_802 = 6  # a hardware type of ARP, which Ethernet hosts accept beside their own
NO_HOST_MAC = "02:42:53:54:4f:52"
_EXPERIMENT = 254  # an IP protocol (RFC 3692)
_DHCP_SERVER, _DHCP_CLIENT = 67, 68
_PROTOCOLS: dict[int, Any] = {1: "icmp", 6: "tcp", 17: "udp", ICMPV6: "icmp"}
_FRAGMENT_HEADER, _OTHER_HEADERS = 44, (0, 43, 51, 60)  # of IPv6


def frame(dst: str, src: str, kind: int, *layers: Any, tag: int | None = None) -> bytes:
    head = [ethernet.ethernet(dst, src, kind if tag is None else _TAGGED)]
    head += [] if tag is None else [vlan.vlan(vid=tag, ethertype=kind)]
    built = packet.Packet()
    for layer in (*head, *layers):
        built.add_protocol(layer)
    built.serialize()
    return bytes(built.data)


class IpPacket(NamedTuple):
    """An IP packet, or as much of one as an ICMP error quotes. Ryu's parser cannot read the latter."""

    version: int
    flow: Match
    is_complete: bool  # it is no fragment, and shows all its headers
    is_later_fragment: bool
    data: bytes
    payload: bytes

    @classmethod
    def read(cls, data: bytes, tag: int | None) -> IpPacket | None:
        version: Any = data[0] >> 4 if data else None
        if version == 4 and len(data) >= 20:
            number, addresses, start = data[9], (data[12:16], data[16:20]), 4 * (data[0] & 0xF)
            is_fragment, offset = (bool(int.from_bytes(data[6:8]) & mask) for mask in (0x3FFF, 0x1FFF))
        elif version == 6 and len(data) >= 40:
            is_fragment, addresses = data[6] == _FRAGMENT_HEADER, (data[8:24], data[24:40])
            number, start = (int.from_bytes(data[40:41]), 48) if is_fragment else (data[6], 40)
            offset = is_fragment and int.from_bytes(data[42:44]) >= 8
        else:
            return None
        protocol, payload = _PROTOCOLS.get(number), data[start:]
        has_ports = protocol in ("tcp", "udp")
        is_hidden = offset or number in _OTHER_HEADERS or (has_ports and len(payload) < 4)
        src_port, dst_port = (
            struct.unpack_from("!HH", payload) if has_ports and not is_hidden else (None, None)
        )
        src, dst = (str(ip_address(address)) for address in addresses)
        flow = Match(protocol, src_port, dst_port, src, dst, version, vlan=tag)
        return cls(version, flow, not (is_fragment or is_hidden), offset, data, payload)


def ip_packet(data: bytes) -> IpPacket | None:
    """The packet in a frame, with the frame's outer VLAN."""
    at = 12
    while int.from_bytes(data[at : at + 2]) in (_TAGGED, _SERVICE_TAGGED):
        at += 4
    tag = int.from_bytes(data[14:16]) & 0xFFF if at > 12 else None
    return IpPacket.read(data[at + 2 :], tag) if int.from_bytes(data[at : at + 2]) in (IPV4, IPV6) else None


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


def bridge_probe(token: bytes) -> bytes:
    """No host has its destination address, so a learning switch floods it."""
    header = ipv4.ipv4(src="169.254.1.1", dst="169.254.1.0", proto=_EXPERIMENT)
    return frame(NO_HOST_MAC, CONTROLLER_MAC, IPV4, header, bytes(24) + token)


def came_from(mac: str) -> bytes:
    """A frame that shows learning switches the way to a host. Hosts ignore it, as it is reverse ARP."""
    return frame(BROADCAST, mac, ARP, arp.arp_ip(arp.ARP_REV_REQUEST, mac, "0.0.0.0", mac, "0.0.0.0"))


@lru_cache(maxsize=4096)
def link_local(mac: str) -> str:
    octets = mac_bytes(mac)
    interface = bytes([octets[0] ^ 2]) + octets[1:3] + b"\xff\xfe" + octets[3:]
    return str(IPv6Address(b"\xfe\x80" + bytes(6) + interface))


@lru_cache(maxsize=4096)
def who_has(address: str, tag: int | None = None) -> bytes:
    """The controller's own request. From 0.0.0.0 it would look like a rival for the address (RFC 5227)."""
    if ":" not in address:
        request = arp.arp_ip(arp.ARP_REQUEST, CONTROLLER_MAC, _OUR_IPV4, "00:00:00:00:00:00", address)
        return frame(BROADCAST, CONTROLLER_MAC, ARP, request, tag=tag)
    tail = IPv6Address(address).packed[-3:]
    group = str(IPv6Address("ff02::1:ff00:0") + int.from_bytes(tail, "big"))
    body = icmpv6.nd_neighbor(dst=address, option=icmpv6.nd_option_sla(hw_src=CONTROLLER_MAC))
    header = ipv6.ipv6(src=link_local(CONTROLLER_MAC), dst=group, nxt=ICMPV6)
    solicitation = icmpv6.icmpv6(SOLICIT, data=body)
    return frame(f"33:33:ff:{tail.hex(':')}", CONTROLLER_MAC, IPV6, header, solicitation, tag=tag)


@lru_cache(maxsize=4096)
def who_has_from_nobody(address: str, tag: int | None = None) -> bytes:
    """The request for a host with `rp_filter` and no route to us, which ignores every sender but 0.0.0.0.

    Linux answers this hardware type, but its DHCP clients look for conflicts only in Ethernet's own.
    """
    request = arp.arp(_IEEE_802, src_mac=CONTROLLER_MAC, src_ip="0.0.0.0", dst_ip=address)
    return frame(BROADCAST, CONTROLLER_MAC, ARP, request, tag=tag)


def with_broadcast_reply(data: bytes) -> bytes:
    """Set the flag by which a DHCP client with no address asks for broadcast replies (RFC 2131, 4.1).

    A chain may claim a reply to the offered address, and cannot deliver it before a host has that address.
    """
    ip = 18 if data[12:14] == _TAGGED.to_bytes(2) else 14
    if len(data) < ip + 240 or data[ip - 2 : ip] != IPV4.to_bytes(2) or any(data[ip + 12 : ip + 16]):
        return data
    at = ip + 4 * (data[ip] & 0xF)
    if data[ip + 9] != 17 or data[at + 2 : at + 4] != _DHCP_SERVER.to_bytes(2):
        return data
    changed = bytearray(data)
    changed[at + 6 : at + 8] = bytes(2)  # UDP's checksum is optional
    changed[at + 18] |= 0x80
    return bytes(changed)


def now_at(address: str, mac: str, tag: int | None, is_router: bool) -> bytes:
    """What a host with a new MAC address should have said. It corrects the others' caches."""
    if ":" not in address:
        return frame(
            BROADCAST, mac, ARP, arp.arp_ip(arp.ARP_REQUEST, mac, address, BROADCAST, address), tag=tag
        )
    body = icmpv6.nd_neighbor(_ROUTER * is_router | _OVERRIDE, address, icmpv6.nd_option_tla(hw_src=mac))
    header = ipv6.ipv6(src=address, dst="ff02::1", nxt=ICMPV6)
    return frame("33:33:00:00:00:01", mac, IPV6, header, icmpv6.icmpv6(ADVERTISE, data=body), tag=tag)


@dataclass(frozen=True)
class Announcement:
    """An ARP or neighbour discovery message: who speaks, and whom it asks for, if anyone."""

    mac: str
    address: str
    asks_for: str | None
    tag: int | None = None  # its VLAN
    is_router: bool = False  # only a neighbour advertisement says so

    def answer(self, mac: str, is_router: bool = False) -> bytes:
        """A host stops using an IPv6 router whose answer does not call it one (RFC 4861, 7.2.5)."""
        if ":" not in self.address:
            reply = arp.arp_ip(arp.ARP_REPLY, mac, self.asks_for, self.mac, self.address)
            return frame(self.mac, mac, ARP, reply, tag=self.tag)
        flags = _ROUTER * is_router | _SOLICITED | _OVERRIDE
        body = icmpv6.nd_neighbor(flags, self.asks_for, icmpv6.nd_option_tla(hw_src=mac))
        header = ipv6.ipv6(src=self.asks_for, dst=self.address, nxt=ICMPV6)
        return frame(self.mac, mac, IPV6, header, icmpv6.icmpv6(ADVERTISE, data=body), tag=self.tag)


class HostFrame(NamedTuple):
    """What the controller needs to know of a frame from a host."""

    announcement: Announcement | None = None
    destination: str | None = None  # of an IP packet
    tag: int | None = None
    tentative: str | None = None  # an address that a host is about to take


@lru_cache(maxsize=4096)  # hosts answer the controller's polls with the same bytes each time
def read(data: bytes) -> HostFrame:
    """There is no announcement from a host that has no address yet, nor in a malformed frame."""
    try:
        parsed = packet.Packet(data)
        mac = parsed.get_protocol(ethernet.ethernet).src
        tag = tagged.vid if (tagged := parsed.get_protocol(vlan.vlan)) else None
        header = parsed.get_protocol(ipv4.ipv4) or parsed.get_protocol(ipv6.ipv6)
        is_router = False
        if message := parsed.get_protocol(arp.arp):
            address, asked = message.src_ip, message.dst_ip if message.opcode == arp.ARP_REQUEST else None
        elif (message := parsed.get_protocol(icmpv6.icmpv6)) and message.type_ == SOLICIT:
            address, asked = header.src, message.data.dst
        elif message and message.type_ == ADVERTISE:
            address, asked, is_router = message.data.dst, None, bool(message.data.res & _ROUTER)
        elif (datagram := parsed.get_protocol(udp.udp)) and datagram.dst_port == _DHCP_CLIENT:
            return HostFrame(None, header.dst, tag, header.dst)
        else:
            return HostFrame(None, header.dst if header else None, tag)
    except Exception:  # the parser raises many kinds, and hosts may send anything
        return HostFrame()
    if mac == CONTROLLER_MAC or int(mac[:2], 16) & 1:
        return HostFrame()
    if address in _NOBODY:
        return HostFrame(tentative=asked)
    return HostFrame(
        Announcement(mac, address, None if asked == address else asked, tag, is_router), None, tag
    )
