"""The controller, Debian's `mn` and the agent, on networks that Backstop has never been told about."""

import json
from itertools import permutations

import pytest

from tests.stock import pings, stock, wait_state

pytestmark = pytest.mark.lab

NETWORKS = [
    ("tree,2,2", "h1", "10.0.0.4"),
    ("linear,3,2", "h1s1", "h2s3"),
    ("torus,3,3", "s1x1", "10.0.0.8/30"),
]
ORDERS = list(permutations(("controller", "mn", "agent")))[1:]  # The fixture `torus` starts in the first.


def add_chain(machine, name, source, target):
    return machine.backstop(
        "chain", "add", name, "--from", source, "--to", target, "--through", "firewall,monitor"
    )


def has_servers(machine):
    machine.until(lambda: machine.ask_agent("status")["liveness"], "the agent's BFD")
    machine.wait_status(lambda status: status["settled"] and status["recovery"] == "in-switch", "BFD")


def monitored(machine):
    """The packets that the monitors have seen, by their own count."""
    stats = machine.ask_agent("stats").values()
    return sum(flow["packets"] for counters in stats for flow in counters.get("flows", ()))


@pytest.mark.parametrize(
    ("order", "network"),
    [
        pytest.param(order, NETWORKS[number % 3], id=f"{'-'.join(order)}-{NETWORKS[number % 3][0]}")
        for number, order in enumerate(ORDERS)
    ],
)
def test_the_three_programs_start_in_any_order(tmp_path, order, network):
    topology, source, target = network
    with stock(tmp_path) as machine:
        for name in order:
            arguments = {"controller": (), "mn": ("--topo", topology), "agent": ("--bfd", 200)}[name]
            getattr(machine, name).start(*arguments)
        has_servers(machine)
        added = add_chain(machine, "web", source, target)
        assert added.returncode == 0, added.stderr
        assert wait_state(machine, "web")["errors"] == 0
        assert " 0% dropped" in machine.mn("pingall")
        assert monitored(machine) >= 4


@pytest.fixture(scope="module")
def torus(tmp_path_factory):
    with stock(tmp_path_factory.mktemp("torus")) as machine:
        machine.controller.start(env={"BACKSTOP_HOLD_DOWN": "0.3"})
        machine.mn.start("--topo", "torus,3,3")
        status = machine.wait_status(lambda now: now["settled"] and now["links"] == 18, "the torus")
        assert sorted(status["switches"]) == [f"s{row}x{column}" for row in "123" for column in "123"]
        assert " 0% dropped" in machine.mn("pingall")
        refused = add_chain(machine, "web", "10.0.0.1", "10.0.0.9")
        assert (refused.returncode, "backstop agent" in refused.stderr) == (1, True)
        machine.agent.start("--bfd", 200)
        has_servers(machine)
        assert add_chain(machine, "web", "h1x1", "10.0.0.9").returncode == 0
        yield machine


@pytest.fixture
def machine(torus):
    yield torus
    print(torus.controller.log()[-3000:])
    status = torus.wait_status(
        lambda now: now["settled"] and not now["down"] and web(now)["on_primary"], "calm"
    )
    assert (web(wait_state(torus, "web"))["state"], status["errors"]) == ("protected", 0)
    assert torus.ask_controller("audit")["differences"] == []


def web(status):
    return status["chains"]["web"]


def filtered_pings(machine):
    before = monitored(machine)
    return pings(machine, "h1x1", "10.0.0.9") and monitored(machine) > before


def test_a_name_that_no_host_has_is_refused(machine):
    refused = add_chain(machine, "typo", "h1x7", "10.0.0.5")
    assert (refused.returncode, "no host named h1x7" in refused.stderr) == (1, True)
    assert list(machine.ask_controller("status")["chains"]) == ["web"]


def test_the_agent_alone_tells_of_checksums_and_only_once(machine):
    assert machine.agent.log().count("checksum offload") <= 1  # never, on the kernel's datapath
    assert "checksum" not in machine.backstop("status").stdout + machine.backstop("events").stdout


def test_a_rule_from_the_command_line_blocks_its_port_alone(machine):
    def answers(port):
        """Nothing listens, so a connection that gets through is refused at once."""
        return "refused" in machine.mn(f"h1x1 timeout 2 bash -c 'true < /dev/tcp/10.0.0.9/{port}'")

    assert "firewall has no rules" in machine.backstop("status").stdout and answers(23)
    done = machine.backstop("function", "set", "firewall", "--rule", "drop,protocol=tcp,dst_port=23")
    assert (done.returncode, answers(23), answers(24)) == (0, False, True)


def test_mininets_own_link_and_switch_commands_are_survived(machine):
    first, second, *_ = web(wait_state(machine, "web"))["path"]
    for breaking, mending in (
        (f"link {first} {second} down", f"link {first} {second} up"),
        (f"switch {second} stop", f"switch {second} start"),
    ):
        machine.mn(breaking)
        machine.wait_status(
            lambda now: now["down"] and second not in web(now)["path"][:2] and web(now)["path"], "a move"
        )
        assert filtered_pings(machine)
        machine.mn(mending)
        machine.wait_status(
            lambda now: now["settled"] and not now["down"] and web(now)["on_primary"], "repair"
        )
        assert filtered_pings(machine)


def test_a_running_chain_is_made_hitless_and_loses_no_ping_to_a_black_hole(machine):
    assert machine.backstop("chain", "set", "web", "--protection", "hitless").returncode == 0
    first, second, *_ = web(wait_state(machine, "web"))["routes"][0]["path"]
    machine.controller.kill()
    machine.ask_agent("fail", spec=f"blackhole:{first},{second}")
    assert " 20 received, 0% packet loss" in machine.mn("h1x1 ping -c20 -i0.01 -W10 10.0.0.9")
    machine.ask_agent("repair")
    machine.controller.start(env={"BACKSTOP_HOLD_DOWN": "0.3"})
    assert len(web(wait_state(machine, "web"))["routes"]) == 2
    assert machine.backstop("chain", "set", "web", "--unset", "protection").returncode == 0
    assert filtered_pings(machine)


def test_each_program_may_be_restarted_and_traffic_goes_on_without_it(machine):
    path = web(wait_state(machine, "web"))["path"]
    machine.controller.kill()
    assert filtered_pings(machine)
    machine.controller.start(env={"BACKSTOP_HOLD_DOWN": "0.3"})
    assert web(wait_state(machine, "web"))["path"] == path
    machine.agent.kill()
    assert pings(machine, "h1x1", "10.0.0.9")
    machine.agent.start("--bfd", 200)
    has_servers(machine)
    assert web(wait_state(machine, "web"))["path"] == path
    machine.agent.stop()
    assert "backstop agent" in web(wait_state(machine, "web", "down"))["reason"]
    assert not pings(machine, "h1x1", "10.0.0.9", 1)
    assert pings(machine, "h1x1", "10.0.0.8")
    machine.agent.start("--bfd", 200)
    wait_state(machine, "web")
    assert filtered_pings(machine)


def test_a_chain_is_unknown_while_mininet_is_away_and_returns_with_it(machine):
    machine.mn.stop()
    machine.wait_status(lambda now: web(now)["state"] == "unknown", "unknown")
    answer = machine.backstop("status", "--json")
    assert (answer.returncode, web(json.loads(answer.stdout))["state"]) == (1, "unknown")
    machine.mn.start("--topo", "torus,3,3")
    wait_state(machine, "web")
    assert filtered_pings(machine)
    assert " 0% dropped" in machine.mn("pingall")
