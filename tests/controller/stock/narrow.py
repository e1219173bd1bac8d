"""A user's script for test_sizes.py: three switches in a ring, where one link has a small MTU."""

import os

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

net = Mininet(switch=OVSSwitch, controller=RemoteController)
net.addController("c0")
datapath = "kernel" if os.path.exists("/sys/module/openvswitch") else "user"
s1, s2, s3 = (net.addSwitch(f"s{number}", datapath=datapath) for number in (1, 2, 3))
for number, switch in enumerate((s1, s2, s2), 1):
    host = net.addHost(f"h{number}", ip=f"10.0.0.{number}/24")
    net.addLink(host, switch)
    host.cmd(f"ip address add 2001:db8::{number}/64 dev h{number}-eth0 nodad")
net.addLink(s1, s2)
net.addLink(s1, s3)
narrow = net.addLink(s3, s2)
for end in (narrow.intf1, narrow.intf2):
    end.ifconfig("mtu 1400")
net.start()
CLI(net)
net.stop()
