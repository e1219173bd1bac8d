"""The lab by itself: its faults, its socket and its probes, under hand-written rules."""

import os
import socket
import stat
import struct
import subprocess
import time
from contextlib import ExitStack
from dataclasses import asdict, replace

import pytest

from mininet_scenarios.lab import Lab
from mininet_scenarios.probes import measure
from placement.model.scenario import Chain, Match
from tests.mininet_scenarios.bare import SLOW_BFD, pair, pings, start, steer
from tests.support import wait_for
from topologies.errors import InputError
from vnf_agent.sockets import call

pytestmark = pytest.mark.lab
WEB = Chain("web", "a", "b", ("fw", "open"))


@pytest.fixture(scope="module")
def shared():
    with Lab(pair(WEB), (), bfd_ms=SLOW_BFD) as lab:
        start(lab, *WEB.through)
        yield lab


@pytest.fixture
def lab(shared):
    shared.repair()
    shared.wait_live()
    steer(shared, *WEB.through)
    return shared


def test_hosts_talk_over_ipv4_and_ipv6(lab):
    assert pings(lab, seconds=10)
    assert pings(lab, lab.host("b").ipv6, seconds=10)


def test_killed_daemons_come_back_and_a_switch_that_was_failed_does_not(lab):
    one, other = lab.switches.values()
    lab.fail("switch:b")

    def processes():
        return [lab.fabric._relay._process, one._database, one._daemon]

    killed = processes()
    for process in killed:
        process.kill()
    wait_for(lambda: set(killed).isdisjoint(processes()), "new processes")
    assert not other.running
    lab.repair()
    lab.wait_live()
    steer(lab, *WEB.through)
    assert pings(lab, seconds=10)


def test_a_silent_cut_keeps_the_carrier_and_bfd_finds_it(lab):
    web = measure(lab, "silent-link:b,a", after=0.3)["chains"]["web"]
    assert "NO-CARRIER" not in lab.switches["a"].namespace.run("ip", "link", "show", "s1-eth2")
    assert lab.link_port("a", "a,b") not in lab.switches["a"].live_ports()
    assert web["recovered"] and web["bypassed"] == 0
    assert web["forward_lost"] > 0 and web["reverse_lost"] > 0
    assert web["outage_ms"] > SLOW_BFD  # nothing but BFD could have ended it


def test_a_lossy_link_drops_its_share_and_a_black_hole_all_but_bfd(lab):
    measured = measure(lab, "loss:a,b,5%", after=2, lossless=True, patience=0)
    web = measured["chains"]["web"]
    assert measured["doubt"] is None and not web["recovered"]
    assert 0.02 < web["lost"] / web["sent"] < 0.06  # a fifth of the probes came before the failure
    lab.repair()
    web = measure(lab, "blackhole:a,b", patience=0)["chains"]["web"]
    assert not web["recovered"] and web["forward_lost"] > 0 and web["reverse_lost"] > 0
    assert lab.link_port("a", "a,b") in lab.switches["a"].live_ports()


def test_a_frozen_switch_returns_with_its_rules_and_deleted_rules_stay_deleted(lab):
    measured = measure(lab, "freeze:b", patience=0)
    assert measured["doubt"] is None and not measured["chains"]["web"]["recovered"]
    assert lab.status()["broken"] == {"freeze:b": ["switch:b"]}
    lab.repair()
    lab.wait_live()
    assert pings(lab, seconds=10)
    lab.fail("rules:b")
    lab.repair()
    assert not pings(lab, seconds=0.3)


def test_a_failure_that_did_not_happen_is_noticed(lab, monkeypatch):
    monkeypatch.setattr(lab.switches["b"], "set_alive", lambda alive: None)
    assert "switch:b went on sending" in measure(lab, "switch:b")["doubt"]


def test_the_status_follows_a_hosts_addresses(lab):
    lab.run("a", "ip", "address", "add", "192.0.2.9/32", "dev", lab.host("a").interface)
    wait_for(lambda: "192.0.2.9" in lab.status()["hosts"][0]["addresses"], "the new address")
    lab.run("a", "ip", "address", "delete", "192.0.2.9/32", "dev", lab.host("a").interface)
    wait_for(lambda: "192.0.2.9" not in lab.status()["hosts"][0]["addresses"], "it to go")


def test_a_part_works_again_only_when_no_failure_holds_it(lab):
    lab.fail("link:a,b#2+region:storm")
    assert lab.status()["broken"] == {
        "link:a,b#2": ["link:a,b#2"],
        "region:storm": ["link:a,b", "link:a,b#2"],
    }
    assert not pings(lab, seconds=0.2)
    lab.repair("region:storm")
    assert "NO-CARRIER" in lab.switches["b"].namespace.run("ip", "link", "show", "s2-eth3")
    assert "NO-CARRIER" not in lab.switches["b"].namespace.run("ip", "link", "show", "s2-eth2")


def test_nothing_ordinary_can_come_between_the_parts_of_a_failure(lab, monkeypatch):
    try:
        subprocess.run(["chrt", "--fifo", "1", "true"], check=True)
        expected = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
    except subprocess.CalledProcessError:  # some containers allow no real-time threads
        expected = os.SCHED_OTHER
    policies = []
    monkeypatch.setattr(lab, "set_controller", lambda up: policies.append((up, os.sched_getscheduler(0))))
    lab.fail("controller")
    lab.repair()
    assert policies == [(False, expected), (True, os.SCHED_OTHER)]


def test_a_repaired_switch_is_empty_and_has_the_same_ports(lab):
    before = lab.switches["b"].live_ports()
    lab.fail("switch:b")
    wait_for(lambda: lab.switches["a"].live_ports() == {1}, "BFD to miss the switch")
    order = asdict(lab.request("late", "tm", "b"))
    assert call(lab.socket, "deploy", instances=[order])["failed"] == {"late": "switch b is down"}
    lab.repair()
    lab.wait_live()
    assert lab.switches["b"].live_ports() == before
    assert "actions" not in lab.switches["b"].ofctl("dump-flows")


def test_instances_fail_and_return_without_their_state(lab):
    assert pings(lab, seconds=10)
    assert lab.instances.stats()["fw"]["connections"] > 0
    ports = {name: set(instance.ports) for name, instance in lab.instances.running.items()}
    lab.fail("vnf:web,1+hang:web,2")
    wait_for(lambda: lab.switches["b"].live_ports().isdisjoint(ports["fw"] | ports["open"]), "dead ports")
    lab.fail("server:b")
    lab.repair("vnf:web,1+hang:web,2")
    assert call(lab.socket, "status")["servers_down"] == ["b"]
    assert lab.switches["b"].live_ports().isdisjoint(ports["fw"])
    lab.repair()
    lab.wait_live()
    assert lab.instances.stats()["fw"]["connections"] == 0
    assert {name: set(instance.ports) for name, instance in lab.instances.running.items()} == ports
    assert pings(lab, seconds=10)


@pytest.mark.parametrize(
    "match",
    [
        Match("tcp", dst_port=443),
        Match("icmp"),
        Match("udp", dst_port=80, dst_port_last=1024, vlan=7),
        Match("icmp", ip_version=6),
        Match("tcp", 7, 9, "2001:db8::/64", "2001:db8:1::1/128", 6),
        Match("udp", src="192.0.2.0/24", ip_version=4),
    ],
)
def test_any_classifier_has_probes_that_cross_a_stateful_firewall(lab, match):
    scenario = replace(lab.scenario, chains={"web": replace(WEB, match=match)})
    web = measure(lab, None, scenario=scenario, after=0)["chains"]["web"]
    assert (web["probe"], web["recovered"], web["bypassed"], web["duplicates"]) == (
        match.protocol,
        True,
        0,
        0,
    )


@pytest.mark.parametrize(("through", "allowed"), [("open", False), ("fw", True)])
def test_a_broken_rule_shows_as_bypassed(lab, through, allowed):
    steer(lab, through)
    web = measure(lab, None, after=0)["chains"]["web"]
    assert web["bypassed"] == web["sent"] - web["lost"] > 0
    assert web["bypassed_fail_open"] == (web["bypassed"] if allowed else 0)


def test_the_live_page_gets_bins_and_gaps(lab):
    def traffic():
        return call(lab.socket, "traffic", chains=[asdict(WEB)])["chains"].get(
            "web", {"bins": [], "gaps": []}
        )

    wait_for(lambda: any(sent == received > 0 for _, sent, received in traffic()["bins"]), "probes")
    time.sleep(6)  # as a browser does that is starved of CPU, or behind another window
    failed = lab.fail("silent-link:a,b")
    gaps = wait_for(
        lambda: [gap for gap in traffic()["gaps"] if gap["start"] + gap["ms"] / 1000 > failed], "a gap"
    )
    assert gaps[0]["lost"] > 0
    call(lab.socket, "traffic", chains=[])


def test_the_socket_is_private_and_explains_bad_requests(lab):
    assert stat.S_IMODE(lab.socket.stat().st_mode) == 0o600
    for op, arguments, message in [
        ("reboot", {}, "expects a JSON object"),
        ("deploy", {"instances": [{"name": "x"}]}, "function: Field required"),
        ("fail", {"spec": "link:a,b+switch:z"}, "no switch 'z'"),
        ("fail", {"spec": "link:a,b+instance:z"}, "no instance 'z'"),
    ]:
        with pytest.raises(InputError, match=message):
            call(lab.socket, op, **arguments)
    assert call(lab.socket, "status", generation=2)["failed"] == []
    with pytest.raises(InputError, match="later controller"):
        call(lab.socket, "stop", names=["fw"], generation=1)
    with pytest.raises(InputError, match="another lab"), Lab(pair(), (), socket=lab.socket):
        pass
    assert "fw" in call(lab.socket, "status")["instances"]


def test_ports_are_live_when_deploy_answers_and_never_reused(lab):
    order = asdict(lab.request("extra", "tm", "b"))
    first = call(lab.socket, "deploy", instances=[order])
    assert lab.switches["b"].live_ports().issuperset(first["ports"]["extra"])
    assert call(lab.socket, "deploy", instances=[order]) == first
    call(lab.socket, "stop", names=["extra"])
    assert lab.switches["b"].live_ports().isdisjoint(first["ports"]["extra"])
    assert min(call(lab.socket, "deploy", instances=[order])["ports"]["extra"]) > max(first["ports"]["extra"])
    call(lab.socket, "stop", names=["extra"])


def test_each_switch_dials_each_controller_and_can_be_cut_off_alone(tmp_path):
    with ExitStack() as stack:

        def accept(server):
            """The next switch's datapath id and connection."""
            connection = stack.enter_context(server.accept()[0])
            connection.sendall(bytes.fromhex("0400000800000001 0405000800000002"))  # hello, features request
            messages = stack.enter_context(connection.makefile("rb"))
            while True:
                _, kind, length, _ = struct.unpack("!BBHI", messages.read(8))
                body = messages.read(length - 8)
                if kind == 6:
                    return int.from_bytes(body[:8]), messages

        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        ports = [server.getsockname()[1] for server in servers]
        lab = stack.enter_context(Lab(pair(), ports, socket=tmp_path / "lab", bfd_ms=0))
        first, second = (dict([accept(server), accept(server)]) for server in servers)
        assert set(first) == set(second) == {1, 2}
        lab.set_channel("b", False, ports[0])
        first[2].read()  # returns when it is closed
        lab.fail("link:a,b")
        assert [messages.read(2) for messages in (first[1], second[2])] == [b"\x04\x0c"] * 2  # port status
        lab.set_channel("b", True)
        assert accept(servers[0])[0] == 2
