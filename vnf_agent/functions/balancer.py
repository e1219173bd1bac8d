"""The balancer: a NAT of the destination, which judges its back ends by their answers to real connections.

The kernel keeps the evidence for each back end, protocol and port, so the choice needs no agent:

| set      | holds a service                                           |
|----------|-----------------------------------------------------------|
| awaited  | from a new connection until any answer                    |
| patience | for the first half second of that; it is then left out    |
| refused  | from a reset or an ICMP error until any answer            |
| served   | once it has answered; only these are reported as left out |

A SYN that is refused or unanswered is forgotten, so the client's next one goes to another back end.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from socket import IPPROTO_TCP, IPPROTO_UDP
from typing import Any
from zlib import crc32

from placement.model.scenario import Function
from vnf_agent.functions.conntrack import Service, Table
from vnf_agent.functions.kind import Slots
from vnf_agent.functions.stateful import Translator, rewrite

__all__ = ["Balancer"]

_NAMES = {IPPROTO_TCP: "tcp", IPPROTO_UDP: "udp"}
_DRAWS = 4  # at random, before the back ends are tried in order
# A packet's mark stands for a back end. The connection gives the rest, also for an ICMP error about it.
_KEY = "meta mark . ct original protocol . ct original proto-dst"
_TCP_KEY = "meta mark . meta l4proto . tcp sport"  # the answer to a copied SYN has no connection
_SET = "type mark . inet_proto . inet_service; flags dynamic, timeout; size 4096"


class Balancer(Translator):
    """The back ends are the path labels' addresses. Only connections to the offered address change."""

    _left_out: Mapping[Service, str] = {}  # each with the reason
    _served: frozenset[Service] = frozenset()
    _next_look = 0.0

    @property
    def _version(self) -> int:
        return 6 if ":" in str(self.function.offered) else 4

    @property
    def _ip(self) -> str:
        return "ip6" if self._version == 6 else "ip"

    @property
    def _backends(self) -> dict[int, str]:
        """The back ends by their marks. A mark stays the same when other back ends come and go."""
        addresses = sorted({address for label in self.addresses.values() for address in label.addresses})
        return {crc32(address.encode()): address for address in addresses}

    def start(self, slots: Slots) -> None:
        super().start(slots)
        self.namespace.sysctl({"net/netfilter/nf_conntrack_tcp_timeout_syn_sent": 1})

    def relabel(self, before: Slots, slots: Slots) -> None:
        super().relabel(before, slots)
        self._release(set())

    def redefine(self, before: Function, slots: Slots) -> bool:
        return before.address == self.function.address

    def _chains(self) -> str:
        ip, client = self._ip, f"{self._ip} daddr . tcp dport"
        icmp = "icmpv6" if self._version == 6 else "icmp"
        # Copies of SYNs tell when a TCP service is back. Any other is given a real connection after 10 s.
        lives = {"tcp": "60s", "udp": "10s", icmp: "10s"}

        def each(*rules: str, protocols: tuple[str, ...] = tuple(lives)) -> str:
            """Older nftables knows the type of a connection's port only after a test of one protocol."""
            return "\n".join(
                f"meta l4proto {name} {rule}".replace("LIFE", lives[name])
                for name in protocols
                for rule in rules
            )

        def answered(key: str) -> str:
            return f"delete @awaited {{ {key} }} delete @refused {{ {key} }} update @served {{ {key} }}"

        return f"""
            add rule inet function requests {ip} daddr != {self.function.offered} accept
            add rule inet function requests meta nfproto != ipv{self._version} accept
            add rule inet function replies accept
            table netdev balancer {{
                chain copy {{ type filter hook ingress device "{self.interfaces[0]}" priority 0; }}
            }}
            table inet balancer {{
                set awaited {{ {_SET}; timeout 60s; }}
                set patience {{ {_SET}; timeout 500ms; }}
                set refused {{ {_SET}; timeout 60s; }}
                set served {{ {_SET}; timeout 1h; }}
                set retried {{ type ipv{self._version}_addr . inet_service; flags dynamic; timeout 5s; }}
                chain translate {{}}
                chain sender {{}}
                chain assign {{
                    {
            each(f"{_KEY} != @awaited update @patience {{ {_KEY} }} add @awaited {{ {_KEY} timeout LIFE }}")
        }
                    goto translate
                }}
                chain if_answering {{
                    {each(f"{_KEY} @refused return", f"{_KEY} @awaited {_KEY} != @patience return")}
                    ct mark set 1 goto assign
                }}
                chain unless_refusing {{
                    {each(f"{_KEY} @refused return")}
                    goto assign
                }}
                chain choose {{}}
                chain offer {{
                    type nat hook prerouting priority -100
                    {ip} daddr {self.function.offered} jump choose
                }}
                chain restore {{ type nat hook postrouting priority 100; }}
                chain refusal {{
                    update @refused {{ {_TCP_KEY} }}
                    ct mark 1 {client} != @retried add @retried {{ {client} }} drop
                }}
                chain answers {{
                    tcp flags & (syn | ack) == syn | ack {_TCP_KEY} @awaited {answered(_TCP_KEY)}
                    ct status & dnat != dnat return
                    tcp flags & rst == rst ct status & assured != assured goto refusal
                    ct state related {icmp} type destination-unreachable {icmp} code port-unreachable \\
                        update @refused {{ {_KEY} timeout 10s }}
                    {each(f"ct state established {_KEY} @awaited {answered(_KEY)}", protocols=("udp", icmp))}
                }}
                chain watch {{
                    type filter hook forward priority -1
                    jump sender
                }}
            }}
        """

    def _path_labels(self, slots: Slots) -> str:
        ip, backends = self._ip, self._backends
        numbered = ", ".join(f"{number} : {mark}" for number, mark in enumerate(backends))
        draw = f"numgen random mod {len(backends)} map {{ {numbered} }}"
        tries = [*[draw] * _DRAWS, *backends] if backends else []
        # If none answers, one that is silent is better than one that refuses: some services never answer.
        tests = ("if_answering", "unless_refusing", "assign")
        chains = {
            "choose": [f"meta mark set {mark} jump {test}" for test in tests for mark in tries],
            "translate": [f"meta mark {mark} dnat {ip} to {address}" for mark, address in backends.items()],
            "sender": [f"{ip} saddr {at} meta mark set {mark} goto answers" for mark, at in backends.items()],
        }
        own = (rewrite(f"inet balancer {name}", rules) for name, rules in chains.items())
        return super()._path_labels(slots) + "".join(own)

    def tend(self) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + 1
        found = self._evidence()
        left_out = dict.fromkeys(found["awaited"] - found["patience"], "does not answer")
        left_out |= dict.fromkeys(found["refused"], "refuses connections")
        if left_out.keys() != self._left_out.keys():
            self._copy_syns([service for service in left_out if service.protocol == IPPROTO_TCP])
        self._left_out, self._served = left_out, frozenset(found["served"])
        if refusing := {service for service in found["refused"] if service.protocol == IPPROTO_UDP}:
            self._release(refusing)

    def _evidence(self) -> dict[str, set[Service]]:
        backends, listed = self._backends, self._listed("table", "inet", "balancer")
        sets = [item["set"] for item in listed if "set" in item and item["set"]["name"] != "retried"]
        return {
            held["name"]: {
                Service(backends[mark], protocol, port)
                for mark, protocol, port in (one["elem"]["val"]["concat"] for one in held.get("elem", ()))
                if mark in backends and protocol in _NAMES
            }
            for held in sets
        }

    def _copy_syns(self, services: list[Service]) -> None:
        """Send these services a copy of a client's SYN now and then. No client sees their answers."""
        target, offered = f"{self._ip} daddr", self.function.offered
        rules = [
            f"{target} {offered} tcp dport {port} tcp flags & (syn | ack) == syn limit rate 2/second "
            f'{target} set {address} dup to "{self.interfaces[1]}" {target} set {offered}'
            for address, _, port in services
        ]
        self._nft(rewrite("netdev balancer copy", rules))

    def _release(self, refusing: set[Service]) -> None:
        """Forget the flows of a back end that refuses or has gone, so they move. TCP flows cannot."""
        backends = self._backends.values()
        with closing(Table(self.namespace)) as table:
            table.store(
                [
                    entry._replace(deleted=True)
                    for entry in table.dump()
                    if (to := entry.backend) and to.protocol != IPPROTO_TCP
                    if to in refusing or to.address not in backends
                ]
            )

    def _failing(self) -> dict[Service, str]:
        """The services to report. A port that no back end has ever served is the client's mistake."""
        served = {service[1:] for service in self._served}
        return {
            service: f"{reason} on {_NAMES[service.protocol]} port {service.port}"
            for service, reason in sorted(self._left_out.items())
            if service[1:] in served
        }

    @property
    def trouble(self) -> str | None:
        failing = self._failing().items()
        return "; ".join(f"back end {to.address} is left out, as it {why}" for to, why in failing) or None

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        with closing(Table(self.namespace)) as table:
            counts = Counter(to.address for entry in table.dump() if (to := entry.backend))
        failing = self._failing().items()
        rows = [
            {
                "address": address,
                "connections": counts[address],
                "left_out": "; ".join(why for to, why in failing if to.address == address) or None,
            }
            for address in self._backends.values()
        ]
        return super().stats(names) | {"backends": rows}
