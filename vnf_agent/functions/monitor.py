"""The monitor: packets and bytes for each flow, counted in the kernel.

A flow is a chain, a direction, a protocol, two addresses and two ports. Bytes include the IP header.
Fragments after the first are counted without ports. So are new flows while their table is full.
When the table without ports is full too, packets are only added to `uncounted`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vnf_agent.functions.kind import Kind, Slots, labels, refill, whose

__all__ = ["Monitor"]

_ADDRESSES = {"ip": "ipv4_addr", "ip6": "ipv6_addr"}
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp"}
_LIMITS = "flags dynamic, timeout; timeout 10m; gc-interval 1m"


class Monitor(Kind):
    """Each flow is an element of an nftables set, with a counter."""

    def start(self, slots: Slots) -> None:
        sets, rules = ["set labels { type ether_addr; }"], []
        for family, address in _ADDRESSES.items():
            key = f"ether saddr . {family} saddr . {family} daddr"
            kinds = f"ether_addr . {address} . {address}"
            other = f"update @other_{family} {{ {key} . meta l4proto counter }} return"
            sets.append(f"set other_{family} {{ type {kinds} . inet_proto; {_LIMITS}; }}")
            # Only the first fragment of a packet has ports.
            rules.append(
                f"ip frag-off & 0x1fff != 0 {other}" if family == "ip" else f"frag frag-off != 0 {other}"
            )
            for protocol in ("tcp", "udp"):  # a set each, since nft cannot list keys of six fields
                name = f"{protocol}_{family}"
                sets.append(f"set {name} {{ type {kinds} . inet_service . inet_service; {_LIMITS}; }}")
                rules.append(
                    f"update @{name} {{ {key} . {protocol} sport . {protocol} dport counter }} return"
                )
            rules.append(other)
        rules.append("meta protocol { ip, ip6 } counter name uncounted")
        declarations = "\n".join([*sets, "counter uncounted { }", "chain count {", *rules, "}"])
        self._nft(self._wire(declarations, "ether saddr @labels jump count") + _path_labels(slots))

    def relabel(self, before: Slots, slots: Slots) -> None:
        self._nft(_path_labels(slots))

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        table = self._listed("table", "netdev", "function")
        sets = [item["set"] for item in table if "set" in item]
        flows = [
            _flow(listed["name"], element["elem"], names)
            for listed in sets
            if listed["name"] != "labels"
            for element in listed.get("elem", [])
        ]
        uncounted = sum(item["counter"]["packets"] for item in table if "counter" in item)
        return {"flows": sorted(flows, key=lambda flow: -flow["bytes"]), "uncounted": uncounted}


def _path_labels(slots: Slots) -> str:
    return refill("set", "netdev function labels", dict(labels(slots)))


def _flow(set_name: str, element: dict[str, Any], names: Mapping[int, str]) -> dict[str, Any]:
    label, source, target, *rest = element["val"]["concat"]
    if set_name.startswith("other"):
        protocol, source_port, target_port = _PROTOCOLS.get(rest[0], str(rest[0])), None, None
    else:
        protocol, source_port, target_port = set_name[:3], rest[0], rest[1]
    return {
        **whose(bytes.fromhex(label.replace(":", "")), names),
        "protocol": protocol,
        "src": source,
        "src_port": source_port,
        "dst": target,
        "dst_port": target_port,
        **element["counter"],
    }
