"""Faults that leave every port up, on real switches. Other tools than the controller make them."""

import re
import sys
import time

import pytest

from mininet_scenarios.connections import Connections
from tests.controller.live import THREE_WAYS, deploy, pings, traffic
from tests.support import wait_for

pytestmark = pytest.mark.lab

HOME, NEXT = ["west", "a", "east"], ["west", "b", "east"]
SCENARIO = THREE_WAYS.replace("[west, a]}", "[west, a], bandwidth: 20}")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("healing"), SCENARIO, bandwidth=True) as deployment:
        yield deployment


@pytest.fixture
def deployment(shared):
    shared.since = shared.events()[-1]["id"]
    yield shared
    print(shared.controller.log()[-3000:])
    shared.repair()
    status = shared.wait_until(
        lambda now: now["settled"] and not now["lossy"] and web(now)["path"] == HOME, "home"
    )
    assert (web(status)["state"], status["errors"]) == ("protected", 0)
    assert shared.call("audit")["differences"] == []
    assert delivers(shared)


def web(status):
    return status["chains"]["web"]


def happened(deployment, kind):
    return [event for event in deployment.events(deployment.since) if event["kind"] == kind]


def delivers(deployment, tries=20):
    return pings(deployment.lab.host("west"), deployment.lab.host("east").ipv4, tries=tries)


def test_a_chain_has_recent_evidence_and_no_check_reaches_a_host(deployment):
    hosts = [deployment.lab.host(node) for node in ("west", "east")]
    table = "table netdev checks { chain seen { type filter hook ingress device %s priority 0; %s; }; }\n"
    for host in hosts:
        host.namespace.run(
            "nft", "-f", "-", input=table % (host.interface, "arp operation > 2 counter; udp dport 9 counter")
        )
    since = time.time()

    def confirmed_later():
        age = web(deployment.status())["confirmed_ms_ago"]
        return time.time() - age / 1000 > since + 1.5

    wait_for(confirmed_later, "several checks")
    assert web(deployment.status())["loss"] == 0
    for host in hosts:
        assert re.findall(
            r"packets (\d+)", host.namespace.run("nft", "list", "table", "netdev", "checks")
        ) == ["0", "0"]


@pytest.mark.parametrize(
    "meddling",
    [
        ("del-flows",),
        ("del-groups",),
        ("mod-flows", "table=3,actions=drop"),
        ("add-flow", "table=0,priority=999,ip,actions=drop"),
        ("mod-group", "group_id=2,type=all"),
    ],
    ids=lambda words: words[0],
)
def test_rules_that_somebody_changes_are_put_back(deployment, meddling):
    deployment.lab.switches["west" if "group" in meddling[0] else "a"].ofctl(*meddling)
    [event, *_] = wait_for(lambda: happened(deployment, "drift"), "the drift event")
    assert event["element"] in ("switch:a", "switch:west")
    assert delivers(deployment)


@pytest.mark.parametrize(("spec", "listed"), [("blackhole:a,east", "down"), ("loss:a,east,5%", "lossy")])
def test_a_link_that_loses_packets_is_named_and_avoided(deployment, spec, listed):
    with traffic(deployment):
        deployment.lab.fail(spec)
        status = deployment.wait_until(lambda now: now[listed] and web(now)["path"] == NEXT, "moved")
    assert status[listed] == ["link:a,east"]
    assert [event["element"] for event in happened(deployment, "lossy")] == ["link:a,east"]
    deployment.settle()
    with traffic(deployment) as seen:
        seen.flows_again()
    assert (seen.lost, seen.bypassed) == (0, 0)


def test_a_link_that_drops_only_the_chains_own_addresses_is_found_by_the_counters(deployment):
    [end, _] = deployment.lab.wires["a,east"].ends
    hook = f"type filter hook egress device {end.name} priority 0"
    with traffic(deployment):
        end.node.namespace.run(
            "nft",
            "-f",
            "-",
            input=f"table netdev picky {{ chain out {{ {hook}; ip saddr 10.0.0.1 drop; }}; }}\n",
        )
        try:
            deployment.wait_until(lambda now: now["lossy"] and web(now)["path"] == NEXT, "moved")
            [event] = happened(deployment, "lossy")
            assert re.fullmatch(r"link:a,east loses .*packets from 10\.0\.0\.1 .*", event["text"])
        finally:
            end.node.namespace.run("nft", "delete", "table", "netdev", "picky")


def test_a_frozen_switch_holds_nothing_up(deployment):
    deployment.lab.fail("freeze:a")
    status = deployment.wait_until(lambda now: now["settled"] and "switch:a" in now["down"], "planned anew")
    assert (web(status)["state"], web(status)["path"]) == ("protected", NEXT)
    assert not status["switches"]["a"]["connected"]
    assert delivers(deployment)


FLOOD = """
import socket, sys, time
sender, until = socket.socket(type=socket.SOCK_DGRAM), time.monotonic() + 5
while time.monotonic() < until:
    for _ in range(5):
        sender.sendto(bytes(1400), (sys.argv[1], 5000))
    time.sleep(0.001)
"""


def test_congestion_and_a_firewalls_own_drops_move_nothing(deployment):
    lab = deployment.lab
    lab.run(
        "west", "timeout", "0.5", "bash", "-c", f"echo > /dev/tcp/{lab.host('east').ipv4}/23", check=False
    )
    lab.run("west", sys.executable, "-c", FLOOD, lab.host("east").ipv4)
    queue = lab.switches["west"].namespace.run(
        "tc", "-s", "qdisc", "show", "dev", lab.wires["west,a"].ends[0].name
    )
    assert int(re.search(r"dropped (\d+)", queue)[1]) > 100
    deployment.settle()
    assert happened(deployment, "lossy") + happened(deployment, "failover") == []


def test_a_busy_link_that_loses_packets_is_left_if_its_queues_have_dropped_none(deployment):
    lab = deployment.lab
    # This is above the load from which a link's queues must be read, and below the link's bandwidth.
    steady = FLOOD.replace("range(5)", "range(2)").replace("0.001", "0.0012").replace("+ 5", "+ 60")
    with lab.host("west").namespace.spawn(sys.executable, "-c", steady, lab.host("east").ipv4) as sender:
        try:
            lab.fail("loss:a,east,5%")
            deployment.wait_until(lambda now: now["lossy"] == ["link:a,east"], "blamed")
            assert sender.poll() is None
        finally:
            sender.kill()


def test_a_host_with_a_new_mac_address_is_found_though_it_says_nothing(deployment):
    east = deployment.lab.host("east")
    for mac in ("02:00:00:00:44:44", east.mac):
        east.namespace.ip(f"link set dev {east.interface} address {mac}")
        assert delivers(deployment)
        assert pings(deployment.lab.host("b"), east.ipv4)


def test_a_reloaded_firewall_rule_takes_effect_on_the_primary_and_the_standby(deployment):
    before = deployment.plan().chains
    file = deployment.controller.environment["BACKSTOP_SCENARIO"]
    assert delivers(deployment)
    try:
        with open(file, "w") as scenario:
            scenario.write(SCENARIO.replace("kind: firewall,", "kind: firewall, policy: drop,"))
        deployment.call("reload")
        assert not delivers(deployment, tries=1)
        firewalls = [found for found in deployment.call("instances").values() if found["function"] == "fw"]
        assert [found["definition"]["policy"] for found in firewalls] == ["drop", "drop"]
        assert (deployment.plan().chains, web(deployment.status())["state"]) == (before, "protected")
    finally:
        with open(file, "w") as scenario:
            scenario.write(SCENARIO)
        deployment.call("reload")


def test_inserting_and_reordering_functions_keeps_connections_through_a_firewall_and_a_nat(tmp_path):
    text = THREE_WAYS.replace("  tm:", "  nat: {kind: nat}\n  tm:").replace("[fw, tm]", "[fw, nat, tm]")
    with deploy(tmp_path, text) as deployment:
        chain = deployment.scenario.chains["web"]
        ends = {"web": tuple(host.namespace for host in deployment.lab.ends(chain))}
        with Connections(deployment.scenario, ends, 5) as connections:
            for through in (["tm", "fw", "nat", "tm"], ["fw", "tm", "nat"]):
                changed = {"name": "web", "source": "west", "target": "east", "through": through}
                deployment.call("change", put=[changed])
            deployment.lab.fail("vnf:web,3")
            found = connections.finish(20)["web"]
        assert (found["connections"], found["connections_broken"]) == (5, 0)
        assert deployment.call("reload")["overridden"] == ["web"]
