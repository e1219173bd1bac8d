"""Scripts for Mininet's forks give their switches, links and hosts, and list what was left out."""

import pytest

from topologies import load_topology

CONTAINERNET = """
from mininet.net import Containernet
from mininet.node import Docker
net = Containernet()
s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")
app = net.addDocker("app", ip="10.0.0.7", dimage="debian:12")
net.addLink(app, s1)
net.addLink(net.addHost("db", cls=Docker, dimage="debian:12"), s2)
net.addLink(s1, s2, bw=10, delay="2ms")
app.updateCpuLimit(cpu_quota=5000)
net.start()
net.removeLink(node1="s1", node2=s2)
net.addLink(s1, s2, bw=1)
"""
COMNETSEMU = """
import docker
from comnetsemu.cli import CLI, spawnXtermDocker
from comnetsemu.net import Containernet, VNFManager
if __name__ == "__main__":
    net = Containernet(xterms=False)
    manager = VNFManager(net)
    s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")
    net.addLinkNamedIfce(s1, net.addDockerHost("app", ip="10.0.0.7", dimage="x", docker_args={}))
    net.addLinkNamedIfce(s2, net.addDockerHost("db", dimage="x"))
    net.addLinkNamedIfce(s1, s2, bw=10, delay="2ms")
    net.start()
    print(manager.addContainer("web", "app", "x", "serve").getLogs())
    CLI(net)
    net.addSwitch("s3")
"""
WIFI = """
from mn_wifi.cli import CLI
from mn_wifi.link import _4address, adhoc, mesh, wmediumd
from mn_wifi.net import Mininet_wifi
from mn_wifi.node import OVSKernelAP
class Mine(OVSKernelAP):
    pass
net = Mininet_wifi(link=wmediumd, noise_th=-91)
near = net.addStation("sta1", position="90,5,0")
far = net.addStation("sta2", ip="10.0.0.2/8,10.1.0.2/8", position=(95, 0, 0))
apart = net.addStation("sta3", position="1,1,0")
ap1 = net.addAccessPoint("ap1", ssid="one", position="0,0,0", cls=Mine)
ap2 = net.addAccessPoint("ap2", ssid="two", position="100,0,0")
s1 = net.addSwitch("s1")
net.setPropagationModel(model="logDistance", exp=4)
net.configureWifiNodes()
near.setIP("10.9.0.1/8", intf="sta1-wlan0")
ap1.setMAC("02:00:00:00:00:09", intf="ap1-wlan1")
for ap in net.aps:
    net.addLink(ap, s1, bw=10, cls=_4address)
net.addLink(far, ap1)
net.addLink(apart, cls=adhoc, intf="sta3-wlan0")
net.addLink(ap1, cls=mesh, ssid="mesh")
net.build()
ap1.start([])
CLI(net)
"""
IPMININET = """
from ipmininet.cli import IPCLI
from ipmininet.ipnet import IPNet
from ipmininet.iptopo import IPTopo
from ipmininet.router.config import BGP, RouterConfig, ebgp_session
class Campus(IPTopo):
    def build(self, *args, **options):
        core, edge, stub = self.addRouters("core", ("edge", {"config": RouterConfig}), "stub")
        core.addDaemon(BGP)
        s1, h1, h2 = self.addSwitch("s1"), self.addHost("h1"), self.addHost("h2")
        self.addLinks((core, edge, {"bw": 10}), (core, stub), (edge, s1), igp_metric=5)
        self.addLink(h1, s1)[h1].addParams(ip=("2001:db8::2/64", "10.3.0.2/24"))
        self.addLink(core, h2, params2={"ip": "2001:db8:1::2/64"})
        self.addAS(1, self.routers())
        ebgp_session(self, core, edge)
        super().build(*args, **options)
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "script.py").write_text(text)
        return load_topology(tmp_path / "script.py", run_scripts=True)

    return read


def speeds(network):
    return {name: link.bandwidth for name, link in network.links.items()}


def hosts(network):
    return {host.name: (host.node, host.address) for host in network.attachments if host.role == "host"}


@pytest.mark.parametrize(
    ("script", "calls"),
    [(CONTAINERNET, "updateCpuLimit"), (COMNETSEMU, "VNFManager, addContainer, getLogs")],
    ids=["Containernet", "ComNetsEmu"],
)
def test_containers_are_hosts(read, script, calls):
    network = read(script)
    assert (list(network.nodes), speeds(network)) == (["s1", "s2"], {"s1,s2": 10})
    assert hosts(network) == {"app": ("s1", "10.0.0.7"), "db": ("s2", "10.0.0.2")}
    assert f"calls not used: {calls}" in network.unused
    assert "host options not used: dimage" in "\n".join(network.unused)


def test_access_points_are_switches_and_stations_are_hosts(read):
    network = read(WIFI)
    assert [node.dpid for node in network.nodes.values()] == [2**60 + 1, 2**60 + 2, 1]
    assert speeds(network) == {"ap1,s1": 10, "ap2,s1": 10}
    assert hosts(network) == {"sta1": ("ap2", "10.9.0.1"), "sta2": ("ap1", "10.0.0.2")}
    said = "\n".join((*network.assumptions, *network.unused))
    for words in ("without a link (sta1)", "ap1 (mesh), sta3 (adhoc)", "setPropagationModel", "noise_th"):
        assert words in said
    assert "setIP" not in said


@pytest.mark.parametrize("ending", ["", "net = IPNet(topo=Campus(), use_v6=False); net.start(); IPCLI(net)"])
def test_ipmininets_routers_are_switches(read, ending):
    network = read(IPMININET + ending)
    assert speeds(network) == {"core,edge": 10, "core,stub": 1000, "edge,s1": 1000}
    assert hosts(network) == {"h1": ("s1", "10.3.0.2"), "h2": ("core", "192.168.0.4")}
    assert "calls not used: addAS, addDaemon, ebgp_session" in network.unused
    assert "not by subnet" in "\n".join(network.assumptions)
