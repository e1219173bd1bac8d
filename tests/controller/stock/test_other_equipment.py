"""Patch ports, tunnels, a Linux bridge and a bridge's own port, in stock Mininet. See equipment.py."""

import re
import shutil
from pathlib import Path

import pytest

from tests.controller.stock.test_host_protocols import is_filtered
from tests.controller.stock.test_own_script import SEND, arrivals, arrives, count_arrivals, send
from tests.stock import pings, stock, wait_state

pytestmark = pytest.mark.lab

SCENARIO = """
functions:
  fw: {kind: firewall, max_chains: 9, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
chains:
  ring: {from: h1, to: h2, through: [fw]}
  local: {from: h3, to: 10.0.0.200, through: [fw]}
  cabled: {from: h3, to: h4, through: [fw]}
  bridged: {from: h2, to: h5, through: [fw]}
"""


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("equipment")
    shutil.copy(Path(__file__).with_name("equipment.py"), folder)
    (folder / "scenario.yaml").write_text(SCENARIO)
    (folder / "send.py").write_text(SEND)
    with stock(folder) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml", "BACKSTOP_HOLD_DOWN": "0.3"})
        machine.mn.start_script("python3", "equipment.py")
        machine.agent.start("--bfd", 300)
        wait_links(machine)
        wait_state(machine, "ring")
        yield machine
        assert machine.ask_controller("status")["errors"] == 0


def wait_links(machine, *down):
    def holds(now):
        return (now["links"], now["settled"], now["down"]) == (4, True, [f"link:{name}" for name in down])

    machine.wait_status(holds, f"four links, with {down} down", 30)


def all_are_joined_without_a_loop(machine):
    hosts = {"h3": "10.0.0.3", "h4": "10.0.0.4", "h5": "10.0.0.5", "ann": "10.0.0.11"}
    for host, address in hosts.items():
        assert pings(machine, "h1", address) and pings(machine, "bob", address), host
        count_arrivals(machine, host)
    send(machine, "h1", "10.0.0.255", 5001)
    send(machine, "bob", "10.0.0.255", 5001)
    arrives(machine, "h1", "10.0.0.5", "h5")
    assert {host: arrivals(machine, host).get(5001) for host in hosts} == dict.fromkeys(hosts, 2)


def test_a_bridge_neither_splits_nor_loops_the_network_and_stands_in_for_a_cut_link(machine):
    all_are_joined_without_a_loop(machine)
    machine.mn("link s3 s4 down")
    wait_links(machine, "s3,s4")
    all_are_joined_without_a_loop(machine)
    traced = machine.ask_controller("trace", source="h1", target="h4")
    assert traced["delivered"] and traced["path"] == ["s1", "s3", "s4"], traced
    assert any("a learning switch" in step["text"] for step in traced["steps"])
    machine.mn("link s3 s4 up")
    wait_links(machine)
    all_are_joined_without_a_loop(machine)


def test_a_chain_that_a_bridge_would_flood_or_bypass_is_refused_with_its_cure(machine):
    assert (
        "VXLAN or GRE tunnel across it"
        in wait_state(machine, "bridged", "down")["chains"]["bridged"]["reason"]
    )
    assert pings(machine, "h1", "10.0.0.5") and not pings(machine, "h2", "10.0.0.5", 1)
    assert pings(machine, "h1", "10.0.0.11") and pings(machine, "h1", "10.0.0.12")
    added = machine.backstop(
        "chain", "add", "c", "--from", "10.0.0.11", "--to", "10.0.0.12", "--through", "fw"
    )
    assert added.returncode == 1 and "a port of its own" in added.stdout + added.stderr, added


def test_the_machine_is_a_host_and_a_chain_can_end_there(machine):
    assert pings(machine, "h4", "10.0.0.200")
    assert is_filtered(machine, "h3", "10.0.0.200")
    traced = machine.ask_controller("trace", source="h3", target="10.0.0.200")
    assert traced["delivered"] and "out of port LOCAL" in traced["steps"][-2]["text"]


def test_nothing_crosses_a_partition_not_even_an_arp_answer(machine):
    assert pings(machine, "h1", "10.0.0.4") and pings(machine, "h3", "10.0.0.4")
    machine.mn("link hub s4 down")
    machine.mn("link s3 s4 down")
    wait_links(machine, "s3,s4")
    for host in ("h1", "h3"):  # h3's switch answers for the far end of its chain
        assert not pings(machine, host, "10.0.0.4", 1)
        machine.mn(f"{host} ip neighbour flush all")
        assert not pings(machine, host, "10.0.0.4", 1)
        assert "lladdr" not in machine.mn(f"{host} ip neighbour show 10.0.0.4")
    machine.mn("link s3 s4 up")
    assert pings(machine, "h3", "10.0.0.4")


def test_patch_ports_and_tunnels_have_bfd_and_carry_a_chain(machine):
    for end in ("s1-patch", "s2-patch", "s2-vxlan", "s3-vxlan", "s3-gre", "s1-gre"):
        assert re.search("Local Session State: up", machine.mn(f"sh ovs-appctl bfd/show {end}")), end
    assert is_filtered(machine, "h1", "10.0.0.2")
    machine.mn("sh ovs-vsctl del-port s2-patch")
    machine.wait_status(lambda now: "s3" in now["chains"]["ring"]["path"], "the chain to take the tunnels")
    assert is_filtered(machine, "h1", "10.0.0.2")
