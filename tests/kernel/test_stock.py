"""The agent beside stock Mininet on the kernel's datapath. `make test-kernel` runs this."""

import pytest

from tests.kernel.network import BFD_MS
from tests.stock import pings, stock, wait_state

PATIENCE = 240  # seconds


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with stock(tmp_path_factory.mktemp("stock")) as machine:
        machine.controller.start(env={"BACKSTOP_HOLD_DOWN": "0.3"})
        machine.agent.start("--bfd", BFD_MS)
        machine.mn.start("--topo", "torus,3,3")
        assert "system@ovs-system" in machine.run("ovs-appctl", "dpif/show").stdout
        machine.wait_status(
            lambda status: status["settled"] and status["recovery"] == "in-switch", "BFD", PATIENCE
        )
        assert pings(machine, "h1x1", "10.0.0.9", PATIENCE)
        ends = ("--from", "h1x1", "--to", "10.0.0.9")
        added = machine.backstop("chain", "add", "web", *ends, "--through", "firewall,monitor")
        assert added.returncode == 0, added.stdout + added.stderr
        yield machine


@pytest.fixture
def machine(running):
    running.ask_agent("repair")
    running.wait_status(lambda status: not status["down"], "every repair to be seen", PATIENCE)
    wait_state(running, "web", seconds=PATIENCE)
    assert pings(running, "h1x1", "10.0.0.9", PATIENCE)
    return running


def chain(machine):
    return machine.ask_controller("status")["chains"]["web"]


def test_tcp_crosses_the_functions_with_the_hosts_offloads_as_they_are(machine):
    (machine.folder / "data").write_bytes(bytes(range(256)) * 1000)
    machine.mn("h3x3 timeout 60 socat -u TCP-LISTEN:5001 CREATE:copy &")
    machine.mn("h1x1 socat -u OPEN:data TCP:10.0.0.9:5001,retry=100,interval=0.1")
    machine.until(lambda: machine.run("cmp", "data", "copy").returncode == 0, "the whole file")
    flows = machine.ask_agent("stats")[chain(machine)["instances"][1]]["flows"]
    assert sum(flow["bytes"] for flow in flows if flow["dst_port"] == 5001) >= 256_000


@pytest.mark.parametrize("spec", ["vnf:web,1", "silent-link:{},{}"])
def test_a_failure_is_survived(machine, spec):
    def route():
        return [chain(machine)[key] for key in ("path", "instances")]

    before = route()
    machine.ask_agent("fail", spec=spec.format(*before[0]))
    machine.until(lambda: route() != before, "the chain to move")
    assert pings(machine, "h1x1", "10.0.0.9", PATIENCE)


def test_a_hitless_chain_loses_and_doubles_no_ping(machine):
    ends = ("--from", "h1x2", "--to", "10.0.0.8", "--protection", "hitless")
    added = machine.backstop("chain", "add", "twice", *ends, "--through", "nat")
    assert added.returncode == 0, added.stdout + added.stderr
    first, second, *_ = wait_state(machine, "twice", seconds=PATIENCE)["chains"]["twice"]["path"]
    assert pings(machine, "h1x2", "10.0.0.8", PATIENCE)
    assert " 10 received, 0% packet loss" in machine.mn("h1x2 ping -n -c10 -i0.05 -W5 10.0.0.8")
    machine.ask_agent("fail", spec=f"silent-link:{first},{second}")
    assert " 10 received, 0% packet loss" in machine.mn("h1x2 ping -n -c10 -i0.05 -W5 10.0.0.8")


def test_a_dead_switch_forwards_nothing_from_the_kernels_cache(machine):
    machine.ask_agent("fail", spec="switch:s1x1")
    assert " 0 received" in machine.mn("h1x1 ping -n -c3 -l3 -W0.3 10.0.0.9")
