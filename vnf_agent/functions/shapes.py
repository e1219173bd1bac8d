"""An instance's network, made ready for a program that routes or that only listens.

Neither passes BFD, so the kernel hands that from one interface to the other. It uses `tc` for this, since
many programs begin by flushing nftables.
"""

from __future__ import annotations

from placement.model.addressing import NEXT_HOP_MAC, ROUTER_MAC
from vnf_agent.netns import HAS_IPV6, Namespace

__all__ = ["TAP_INTERFACES", "prepare_router", "prepare_tap"]

_TAP, _FEED = TAP_INTERFACES = "tap", "feed"
_BFD = "match ether dst 00:23:20:00:00:01"
_ROUTER_ADDRESSES = {  # its own and its next hop's, by the option that selects the IP version in `ip`
    "-4": ("169.254.0.2/30", "169.254.0.1"),
    **({"-6": ("fe80::2/64 nodad", "fe80::1")} if HAS_IPV6 else {}),
}


def prepare_tap(namespace: Namespace, interfaces: tuple[str, str]) -> str:
    """Returns the one interface on which the copies of both directions arrive."""
    size = f"mtu {namespace.mtu(interfaces[0])}"
    namespace.ip(f"link add {_TAP} up {size} type veth peer name {_FEED} {size}", f"link set {_FEED} up")
    _cross(namespace, interfaces, [_BFD, "match u16 0x0806 0xffff at -2 match u16 24 0xffff at 6"], _FEED)
    return _TAP


def prepare_router(namespace: Namespace, interfaces: tuple[str, str]) -> None:
    """Forward each packet out of the other interface. The program's own packets leave by the second."""
    settings = {"net/ipv4/ip_forward": 1, "net/ipv6/conf/all/forwarding": 1, "net/ipv4/conf/all/rp_filter": 0}
    lines = []
    for name in interfaces:
        namespace.stop_checksum_offload(name)  # a userspace switch would not finish the checksums
        settings |= {f"net/ipv4/conf/{name}/rp_filter": 0, f"net/ipv6/conf/{name}/disable_ipv6": 0}
        lines += [f"link set dev {name} address {ROUTER_MAC}"]
        for own, hop in _ROUTER_ADDRESSES.values():
            lines += [
                f"address add {own} dev {name}",
                f"neighbour add {hop} lladdr {NEXT_HOP_MAC} dev {name}",
            ]
    namespace.sysctl(settings)
    namespace.ip(*lines)
    first, second = interfaces
    for family, (_, hop) in _ROUTER_ADDRESSES.items():
        routes = (
            f"route add default via {hop} dev {second}\n"
            f"route add default via {hop} dev {first} table 252\n"
            f"rule add iif {second} table 252 priority 32765\n"  # a program's own rules come before this
        )
        namespace.run("ip", family, "-batch", "-", input=routes)
    _cross(namespace, interfaces, [_BFD])


def _cross(namespace: Namespace, interfaces: tuple[str, str], matches: list[str], copy_to: str = "") -> None:
    """Pass the frames that match to the other interface. With `copy_to`, copy the rest, and pass them too."""
    lines = []
    for inward, outward in (interfaces, interfaces[::-1]):
        start, across = f"filter add dev {inward} ingress", f"action mirred egress redirect dev {outward}"
        lines += [f"qdisc add dev {inward} clsact"]
        lines += [f"{start} priority 1 u32 {match} {across}" for match in matches]
        if copy_to:
            lines += [
                f"{start} priority 2 u32 match u8 0 0 action mirred egress mirror dev {copy_to} {across}"
            ]
    namespace.run("tc", "-batch", "-", input="\n".join(lines) + "\n")
