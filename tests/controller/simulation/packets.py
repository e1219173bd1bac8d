"""Frames as bytes, and as the OpenFlow fields that rules match."""

from functools import cache
from socket import inet_aton, inet_ntoa
from zlib import crc32

from controller.rules.pipeline import ARP, BROADCAST, IPV4

REQUEST, REPLY = 1, 2
_ARP = ARP.to_bytes(2)


@cache
def _mac(text):
    return bytes.fromhex(text.replace(":", ""))


def fields_of(frame):
    """Probes differ only in their numbers, which are in no field."""
    return _fields(frame[:32] + bytes(6) + frame[38:42] if frame[12:14] == _ARP else frame[:42])


@cache
def _fields(frame):
    kind = int.from_bytes(frame[12:14])
    packet = {"eth_dst": frame[:6].hex(":"), "eth_src": frame[6:12].hex(":"), "eth_type": kind}
    if kind == ARP:
        packet |= {
            "arp_op": frame[21],
            "arp_spa": inet_ntoa(frame[28:32]),
            "arp_tpa": inet_ntoa(frame[38:42]),
        }
    elif kind == IPV4:
        packet |= {"ip_proto": frame[23], "ipv4_src": inet_ntoa(frame[26:30])}
        packet |= {"ipv4_dst": inet_ntoa(frame[30:34]), "udp_dst": int.from_bytes(frame[36:38])}
        packet |= {"icmpv4_type": frame[34], "icmpv4_code": frame[35]} if frame[23] == 1 else {}
    return packet


def rewritten(frame, packet):
    """The frame, with the MAC addresses that the switches have given it."""
    return _mac(packet["eth_dst"]) + _mac(packet["eth_src"]) + frame[12:]


def arp(operation, sender, to_mac, to_address):
    head = _mac(to_mac) + _mac(sender.mac) + bytes.fromhex("0806 0001 0800 06 04") + operation.to_bytes(2)
    return head + _mac(sender.mac) + inet_aton(sender.address) + _mac(to_mac) + inet_aton(to_address)


def echo(ping, to_mac):
    return _mac(to_mac) + ping[:6] + ping[12:26] + ping[30:34] + ping[26:30] + bytes(1) + ping[35:]


def tcp(sender, receiver, source_port, target_port):
    packet = {"eth_dst": receiver.mac, "eth_src": sender.mac, "eth_type": IPV4, "ip_proto": 6}
    addresses = {"ipv4_src": sender.address, "ipv4_dst": receiver.address}
    return packet | addresses | {"tcp_src": source_port, "tcp_dst": target_port}


def tcp_frame(packet):
    """The bytes of a SYN with these fields."""
    head = (
        _mac(packet["eth_dst"]) + _mac(packet["eth_src"]) + bytes.fromhex("0800 4500002800000000 4006 0000")
    )
    addresses = inet_aton(packet["ipv4_src"]) + inet_aton(packet["ipv4_dst"])
    ports = packet["tcp_src"].to_bytes(2) + packet["tcp_dst"].to_bytes(2)
    return head + addresses + ports + bytes(8) + b"\x50\x02" + bytes(6)


def reply(packet):
    """The answer to a TCP packet as it arrived, which may be from a NAT."""
    swapped = (("eth_src", "eth_dst"), ("ipv4_src", "ipv4_dst"), ("tcp_src", "tcp_dst"))
    answer = {name: packet[name] for name in ("eth_type", "ip_proto")}
    return answer | {one: packet[other] for pair in swapped for one, other in (pair, pair[::-1])}


def hashed(packet, what):
    """A port, or 16 bits that are the same in both directions."""
    if what in packet:
        return packet[what]
    if what.endswith("_low"):
        return packet[what.removesuffix("_low")] >> 1 << 10 & 0xFFFF
    names = ("ipv4_src", "ipv4_dst", *(("tcp_src", "tcp_dst") if what == "connection" else ()))
    return crc32(repr(sorted(str(packet.get(name)) for name in names)).encode()) & 0xFFFF


def wake_on_lan(sender):
    packet = {"eth_dst": BROADCAST, "eth_src": sender.mac, "eth_type": IPV4, "ip_proto": 17}
    return packet | {"ipv4_src": "0.0.0.0", "ipv4_dst": "255.255.255.255", "udp_src": 9, "udp_dst": 9}
