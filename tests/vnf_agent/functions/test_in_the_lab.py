"""The functions behind real switches and the real controller."""

import json
import select
import socket
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

import mininet_scenarios
from backstop.harness.deployment import Deployment
from mininet_scenarios.connections import Connections
from placement.model.addressing import PathLabel
from placement.model.plan import ChainPlan, Instance, Leg, Plan, Route
from placement.scenario_file import load_scenario
from tests.support import backstop, wait_for

pytestmark = pytest.mark.lab

SCENARIOS = Path(mininet_scenarios.__file__).parent / "scenarios"
RATE = 8  # Mbit/s
FUNCTIONS = {
    "nat": {"kind": "nat", "max_chains": 4},
    "fw": {
        "kind": "firewall",
        "max_chains": 4,
        "rules": [{"action": "drop", "protocol": "udp", "dst_port": 23}],
    },
    "tm": {"kind": "monitor"},
    "slow": {"kind": "shaper", "rate": RATE},
    "ids": {"kind": "ids", "signatures": [{"name": "worm", "content": "EVIL", "action": "drop"}]},
    "own": {
        "kind": "command",
        "command": [sys.executable, str(SCENARIOS / "ping_filter.py"), "{in}", "{out}", "500"],
    },
}
# Each chain's match, its primaries, on upper, and its standbys, on lower.
CHAINS = {
    "all": ({}, "nat-1 fw-1 tm-1 slow-1 ids-1 own-1", "nat-2 fw-2 tm-2 slow-2 ids-2 own-2"),
    # Two NATs and two firewalls at first, then one of each, crossed twice and shared with the next chain.
    "voip": ({"dst_port": 5060}, "nat-3 fw-3 tm-3 fw-5 nat-5", "nat-4 fw-4 tm-4 fw-4 nat-4"),
    "six": ({"dst_port": 8006, "ip_version": 6}, "fw-6 nat-6", "fw-4 nat-4"),
}
PATIENT = {"bfd_ms": 100, "allow_commands": True}


def deployment(folder, chains, **options):
    def function(name):
        return name.split("-")[0]

    pairs = [("branch", "upper"), ("upper", "centre"), ("branch", "lower"), ("lower", "centre")]
    document = {
        "topology": {
            # No room for more instances, so that a failure leaves just the planned ones.
            "nodes": {"branch": {}, "upper": {"cpu": 13}, "lower": {"cpu": 9}, "centre": {}},
            "links": [{"between": pair} for pair in pairs],
        },
        "functions": FUNCTIONS,
        "chains": {
            name: {"from": "branch", "to": "centre", "through": [*map(function, CHAINS[name][1].split())]}
            | ({"match": {"protocol": "tcp", **CHAINS[name][0]}} if CHAINS[name][0] else {})
            for name in chains
        },
    }
    file = folder / "scenario.yaml"
    file.write_text(json.dumps(document))
    links = {(link.a, link.b): name for name, link in load_scenario(file).network.links.items()}
    instances, routes = {}, {}
    for chain in chains:
        for node, text in zip(("upper", "lower"), CHAINS[chain][1:], strict=True):
            names = tuple(text.split())
            instances |= {name: Instance(function(name), node, 1) for name in names}
            there, onward = (Leg(pair, (links[pair],)) for pair in (("branch", node), (node, "centre")))
            legs = (there, *[Leg((node,))] * (len(names) - 1), onward)
            routes[chain] = (*routes.get(chain, ()), Route(names, legs))
    plan = Plan("auto", "feasible", instances, {name: ChainPlan(own) for name, own in routes.items()})
    return Deployment(file, plan=plan, **PATIENT, **options)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("functions"), CHAINS) as made:
        yield made


@pytest.fixture
def deployed(running):
    running.controller.thaw()
    running.lab.repair()
    at_home(running)
    return running


def at_home(deployed):
    deployed.settle()
    wanted = {name: CHAINS[name][1].split() for name in deployed.scenario.chains}
    deployed.wait_until(
        lambda status: (
            status["settled"]
            and not status["down"]
            and wanted == {name: chain["instances"] for name, chain in status["chains"].items()}
        ),
        "back on its primaries",
    )


def connections(deployed):
    ends = {
        name: tuple(host.namespace for host in deployed.lab.ends(chain))
        for name, chain in deployed.scenario.chains.items()
    }
    return Connections(deployed.scenario, ends, 10, wait=60)


def tally(tcp, patience=60):
    return {
        name: (counts["connections"], counts["connections_broken"])
        for name, counts in tcp.finish(patience).items()
    }


@contextmanager
def udp(deployed, port):
    """A socket at the branch, connected to one at the centre."""
    source, target = deployed.lab.host("branch"), deployed.lab.host("centre")
    with ExitStack() as stack:
        client, server = (
            stack.enter_context(host.namespace.socket(kind=socket.SOCK_DGRAM)) for host in (source, target)
        )
        server.bind((target.ipv4, port))
        client.connect((target.ipv4, port))
        yield client, server


def echo(client, server, text):
    """Send until it has come back. Returns what the server received, and the last sender."""
    received = []

    def attempt():
        client.send(text)
        while ready := select.select([client, server], [], [], 0.05)[0]:
            data, sender = ready[0].recvfrom(65536)
            if ready[0] is server:
                received.append((data, sender[0]))
                server.sendto(data, sender)
            elif data == text:
                return True
        return False

    wait_for(attempt, "an echo")
    return {data for data, _ in received}, received[-1][1]


def established(deployed, instance):
    namespace = deployed.lab.instances.running[instance].namespace
    return len(namespace.run("conntrack", "-L", "-p", "tcp", "--state", "ESTABLISHED").splitlines())


def ping(deployed, size):
    target = deployed.lab.host("centre").ipv4
    return "1 received" in deployed.lab.run("branch", "ping", "-c1", "-W0.3", "-s", size, target, check=False)


def check_every_kind(deployed, number):
    """Each function of the chain `all` does its job, in its instance with this number."""

    def stats(function):
        return deployed.lab.instances.stats()[f"{function}-{number}"]

    public = PathLabel.of("all", deployed.scenario.chains["all"].through, 0).nat_ipv4
    with udp(deployed, 7000 + number) as (client, server), udp(deployed, 23) as (barred, listener):
        large = bytes(4000)
        assert echo(client, server, large) == ({large}, public)
        dropped = stats("fw")["dropped"]
        barred.send(b"hello")
        client.send(b"an EVIL thing")
        assert echo(client, server, b"after")[0] <= {large, b"after"}
        assert not select.select([listener], [], [], 0)[0]
        assert stats("fw")["dropped"] > dropped
        assert [(alert["chain"], alert["signature"], alert["src"]) for alert in stats("ids")["alerts"]] == [
            ("all", "worm", public)
        ]
        flows = [
            flow for flow in stats("tm")["flows"] if 7000 + number in (flow["src_port"], flow["dst_port"])
        ]
        assert {flow["direction"] for flow in flows if flow["packets"] >= 2} == {"forward", "reply"}

        # However slow the machine, a limit is never exceeded.
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        start, received, dropped = time.monotonic(), 0, stats("slow")["dropped"]
        for _ in range(100):
            for _ in range(10):
                client.send(bytes(1400))
            while select.select([server], [], [], 0.001)[0] and received < 10**6:
                received += len(server.recv(2000))
        assert 0 < received <= (time.monotonic() - start + 0.02) * RATE * 1e6 / 8
        wait_for(
            lambda: [client.send(bytes(1400)) for _ in range(200)] and stats("slow")["dropped"] > dropped
        )

    wait_for(lambda: ping(deployed, 100))
    assert not ping(deployed, 1000)
    wait_for(lambda: "dropped a ping of 1042 bytes" in stats("own")["output"])


def test_every_kind_works_and_connections_live_through_a_failover_and_the_return(deployed):
    check_every_kind(deployed, 1)
    with connections(deployed) as opened_on_primaries:
        deployed.controller.freeze()
        deployed.lab.fail("server:upper")
        assert tally(opened_on_primaries) == dict.fromkeys(CHAINS, (10, 0))
    check_every_kind(deployed, 2)
    deployed.controller.thaw()
    deployed.wait_until(lambda status: status["down"], "told of the failure")
    with connections(deployed) as opened_on_standbys:
        # The shared standby has both chains' connections, and gives each primary only its own.
        deployed.lab.repair()
        at_home(deployed)
        held = {name: established(deployed, name) for name in ("fw-3", "fw-5", "fw-6", "fw-4")}
        assert held == {"fw-3": 10, "fw-5": 10, "fw-6": 10, "fw-4": 30}
        deployed.lab.fail("server:lower")  # so that only the repaired primaries can be carrying them
        assert tally(opened_on_standbys) == dict.fromkeys(CHAINS, (10, 0))


@pytest.mark.parametrize("name", CHAINS["all"][1].split())
def test_the_switch_alone_notices_a_hang_in_every_kind(deployed, name):
    stage = CHAINS["all"][1].split().index(name) + 1
    with udp(deployed, 7100) as (client, server):
        echo(client, server, b"before")
        deployed.controller.freeze()
        deployed.lab.fail(f"hang:all,{stage}")
        assert b"after" in echo(client, server, b"after")[0]


@pytest.mark.parametrize("name", ["ids-1", "own-1"])
def test_the_switch_alone_notices_a_program_that_stops(deployed, name):
    with udp(deployed, 7200) as (client, server):
        echo(client, server, b"before")
        deployed.controller.freeze()
        helper = psutil.Process(deployed.lab.instances.running[name].program._kind.helper)
        (program,) = helper.children() or [helper]  # a command runs under its guard
        program.suspend()
        try:
            assert b"after" in echo(client, server, b"after")[0]
        finally:
            program.resume()


def test_without_state_sync_connections_break_though_the_chain_recovers(tmp_path):
    with deployment(tmp_path, ["all"], state_sync=False) as deployed:
        for stage in (1, 2):
            with connections(deployed) as old:
                deployed.lab.fail(f"vnf:all,{stage}")
                deployed.wait_until(lambda status: status["down"] and status["settled"], "on its backup")
                with connections(deployed) as new:
                    assert tally(new) == {"all": (10, 0)}
                assert tally(old, patience=1) == {"all": (10, 10)}
            deployed.lab.repair()
            at_home(deployed)


def test_the_four_services_of_the_paper_keep_their_connections():
    with Deployment(SCENARIOS / "services.yaml", bfd_ms=200) as deployed:
        chains = deployed.plan().chains
        assert sorted(chains) == ["gaming", "video", "voip", "web"]
        with connections(deployed) as tcp:
            deployed.lab.fail("+".join(f"vnf:{name},1" for name in chains))
            assert tally(tcp) == dict.fromkeys(chains, (10, 0))


def test_a_command_runs_only_with_the_flag():
    arguments = ["run", SCENARIOS / "command.yaml", "--fail", "vnf:office,1", "--traffic", "tcp", "--json"]
    refused = backstop(*arguments)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "--allow-commands" in refused.stderr
    done = backstop(*arguments, "--allow-commands", "--bfd", "100")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    chain = result["trials"][0]["chains"]["office"]
    assert (chain["connections"], chain["connections_broken"], chain["bypassed"]) == (20, 0, 0)
    assert {counters["output"] for counters in result["functions"].values()} == {"ready\n"}
