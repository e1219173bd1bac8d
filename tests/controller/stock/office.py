"""A user's script: three switches in a loop, with hosts that configure themselves and routers that talk."""

import os

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

net = Mininet(switch=OVSSwitch, controller=None)
net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
datapath = "kernel" if os.path.exists("/sys/module/openvswitch") else "user"
s1, s2, s3 = (net.addSwitch(name, datapath=datapath) for name in ("s1", "s2", "s3"))
for one, other in ((s1, s2), (s2, s3), (s3, s1)):
    net.addLink(one, other)
for name, address, switch in (
    ("desk", "10.0.0.10/24", s1),
    ("laptop", None, s1),
    ("r1", "10.0.0.1/24", s2),
    ("r2", "10.0.0.2/24", s3),
):
    net.addLink(net.addHost(name, ip=address, privateDirs=["/run", "/var/lib", "/var/tmp"]), switch)
net.start()
for number, router in enumerate((net["r1"], net["r2"]), 1):
    router.cmd("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
    router.cmd(f"ip address add fd01::{number}/64 dev {router}-eth0 nodad")
    router.cmd(f"ip address add 192.0.2.{number}/32 dev lo")
CLI(net)
net.stop()
