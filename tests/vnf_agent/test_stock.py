"""The agent beside Debian's own `mn`, with no controller. The test asks for instances and writes rules."""

import json
import os
import re
import shutil
import signal
from dataclasses import asdict

import pytest

from placement.model.addressing import PathLabel
from placement.model.scenario import FirewallRule, Function, Match, Signature
from tests.stock import pings, stock
from topologies.errors import InputError
from vnf_agent.requests import InstanceRequest, PathLabelRequest

pytestmark = pytest.mark.lab

PATH_LABEL = PathLabel(77)
FIREWALL = Function("fw", "firewall")
IDS = Function("ids", "ids", signatures=(Signature("worm", "EVIL", "drop"),))
STATE = """
ovs-vsctl --columns=name,bfd,ofport --format=csv list Interface | sort
ovs-vsctl --columns=target --format=csv list Controller | sort
ip -brief link | sed 's/@[^ ]*//' | sort; tc qdisc | sort; ls /run/backstop/*.json; pgrep -c sleep
"""


def snapshot(machine):
    """All that the agent may change."""
    return machine.run("sh", "-c", STATE).stdout + machine.mn("h1 ethtool -k h1-eth0; tc qdisc")


def ready(machine, switches):
    def met():
        status = machine.ask_agent("status")
        return status["liveness"] and status["switches"] == switches and status

    return machine.until(met, f"the agent to serve {switches}")


def deploy(machine, *functions, dpid=2):
    path_labels = (PathLabelRequest("web", 0, PATH_LABEL.number, True),)
    requests = [InstanceRequest(one.name, one.name, f"s{dpid}", dpid, one, path_labels) for one in functions]
    return machine.ask_agent("deploy", instances=list(map(asdict, requests)))


def steer(machine, ports):
    """h1 to h2 through an instance on s2. Port 1 is a host's, and port 2 leads to the other switch."""
    first, second = ports
    rules = {
        "s1": ["in_port=1,actions=2", "in_port=2,actions=1"],
        "s2": [
            f"in_port=2,actions=mod_dl_src:{PATH_LABEL.mac(True)},{first}",
            f"in_port={second},actions=mod_dl_src:00:00:00:00:00:01,1",
            f"in_port=1,actions=mod_dl_src:{PATH_LABEL.mac(False)},{second}",
            f"in_port={first},actions=mod_dl_src:00:00:00:00:00:02,2",
        ],
    }
    for bridge, lines in rules.items():
        for line in lines:
            assert machine.run("ovs-ofctl", "add-flow", bridge, line).returncode == 0


def live(machine, bridge, port):
    described = machine.run("ovs-ofctl", "-OOpenFlow13", "dump-ports-desc", bridge).stdout
    return bool(re.search(rf"^ {port}\(.*\n.*\n +state:.*LIVE", described, re.MULTILINE))


@pytest.fixture
def machine(tmp_path):
    with stock(tmp_path) as made:
        made.agent.start("--bfd", 300)  # before there are any switches
        made.mn.start("--topo", "linear,2", "--mac")
        ready(made, [1, 2])
        yield made


def test_it_serves_only_our_bridges_and_puts_everything_back(tmp_path, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")  # Ctrl-C may reach one of those threads too.
    with stock(tmp_path) as machine:
        machine.mn.start("--topo", "linear,3", "--mac")
        machine.run("ovs-vsctl", "set-controller", "s3", "tcp:127.0.0.1:7777")
        machine.run("ovs-vsctl", "set", "Interface", "s1-eth2", "bfd:min_rx=777")
        before = snapshot(machine)
        machine.agent.start()
        status = ready(machine, [1, 2])
        assert status["scenario"] is None
        assert [
            (host["name"], host["dpid"], host["port"], host["mac"], host["addresses"][0])
            for host in status["hosts"]
        ] == [(f"h{n}", n, 1, f"00:00:00:00:00:0{n}", f"10.0.0.{n}") for n in (1, 2)]
        assert machine.run("ovs-vsctl", "get", "Interface", "s2-eth3", "bfd").stdout == "{}\n"
        steer(machine, deploy(machine, FIREWALL)["ports"]["fw"])
        assert pings(machine, "h1", "h2")
        assert "refused" in machine.mn("h1 timeout 20 bash -c 'echo > /dev/tcp/10.0.0.2/9'")  # TCP gets there
        assert "does not serve" in deploy(machine, IDS, dpid=3)["failed"]["ids"]
        assert "another agent" in machine.backstop("agent").stderr
        machine.ask_agent("fail", spec="link:s1,s2+loss:s1,s2,5%+hang:web,1+switch:s1+controller")
        pid = machine.agent.process.pid
        others = {int(thread) for thread in os.listdir(f"/proc/{pid}/task")} - {pid}
        os.kill(min(others), signal.SIGINT)  # the kernel may give Ctrl-C to any thread
        assert machine.agent.wait() == 0
        machine.until(lambda: snapshot(machine) == before, "everything to be as it was", 10)


@pytest.mark.parametrize("with_detector", [False, True])
def test_a_killed_agent_leaves_no_port_forced_and_bfd_takes_over(tmp_path, with_detector):
    with stock(tmp_path) as machine:
        machine.mn.start("--topo", "linear,3")
        machine.agent.start()
        ready(machine, [1, 2, 3])

        def queue(change, interface):
            assert not machine.run("tc", "qdisc", *change.format(interface).split()).returncode

        cut, mend = "add dev {} root pfifo limit 0", "delete dev {} root"
        queue(cut, "s1-eth2")
        machine.until(lambda: not live(machine, "s2", 2), "the cut to be found")
        if with_detector:
            machine.agent.signal(signal.SIGSTOP)  # or it would see the detector end
            detector = machine.run("pgrep", "-f", "heartbeat.detector").stdout.split()
            assert len(detector) == 1 and not machine.run("kill", "-KILL", *detector).returncode
        machine.agent.kill()
        queue(mend, "s1-eth2")
        queue(cut, "s3-eth2")
        machine.until(lambda: live(machine, "s2", 2) and not live(machine, "s2", 3), "BFD to decide")


def test_instances_outlive_a_killed_agent_and_the_next_adopts_them(machine):
    ports = deploy(machine, FIREWALL, IDS)["ports"]
    steer(machine, ports["fw"])
    assert pings(machine, "h1", "h2")
    before = machine.ask_agent("status")
    deploy(machine, Function("dead"))
    machine.ask_agent("fail", spec="instance:dead")
    machine.agent.kill()
    assert pings(machine, "h1", "h2")
    machine.agent.start("--bfd", 300)
    after = ready(machine, [1, 2])
    assert after["instances"] == before["instances"] and after["lab"] != before["lab"]
    assert machine.ask_agent("stats")["fw"]["connections"] > 0
    assert machine.run("ovs-vsctl", "list-ports", "s2").stdout.count("bks") == 4

    closed = Function("fw", "firewall", policy="drop")
    stricter = Function("ids", "ids", signatures=(Signature("any", '!"#$', "drop"),))  # in every ping
    assert deploy(machine, closed, stricter) == {"ports": ports, "failed": {}}
    assert machine.ask_agent("status")["instances"]["fw"]["definition"]["policy"] == "drop"
    assert not pings(machine, "h1", "h2", seconds=1)
    steer(machine, ports["ids"])
    machine.until(
        lambda: not pings(machine, "h1", "h2", 1) and machine.ask_agent("stats")["ids"]["alerts"], "alerts"
    )
    assert deploy(machine, Function("ids", "monitor"))["failed"] == {}  # another kind, on the same ports
    assert pings(machine, "h1", "h2")

    machine.ask_agent("fail", spec="silent-link:s1,s2")
    machine.agent.kill()
    machine.agent.start("--bfd", 300)
    assert pings(machine, "h1", "h2", seconds=40)
    assert machine.agent.stop() == 0
    assert "bks" not in machine.run("sh", "-c", "ip link; ovs-vsctl show").stdout
    assert machine.run("ovs-vsctl", "get", "Interface", "s1-eth2", "bfd").stdout == "{}\n"
    assert "tx-checksumming: on" in machine.mn("h1 ethtool -k h1-eth0")


def test_a_program_that_crashes_is_unplugged_with_no_agent_and_under_the_next(machine):
    def replace_agent():
        machine.agent.start("--bfd", 300, "--allow-commands")
        ready(machine, [1, 2])

    script = ("sh", "-c", 'echo ready; until [ -e "$0" ]; do sleep 0.05; done; exit 3')
    router = Function("router", "command", command=(*script, "router-ends"), attach="routed")
    tap = Function("tap", "command", command=(*script, "tap-ends"), tap=True, fail_open=True)
    machine.agent.stop()
    replace_agent()
    ports = deploy(machine, router, tap)["ports"]
    machine.agent.kill()
    (machine.folder / "router-ends").touch()
    machine.until(lambda: not live(machine, "s2", ports["router"][0]), "the router to be unplugged")
    replace_agent()
    assert live(machine, "s2", ports["tap"][0])
    (machine.folder / "tap-ends").touch()
    machine.until(lambda: machine.ask_agent("stats")["tap"]["exit_status"] == 3, "the tap's end")
    machine.until(lambda: not live(machine, "s2", ports["tap"][0]), "the tap to be unplugged")


def test_bridges_are_secure_for_as_long_as_a_chain_may_claim_their_traffic(machine):
    def shell(script):
        return machine.run("sh", "-ec", script).stdout

    def modes():
        return shell("ovs-vsctl get Bridge s1 fail_mode -- get Bridge s2 fail_mode").split()

    shell("ovs-vsctl set-fail-mode s1 standalone -- del-fail-mode s2")
    shell("ovs-ofctl add-flow s2 cookie=7,ip,actions=drop")  # as for a chain that is down
    machine.until(lambda: modes() == ["secure"] * 2, "secure mode")
    assert "cookie=0x7" in shell("ovs-ofctl dump-flows s2")
    assert machine.agent.stop() == 0
    assert modes() == ["secure"] * 2 and "s1, s2; undo that with" in machine.agent.log()

    shell("ovs-ofctl del-flows s2")  # as after a restart with no controller
    machine.agent.start("--bfd", 300)
    ready(machine, [1, 2])
    assert modes() == ["secure"] * 2
    shell("for bridge in s1 s2; do ovs-ofctl add-flow $bridge actions=controller; done")
    machine.until(lambda: modes() == ["standalone", "[]"], "the user's own modes")
    assert "backstop" not in shell("ovs-vsctl list Bridge")


def test_what_cannot_be_asked_is_not_taken_for_gone(machine):
    def noticed(text):
        return any(text in notice for notice in machine.ask_agent("status")["notices"])

    def addresses():
        return machine.ask_agent("status")["hosts"][0]["addresses"]

    broken, ip = machine.folder / "broken", machine.folder / "ip"
    ip.write_text(f'#!/bin/sh\n[ -e {broken} ] && exit 1\nexec {shutil.which("ip")} "$@"\n')
    ip.chmod(0o755)
    database = "ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile"
    steer(machine, deploy(machine, FIREWALL)["ports"]["fw"])
    before = machine.ask_agent("status")["instances"]
    for replaced in (False, True):
        machine.run("sh", "-c", "kill -STOP $(cat /run/openvswitch/ovs-vswitchd.pid)")  # it would be quick
        machine.run("ovs-appctl", "-t", "ovsdb-server", "exit")
        machine.until(lambda: noticed("does not answer"), "the database to be missed")
        assert "does not answer" in deploy(machine, IDS)["failed"]["ids"]
        if replaced:
            machine.agent.kill()
            machine.agent.start("--bfd", 300, env={"PATH": f"{machine.folder}:{machine.environment['PATH']}"})
        machine.run("sh", "-c", f"{database} --detach >/dev/null 2>&1")
        machine.until(
            lambda replaced=replaced: (
                "not found its bridges" in machine.agent.log() if replaced else not noticed("does not answer")
            ),
            "the database to be read",
        )
        machine.run("sh", "-c", "kill -CONT $(cat /run/openvswitch/ovs-vswitchd.pid)")
        assert ready(machine, [1, 2])["instances"] == before
    assert pings(machine, "h1", "h2")

    broken.touch()
    machine.mn("h1 ip address add 10.0.0.77/8 dev h1-eth0")
    machine.until(lambda: noticed("cannot follow"), "the failure to be reported")
    broken.unlink()
    machine.until(lambda: "10.0.0.77" in addresses() and not noticed("cannot follow"), "the new address")
    assert "Warning" not in machine.agent.log()


def test_bridges_links_and_hosts_come_and_go(machine):
    deploy(machine, FIREWALL)
    machine.mn("py net.addLink(net.addHost('late'), s2)")
    machine.mn(
        "py (s2.attach('s2-eth3'), net['late'].setIP('192.168.5.5/24'), h1.setMAC('02:00:00:00:00:99'))"
    )

    def hosts():
        return {host["name"]: host for host in machine.ask_agent("status")["hosts"]}

    machine.until(lambda: "192.168.5.5" in hosts().get("late", {}).get("addresses", ()), "the late host")
    machine.until(lambda: hosts()["h1"]["mac"] == "02:00:00:00:00:99", "the new address")
    assert hosts()["late"]["port"] == 3

    machine.mn("switch s2 stop")
    machine.until(lambda: not live(machine, "s1", 2), "BFD to miss the switch")
    machine.until(lambda: not ready(machine, [1])["instances"], "its instance to go")
    assert hosts().keys() == {"h1"}  # what is left of s2 is no host
    machine.mn("switch s2 start")
    ready(machine, [1, 2])
    steer(machine, deploy(machine, FIREWALL)["ports"]["fw"])
    machine.until(lambda: live(machine, "s1", 2), "BFD to find the switch")

    machine.mn.stop()
    machine.mn.start("--topo", "tree,2,2")
    machine.until(lambda: len(ready(machine, [1, 2, 3])["hosts"]) == 4, "the new hosts")
    assert deploy(machine, FIREWALL)["failed"] == {}
    assert "Traceback" not in machine.agent.log()


def test_it_checks_what_it_is_sent(machine):
    sly = FirewallRule("drop", Match(src='10.0.0.1 accept; include "/etc/hostname"', ip_version=4))
    functions = [
        Function("a", "command", command=("touch", "ran")),
        Function("b", "firewall", rules=(sly,)),
        Function("c", "shaper"),
    ]
    failed = deploy(machine, *functions)["failed"]
    assert "--allow-commands" in failed["a"] and "not a prefix" in failed["b"] and "rate" in failed["c"]
    assert not (machine.folder / "ran").exists()
    with pytest.raises(InputError, match="no link 's1,s9'"):
        machine.ask_agent("fail", spec="link:s1,s9")
    machine.ask_agent(
        "network", nodes={"west": 1, "east": 2}, links={"east,west": [[2, 2], [1, 2]]}, regions={}
    )
    machine.ask_agent("fail", spec="link:west,east+server:east")
    status = machine.ask_agent("status")
    assert (status["failed"], status["servers_down"]) == (["link:east,west", "server:east"], ["east"]), (
        json.dumps(status)
    )
    assert machine.run("stat", "-c%a", "/run/backstop/lab-6653.sock").stdout == "600\n"
