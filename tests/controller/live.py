"""Helpers for tests on the real lab."""

import socket
import sys
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass

from backstop.harness.deployment import Deployment
from mininet_scenarios.probes.figures import bypasses
from mininet_scenarios.probes.session import Probes
from tests.support import wait_for

# Three ways from west to east, so that a chain can be protected again after a failure.
THREE_WAYS = """
topology:
  nodes: {west: {}, a: {cpu: 16}, b: {cpu: 16}, c: {cpu: 16}, east: {}}
  links:
    - {between: [west, a]}
    - {between: [a, east]}
    - {between: [west, b], delay: 2}
    - {between: [b, east], delay: 2}
    - {between: [west, c], delay: 3}
    - {between: [c, east], delay: 3}
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  tm: {kind: monitor}
chains:
  web: {from: west, to: east, through: [fw, tm]}
"""

_TRANSFER = """
import hashlib, os, socket, sys
role, address, port = sys.argv[1], sys.argv[2], int(sys.argv[3])
socket.setdefaulttimeout(60)
if role == "receive":
    server = socket.create_server((address, port))
    print(flush=True)
    connection = server.accept()[0]
    connection.sendall(hashlib.sha256(connection.makefile("rb").read()).digest())
else:
    data, connection = os.urandom(10_000_000), socket.create_connection((address, port))
    connection.sendall(data)
    connection.shutdown(socket.SHUT_WR)
    assert connection.recv(32) == hashlib.sha256(data).digest()
"""


def deploy(folder, text=THREE_WAYS, bfd_ms=200, **options):
    """BFD is slow here, so that a stall of the machine raises no false alarm."""
    (folder / "scenario.yaml").write_text(text)
    return Deployment(folder / "scenario.yaml", bfd_ms=bfd_ms, **options)


def pings(host, address, *options, tries=20):
    output = host.namespace.run("ping", "-c1", "-i0.2", f"-w{tries}", *options, address, check=False)
    return " 0 received" not in output and "received" in output


def transfer(source, target, address, port=5001):
    """Send 10 MB over TCP; raises unless it all arrives."""
    with target.namespace.spawn(
        sys.executable, "-c", _TRANSFER, "receive", address, port, stdout=-1
    ) as server:
        server.stdout.readline()
        source.namespace.run(sys.executable, "-c", _TRANSFER, "send", address, port)


def copies_by_flow(lab, monitors, protocol):
    """For each pair of ports, the monitors that have counted it: one name for each direction."""
    stats, seen = lab.instances.stats(), defaultdict(list)
    for name in monitors:
        for flow in stats[name].get("flows", ()):
            if flow["protocol"] == protocol and flow["src_port"]:
                seen[frozenset((flow["src_port"], flow["dst_port"]))].append(name)
    return seen


def echoes(lab, chain, port, count=1, size=10, version=4):
    """Whether a datagram from each of `count` sockets is answered. The server replies to whom it sees."""
    source, target = lab.ends(lab.scenario.chains[chain])
    family, address = (socket.AF_INET, target.ipv4) if version == 4 else (socket.AF_INET6, target.ipv6)
    with target.namespace.socket(family, socket.SOCK_DGRAM) as server:
        server.bind(("", port))
        server.settimeout(2)
        for own in range(20000, 20000 + count):
            with source.namespace.socket(family, socket.SOCK_DGRAM) as client:
                client.bind(("", own))
                client.settimeout(2)
                client.sendto(bytes(size), (address, port))
                try:
                    server.sendto(*server.recvfrom(size))
                    client.recv(size)
                except TimeoutError:
                    return False
    return True


def assert_udp_is_shared(lab, chain, monitors, count, version=4):
    """Flows between two hosts spread over all these copies, and each uses one in both directions."""
    port = 5000 + version
    wait_for(lambda: echoes(lab, chain, port, count, version=version), "every flow, both ways")
    flows = copies_by_flow(lab, monitors, "udp")
    split = Counter(tuple(names) for ports, names in flows.items() if port in ports)
    print("UDP flows by copy:", dict(split))
    assert len(monitors) > 1 and split.keys() == {(name, name) for name in monitors}


def break_and_settle(deployment, spec, element=None):
    deployment.lab.fail(spec)
    return deployment.wait_until(
        lambda status: (element or spec) in status["down"] and status["settled"], "healed"
    )


@dataclass
class Traffic:
    probes: Probes
    lost: int = 0
    bypassed: int = 0

    def flows_again(self):
        """Wait until probes sent from now on arrive, both ways in every chain."""
        since = time.time()

        def arrived():
            return all(
                trace.between(since, float("inf")).delivered.sum() > 20
                for both in self.probes.traces().values()
                for trace in both
            )

        wait_for(arrived, "probes to arrive")


@contextmanager
def traffic(deployment):
    """Probes through every chain. On leaving, `lost` and `bypassed` count what happened inside the block."""
    scenario = deployment.scenario
    with Probes(deployment.lab, scenario, dict.fromkeys(scenario.chains, 1), 0.004) as probes:
        seen = Traffic(probes)
        seen.flows_again()
        start = time.time()
        yield seen
        end = time.time()
        seen.flows_again()
        traces, visits = probes.traces(), probes.visits()
    for name, both in traces.items():
        seen.lost += sum(trace.between(start, end).lost for trace in both)
        seen.bypassed += bypasses(scenario.chains[name], scenario.functions, both, visits)["bypassed"]
