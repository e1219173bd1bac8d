"""A user's Mininet script with four routers, for test_routers.py.

`gw` leads to `www`. `side` leads to `partner`, and masquerades. `stick` has one leg, and joins the office to
`lab`. Mininet's NAT node leads to `outside`.
"""

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.nodelib import NAT


class Nat(NAT):
    def setManualConfig(self, intf):
        """Mininet would edit the machine's /etc/network/interfaces here."""


net = Mininet(controller=None, autoSetMacs=True)
net.addController("c0", controller=RemoteController)
s1, s2, s3 = (net.addSwitch(f"s{number}", cls=OVSSwitch, datapath="user") for number in (1, 2, 3))
for pair in ((s1, s2), (s2, s3), (s1, s3)):
    net.addLink(*pair)
for name, switch, address in (
    ("pc1", s1, "10.0.1.11"),
    ("pc2", s2, "10.0.1.12"),
    ("gw", s3, "10.0.1.1"),
    ("side", s2, "10.0.1.2"),
    ("stick", s1, "10.0.1.3"),
    ("lab", s1, "10.0.2.10"),
    ("printer", s3, "10.0.1.50"),
):
    net.addLink(net.addHost(name, ip=f"{address}/24"), switch)
net.addLink(net.addHost("nat0", cls=Nat, ip="10.0.1.4/24", subnet="10.0.1.0/24", inNamespace=False), s3)
for name, router, subnet in (
    ("www", "gw", "198.51.100"),
    ("partner", "side", "203.0.113"),
    ("outside", "nat0", "192.0.2"),
):
    net.addLink(net.addHost(name, ip=f"{subnet}.7/24"), net[router], params2={"ip": f"{subnet}.1/24"})
net.start()
for host in net.hosts:
    host.cmd(f"ethtool -K {host.defaultIntf()} tx off")
for name in ("gw", "side", "stick"):
    net[name].cmd("sysctl -w net.ipv4.ip_forward=1")
net["stick"].cmd("ip address add 10.0.2.1/24 dev stick-eth0")
net["stick"].cmd("sysctl -w net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.stick-eth0.send_redirects=0")
net["side"].cmd(
    "nft 'add table ip t; add chain ip t out { type nat hook postrouting priority 100; };"
    "add rule ip t out oifname side-eth1 masquerade'"
)
net["www"].cmd("ip route add default via 198.51.100.1")
net["lab"].cmd("ip route add default via 10.0.2.1")
for name in ("pc1", "pc2"):
    for prefix, router in (("default", 1), ("203.0.113.0/24", 2), ("10.0.2.0/24", 3), ("192.0.2.0/24", 4)):
        net[name].cmd(f"ip route add {prefix} via 10.0.1.{router}")
CLI(net)
net.stop()
