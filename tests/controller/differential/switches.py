"""The two networks that are compared: Linux bridges on a spanning tree, and Open vSwitch under Backstop."""

import json
import os
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

from tests.controller.differential.generate import FUNCTIONS
from tests.controller.differential.machines import LEARNING_SWITCH, ip, run

_PATIENCE = 120  # seconds
_OPEN_VSWITCH = """
mkdir /run/openvswitch
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile --detach -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach -vsyslog:off --log-file="$HOME/ovs-vswitchd.log"
"""


class Refused(Exception):
    """Backstop did not carry the chains."""


class LearningSwitches:
    """The tree is worked out here, since the spanning tree protocol would take seconds to agree on one."""

    def __init__(self, machines):
        self._machines = machines
        for switch, ports in machines.ports.items():
            ip(f"link add {switch} up {LEARNING_SWITCH}", *(f"link set {p} master {switch}" for p in ports))
        self.span()

    def span(self, without=None):
        islands, lines = {switch: {switch} for switch in self._machines.ports}, []
        for (a, b), ends in self._machines.cables.items():
            lines += [f"link set {end} nomaster" for end in ends]
            if (a, b) != without and b not in islands[a]:
                islands |= dict.fromkeys(joined := islands[a] | islands[b], joined)
                lines += [f"link set {ends[0]} master {a}", f"link set {ends[1]} master {b}"]
        bridges = [*islands, *["middle"] * bool(self._machines.case.bridged)]
        ip(*lines, *(f"link set {bridge} type bridge fdb_flush" for bridge in bridges))


class Backstop:
    """The controller and the agent, with default settings. They end with the PID namespace."""

    def __init__(self, machines, folder, chains):
        self._folder, self._case = folder, machines.case
        (folder / "scenario.yaml").write_text(json.dumps({"functions": FUNCTIONS, "chains": chains}))
        programs = Path(sys.executable).parent
        self._start(
            "controller", "BACKSTOP_SCENARIO=scenario.yaml", programs / "ryu-manager", "controller.app"
        )
        subprocess.run(["sh", "-ec", _OPEN_VSWITCH], check=True, stderr=subprocess.DEVNULL)
        self._until(self._address, "the controller to start")
        run("ovs-vsctl", *" ".join(_bridges(machines)).split())
        self._start("agent", programs / "backstop", "agent")
        self.await_chains(chains)

    def _start(self, name, *command):
        with open(self._folder / f"{name}.log", "w") as log:
            subprocess.Popen(["env", *command], cwd=self._folder, stdout=log, stderr=log)

    def _address(self):
        return re.search(r"Live view: (\S+)/#token=(\S+)", (self._folder / "controller.log").read_text())

    def _ask(self, path, body=None):
        address, token = self._address().groups()
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        request = urllib.request.Request(f"{address}/api/{path}", body and json.dumps(body).encode(), headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
            return json.load(answer)

    def _until(self, holds, what):
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            _end_niceness()
            with suppress(OSError):  # the API is not listening yet
                if holds():
                    return
            time.sleep(0.2)
        raise Refused(f"waited in vain for {what}")

    def add(self, chains):
        for name, chain in chains.items():
            try:
                self._ask("chains", {"name": name, **chain})
            except urllib.error.HTTPError as error:
                raise Refused(f"{name} was refused: {error.read().decode()}") from None
        self.await_chains(chains)

    def await_chains(self, chains):
        def are_carried():
            status = self._ask("status")
            found = [status["chains"].get(name, {}) for name in chains]
            states = {chain.get("state") for chain in found if not _is_partly_unseen(chain, self._case)}
            is_served = "serving" in (self._folder / "agent.log").read_text()
            return is_served and status["ready"] and states <= {"protected", "unprotected"}

        self._until(are_carried, "the chains to be carried")

    def describe(self):
        """Keep the status and the rules beside the logs, for whoever looks into a difference."""
        status = self._ask("status")
        (self._folder / "status.json").write_text(json.dumps(status, indent=1))
        for switch in run("ovs-vsctl", "list-br").split():
            rules = run("ovs-ofctl", "-O", "OpenFlow13", "--names", "dump-flows", switch, "--stats")
            (self._folder / f"{switch}.rules").write_text(rules)


def _is_partly_unseen(chain, case):
    """Two hosts of its ends share the Linux bridge, and its state says so."""
    return case.edge_bridge and "the traffic between them is not seen" in (chain.get("reason") or "")


def _end_niceness():
    """The controller's planner and web server yield to all else, so a busy machine would starve them."""
    for process in filter(str.isdigit, os.listdir("/proc")):  # only ours are in this PID namespace
        with suppress(ProcessLookupError):
            if os.getpriority(os.PRIO_PROCESS, int(process)) > 0:
                os.setpriority(os.PRIO_PROCESS, int(process), 0)


def _bridges(machines):
    for number, (switch, ports) in enumerate(machines.ports.items(), 1):
        yield f"-- add-br {switch} -- set-controller {switch} tcp:127.0.0.1:6653"
        yield f"-- set Bridge {switch} datapath_type=netdev fail_mode=secure"
        yield f"other-config:datapath-id={number:016x} other-config:disable-in-band=true"
        links = [ends[link.index(switch)] for link, ends in machines.cables.items() if switch in link]
        yield from (f"-- add-port {switch} {port}" for port in (*ports, *links))
