"""What the controller does with the packets that `rules.icmp` sends to it."""

from __future__ import annotations

from controller.model.installed import Installed
from controller.observe import frames
from controller.rules.chain import outer_nat, start_label
from controller.rules.icmp import ERRORS
from controller.rules.pipeline import CONTROLLER_MAC, ICMPV6, IPV4, IPV6
from placement.model.addressing import mac_bytes
from placement.model.classifiers import owner

_QUOTED = {4: 548, 6: 1232}  # bytes, which make an error as long as RFC 1812 and RFC 4443 allow
_UNREACHABLE, _FRAGMENTATION_NEEDED, _PACKET_TOO_BIG = 3, 4, 2


def too_big(copy: bytes) -> bytes | None:
    """The error for a packet's sender. It is also made without Don't Fragment, as no switch can fragment."""
    packet, mtu = frames.ip_packet(copy), int.from_bytes(copy[4:6])
    if packet is None or packet.is_later_fragment:
        return None
    if len(packet.data) <= mtu:  # the userspace datapath counts a VLAN tag, and would report every packet
        mtu -= 4
    flow, quoted = packet.flow, packet.data[: _QUOTED[packet.version]]
    if packet.version == 4:
        kind, header = IPV4, frames.ipv4.ipv4(src=flow.dst, dst=flow.src, proto=1)
        body = frames.icmp.dest_unreach(mtu=mtu, data=quoted)
        error = frames.icmp.icmp(_UNREACHABLE, _FRAGMENTATION_NEEDED, data=body)
    else:
        kind, header = IPV6, frames.ipv6.ipv6(src=flow.dst, dst=flow.src, nxt=ICMPV6)
        error = frames.icmpv6.icmpv6(_PACKET_TOO_BIG, data=mtu.to_bytes(4) + quoted)
    return frames.frame(copy[6:12].hex(":"), CONTROLLER_MAC, kind, header, error, tag=flow.vlan)


def into_chain(frame: bytes, installed: Installed) -> bytes | None:
    """If this is an error about a reply that has crossed a NAT, the frame that enters that NAT's chain."""
    packet, allocation = frames.ip_packet(frame), installed.allocation
    if not (packet and packet.flow.protocol == "icmp" and packet.is_complete):
        return None
    quoted = frames.IpPacket.read(packet.payload[8:], packet.flow.vlan)
    if not quoted or packet.payload[0] not in ERRORS[packet.version]:
        return None
    chain, forward = owner(allocation.scenario, quoted.flow) or (None, True)
    if not chain or forward or not outer_nat(allocation.scenario, allocation.plan, chain.name):
        return None
    label = start_label(allocation.plan, chain.name).mac(True)
    return frame[:6] + mac_bytes(label) + frame[12:]
