"""Mininet's scripts and names give the network that Mininet would build, and reading one starts nothing."""

import socket
from pathlib import Path

import networkx as nx
import pytest

from topologies import load_topology
from topologies.access import with_access_switches
from topologies.errors import InputError

CASES = Path(__file__).with_name("cases")
NET = """
from mininet.cli import CLI
from mininet.link import TCLink
from mininet.net import Mininet
net = Mininet(link=TCLink)
s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")
h1, h2 = net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1)
net.addLink(h2, s2)
net.addLink(s1, s2, bw=10, delay="2ms")
"""
LINE = """
from mininet.topo import Topo
class Line(Topo):
    def build(self, n=2):
        switches = [self.addSwitch(f"s{i + 1}") for i in range(n)]
        self.addLink(self.addHost("h1"), switches[-1])
        for a, b in zip(switches, switches[1:]):
            self.addLink(a, b, bw=10, delay="2ms")
"""


def case(name):
    return (CASES / f"{name}.py.txt").read_text()


def links(network):
    return {name: (link.bandwidth, link.delay) for name, link in network.links.items()}


def roles(network):
    return {host.name: host.role for host in network.attachments}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, choice="", run_scripts=True):
        Path("custom.py").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_topology("custom.py" + (f":{choice}" if choice else ""), run_scripts=run_scripts)

    return read


def test_a_script_runs_only_when_asked(read):
    script = LINE + "open('ran', 'w').close()\ntopos = {'line': Line}\nif __name__ == '__main__': 1 / 0"
    with pytest.raises(InputError, match="--run-scripts"):
        read(script, run_scripts=False)
    assert not Path("ran").exists()
    network = read(script, "line,n=3")
    assert Path("ran").exists()
    assert links(network) == {"s1,s2": (10, 2), "s2,s3": (10, 2)}
    assert network.nodes["s3"].hosts == ("10.0.0.1",)


@pytest.mark.parametrize("guarded", [True, False])
def test_a_script_that_starts_its_own_network(read, guarded):
    before = socket.if_nameindex()
    script = case("net_style")
    network = read(script if guarded else script.replace('if __name__ == "__main__":\n    ', ""))
    assert list(network.links) == ["s1,s2", "s3,s1", "s2,s3"]
    assert [node.hosts for node in network.nodes.values()] == [("10.0.0.1",), (), ("10.0.0.2",)]
    assert not [name for _, name in set(socket.if_nameindex()) - set(before) if name.startswith("s1-")]


def test_commands_are_not_run_and_earlier_results_are_kept(read, tmp_path):
    Path("results.csv").write_text("measured")
    script = f"""
import multiprocessing, os, subprocess, time
os.system("touch a")
subprocess.run(["touch", "b"], check=True)
os.popen("touch c").read()
multiprocessing.Process(target=os.mkdir, args=("d",)).start()
open("results.csv", "w").write("nothing")
os.remove("results.csv")
{NET}
net.start()
h1.cmd("touch e")
h1.popen("touch f").wait()
open("g", "w").write("nothing")
while True:
    time.sleep(60)
"""
    network = read(script)
    assert links(network) == {"s1,s2": (10, 2)}
    assert "not carried out" in network.unused[-1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["custom.py", "results.csv"]
    assert Path("results.csv").read_text() == "measured"


@pytest.mark.parametrize(
    "ending",
    [
        "",
        "net.start(); input('Enter to stop')",
        "net.start(); float(h1.cmd('ping -c1 h2').split()[3])",
        "net.start(); net.delLinkBetween(s1, s2); CLI(net)",
        "net.start(); net.links[2].intf1.config(bw=1); net.stop()",
    ],
)
def test_the_experiment_after_the_start_does_not_change_the_network(read, ending):
    assert links(read(NET + ending)) == {"s1,s2": (10, 2)}


def test_miniedits_export(read):
    script = """
from mininet.net import Mininet
from mininet.node import CPULimitedHost, Host, Node, OVSKernelSwitch, RemoteController, UserSwitch
from mininet.cli import CLI
from mininet.link import Intf, TCLink
from subprocess import call

def myNetwork():
    net = Mininet(topo=None, build=False, ipBase='10.5.0.0/16')
    c0 = net.addController(name='c0', controller=RemoteController, ip='127.0.0.1', port=6633)
    s1 = net.addSwitch('s1', cls=OVSKernelSwitch, dpid='00:1a')
    Intf('eth7', node=s1)
    s2 = net.addSwitch('s2', cls=UserSwitch)
    r3 = net.addHost('r3', cls=Node, ip='0.0.0.0')
    r3.cmd('sysctl -w net.ipv4.ip_forward=1')
    h1 = net.addHost('h1', cls=CPULimitedHost, ip='10.5.0.9', defaultRoute=None)
    h1.setCPUFrac(f=0.5, sched='cfs')
    h2 = net.addHost('h2', cls=Host)
    net.addLink(s1, s2, cls=TCLink, **{'bw': 10, 'delay': '5ms', 'loss': 1, 'max_queue_size': 9})
    net.addLink(h1, s1)
    net.addLink(s2, r3)
    net.addLink(r3, h2)
    net.build()
    for controller in net.controllers:
        controller.start()
    net.get('s1').start([c0])
    call('true', shell=True)
    CLI(net)
    net.stop()

if __name__ == '__main__':
    myNetwork()
"""
    network = read(script)
    assert links(network) == {"s2,r3": (1000, 1), "s1,s2": (10, 5)}
    assert network.links["s1,s2"].loss == 0.01
    assert [(node.dpid, node.hosts) for node in network.nodes.values()] == [
        (26, ("10.5.0.9",)),
        (2, ()),
        (None, ("10.5.0.3",)),
    ]
    assert "link options not used: max_queue_size" in network.unused


MAIN = "from mininet.net import Mininet\nif __name__ == '__main__':\n    "


@pytest.mark.parametrize(
    ("ending", "choice"),
    [
        ("", "4"),
        (MAIN + "Mininet(Line(4)).start()", ""),
        (MAIN + "Mininet(Line(9)).start()", "Line,n=4"),
        (MAIN + "import sys; Mininet(Line(int(sys.argv[2]))).start()", "--size,4"),
        (MAIN + "pass\ndef run(n): Mininet(Line(n)).start(); input()", "run,4"),
        ("from mininet.net import Mininet\nnet = Mininet(Line(9)); net.start(); net.stop()", "Line,4"),
    ],
)
def test_parameters(read, ending, choice):
    assert list(read(LINE + ending, choice).nodes) == ["s1", "s2", "s3", "s4"]


def test_a_topo_class_is_used_when_the_main_program_fails(read):
    network = read(LINE + MAIN + "open('settings.ini')")
    assert list(network.nodes) == ["s1", "s2"]
    assert "main program" in network.unused[0]


@pytest.mark.parametrize(
    ("name", "expected"), [("py2_tabs", ["s1,s2"]), ("py2_division", ["s9,s1", "s9,s2"])]
)
def test_python_2(read, name, expected):
    assert list(read(case(name)).links) == expected


def test_python_2_in_the_scripts_own_modules_and_in_utf_16(read):
    Path("sizes.py").write_text("print 'loading'\nSIZES = {'n': 7L}\nSIZES['n'] /= 2\n")
    script = LINE.replace('f"s{i + 1}"', '"s" + `i + 1`').replace("range", "xrange")
    script += "from sizes import SIZES\ntopos = {'line': lambda: Line(**dict(SIZES.iteritems()))}\n"
    assert list(read(script.replace("\n", "\r\n").encode("utf-16")).nodes) == ["s1", "s2", "s3"]


def test_a_division_that_python_3_would_put_into_a_name(read):
    assert list(read(LINE.replace('f"s{i + 1}"', '"s" + str((2 * i + 3) / 2)')).nodes) == ["s1", "s2"]


@pytest.mark.parametrize(
    ("text", "choice", "message"),
    [
        ("x = 1\n1 / 0", "", "custom.py:2: .*ZeroDivision"),
        ("print 'x'\nmissing()", "", "custom.py:2: .*NameError"),
        ("x = 1\ndef (", "", ":2: not valid Python"),
        ("", "", "neither"),
        ("n = input('How many?')", "", ":1: .*asks a question"),
        ("import os; os.fork()", "", "may not start a process"),
        ("import socket; socket.socket()", "", "may not use the network"),
        (LINE, "Lime", r"choose one of its topologies \(Line\)"),
    ],
    ids=lambda value: value[:20],
)
def test_a_script_that_cannot_be_read(read, text, choice, message):
    with pytest.raises(InputError, match=message):
        read(text, choice)


def test_hosts_links_and_loss(read):
    network = read(case("host_links"))
    assert {link.loss for link in network.links.values()} == {0.05}
    assert list(network.nodes) == ["s1", "s2", "s3"]
    network, ends = with_access_switches(network)
    assert ends == {"s1": "h1", "s3": "h2"}
    assert (network.nodes["h1"].hosts, network.nodes["s1"].hosts) == (("10.0.0.1",), ())
    graph = nx.Graph((link.a, link.b, vars(link)) for link in network.links.values())
    assert nx.shortest_path_length(graph, "h1", "h2", "delay") == 81
    assert nx.maximum_flow_value(graph, "h1", "h2", "bandwidth") == 2


def test_directions_that_differ(read):
    network = read(NET + "net.addLink(s1, s2, params1={'bw': 5}, params2={'bw': 2, 'delay': '7ms'})")
    assert links(network)["s1,s2#2"] == (2, 7)


def test_middleboxes(read):
    network = read(case("middlebox"))
    boxes = [(box.name, box.node, box.ports, box.routed) for box in network.attachments if box.role != "host"]
    assert boxes == [("fw1", "s1", (10, 11), False), ("fw2", "s2", (10, 11), False)]
    assert [node.hosts for node in network.nodes.values()] == [("10.0.0.3",), ("10.0.0.4",), ("10.0.0.5",)]


def test_a_host_that_forwards_is_a_routed_middlebox_unless_all_do(read):
    script = NET + "h3 = net.addHost('h3'); net.addLink(h3, s2); net.start()\n"
    script += "h2.cmd('ifconfig h2-eth0 10.7.0.1/24')\n"
    script += "for host in {}: host.cmd('echo 1 > /proc/sys/net/ipv4/ip_forward')"
    network = read(script.format("[h3]"))
    box = network.attachments[2]
    assert (box.role, box.routed, box.ports) == ("middlebox", True, (3,))
    assert network.nodes["s2"].hosts == ("10.7.0.1",)
    assert set(roles(read(script.format("net.hosts"))).values()) == {"host"}


@pytest.mark.parametrize("name", ["r1", "middle"])
def test_a_router(read, name):
    network = read(case("router").replace('"r1"', f'"{name}"'))
    assert list(network.links) == [f"{name},s1", f"{name},s2"]
    assert f"{name} is a router between s1 and s2: taken as an OpenFlow switch" in network.assumptions[0]
    assert roles(network) == {name: "router", "h1": "host", "h2": "host"}


@pytest.mark.parametrize(
    "name",
    ["minimal", "single,3", "reversed,k=3", "linear,11,2", "tree,2,fanout=3", "torus,3,4", "torus,3,3,2"],
)
def test_mn_names_are_as_mininet_builds_them(read, name):
    script = """
from mininet.topo import *
from mininet.topolib import *
topos = dict(minimal=MinimalTopo, single=SingleSwitchTopo, reversed=SingleSwitchReversedTopo,
             linear=LinearTopo, tree=TreeTopo, torus=TorusTopo)
"""
    ours, theirs = load_topology(name), read(script, name)
    assert (ours, ours.attachments) == (theirs, theirs.attachments)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("torus", "torus,3,3"),
        ("torus,2,2", "at least 3 by 3"),
        ("tree,x=1", "depth=2"),
        ("linear,-1", "above 0"),
        ("tree,40,2", "the limit is"),
        ("tre,2,2", "did you mean 'tree,2,2'"),
    ],
)
def test_bad_mn_names(name, message):
    with pytest.raises(InputError, match=message):
        load_topology(name)
