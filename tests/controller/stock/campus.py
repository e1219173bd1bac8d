"""A script as a user would write it. It knows nothing of Backstop.

Three switches in a loop, with odd names and datapath ids; a hub with two hosts behind one port; and a second
subnet on a switch that only a router joins to the rest.
"""

import os

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

net = Mininet(switch=OVSSwitch, controller=None)
net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
datapath = "kernel" if os.path.exists("/sys/module/openvswitch") else "user"
east, west, core, annex = (
    net.addSwitch(name, dpid=dpid, datapath=datapath)
    for name, dpid in (("east", "abcdef0123"), ("west", "7"), ("core", "ffffffffffffff01"), ("annex", "99"))
)
for one, other in ((east, west), (west, core), (core, east)):
    net.addLink(one, other)
for name, address, switch in (
    ("ann", "192.168.1.1", east),
    ("bob", "192.168.1.2", east),
    ("cy", "192.168.1.3", west),
    ("server", "192.168.1.100", core),
    ("guest", "192.168.1.50", west),
):
    net.addLink(net.addHost(name, ip=f"{address}/24", defaultRoute="via 192.168.1.254"), switch)
hub = net.addHost("hub", ip=None)
net.addLink(hub, west)
for name, address in (("dan", "192.168.1.4"), ("eve", "192.168.1.60")):
    net.addLink(net.addHost(name, ip=f"{address}/24"), hub)
router = net.addHost("router", ip="192.168.1.254/24")
net.addLink(router, core)
net.addLink(router, annex, params1={"ip": "172.16.0.254/24"})
net.addLink(net.addHost("far", ip="172.16.0.1/24", defaultRoute="via 172.16.0.254"), annex)
net.addLink(net.addHost("new", ip=None), east)
net.start()
router.cmd("sysctl -w net.ipv4.ip_forward=1")
hub.cmd("ip link add wire up type bridge")
for interface in hub.intfNames():
    hub.cmd("ip link set", interface, "master wire")
for host in (net["dan"], net["eve"], hub):
    for interface in host.intfNames():
        host.cmd("ethtool -K", interface, "tx off")  # no agent sees hosts behind a hub
CLI(net)
net.stop()
