"""The kinds that track connections: a two-port bridge whose packets go through the kernel's conntrack.

A limit of Linux's bridge: after tagged IPv4 fragments have crossed, it may put their tag on IPv6 fragments of
another VLAN, or of none.

The rules must load in nftables 0.9.3. It has no `typeof`, and so no named set or map can hold a `ct zone`.
It also crashes on a script that has two blocks for one table.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from placement.model.addressing import PathLabel
from placement.model.classifiers import port_ranges, replies
from placement.model.scenario import FirewallRule, Function, Match
from vnf_agent.functions import bridge_netfilter
from vnf_agent.functions.conntrack import Table
from vnf_agent.functions.kind import Kind, Slots, labels, refill
from vnf_agent.netns import HAS_IPV6

__all__ = ["Firewall", "Nat", "Stateful", "Translator", "rewrite"]

_BRIDGE = "wire"
_TAGGED = 0x1000  # in a packet's mark, beside its VLAN id
_HASHED_PORTS = range(16384, 32768)  # below the source ports that hosts choose for themselves
_SETTINGS = {
    "net/ipv6/conf/default/disable_ipv6": 1,
    "net/netfilter/nf_conntrack_tcp_loose": 0,  # only a SYN opens a connection
    # Sequence numbers move with every packet and are not copied, so a standby cannot judge them.
    "net/netfilter/nf_conntrack_tcp_be_liberal": 1,
    "net/netfilter/nf_conntrack_checksum": 0,  # the hosts check
    "net/netfilter/nf_conntrack_events": 1,
    "net/bridge/bridge-nf-filter-vlan-tagged": 1,  # without this, tagged frames would pass unseen
}
# A path label's slot is its conntrack zone. Of frames with no path label, only the switch's BFD passes.
# `meta protocol` is the type inside a VLAN tag, where `ether type` would be the tag's own.
_RULES = """
table bridge function {
    set labels { type ether_addr; }
    chain tags {}
    chain admit {
        type filter hook prerouting priority -300; policy drop
        jump tags
        meta protocol ip6 icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } ether saddr @labels \\
            notrack accept
        meta protocol { ip, ip6, arp } ether saddr @labels accept
        udp dport 3784 notrack accept
    }
    chain deaf { type filter hook input priority 0; policy drop; }
    chain mute { type filter hook output priority 0; policy drop; }
}
table inet function {
    counter dropped {}
    chain separate { type filter hook prerouting priority raw; }
    chain requests {}
    chain replies {}
    chain errors {}
    chain track {
        type filter hook forward priority filter
        ct state related,untracked accept
        ct state new,established ct direction original jump requests
        ct state established ct direction reply jump replies
        ct state invalid icmp type { 3, 11, 12 } jump errors
        ct state invalid icmpv6 type { 1, 2, 3, 4 } jump errors
        counter name dropped drop
    }
}
"""


class Stateful(Kind):
    """Passes the packets of tracked connections that its chains `requests` and `replies` accept."""

    def start(self, slots: Slots) -> None:
        bridge_netfilter.load()
        self.namespace.sysctl(_SETTINGS)
        self._nft(self._rules(slots))
        self._connect()

    def relabel(self, before: Slots, slots: Slots) -> None:
        self._nft(self._path_labels(slots))
        if left := set(before.values()) - set(slots.values()):
            with closing(Table(self.namespace)) as table:
                held = [entry for entry in table.dump() if entry.zone in left]
                table.store([entry._replace(deleted=True) for entry in held])

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        with self.namespace.entered():
            connections = int(Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text())
        counter = self._listed("counter", "inet", "function", "dropped")[-1]["counter"]
        return {"connections": connections, "dropped": counter["packets"]}

    def _rules(self, slots: Slots) -> str:
        return _RULES + self._chains() + self._path_labels(slots)

    def _chains(self) -> str:
        raise NotImplementedError

    def _path_labels(self, slots: Slots) -> str:
        zones = dict(labels(slots))
        listed = ", ".join(f"{label} : {zone}" for label, zone in zones.items())
        rules = [f"ct zone set ether saddr map {{ {listed} }}"] if zones else []
        return refill("set", "bridge function labels", zones) + rewrite("inet function separate", rules)

    def _connect(self, *more: str) -> None:
        self.namespace.ip(
            # Listed last, so that a bare `tcpdump` listens where the frames are.
            f"link add {_BRIDGE} index 2147483647 type bridge "
            "mcast_snooping 0 nf_call_iptables 1 nf_call_ip6tables 1",
            *(f"link set dev {name} master {_BRIDGE}" for name in self.interfaces),
            *(f"link set dev {name} type bridge_slave learning off" for name in self.interfaces),
            f"link set {_BRIDGE} up",
            *more,
        )


class Firewall(Stateful):
    """The first rule that matches a connection decides, else the policy.

    Every packet is judged, not only a connection's first, so new rules also stop connections that are open.
    """

    def redefine(self, before: Function, slots: Slots) -> bool:
        self._nft(self._chains())  # one transaction: a packet meets the old rules or the new
        return True

    def _chains(self) -> str:
        rules = [*self.function.rules, FirewallRule(self.function.policy)]
        # Only the bridge sees a frame's VLAN, so it passes that on as the packet's mark.
        vlans = sorted({rule.match.vlan for rule in rules if rule.match.vlan is not None})
        chains = {
            "bridge function tags": [f"vlan id {vlan} meta mark set {_TAGGED | vlan}" for vlan in vlans],
            "inet function requests": [_rule(rule.match, rule.action) for rule in rules],
            "inet function replies": [_rule(replies(rule.match), rule.action) for rule in rules],
            # An error may be about traffic that this instance does not carry, so it is judged as any ICMP is.
            "inet function errors": ["jump requests"],
        }
        return "".join(rewrite(chain, lines) for chain, lines in chains.items())


def rewrite(chain: str, rules: list[str]) -> str:
    return f"flush chain {chain}\n" + "".join(f"add rule {chain} {rule}\n" for rule in rules)


def _rule(match: Match, action: str) -> str:
    family = "ip6" if match.ip_version == 6 else "ip"
    sources, targets = (
        None if ports == (0, 0xFFFF) else "-".join(map(str, sorted(set(ports))))
        for ports in port_ranges(match)
    )
    tests = {
        "meta mark": None if match.vlan is None else _TAGGED | match.vlan,
        "meta nfproto": match.ip_version and f"ipv{match.ip_version}",
        "meta l4proto": "{ 1, 58 }" if match.protocol == "icmp" else match.protocol,
        f"{family} saddr": match.src,
        f"{family} daddr": match.dst,
        "th sport": sources,
        "th dport": targets,
    }
    verdict = "accept" if action == "accept" else "counter name dropped drop"
    return " ".join([*(f"{field} {value}" for field, value in tests.items() if value is not None), verdict])


def _hitless_rules() -> str:
    # nftables 1.1 does not take a hash as a port, so a map turns each number into the same port.
    ports = "add map inet function ports { type mark : inet_service; }\n"
    ports += refill("map", "inet function ports", (f"{port} : {port}" for port in _HASHED_PORTS))
    return ports + _same_ports("ip", 4) + _same_ports("ip6", 6)


def _same_ports(family: str, version: int) -> str:
    """Rules by which a hitless chain's two NATs choose the same port. Only its packets have a priority.

    Where two hosts use one port towards one address, the kernel would give the second a random port. Here it
    gets a hash of its own address and port. If that is taken too, both NATs drop the packet.
    """
    port = f"meta mark . th sport . {family} daddr"
    owner = f"{port} . {family} saddr"
    port_type = f"mark . inet_service . ipv{version}_addr"
    ours = f"meta priority != none meta nfproto ipv{version} meta l4proto {{ tcp, udp }}"
    translate = f"snat {family} to meta mark map @outside{version}"
    hashed = f"jhash {family} saddr . th sport mod {len(_HASHED_PORTS)} seed 1 offset {_HASHED_PORTS.start}"
    taken, owners = f"@taken_ports{version}", f"@port_owners{version}"
    limits = "flags dynamic, timeout; timeout 1h; size 1048576"
    return f"""
        add set inet function {taken[1:]} {{ type {port_type}; {limits}; }}
        add set inet function {owners[1:]} {{ type {port_type} . ipv{version}_addr; {limits}; }}
        insert rule inet function requests {ours} {owner} {owners} update {owners} {{ {owner} }} \
            update {taken} {{ {port} }}
        insert rule inet function requests {ours} {port} != {taken} update {owners} {{ {owner} }}
        insert rule inet function translate {ours} ct mark set {hashed} {translate} : ct mark map @ports
        insert rule inet function translate {ours} {owner} {owners} {translate} : th sport
    """


class Translator(Stateful):
    """A kind that changes packets' addresses."""

    def _connect(self, *more: str) -> None:
        # A bridge looks up the route and neighbour of a packet whose destination was translated.
        # It keeps the source MAC address if the route leads to the bridge itself, so invent a gateway there.
        self.namespace.sysctl(
            {
                "net/ipv6/conf/default/disable_ipv6": 0,
                "net/ipv6/conf/default/addr_gen_mode": 1,
                "net/ipv6/conf/all/forwarding": 1,
                "net/ipv4/ip_forward": 1,
                "net/ipv4/conf/all/rp_filter": 0,
                "net/ipv4/conf/default/rp_filter": 0,
            }
        )
        neighbour = f"lladdr 02:00:00:00:00:01 dev {_BRIDGE} nud permanent"
        ipv4 = [f"neigh add 169.254.0.1 {neighbour}", f"route add 0/0 via 169.254.0.1 dev {_BRIDGE} onlink"]
        ipv6 = [f"neigh add fe80::1 {neighbour}", f"route add ::/0 via fe80::1 dev {_BRIDGE}"]
        super()._connect(*ipv4, *(ipv6 if HAS_IPV6 else []))


class Nat(Translator):
    """Gives each connection its path label's address, and another port if its own is taken.

    The path label of a lane has a range of ports, and its connections get no port outside that.
    """

    def serve_hitless(self) -> None:
        super().serve_hitless()
        self._nft(_hitless_rules())

    def _rules(self, slots: Slots) -> str:
        return super()._rules(slots) + (_hitless_rules() if self.serves_hitless else "")

    def _chains(self) -> str:
        return """
            add set inet function inside { type ether_addr; }
            add map inet function outside4 { type mark : ipv4_addr; }
            add map inet function outside6 { type mark : ipv6_addr; }
            add chain inet function zone_to_mark { type filter hook prerouting priority mangle; }
            add chain inet function restore { type nat hook prerouting priority -100; }
            add chain inet function translate { type nat hook postrouting priority 100; }
            add chain inet function lanes
            add rule inet function zone_to_mark meta mark set ct zone
            add rule inet function requests ether saddr @inside accept
            add rule inet function replies accept
            add rule inet function translate jump lanes
            add rule inet function translate meta nfproto ipv4 snat ip to meta mark map @outside4
            add rule inet function translate meta nfproto ipv6 snat ip6 to meta mark map @outside6
        """

    def _path_labels(self, slots: Slots) -> str:
        inside = {PathLabel(number).mac(True): self.addresses[number] for number in slots}
        outside = {zone: self.addresses[number] for number, zone in slots.items()}.items()
        lanes = [
            f"ether saddr {mac} meta l4proto {{ tcp, udp }} {snat}:{label.ports[0]}-{label.ports[1]}"
            for mac, label in inside.items()
            for snat in (
                f"meta nfproto ipv4 snat ip to {label.nat_ipv4}",
                f"meta nfproto ipv6 snat ip6 to [{label.nat_ipv6}]",
            )
            if label.ports
        ]
        return (
            super()._path_labels(slots)
            + refill("set", "inet function inside", inside)
            + refill("map", "inet function outside4", (f"{zone} : {at.nat_ipv4}" for zone, at in outside))
            + refill("map", "inet function outside6", (f"{zone} : {at.nat_ipv6}" for zone, at in outside))
            + rewrite("inet function lanes", lanes)
        )
