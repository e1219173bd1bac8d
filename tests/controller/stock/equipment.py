"""A user's script with other equipment in it.

A patch port, a VXLAN tunnel and a GRE tunnel join s1, s2 and s3 in a loop. A Linux bridge with two hosts of
its own is cabled to s3, s4 and s5. A cable from s3 to s4 makes a loop with it. The machine is a host, at s3.
"""

import os

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

net = Mininet(switch=OVSSwitch, controller=None)
net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
datapath = "kernel" if os.path.exists("/sys/module/openvswitch") else "user"
for number in range(1, 6):
    net.addLink(
        net.addHost(f"h{number}", ip=f"10.0.0.{number}/24"), net.addSwitch(f"s{number}", datapath=datapath)
    )
net.addLink("s3", "s4")
hub = net.addHost("hub", ip=None)
for name in ("s3", "s4", "s5"):
    net.addLink(hub, name)
for name, address in (("ann", "10.0.0.11/24"), ("bob", "10.0.0.12/24")):
    net.addLink(net.addHost(name, ip=address), hub)
net.start()
hub.cmd("ip link add wire up type bridge")
for interface in hub.intfNames():
    hub.cmd("ip link set", interface, "master wire")
# As on Ubuntu, this host ignores ARP from a sender to which it has no route. No agent can see it.
net["ann"].cmd("sysctl -w net.ipv4.conf.all.rp_filter=2")

run = net["s1"].cmd
run("ip address add 10.0.0.200/24 dev s3; ip link set s3 up")
# A userspace switch sends a tunnel's packets through another bridge, which here hands them straight back.
kind = "netdev" if datapath == "user" else "system"
run(f"ovs-vsctl add-br under -- set Bridge under datapath_type={kind} other-config:hwaddr=02:00:00:00:00:01")
run("ip link set under up; ovs-ofctl add-flow under priority=1,actions=in_port")
for address in ("172.16.0.1", "172.16.0.2"):
    run(f"ip address add {address}/24 dev under; ovs-appctl tnl/neigh/set under {address} 02:00:00:00:00:01")
for kind, one, other in (("patch", "s1", "s2"), ("vxlan", "s2", "s3"), ("gre", "s3", "s1")):
    for near, far, here, there in ((one, other, 1, 2), (other, one, 2, 1)):
        tunnel = f"options:local_ip=172.16.0.{here} options:remote_ip=172.16.0.{there}"
        options = f"options:peer={far}-{kind}" if kind == "patch" else tunnel
        run(f"ovs-vsctl add-port {near} {near}-{kind} -- set Interface {near}-{kind} type={kind} {options}")
CLI(net)
net.stop()
