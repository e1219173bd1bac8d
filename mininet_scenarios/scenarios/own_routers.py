"""A network of your own, for stock Mininet: two hosts with `ip_forward` are its firewalls.

sudo mn --custom own_routers.py --topo routers --controller remote
"""

from __future__ import annotations

from typing import Any

from mininet.node import Host
from mininet.topo import Topo


class Computer(Host):
    def config(self, **parameters: Any) -> Any:
        for name in self.intfNames():
            self.cmd("ethtool -K", name, "tx off")  # the userspace datapath does not finish checksums
        return super().config(**parameters)


class Firewall(Computer):
    """A router that drops telnet."""

    def config(self, **parameters: Any) -> Any:
        self.cmd("sysctl -w net.ipv4.ip_forward=1 net.ipv4.conf.all.rp_filter=0")
        for name in self.intfNames():
            self.cmd(f"sysctl -w net.ipv4.conf.{name}.rp_filter=0")
        self.cmd("nft add table ip firewall")
        self.cmd("nft 'add chain ip firewall pass { type filter hook forward priority 0; }'")
        self.cmd("nft add rule ip firewall pass tcp dport 23 counter drop")
        return super().config(**parameters)


class Routers(Topo):
    def build(self) -> None:
        for number in (1, 2, 3):
            host = self.addHost(f"h{number}", cls=Computer, ip=f"10.0.0.{number}/8")
            self.addLink(host, self.addSwitch(f"s{number}"))
        for a, b in (("s1", "s2"), ("s2", "s3"), ("s1", "s3")):
            self.addLink(a, b)
        self.addLink(self.addHost("fw1", cls=Firewall, ip="10.0.0.101/8"), "s1", port2=10)
        self.addLink(self.addHost("fw2", cls=Firewall, ip="10.0.0.102/8"), "s2", port2=10)
        self.addLink("fw2", "s2", port2=11)


topos = {"routers": Routers}
