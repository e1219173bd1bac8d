"""Real packets through awkward chains, and the verifier's model against Open vSwitch's own account."""

import re
import sys

import pytest

from controller.model.flows import cookie_of
from controller.model.rule_set import Style
from controller.rules.compiler import Compiler
from controller.runtime.store import StateFile
from controller.verifier.samples import Samples
from controller.verifier.walk import Walker
from mininet_scenarios.probes.capture import Capture
from mininet_scenarios.probes.session import Probes
from placement.model.routing import Routing
from tests.controller.live import Traffic, break_and_settle, deploy, pings, traffic, transfer
from tests.support import wait_for

pytestmark = pytest.mark.lab

# Both servers are dead ends off a ring, so every route crosses a link twice.
AWKWARD = """
topology:
  nodes: {west: {}, east: {}, far: {}, one: {cpu: 16}, two: {cpu: 16}}
  links:
    - {between: [west, east]}
    - {between: [east, far]}
    - {between: [far, west]}
    - {between: [west, one]}
    - {between: [east, two], delay: 5}
functions:
  fw: {kind: firewall, max_chains: 9, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  tm: {kind: monitor, max_chains: 9}
chains:
  twice: {from: west, to: east, through: [fw, tm, fw]}
  local: {from: far, to: far, through: [tm, fw]}
  secure: {from: east, to: west, through: [tm], match: {protocol: tcp, dst_port: 443}}
  names: {from: west, to: far, through: [fw], match: {protocol: udp, dst_port: 53}}
  six: {from: east, to: far, through: [fw], match: {src: "fd00::/64", protocol: icmp}}
"""
ALONE = """
topology: {nodes: {solo: {cpu: 8}}, links: []}
functions: {fw: {kind: firewall}, tm: {}}
chains: {web: {from: solo, to: solo, through: [fw, tm]}}
"""


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("awkward"), AWKWARD) as deployment:
        yield deployment


@pytest.fixture
def deployment(shared):
    yield shared
    assert shared.repair()["errors"] == 0


def carries_everything(deployment, chain):
    source, target = deployment.lab.ends(deployment.scenario.chains[chain])
    assert pings(source, target.ipv4, "-M", "do", "-s", 1472)
    assert pings(source, target.ipv6, "-M", "do", "-s", 1452)
    transfer(source, target, target.ipv4)
    with traffic(deployment) as seen:
        seen.flows_again()
    assert (seen.lost, seen.bypassed) == (0, 0)


def test_full_size_packets_and_tcp_cross_every_function_on_primary_and_backup(deployment):
    plan = deployment.plan()
    primaries = [name for chain in plan.chains.values() for name in set(chain.routes[0].instances)]
    assert len(set(primaries)) < len(primaries), "chains share instances"
    assert plan.chains["twice"].routes[0].path == ("west", "one", "west", "east")
    carries_everything(deployment, "twice")
    status = break_and_settle(deployment, "server:one")
    assert "two" in status["chains"]["twice"]["path"]
    carries_everything(deployment, "twice")


def test_no_phantom_hosts_appear_and_unicast_is_not_flooded(deployment):
    lab = deployment.lab
    bystander = lab.host("two").namespace
    bystander.run("nft", "-f", "-", input=COUNT_STRANGERS % (lab.host("two").interface, lab.host("one").mac))
    assert pings(lab.host("one"), lab.host("far").ipv4)
    assert pings(lab.host("one"), lab.host("far").ipv6)
    assert "packets 0 " in bystander.run("nft", "list", "table", "netdev", "strangers")
    status = deployment.settle()
    assert {host["mac"] for host in status["hosts"]} == {
        host.mac for hosts in lab.hosts.values() for host in hosts
    }
    assert (status["links"], status["notices"], deployment.call("audit")["differences"]) == (5, [], [])


COUNT_STRANGERS = """
table netdev strangers {
    chain seen { type filter hook ingress device %s priority 0; ether saddr %s pkttype other counter; }
}
"""
COUNT_ARRIVALS = """
table inet arrivals { chain seen { type filter hook prerouting priority -500; meta l4proto udp counter; }; }
"""
SEND = """
import socket, sys
socket.socket(type=socket.SOCK_DGRAM).sendto(bytes(int(sys.argv[2])), (sys.argv[1], 53))
"""


def test_with_no_instance_left_claimed_traffic_is_dropped_and_other_traffic_goes_on(deployment):
    lab, far = deployment.lab, deployment.lab.host("far")
    far.namespace.run("nft", "-f", "-", input=COUNT_ARRIVALS)

    def arrivals():
        return int(
            re.search(r"packets (\d+)", far.namespace.run("nft", "list", "table", "inet", "arrivals"))[1]
        )

    def ask():
        for size in (10, 4000):  # one packet, then three fragments
            lab.run("west", sys.executable, "-c", SEND, far.ipv4, size)

    ask()
    wait_for(lambda: arrivals() == 4, "the datagrams")
    status = break_and_settle(deployment, "server:one+server:two", "server:two")
    assert {chain["state"] for chain in status["chains"].values()} == {"down"}
    ask()
    assert pings(lab.host("west"), far.ipv4)
    assert pings(lab.host("east"), far.ipv4)
    assert not pings(lab.host("east"), far.ipv6, tries=1)
    assert arrivals() == 4


def test_the_cookie_that_is_shown_selects_the_chains_rules(deployment):
    cookie = hex(cookie_of("twice"))
    for node in deployment.plan().chains["twice"].routes[0].path:
        shown = deployment.call("tables", node=node)["rules"]
        listed = deployment.lab.switches[node].ofctl("dump-flows", f"cookie={cookie}/-1")
        assert {rule["cookie"] for rule in shown if rule["chain"] == "twice"} == {cookie}
        assert listed.count("cookie=") == sum(rule["cookie"] == cookie for rule in shown) < len(shown)


def witness_by_name(station, instance):
    """Probes then tell which instance they crossed, and not only which function."""
    capture = Capture(instance.namespace, instance.inside, True, station._session)
    station._witnesses.append((instance.name, capture))


def traced(deployment, intent, sender, packet):
    """The trail of a packet, by asking each real switch in turn what it would do."""
    wiring, network = intent.wiring, intent.scenario.network
    leads = {}
    for link in network.links.values():
        for node in (link.a, link.b):
            leads[node, wiring.port(link, node)] = (
                link.other(node),
                link.other(node),
                wiring.port(link, link.other(node)),
            )
    for name, ports in wiring.instances.items():
        node = intent.plan.instances[name].node
        leads |= {(node, here): (f"[{name}]", node, there) for here, there in (ports, ports[::-1])}
    trail, node, port, packet = [sender.node], sender.node, sender.port, dict(packet)
    while True:
        switch = deployment.lab.switches[node]
        flow = "udp,udp_src={udp_src},udp_dst={udp_dst},eth_src={eth_src},eth_dst={eth_dst}".format(**packet)
        text = switch.appctl("ofproto/trace", switch.name, f"in_port={port},{flow}")
        packet |= {name: value for value, name in re.findall(r"set_field:(\S+)->(\w+)", text)}
        [output] = re.findall(r"^ +(?:output:(\d+)|IN_PORT)$", text, re.MULTILINE)
        if (node, int(output or port)) not in leads:
            return trail
        label, node, port = leads[node, int(output or port)]
        trail.append(label)


@pytest.mark.parametrize("failure", ["link:west,east", "link:west,one", "server:one", "switch:one"])
def test_the_verifier_agrees_with_ofproto_trace_and_with_real_packets(deployment, failure, monkeypatch):
    monkeypatch.setattr("mininet_scenarios.probes.station.Station._witness", witness_by_name)
    lab, intent = deployment.lab, StateFile(deployment.folder / "state.json").load()
    compiler = Compiler(Routing(intent.scenario, intent.plan), intent.wiring, Style())
    tables = compiler.tables(map(compiler.chain, intent.plan.chains))
    walker = Walker(intent.scenario, intent.plan, intent.wiring, tables)
    source, target = ends = compiler.ends("twice")
    chain = intent.scenario.chains["twice"]
    flow = Samples(intent.scenario, compiler.places, chain, compiler.contenders["twice"]).owned(ends)[0]
    packets = (
        (source, flow.packet(source.mac, target.mac)),
        (target, flow.reply().packet(target.mac, source.mac)),
    )
    deployment.controller.freeze()
    with Probes(lab, deployment.scenario, {"twice": 1}, 0.004) as probes:
        lab.fail(failure)
        journeys = [walker.walk(sender, packet, {failure}) for sender, packet in packets]
        assert journeys[0].trail != walker.walk(*packets[0]).trail
        Traffic(probes).flows_again()
        Traffic(probes).flows_again()
        traces, visits = probes.traces()["twice"], probes.visits()
    for back, journey in enumerate(journeys):
        assert journey.trail == traced(deployment, intent, *packets[back])
        met = sorted(visits["twice", back, int(traces[back].numbers[-1])])
        assert [name for _, name in met] == [name for name, *_ in journey.visits]


def test_hosts_and_functions_all_on_one_switch_under_os_ken(tmp_path):
    with deploy(tmp_path, ALONE, environment={"BACKSTOP_FRAMEWORK": "os-ken"}) as deployment:
        assert "os_ken.controller.ofp_handler" in deployment.controller.log()
        carries_everything(deployment, "web")
        first = deployment.status()["chains"]["web"]["instances"][0]
        assert (
            first
            not in break_and_settle(deployment, "vnf:web,1", f"instance:{first}")["chains"]["web"][
                "instances"
            ]
        )
        carries_everything(deployment, "web")
