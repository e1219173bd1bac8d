"""Three machines, each with a real sshd and its own Open vSwitch. See backstop/harness/machines.py.

The tests share them, and the last one kills a machine.
"""

import json
import re
import socket
from contextlib import ExitStack, suppress

import pytest

from backstop.harness.machines import Machines
from placement.model.addressing import PEER_PORT, peer_mac
from tests.stock import wait_state
from tests.support import wait_for

pytestmark = [pytest.mark.lab, pytest.mark.needs("sshd", "ssh")]

SCENARIO = """
topology: {nodes: {s1: {cpu: 0}}}
functions:
  nat: {}
  fw: {kind: firewall, rules: [{action: drop, protocol: udp, dst_port: 23}]}
"""


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    """The chains come last. If they were planned before m3 had joined, the NAT in use would be beside h3."""
    folder = tmp_path_factory.mktemp("machines")
    with Machines(folder) as machines:
        machines.start(SCENARIO, "--bfd", 400, BACKSTOP_HOLD_DOWN="0.3")
        m1 = machines["m1"]
        m1.wait_status(is_whole, "the network")
        m1.until(lambda: servers(m1) == ["s2", "s3", "s4"], "every agent")
        for name, target, function in (("out", "h2", "nat"), ("across", "h3", "fw")):
            backstop(machines, "chain", "add", name, "--from", "h1", "--to", target, "--through", function)
        yield machines


@pytest.fixture(autouse=True)
def logs(machines):
    yield
    for log in sorted(machines["m1"].folder.parent.glob("*/[acs]*.log")):
        print(f"---- {log}\n{log.read_text(errors='replace')[-2500:]}")


def backstop(machines, *words):
    done = machines["m1"].backstop(*words, "--json")
    assert done.returncode == 0, done
    return json.loads(done.stdout)


def is_whole(status):
    return (status["links"], status["recovery"], status["down"]) == (4, "in-switch", [])


def servers(machine):
    nodes = machine.ask_controller("scenario")["network"]["nodes"]
    return sorted(name for name, node in nodes.items() if node["cpu"])


def nats(machines):
    """Once nothing is down: the machines of the NAT in use and of its standby."""
    m1 = machines["m1"]
    m1.wait_status(is_whole, "BFD")
    m1.wait_status(lambda now: now["settled"] and now["chains"]["out"]["on_primary"], "the primary")
    wait_state(m1, "out")
    plan, nodes = m1.ask_controller("plan"), m1.ask_controller("scenario")["network"]["nodes"]
    routes = plan["chains"]["out"]["routes"]
    return [nodes[plan["instances"][route["instances"][0]]["node"]]["machine"] for route in routes[:2]]


def conntrack(machine):
    [holder] = [pid for name, pid in machine.ask_agent("namespaces").items() if name.startswith("nat")]
    return machine.run("cat", f"/proc/{holder}/net/nf_conntrack").stdout


def connect(machines, stack, count):
    """TCP connections through the NAT, as the sockets of both ends."""
    h1, h2 = (stack.enter_context(machines.host(name)) for name in ("h1", "h2"))
    listener, pairs = stack.enter_context(h2.socket()), []
    listener.bind(("10.0.0.2", 0))
    listener.listen()
    for _ in range(count):
        client = stack.enter_context(h1.socket())
        client.settimeout(30)
        client.connect(listener.getsockname())
        pairs.append((client, stack.enter_context(listener.accept()[0])))
    return pairs


def talk(pairs):
    for client, server in pairs:
        server.settimeout(30)
        for sender, receiver in ((server, client), (client, server)):
            sender.sendall(b"hello")
            assert receiver.recv(5) == b"hello"


def test_the_standby_is_on_another_machine_and_no_agent_opens_a_port(machines):
    assert nats(machines) == ["m3", "m2"]
    for name in ("m2", "m3"):
        assert re.findall(r'\("(\w+)"', machines[name].run("ss", "-Hlntup").stdout) == ["sshd", "sshd"]
    for name in ("m2", "m3"):
        assert backstop(machines, "trace", "h1", "h2", "--fail", f"machine:{name}")["delivered"]


def test_no_frame_of_a_host_reaches_an_agents_port(machines):
    def heard(port):
        with suppress(BlockingIOError):
            while b"forged" not in port.recv(2000):
                pass
            return True

    nats(machines)
    with ExitStack() as stack:
        places = [(stack.enter_context(machines.host(name)), "eth0") for name in ("h3", "h1")]
        places += [(machines[name].namespace, f"bks6653-{PEER_PORT}") for name in ("m1", "m2", "m3")]
        h3, h1, *agents = ports = [
            stack.enter_context(at.socket(socket.AF_PACKET, socket.SOCK_RAW)) for at, _ in places
        ]
        for port, (_, interface) in zip(ports, places, strict=True):
            port.bind((interface, 3))
            port.setblocking(False)
        for target in (*map(peer_mac, range(3)), "ff:ff:ff:ff:ff:ff"):
            h3.send(bytes.fromhex(f"{target}{peer_mac(1)}88b5".replace(":", "")) + b"forged" * 10)
        wait_for(lambda: heard(h1), "a frame to cross the network")
        nats(machines)
        assert not any(map(heard, agents))


def test_commands_reach_every_machine(machines):
    wait_state(machines["m1"], "across")
    traced = backstop(machines, "trace", "h1", "h2", "--live")
    assert traced["live"] == {"confirmed": True, "delivered": True}
    capture = machines["m1"].program("capture", "capture", "link:s1,s3", "--all", "--json", "--seconds", 1)
    capture.start()
    assert capture.wait() == 0, capture.log()
    flows = json.loads(capture.log().partition("\n")[2])["flows"]
    assert {flow["direction"] for flow in flows} == {"s1 > s3", "s3 > s1"}
    stats = backstop(machines, "stats")
    assert [own["connections"] > 0 for name, own in stats.items() if name.startswith("nat")] == [True, True]


def test_measure_fails_a_machine_whatever_the_clocks_say(machines):
    spec = f"machine:{nats(machines)[0]}"
    [trial] = backstop(machines, "measure", "--fail", spec, "--traffic", "tcp")["trials"]
    out, across = trial["chains"]["out"], trial["chains"]["across"]
    assert trial["happened"] and out["touched"] and out["recovered"] and out["lost"], out
    assert (out["connections"], out["connections_broken"], out["bypassed"]) == (20, 0, 0)
    assert (across["connections"], across["bypassed"]) == (20, 0)
    assert across["sent"] > across["lost"] and abs(across["delay_ms"]) < 60_000  # the clocks are hours apart


def test_senders_learn_how_large_a_packet_fits_a_tunnel(machines):
    def ping(size):
        command = f"ip route flush cache; ping -M do -c1 -w2 -s {size - 28} 10.0.0.3 2>&1"
        return m1.run("ip", "netns", "exec", "h1", "sh", "-c", command).stdout

    def set_mtu(mtu):
        for name in ("m1", "m2", "m3"):
            assert machines[name].run("ip", "link", "set", "data", "mtu", str(mtu)).returncode == 0

    m1 = machines["m1"]
    nats(machines)
    set_mtu(1500)
    m1.until(lambda: re.search("mtu ?= ?1450", ping(1451)), "an ICMP error")
    assert " 1 received" in ping(1450)
    set_mtu(1600)
    m1.until(lambda: " 1 received" in (said := ping(1500)) and "mtu" not in said, "the full size")


def test_a_lost_ssh_connection_is_no_failure_and_comes_back(machines):
    m1, name = machines["m1"], nats(machines)[0]
    seen = m1.ask_controller("events")[-1]["id"]
    nft = "table inet t { chain c { type filter hook input priority 0; tcp dport 22 drop; }; }"
    assert machines[name].run("nft", nft).returncode == 0
    status = m1.wait_status(
        lambda now: any(f"agent on {name}" in text for text in now["notices"]), "a notice"
    )
    assert status["chains"]["out"]["state"] == "protected"
    with ExitStack() as stack:
        talk(connect(machines, stack, 1))
    machines[name].run("nft", "delete table inet t")
    m1.wait_status(lambda now: not any("agent on" in text for text in now["notices"]), "SSH to come back")
    assert not [
        event for event in m1.ask_controller("events", after=seen) if event["kind"] in ("down", "failover")
    ]


def test_connections_outlive_a_partition_with_the_controller_away_and_hosts_see_no_state(machines):
    primary, standby = nats(machines)
    machines["m1"].controller.kill()
    with ExitStack() as stack:
        h3 = stack.enter_context(machines.host("h3"))
        overhearing = stack.enter_context(h3.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)))
        pairs = connect(machines, stack, 20)
        wait_for(lambda: conntrack(machines[standby]).count("ESTABLISHED") >= 20, "the standby's copies")
        overhearing.setblocking(False)
        with pytest.raises(BlockingIOError):
            while True:
                assert overhearing.recv(64)[6:11].hex(":") != peer_mac(0)[:-3]
        machines.plug(primary, "data", False)  # a partition: both NATs are alive, and neither hears the other
        talk(pairs)
        later = connect(machines, stack, 20)
        machines.plug(primary, "data", True)
        wait_for(lambda: conntrack(machines[primary]).count("ESTABLISHED") >= 40, "the missed connections")
        talk(later)
        machines.kill(primary)
        talk(pairs + later)
        seen = [sorted(server.getpeername() for _, server in group) for group in (pairs, later)]
        assert "10.0.0.1" not in {address for group in seen for address, _ in group}
        lower, upper = sorted(seen)
        assert lower[-1] < upper[0], "the two NATs' ports must come from separate ranges"
