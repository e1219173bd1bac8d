"""The trace against Open vSwitch's own account, and against real packets."""

import json
import os
import re

import pytest

from controller.web.access import page_url
from tests.controller.live import deploy
from tests.support import backstop, wait_for
from vnf_agent.drops import EVERYTHING

pytestmark = pytest.mark.lab

SCENARIO = """
topology:
  nodes: {west: {hosts: [10.0.0.1, 10.0.0.11]}, a: {cpu: 8}, b: {cpu: 8}, east: {hosts: [10.0.1.4]}}
  links: [[west, a], [a, east], {between: [west, b], delay: 3}, [b, east]]
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: udp, dst_port: 100-199}]}
  tm: {kind: monitor}
chains:
  web: {from: 10.0.0.0/24, to: h4, through: [fw, tm], match: {protocol: udp, dst_port: 80-1024}}
  pings: {from: h1, to: h4, through: [tm], match: {protocol: icmp}}
"""


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("trace"), SCENARIO, environment={"BACKSTOP_HTTP": "0"}) as found:
        yield found


def ask(deployment, source, target, port, **more):
    return deployment.call("trace", source=source, target=target, protocol="udp", port=port, **more)


def decisions(answer):
    """Each rule and output of a trace."""
    return [
        (step["node"], step["table"], step["priority"])
        if step["kind"] == "rule"
        else (step["node"], step["port"])
        for step in answer["steps"]
        if step["kind"] in ("rule", "output")
    ]


def according_to_open_vswitch(deployment, answer):
    """The same, from each real switch in turn. The MAC addresses are those that the last one set."""
    packet, found = answer["packet"], []
    macs = {address: host.mac for host in deployment.lab.fabric.hosts for address in host.addresses}
    frame = {"eth_src": macs[packet["src"]], "eth_dst": macs[packet["dst"]]}
    headers = "udp,nw_src={src},nw_dst={dst},udp_src={src_port},udp_dst={dst_port}".format(**packet)
    for step in (step for step in answer["steps"] if "in_port" in step):
        node, port = step["node"], step["in_port"]
        switch = deployment.lab.switches[node]
        flow = ",".join([f"in_port={port}", headers, *(f"{name}={mac}" for name, mac in frame.items())])
        text = switch.appctl("ofproto/trace", switch.name, flow)
        frame |= {name: mac for mac, name in re.findall(r"set_field:(\S+)->(\w+)", text)}
        rules = re.findall(r"^ *(\d+)\. .*priority (\d+)", text, re.MULTILINE)
        found += [(node, int(table), int(priority)) for table, priority in rules]
        outputs = re.findall(r"^ +(?:output:(\d+)|IN_PORT)$", text, re.MULTILINE)
        found += [(node, int(output or port)) for output in outputs]
    return found


def live(deployment, *arguments):
    sockets = {
        "BACKSTOP_LAB_SOCKET": str(deployment.folder / "lab.sock"),
        "BACKSTOP_CONTROL_SOCKET": str(deployment.controller.socket),
    }
    wait_for(lambda: page_url(deployment.controller.socket), "the API")
    done = backstop("trace", *arguments, "--live", "--json", env=os.environ | sockets)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


@pytest.mark.parametrize(
    ("source", "port", "chain"),
    [("h1", 80, "web"), ("h1_2", 1024, "web"), ("h2", 500, "web"), ("h1", 79, None), ("h1", 1025, None)],
)
def test_each_rule_and_port_is_the_one_that_the_switch_takes(deployment, source, port, chain):
    answer = ask(deployment, source, "h4", port)
    assert (answer["chain"], answer["delivered"], len(answer["functions"])) == (chain, True, 2 * bool(chain))
    assert decisions(answer) == according_to_open_vswitch(deployment, answer)


@pytest.mark.parametrize(
    ("arguments", "delivered"), [((), True), (("--protocol", "udp", "--port", 150), False)]
)
def test_a_real_packet_confirms_each_hop(deployment, arguments, delivered):
    status, answer = live(deployment, "h1", "h4", *arguments)
    assert (status, answer["live"]) == (0, {"confirmed": True, "delivered": delivered})
    assert sum("confirmed" in step for step in answer["steps"]) >= 4


def test_a_real_packet_shows_where_the_network_differs_from_the_trace(deployment):
    port = deployment.lab.hosts["east"][0].port
    deployment.lab.fabric.drops.set(port.bridge.namespace, port.interface, "test", EVERYTHING)
    try:
        status, answer = live(deployment, "h1", "h4")
    finally:
        deployment.lab.fabric.drops.set(port.bridge.namespace, port.interface, "test", None)
    assert (status, answer["live"]) == (1, {"confirmed": False, "delivered": False})
    assert [step["kind"] for step in answer["steps"] if step.get("confirmed") is False] == ["delivered"]


def test_a_supposed_failure_is_what_the_switches_then_do(deployment):
    before = ask(deployment, "h1", "h4", 80)
    spec = f"link:{before['path'][0]},{before['path'][1]}"
    supposed = ask(deployment, "h1", "h4", 80, fail=spec)
    assert supposed["delivered"]
    assert decisions(supposed) != decisions(before) == according_to_open_vswitch(deployment, before)
    deployment.controller.freeze()
    deployment.lab.fail(spec)
    wait_for(lambda: according_to_open_vswitch(deployment, supposed) == decisions(supposed), "the detour")
