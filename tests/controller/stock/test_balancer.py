"""A balancer on Debian's `mn`. Ordinary sockets say which back end answers, and what it sees."""

import json
from collections import Counter

import pytest

from tests.stock import stock, wait_state

pytestmark = pytest.mark.lab

SERVE = """
import socketserver, sys, threading
class Stream(socketserver.StreamRequestHandler):
    def handle(self):
        for _ in self.rfile:
            self.wfile.write(f"{sys.argv[1]} {self.client_address[0]}\\n".encode())
class Datagram(socketserver.DatagramRequestHandler):
    def handle(self):
        self.wfile.write(f"{sys.argv[1]} {self.client_address[0]}\\n".encode())
socketserver.ThreadingTCPServer.allow_reuse_address = True
threading.Thread(target=socketserver.UDPServer(("", 80), Datagram).serve_forever).start()
socketserver.ThreadingTCPServer(("", 80), Stream).serve_forever()
"""
# It opens connections and prints who answers each. Given a named pipe, it asks again when that is written to.
ASK = """
import socket, sys
def ask(connection):
    connection.send(b"who\\n")
    return connection.recv(99).decode().strip()
held, answers = [], []
for _ in range(30):
    held.append(socket.socket(type=getattr(socket, sys.argv[1])))
    held[-1].settimeout(15)
    held[-1].connect(("10.0.0.100", 80))
    answers.append(ask(held[-1]))
print(*answers, sep="\\n", flush=True)
while sys.argv[2:] and open(sys.argv[2]).read():
    print("kept" if list(map(ask, held)) == answers else "moved", flush=True)
"""


def answers(machine, kind="SOCK_STREAM"):
    """How many of 30 new connections each back end gets. None may fail, and all must be seen from h1."""
    lines = machine.mn(f"h1 python3 ask.py {kind}").split()
    assert lines[1::2] == ["10.0.0.1"] * 30, lines
    return Counter(lines[::2])


def succeed(machine, *arguments):
    done = machine.backstop(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_balancer_shares_leaves_out_and_fails_over(tmp_path):
    for name, text in (("serve.py", SERVE), ("ask.py", ASK)):
        (tmp_path / name).write_text(text)
    with stock(tmp_path) as machine:
        machine.controller.start()
        machine.agent.start()
        machine.mn.start("--topo", "linear,4")
        for host in ("h2", "h3", "h4"):
            machine.mn(f"{host} python3 serve.py -{host} &")
        machine.wait_status(lambda now: now["settled"] and len(now["hosts"]) == 4, "the hosts")
        succeed(
            machine, "function", "add", "balancer", "--address", "10.0.0.100", "--backends", "h3,10.0.0.4"
        )
        succeed(
            machine,
            "chain",
            "add",
            "web",
            "--from",
            "h1",
            "--to",
            "10.0.0.100",
            "--through",
            "firewall,balancer",
        )
        active = wait_state(machine, "web")["chains"]["web"]["instances"][1]
        assert answers(machine).keys() == answers(machine, "SOCK_DGRAM").keys() == {"-h3", "-h4"}
        traced = json.loads(succeed(machine, "trace", "h1", "10.0.0.100", "--port", "80", "--live", "--json"))
        assert (traced["live"]["delivered"], traced["functions"][1]) == (True, active)

        machine.mn("h3 kill %1; wait")
        assert answers(machine) == {"-h4": 30}
        machine.wait_status(lambda now: "10.0.0.3 is left out" in str(now["notices"]), "the notice")
        machine.mn("h3 python3 serve.py -h3 &")
        machine.until(lambda: "-h3" in answers(machine), "h3's return")
        machine.mn("h4 ip address flush dev h4-eth0")
        assert answers(machine) == {"-h3": 30}
        machine.mn("h4 ip address add 10.0.0.4/8 dev h4-eth0")
        machine.until(lambda: "-h4" in answers(machine), "h4's return")

        held = tmp_path / "held"
        machine.mn("h1 mkfifo again; python3 ask.py SOCK_STREAM again >held 2>&1 &")
        machine.until(lambda: held.exists() and held.read_text().count("\n") >= 30, "the connections")
        succeed(machine, "function", "set", "balancer", "--backends", "h2,h3,h4")
        assert "-h2" in answers(machine)
        machine.ask_agent("fail", spec=f"instance:{active}")
        machine.mn("h1 echo >again")
        machine.until(lambda: held.read_text().count("\n") > 30, "their answers")
        assert held.read_text().splitlines()[30:] == ["kept"]
