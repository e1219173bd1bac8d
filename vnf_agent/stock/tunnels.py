"""Links that are no veth pair: patch ports and tunnels."""

from __future__ import annotations

from collections.abc import Collection

from vnf_agent.stock.database import InterfaceRow

__all__ = ["VIRTUAL", "overhead", "virtual_links"]

VIRTUAL = ("patch", "vxlan", "gre", "geneve")  # the kinds of port that have no interface in the kernel
_HEADERS = {"vxlan": 16, "geneve": 16, "gre": 4}  # bytes after the outer IP header
_ETHERNET, _GRE_FIELD = 14, 4


def overhead(row: InterfaceRow, datapath: str) -> int | None:
    """The bytes that a tunnel adds to a packet. None for another port, or if the kernel may fragment."""
    options = row.options
    if row.kind not in _HEADERS or (datapath == "kernel" and options.get("df_default") == "false"):
        return None
    size = (40 if ":" in options.get("remote_ip", "") else 20) + _HEADERS[row.kind] + _ETHERNET
    if row.kind == "gre":
        has_key = "key" in options or "out_key" in options
        size += _GRE_FIELD * (has_key + sum(options.get(name) == "true" for name in ("csum", "seq")))
    return size


def virtual_links(rows: Collection[InterfaceRow], addresses: Collection[str]) -> list[tuple[str, str]]:
    """The names of the two ends of each link that has both on this machine, which has the `addresses`.

    BFD on one end alone would take a working link down, so an end with no certain peer is left out.
    """
    ends = [row for row in rows if row.number > 0 and row.kind in VIRTUAL]
    peers = {
        one.name: [
            other.name
            for other in ends
            if one is not other and _leads_to(one, other, addresses) and _leads_to(other, one, addresses)
        ]
        for one in ends
    }
    return [
        (name, found[0])
        for name, found in sorted(peers.items())
        if len(found) == 1 and name < found[0] and peers[found[0]] == [name]
    ]


def _leads_to(one: InterfaceRow, other: InterfaceRow, addresses: Collection[str]) -> bool:
    near, far = one.options, other.options
    if one.kind == "patch":
        return near.get("peer") == other.name
    remote = near.get("remote_ip")
    return (
        one.kind == other.kind
        and remote in addresses
        and far.get("local_ip", remote) == remote
        and near.get("dst_port") == far.get("dst_port")
        and near.get("out_key", near.get("key")) == far.get("in_key", far.get("key"))
    )
