"""The TCP traffic itself, between two hosts on one cable."""

from dataclasses import replace

import pytest

from mininet_scenarios.connections import Connections
from placement.model import addressing
from placement.model.scenario import FirewallRule, Function, Match
from tests.support import diamond, wait_for
from vnf_agent.netns import Namespace, veth

pytestmark = pytest.mark.lab


@pytest.fixture
def ends():
    scenario = diamond()
    hosts = addressing.ends(addressing.hosts(scenario), scenario.chains["web"])
    with Namespace() as source, Namespace() as target:
        source.ip(veth(source, "eth0", target, "eth0"))
        for namespace, host in zip((source, target), hosts, strict=True):
            addresses = (f"{host.ipv4}/8 dev eth0", f"{host.ipv6}/64 dev eth0 nodad")
            namespace.ip(*(f"address add {address}" for address in addresses), "link set eth0 up")
        yield source, target


def sockets(namespace):
    """The local and remote address of each connection."""
    return [line.split()[2:4] for line in namespace.run("ss", "-Htn", "state", "established").splitlines()]


def on_input(namespace, rule):
    namespace.run("nft", f"table inet t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}")


@pytest.mark.parametrize(
    ("match", "count", "local", "remote"),
    [
        (Match("tcp", dst_port=443), 5, "10.0.0.1:", "10.0.0.4:443"),
        (Match("tcp", src_port=20, ip_version=6), 5, "[fd00::1]:20", "[fd00::4]:"),
        (Match("tcp", src_port=20, dst_port=21), 1, "10.0.0.1:20", "10.0.0.4:21"),
        (Match("udp"), 0, "", ""),
        (Match(src="192.0.2.0/24", ip_version=4), 0, "", ""),
    ],
)
def test_connections_are_ones_that_the_chain_claims(ends, match, count, local, remote):
    for _ in range(2):  # the first leaves nothing in the way of the second
        with Connections(diamond(match=match), {"web": ends}, 5, wait=60) as tcp:
            found = sockets(ends[0])
            result = tcp.finish(60)["web"]
        assert [here.startswith(local) and there.startswith(remote) for here, there in found] == [
            True
        ] * count
        assert (result["connections"], result["connections_broken"]) == (count, 0)


def test_connections_avoid_a_contending_chain_and_use_a_port_that_the_firewall_opens(ends):
    scenario = diamond()
    rules = tuple(FirewallRule("accept", Match("tcp", dst_port=port)) for port in (80, 443))
    contender = replace(scenario.chains["web"], name="contender", match=Match("tcp", dst_port=80))
    scenario = replace(
        scenario,
        functions={**scenario.functions, "fw": Function("fw", "firewall", rules=rules, policy="drop")},
        chains={**scenario.chains, "contender": contender},
    )
    with Connections(scenario, {"web": ends}, 3, wait=60):
        assert [there for _, there in sockets(ends[0])] == ["10.0.0.4:443"] * 3


@pytest.mark.parametrize(
    ("harm", "patience"),
    [("reject with tcp reset", 60), ("tcp flags & psh != 0 @th,800,8 set 0", 60), ("drop", 0.5)],
    ids=["reset", "corrupted", "silenced"],
)
def test_a_harmed_connection_counts_as_broken(ends, harm, patience):
    with Connections(diamond(), {"web": ends}, 1, wait=0) as tcp:
        wait_for(lambda: "bytes_received:" in ends[0].run("ss", "-Htni"))
        on_input(ends[1], f"meta l4proto tcp {harm}")
        result = tcp.finish(patience)["web"]
    assert (result["connections"], result["connections_broken"]) == (1, 1)


def test_a_pause_is_a_stall_and_a_refusal_is_no_connection(ends):
    with Connections(diamond(), {"web": ends}, 3, wait=60) as tcp:
        on_input(ends[1], "meta l4proto tcp drop")
        wait_for(lambda: "backoff:" in ends[0].run("ss", "-Htni"))
        ends[1].run("nft", "flush ruleset")
        result = tcp.finish(60)["web"]
    assert result["connections_broken"] == 0
    assert result["longest_stall_ms"] >= 200  # TCP's least timeout
    on_input(ends[1], "meta l4proto tcp reject with tcp reset")
    with Connections(diamond(), {"web": ends}, 3, wait=60) as tcp:
        assert list(tcp.finish(60)["web"].values()) == [0, 0, 3, None]
