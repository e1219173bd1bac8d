"""Copies that share the load, on real switches, with real TCP connections and UDP flows."""

from collections import Counter

import pytest

from backstop.harness.deployment import Deployment
from mininet_scenarios.connections import Connections
from tests.controller.live import assert_udp_is_shared, copies_by_flow, echoes
from tests.support import wait_for

pytestmark = pytest.mark.lab

COUNT = 60  # The chance that one of three copies gets none of these is below 1e-10.
SCENARIO = """
topology:
  nodes: {west: {}, east: {}, a: {cpu: 16}, b: {cpu: 16}, c: {cpu: 16}}
  links: [[west, a], [a, east], [west, b], [b, east], [west, c], [c, east]]
functions:
  inside: {kind: monitor, copies: 3}
  nat: {copies: 3}
  outside: {kind: monitor, copies: 3}
  fw: {kind: firewall, copies: 3}
  seen: {kind: monitor, copies: 2}
chains:
  out: {from: west, to: east, through: [inside, nat, outside]}
  lan: {from: a, to: b, through: [fw, seen]}
"""


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    (file := tmp_path_factory.mktemp("copies") / "s.yaml").write_text(SCENARIO)
    with Deployment(file, bfd_ms=500, environment={"BACKSTOP_HTTP": "127.0.0.1:0"}) as deployment:
        yield deployment


def copies(live, chain, stage):
    return list(dict.fromkeys(lane["instances"][stage] for lane in live.status()["chains"][chain]["lanes"]))


def connections(lab, *chains):
    ends = {name: tuple(host.namespace for host in lab.ends(lab.scenario.chains[name])) for name in chains}
    return Connections(lab.scenario, ends, COUNT, wait=30)


def assert_none_broke(tcp):
    for result in tcp.finish(30).values():
        assert (result["connections"], result["connections_broken"]) == (COUNT, 0)


def test_udp_and_fragments_of_both_ip_versions_use_one_copy_both_ways(live):
    for chain, stage in (("out", 0), ("out", 2), ("lan", 1)):
        for version in (4, 6):
            assert_udp_is_shared(live.lab, chain, copies(live, chain, stage), COUNT, version)
            assert echoes(live.lab, chain, 6000, 8, size=4000, version=version)
    live.lab.run("west", "ping", "-c1", "-W2", live.lab.host("east").ipv4)
    assert live.call("audit")["differences"] == []  # The hashing rules are read back as they were written.


def test_only_a_dead_servers_connections_move_and_they_survive(live):
    lab, stages = live.lab, live.plan().chains["out"].stages
    with connections(lab, "out") as tcp:
        before = copies_by_flow(lab, stages[2], "tcp")
        print("TCP connections by copy:", dict(Counter(map(tuple, before.values()))))
        assert len(before) == COUNT
        assert set(map(tuple, before.values())) == {(name, name) for name in copies(live, "out", 2)}
        dead = copies(live, "out", 2)[1]
        lab.instances.sync.copy_now()  # The last connection may be only a moment old.
        lab.fail(f"server:{live.plan().instances[dead].node}")
        live.wait_until(lambda now: now["down"] and now["settled"], "healed")
        assert_none_broke(tcp)
    after = copies_by_flow(lab, live.plan().chains["out"].stages[2], "tcp")
    assert all(after[ports] == names for ports, names in before.items() if dead not in names)
    live.repair()


def test_no_connection_breaks_when_the_number_of_copies_changes(live):
    live.set_function("inside", {"copies": 1})
    live.set_function("outside", {"copies": 1})
    live.set_function("nat", {"copies": 1})
    with connections(live.lab, "out", "lan") as tcp:
        for name, number in (("nat", 3), ("fw", 1), ("nat", 2), ("fw", 4)):
            live.set_function(name, {"copies": number})
        assert_none_broke(tcp)
    assert [len(copies(live, *stage)) for stage in (("out", 1), ("lan", 0))] == [2, 4]
    wait_for(lambda: echoes(live.lab, "out", 7000, COUNT), "new flows to be answered")
