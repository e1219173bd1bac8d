"""An office for stock Mininet: two computers, a triangle of switches, and a gateway with a server beyond it.

sudo mn --custom office.py --topo office --controller remote
"""

from __future__ import annotations

from typing import Any

from mininet.node import Host
from mininet.topo import Topo


class Server(Host):
    def config(self, **parameters: Any) -> Any:
        self.cmd("ethtool -K", self.defaultIntf(), "tx off")  # the userspace datapath finishes no checksums
        return super().config(**parameters)


class Gateway(Host):
    def config(self, **parameters: Any) -> Any:
        self.cmd("sysctl -w net.ipv4.ip_forward=1")
        return super().config(**parameters)


class Office(Topo):
    def build(self) -> None:
        for number in (1, 2):
            computer = self.addHost(
                f"pc{number}", ip=f"192.168.1.1{number}/24", defaultRoute="via 192.168.1.1"
            )
            self.addLink(computer, self.addSwitch(f"s{number}"))
        self.addLink(self.addHost("gw", cls=Gateway, ip="192.168.1.1/24"), self.addSwitch("s3"))
        for a, b in (("s1", "s2"), ("s2", "s3"), ("s1", "s3")):
            self.addLink(a, b)
        self.addHost("www", cls=Server, ip="198.51.100.7/24", defaultRoute="via 198.51.100.1")
        self.addLink("www", "gw", params2={"ip": "198.51.100.1/24"})


topos = {"office": Office}
