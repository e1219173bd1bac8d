"""The controller's own recovery, restarts and maintenance, on real switches."""

import re
from types import SimpleNamespace

import pytest

from tests.controller.live import break_and_settle, deploy, pings, traffic
from tests.support import wait_for
from topologies.errors import InputError

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("recovery")) as deployment:
        yield deployment


@pytest.fixture
def deployment(shared):
    yield shared
    for node in shared.lab.switches:
        shared.lab.set_channel(node, True)
    shared.repair()
    status = shared.wait_until(
        lambda now: now["settled"] and all(switch["connected"] for switch in now["switches"].values()),
        "whole",
    )
    assert (web(status)["state"], web(status)["on_primary"]) == ("protected", True)
    assert shared.call("audit")["differences"] == []
    assert len(shared.lab.status()["instances"]) == 4


@pytest.fixture(scope="module")
def abandoned(tmp_path_factory):
    """A lab that has lost its controller and a switch, and a minute of pings across it.

    The first test starts that minute and the last awaits its end, so the other tests run meanwhile.
    """
    with deploy(tmp_path_factory.mktemp("abandoned")) as deployment:
        lab, west, east = deployment.lab, deployment.lab.host("west"), deployment.lab.host("east")
        assert pings(west, east.ipv6)
        for host in (west, east):  # so that each host must ask for the other again, many times
            host.namespace.sysctl(
                {f"net/{ip}/neigh/{host.interface}/base_reachable_time_ms": 2000 for ip in ("ipv4", "ipv6")}
            )
        lab.fail("controller+switch:a")
        has_failed_over = pings(west, east.ipv6)
        minute = [
            west.namespace.spawn("ping", "-q", "-c301", "-i0.2", ip, stdout=-1, text=True)
            for ip in (east.ipv4, east.ipv6)
        ]
        yield SimpleNamespace(has_failed_over=has_failed_over, minute=minute)


def web(status):
    return status["chains"]["web"]


def ages(deployment):
    """How long each rule has been in its switch."""
    found = {}
    for node, switch in deployment.lab.switches.items():
        for line in switch.ofctl("dump-flows").splitlines():
            if match := re.search(r"duration=([\d.]+)s, (table=\d+).* (priority=.*)", line):
                found[node, match[2], match[3]] = float(match[1])
    return found


def test_switches_fail_over_with_no_controller(abandoned):
    assert abandoned.has_failed_over


def test_a_chain_is_protected_again_after_each_failure_and_comes_home_with_no_loss(deployment):
    status = break_and_settle(deployment, "switch:a")
    assert (web(status)["state"], web(status)["path"]) == ("protected", ["west", "b", "east"])
    status = break_and_settle(deployment, "link:b,east")
    assert (web(status)["state"], web(status)["path"]) == ("degraded", ["west", "c", "east"])
    with traffic(deployment) as seen:
        assert web(deployment.repair())["path"] == ["west", "a", "east"]
    assert (seen.lost, seen.bypassed) == (0, 0)


def test_a_false_alarm_before_the_failure_starts_the_trial_again(deployment, monkeypatch):
    lab, wire = deployment.lab, deployment.lab.wires["west,a"]

    def alarmed_once():
        monkeypatch.undo()
        assert lab.false_alarms() == []
        wire.set_passing(False)  # behind the lab's back
        wait_for(lambda: sorted(lab.false_alarms()) == sorted(end.name for end in wire.ends), "an alarm")
        found = lab.false_alarms()
        wire.set_passing(True)
        return found

    monkeypatch.setattr(lab, "false_alarms", alarmed_once)
    trial = deployment.trial("vnf:web,1", stop_controller=True)
    deployment.settle()
    assert (trial["restarts"], trial["false_alarms"], trial["chains"]["web"]["recovered"]) == (1, 0, True)
    assert trial["chains"]["web"]["lost"] > 0


def test_a_restart_loses_no_packet_removes_stale_rules_and_touches_no_other(deployment):
    before = ages(deployment)
    with traffic(deployment) as seen:
        deployment.controller.kill()
        switch = deployment.lab.switches["a"]
        switch.ofctl("add-group", "group_id=900,type=all,bucket=output:1")
        switch.ofctl("add-flow", "table=3,priority=7,ip,nw_dst=10.9.0.0/16,actions=dec_ttl,group:900")
        deployment.controller.start()
        status = deployment.settle()
    after = ages(deployment)
    assert (seen.lost, status["errors"], after.keys()) == (0, 0, before.keys())
    assert all(after[rule] > age for rule, age in before.items())
    assert "group_id=900" not in switch.ofctl("dump-groups")


def test_a_switch_that_returns_empty_gets_its_rules_back(deployment):
    assert web(break_and_settle(deployment, "switch:east"))["state"] == "down"
    deployment.repair()
    assert pings(deployment.lab.host("west"), deployment.lab.host("east").ipv4)
    assert pings(deployment.lab.host("b"), deployment.lab.host("east").ipv4)


def test_losing_control_channels_costs_nothing_and_a_link_that_broke_meanwhile_is_found(deployment):
    lab = deployment.lab
    with traffic(deployment) as seen:
        for node in ("west", "a"):
            lab.set_channel(node, False)
        status = deployment.wait_until(
            lambda now: now["settled"] and not now["switches"]["a"]["connected"], "cut off"
        )
    assert (seen.lost, status["down"], web(status)["state"]) == (0, [], "protected")
    lab.fail("link:west,a")
    with traffic(deployment) as seen:
        for node in ("west", "a"):
            lab.set_channel(node, True)
        status = deployment.wait_until(lambda now: now["settled"] and "link:west,a" in now["down"], "aware")
        deployment.wait_until(
            lambda now: now["settled"] and web(now)["path"] == ["west", "b", "east"], "moved"
        )
    assert (seen.lost, seen.bypassed) == (0, 0)


@pytest.mark.parametrize("element", ["server:a", "link:west,a", "switch:a"])
def test_draining_loses_no_packet_even_when_the_element_is_then_switched_off(deployment, element):
    with traffic(deployment) as seen:
        deployment.call("drain", element=element)
        assert web(deployment.status())["path"] == ["west", "b", "east"]
        break_and_settle(deployment, element)
        assert web(deployment.repair())["path"] == ["west", "b", "east"]
        deployment.call("undrain", element=element)
        deployment.settle()
    assert (seen.lost, seen.bypassed) == (0, 0)


def test_a_rule_that_a_switch_refuses_is_reported_and_the_change_with_it(deployment):
    switch = deployment.lab.switches["east"]
    limit = (
        "-- --id=@t create Flow_Table flow_limit=1 overflow_policy=refuse -- set Bridge {} flow_tables:3=@t"
    )
    switch.vsctl(*limit.format(switch.name).split())
    try:
        with pytest.raises(InputError, match="switch east refused a rule"):
            deployment.call(
                "change", put=[{"name": "new", "source": "b", "target": "east", "through": ["tm"]}]
            )
    finally:
        switch.vsctl("clear", "Bridge", switch.name, "flow_tables")
    assert any(
        "OFPFMFC_TABLE_FULL" in event["text"] for event in deployment.events() if event["kind"] == "error"
    )
    assert list(deployment.status()["chains"]) == ["web"]


def test_silent_cuts_are_found_by_lldp_where_there_is_no_bfd(tmp_path):
    with deploy(tmp_path, bfd_ms=0) as deployment:
        status = break_and_settle(deployment, "silent-link:west,a", "link:west,a")
        assert (status["recovery"], web(status)["path"]) == ("controller", ["west", "b", "east"])
        assert pings(deployment.lab.host("west"), deployment.lab.host("east").ipv4)
        assert web(deployment.repair())["on_primary"]


def test_switches_forward_through_a_minute_with_no_controller(abandoned):
    assert [" 301 received" in ping.communicate()[0] for ping in abandoned.minute] == [True, True]
