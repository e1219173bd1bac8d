"""The monitor: packets and bytes for each flow, counted in the kernel.

A flow is a chain, a direction, a protocol, two addresses and two ports. Bytes include the IP header.
Fragments after the first are counted without ports. So are new flows while their table is full.
When the table without ports is full too, packets are only added to `uncounted`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from placement.model.addressing import mac_bytes
from vnf_agent.functions.kind import Kind, Slots, labels, refill, whose

__all__ = ["Monitor"]

_ADDRESSES = {"ip": "ipv4_addr", "ip6": "ipv6_addr"}
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp"}
_LIMITS = "flags dynamic, timeout; timeout 10m; gc-interval 1m"
_ELEMENT = re.compile(r"(\S+(?: \. \S+)+) [^,\n]*?counter packets (\d+) bytes (\d+)")


class Monitor(Kind):
    """Each flow is an element of an nftables set, with a counter."""

    def start(self, slots: Slots) -> None:
        self._nft(self._rules(slots))

    def _rules(self, slots: Slots) -> str:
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
            for protocol in ("tcp", "udp"):  # nft cannot list keys of six fields, so each has a set
                name = f"{protocol}_{family}"
                sets.append(f"set {name} {{ type {kinds} . inet_service . inet_service; {_LIMITS}; }}")
                rules.append(
                    f"update @{name} {{ {key} . {protocol} sport . {protocol} dport counter }} return"
                )
            rules.append(other)
        rules.append("meta protocol { ip, ip6 } counter name uncounted")
        declarations = "\n".join([*sets, "counter uncounted { }", "chain count_flows {", *rules, "}"])
        return self._wire(declarations, "ether saddr @labels jump count_flows") + _path_labels(slots)

    def relabel(self, before: Slots, slots: Slots) -> None:
        self._nft(_path_labels(slots))

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        # Before nftables 0.9.8, the JSON listing leaves out the elements' counters.
        table = self.namespace.run("nft", "--numeric", "list", "table", "netdev", "function")
        flows = [
            _flow(name, key, names) | {"packets": int(packets), "bytes": int(size)}
            for name, body in re.findall(r"set (\w+) {([^}]*)", table)
            for key, packets, size in _ELEMENT.findall(body)
        ]
        uncounted = int(re.findall(r"counter uncounted {\s*packets (\d+)", table)[0])
        return {"flows": sorted(flows, key=lambda flow: -flow["bytes"]), "uncounted": uncounted}


def _path_labels(slots: Slots) -> str:
    return refill("set", "netdev function labels", dict(labels(slots)))


def _flow(set_name: str, key: str, names: Mapping[int, str]) -> dict[str, Any]:
    label, source, target, *rest = key.split(" . ")
    numbers = list(map(int, rest))
    if set_name.startswith("other"):
        protocol, source_port, target_port = _PROTOCOLS.get(numbers[0], rest[0]), None, None
    else:
        protocol, source_port, target_port = set_name[:3], numbers[0], numbers[1]
    return {
        **whose(mac_bytes(label), names),
        "protocol": protocol,
        "src": source,
        "src_port": source_port,
        "dst": target,
        "dst_port": target_port,
    }
