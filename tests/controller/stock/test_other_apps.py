"""The controller beside another Ryu app, and its end."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.stock import pings, stock, wait_state

CLUMSY = """
from controller.support.framework import app_base, hub, module, ofp, parser

handler, events = module("controller.handler"), module("controller.ofp_event")


class Clumsy(app_base()):
    @handler.set_ev_cls(events.EventOFPStateChange, handler.MAIN_DISPATCHER)
    def connected(self, event):
        hub.spawn(self.blunder, event.datapath)

    def blunder(self, datapath):
        no_such_group = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionGroup(999)])
        while datapath.is_active:
            datapath.send_msg(parser.OFPFlowMod(datapath, table_id=9, instructions=[no_such_group]))
            hub.sleep(0.1)

    @handler.set_ev_cls(events.EventOFPErrorMsg, handler.MAIN_DISPATCHER)
    def refused(self, event):
        print("clumsy was refused", flush=True)
"""


@pytest.mark.lab
def test_another_apps_errors_are_its_own_and_the_first_ctrl_c_ends_the_controller(tmp_path):
    (tmp_path / "clumsy.py").write_text(CLUMSY)
    with stock(tmp_path) as machine:
        machine.controller.start("clumsy.py")
        machine.mn.start("--topo", "linear,8")
        machine.until(lambda: machine.controller.log().count("clumsy was refused") > 20, "the errors")
        status = machine.wait_status(lambda now: now["settled"] and now["links"] == 7, "the network")
        assert (status["errors"], pings(machine, "h1", "10.0.0.8")) == (0, True)
        print("exit", file=machine.mn.process.stdin, flush=True)
        machine.until(lambda: "lost the control channel" in machine.controller.log(), "Mininet to leave")
        machine.controller.signal(signal.SIGINT)
        assert machine.controller.wait() == 0
        assert "Traceback" not in machine.controller.log()


# The example, which also logs every frame that it sees and floods those from other tables than its own.
NOSY = """
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
import learning_switch as example
from learning_switch import ofp, ofp_event, parser


class Nosy(example.LearningSwitch):
    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event):
        super().connected(event)
        event.datapath.send_msg(parser.OFPGroupMod(event.datapath, group_id=1 << 24))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        message, flood = event.msg, [parser.OFPActionOutput(ofp.OFPP_FLOOD)]
        print("nosy saw", message.table_id, message.data[42:], flush=True)
        if message.table_id != 10:
            in_port = message.match["in_port"]
            out = parser.OFPPacketOut(message.datapath, ofp.OFP_NO_BUFFER, in_port, flood, message.data)
            message.datapath.send_msg(out)
        super().packet_in(event)
"""
# Sends a UDP datagram from 10.0.0.99 to h3 for each argument, which is TEXT,FROM_MAC,TO_MAC.
FORGE = """
import socket, sys
[interface] = (name for _, name in socket.if_nameindex() if name.endswith("-eth0"))
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
    for text, source, target in (argument.split(",") for argument in sys.argv[1:]):
        ip = "45000024000000004011 6664 0a000063 0a000003 0009000900100000"
        frame = bytes.fromhex((target + source).replace(":", "") + "0800" + ip) + text.encode().ljust(8)
        raw.sendto(frame, (interface, 0))
"""
RING = """
from mininet.topo import Topo

class Ring(Topo):
    def build(self):
        for n in "123":
            self.addLink(self.addHost("h" + n), self.addSwitch("s" + n))
        for a, b in ("12", "23", "31"):
            self.addLink("s" + a, "s" + b)

topos = {"ring": Ring}
"""
SCENARIO = """
functions: {fw: {kind: firewall, rules: [{action: drop, protocol: udp, dst_port: 23}]}}
chains: {web: {from: h1, to: h3, through: [fw]}}
"""


@pytest.mark.lab
def test_the_users_app_forwards_what_no_chain_claims_and_nothing_else(tmp_path):
    example = Path("docs/examples/learning_switch.py").read_text()
    files = {"learning_switch.py": example, "nosy.py": NOSY, "forge.py": FORGE, "ring.py": RING}
    for name, text in {**files, "scenario.yaml": SCENARIO}.items():
        (tmp_path / name).write_text(text)
    with stock(tmp_path) as machine:
        settings = {"BACKSTOP_PLAIN": "app", "BACKSTOP_SCENARIO": "scenario.yaml"}
        machine.controller.start("nosy.py", env=settings)
        machine.mn.start("--custom", "ring.py", "--topo", "ring", "--mac")
        machine.agent.start("--bfd", 200)
        wait_state(machine, "web")

        def dump(what):
            return machine.mn(f"sh for s in s1 s2 s3; do ovs-ofctl -O OpenFlow13 dump-{what} $s; done")

        assert pings(machine, "h2", "10.0.0.3") and pings(machine, "h1", "10.0.0.3")
        machine.mn("h2 ping -c3 -i0.2 10.0.0.3")
        counted = r"table=10, n_packets=[1-9].*dl_src=00:00:00:00:00:02,dl_dst=00:00:00:00:00:03"
        machine.until(lambda: re.search(counted, dump("flows")), "the app's rule to count the pings")
        flows = dump("flows")

        heard = tmp_path / "heard.txt"
        machine.mn(f"h3 timeout 60 tcpdump -lenAi h3-eth0 udp > {heard} 2>&1 &")
        machine.until(lambda: heard.exists() and "listening" in heard.read_text(), "tcpdump")
        for text, port in (("forbidden", 23), ("allowed", 80)):
            machine.mn(f"h1 bash -c 'echo {text} > /dev/udp/10.0.0.3/{port}'")
        h2, nobody = "00:00:00:00:00:02", "00:00:00:00:00:77"
        hops = set(re.findall(r"table=3,.*priority=100,dl_dst=(\S{17})", flows))
        paths = set(re.findall(r"table=0,.*dl_src=(0[6a]:\S{14})", flows))
        forged = [f"forged,{path},{hop}" for hop in hops for path in (h2, *paths)]
        forged += [f"flooded,{path},{nobody}" for path in paths]
        assert hops and paths
        machine.mn(f"h1 python3 forge.py forged,00:00:00:00:00:01,{nobody}")  # both addresses are new
        machine.mn(f"h2 python3 forge.py {' '.join(forged)} honest,{h2},{nobody}")
        machine.until(lambda: all(text in heard.read_text() for text in ("allowed", "honest")), "datagrams")
        status = wait_state(machine, "web")
        seen = machine.controller.log()
        assert "honest" in seen and "nosy saw 0" in seen
        assert not re.search("forbidden|allowed|forged", seen)
        assert not re.search("forbidden|forged", heard.read_text())
        assert heard.read_text().count("> 00:00:00:00:00:03") == 1  # the chain delivered only "allowed"
        for host, told in (("h1", "delivered"), ("h2", "your own Ryu app")):
            traced = machine.backstop("trace", host, "h3")
            assert told in traced.stdout, traced.stdout + traced.stderr

        # A rule in one of Backstop's tables is drift. Its removal leaves the app's rules and groups alone.
        machine.mn("sh ovs-ofctl -O OpenFlow13 add-flow s2 table=2,priority=7,actions=drop")
        machine.until(lambda: "priority=7 " not in dump("flows"), "the foreign rule to go")
        assert dump("groups").count("group_id=16777216") == 3
        assert dump("flows").count("priority=0 actions=CONTROLLER") == 6  # in tables 2 and 10
        assert status["errors"] == 0 and "Traceback" not in machine.controller.log()


def test_the_controllers_main_process_imports_no_library_that_only_planning_needs():
    program = "import sys, controller.app; print([*{'scipy', 'highspy', 'networkx'} & sys.modules.keys()])"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
