"""The frames that the controller sends and reads."""

from __future__ import annotations

from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Any

from controller.framework import module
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

packet, ethernet, arp, lldp, ipv4, ipv6, icmpv6, udp = (
    module(f"lib.packet.{name}")
    for name in ("packet", "ethernet", "arp", "lldp", "ipv4", "ipv6", "icmpv6", "udp")
)
_NOBODY = ("0.0.0.0", "::")
_SOLICITED_AND_OVERRIDE = 0b011


def _frame(dst: str, src: str, kind: int, *layers: Any) -> bytes:
    frame = packet.Packet()
    for layer in (ethernet.ethernet(dst, src, kind), *layers):
        frame.add_protocol(layer)
    frame.serialize()
    return bytes(frame.data)


def link_probe(dpid: int, port: int, token: bytes) -> bytes:
    """LLDP. The token cannot be guessed, so a host cannot pass for another port."""
    tlvs = (
        lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=f"dpid:{dpid:016x}".encode()),
        lldp.PortID(subtype=lldp.PortID.SUB_PORT_COMPONENT, port_id=port.to_bytes(4, "big")),
        lldp.TTL(ttl=120),
        lldp.SystemName(system_name=token),
        lldp.End(),
    )
    return _frame(lldp.LLDP_MAC_NEAREST_BRIDGE, CONTROLLER_MAC, LLDP, lldp.lldp(tlvs))


def bfd_probe(token: bytes) -> bytes:
    """Addressed like BFD but not valid: a port that runs BFD swallows it, and any other hands it over."""
    header = ipv4.ipv4(src="169.254.1.1", dst="169.254.1.0", proto=17, ttl=255)
    return _frame("00:23:20:00:00:01", CONTROLLER_MAC, IPV4, header, udp.udp(49152, 3784), bytes(24) + token)


def link_local(mac: str) -> str:
    octets = bytes.fromhex(mac.replace(":", ""))
    interface = bytes([octets[0] ^ 2]) + octets[1:3] + b"\xff\xfe" + octets[3:]
    return str(IPv6Address(b"\xfe\x80" + bytes(6) + interface))


def who_has(address: str) -> bytes:
    """The controller's own question. It names no IPv4 sender, so hosts learn nothing from it."""
    if ":" not in address:
        question = arp.arp_ip(arp.ARP_REQUEST, CONTROLLER_MAC, "0.0.0.0", "00:00:00:00:00:00", address)
        return _frame(BROADCAST, CONTROLLER_MAC, ARP, question)
    tail = IPv6Address(address).packed[-3:]
    group = str(IPv6Address("ff02::1:ff00:0") + int.from_bytes(tail, "big"))
    body = icmpv6.nd_neighbor(dst=address, option=icmpv6.nd_option_sla(hw_src=CONTROLLER_MAC))
    header = ipv6.ipv6(src=link_local(CONTROLLER_MAC), dst=group, nxt=ICMPV6)
    return _frame(
        f"33:33:ff:{tail.hex(':')}", CONTROLLER_MAC, IPV6, header, icmpv6.icmpv6(SOLICIT, data=body)
    )


@dataclass(frozen=True)
class Greeting:
    """An ARP or neighbour discovery message: who speaks, and whom it asks for, if anyone."""

    mac: str
    address: str
    asks_for: str | None

    def answer(self, mac: str) -> bytes:
        if ":" not in self.address:
            return _frame(
                self.mac, mac, ARP, arp.arp_ip(arp.ARP_REPLY, mac, self.asks_for, self.mac, self.address)
            )
        body = icmpv6.nd_neighbor(_SOLICITED_AND_OVERRIDE, self.asks_for, icmpv6.nd_option_tla(hw_src=mac))
        header = ipv6.ipv6(src=self.asks_for, dst=self.address, nxt=ICMPV6)
        return _frame(self.mac, mac, IPV6, header, icmpv6.icmpv6(ADVERTISE, data=body))


def read_greeting(data: bytes) -> Greeting | None:
    """None for anything else, for what has no address yet, and for what is malformed."""
    try:
        frame = packet.Packet(data)
        mac = frame.get_protocol(ethernet.ethernet).src
        if message := frame.get_protocol(arp.arp):
            address, asked = message.src_ip, message.dst_ip if message.opcode == arp.ARP_REQUEST else None
        elif (message := frame.get_protocol(icmpv6.icmpv6)).type_ == SOLICIT:
            address, asked = frame.get_protocol(ipv6.ipv6).src, message.data.dst
        elif message.type_ == ADVERTISE:
            address, asked = message.data.dst, None
        else:
            return None
    except Exception:  # the parser raises many kinds, and hosts may send anything
        return None
    if address in _NOBODY or mac == CONTROLLER_MAC or int(mac[:2], 16) & 1:
        return None
    return Greeting(mac, address, None if asked == address else asked)
