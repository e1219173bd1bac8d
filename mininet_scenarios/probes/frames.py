"""Probes as Ethernet frames.

A probe ends with a mark, its session, its stream, its number and that number's complement. The complement
keeps the checksum the same for every number, so a stream's frames differ only in their last eight bytes.
"""

from __future__ import annotations

import struct
from ipaddress import ip_address

from placement.model.scenario import Match

__all__ = ["MARK", "TAIL", "answer", "head"]

MARK = b"backstop"
TAIL = struct.Struct("!8sIHxxII")
_NUMBERED = 8  # bytes that the sender adds
_NUMBERS = {4: {"udp": 17, "tcp": 6, "icmp": 1}, 6: {"udp": 17, "tcp": 6, "icmp": 58}}
_ECHO = {4: (8, 0), 6: (128, 129)}  # request, reply


def _checksum(data: bytes) -> bytes:
    total = sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xFFFF
    return struct.pack("!H", 0xFFFF - total)


def head(flow: Match, macs: bytes, session: int, stream: int, reply: bool = False) -> bytes:
    """All of a probe but its number. `macs` is the destination's, then the source's.

    To a stateful function, TCP probes are a SYN and its SYN-ACK repeated, and ICMP ones an echo and reply.
    """
    assert flow.protocol and flow.ip_version
    version, number = flow.ip_version, _NUMBERS[flow.ip_version][flow.protocol]
    payload = TAIL.pack(MARK, session, stream, 0, 0xFFFFFFFF)
    if flow.protocol == "udp":
        header, at = struct.pack("!HHHxx", flow.src_port, flow.dst_port, 8 + len(payload)), 6
    elif flow.protocol == "tcp":
        acknowledged, flags = (2 + len(payload), 0x5012) if reply else (0, 0x5002)
        header = struct.pack("!HHIIHH4x", flow.src_port, flow.dst_port, 1, acknowledged, flags, 0xFFFF)
        at = 16
    else:
        header, at = struct.pack("!B3xHH", _ECHO[version][reply], flow.src_port, 1), 2
    segment = header + payload
    addresses = ip_address(str(flow.src)).packed + ip_address(str(flow.dst)).packed
    pseudo = b"" if number == 1 else addresses + struct.pack("!HH", number, len(segment))
    segment = segment[:at] + _checksum(pseudo + segment) + segment[at + 2 :]
    if version == 4:
        start = struct.pack("!BxHxxHBB", 0x45, 20 + len(segment), 0x4000, 64, number)
        packet = b"\x08\x00" + start + _checksum(start + addresses) + addresses
    else:
        packet = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, len(segment), number, 64) + addresses
    tag = b"" if flow.vlan is None else struct.pack("!HH", 0x8100, flow.vlan)
    return (macs + tag + packet + segment)[:-_NUMBERED]


def answer(arrived: bytes, sent: Match, session: int, stream: int) -> bytes:
    """The head of the replies to a probe as it arrived, which a NAT may have changed."""
    if arrived[12:14] == b"\x81\x00":  # a capture has no VLAN tag, but a probe that never arrived has
        arrived = arrived[:12] + arrived[16:]
    ipv4 = arrived[12:14] == b"\x08\x00"
    source, target, ports = struct.unpack_from("4s4s8s" if ipv4 else "16s16s8s", arrived, 26 if ipv4 else 22)
    first, second, echo, _ = struct.unpack("!4H", ports)
    back = (echo, echo) if sent.protocol == "icmp" else (second, first)
    flow = Match(
        sent.protocol,
        *back,
        str(ip_address(target)),
        str(ip_address(source)),
        4 if ipv4 else 6,
        vlan=sent.vlan,
    )
    return head(flow, arrived[6:12] + arrived[:6], session, stream, reply=True)
