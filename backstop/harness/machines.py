"""Three machines on this one, each a sandbox with its own sshd, Open vSwitch and agent, and no route out.

    m1: h1, h2 ─ s1 ───── VXLAN ───── s3      m3
                 │                    │
               VXLAN                 GRE
                 │                    │
    m2:     h3 ─ s2 ────── veth ───── s4

Each has two cables: `control` for SSH and OpenFlow, and `data` for the tunnels. The controller runs on m1.
Each agent has a clock of its own, hours from the others'.
"""

from __future__ import annotations

import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from backstop.harness.sandbox import Program
from backstop.harness.stock import Stock, succeeded
from topologies.errors import InputError
from vnf_agent.netns import NO_IPV6, Namespace, veth
from vnf_agent.prerequisites import datapath
from vnf_agent.processes import raise_priority

__all__ = ["CONTROLLER", "ONE_MACHINE", "THREE_MACHINES", "Machines"]

CONTROLLER = "192.168.0.1"
THREE_MACHINES = {"s1": "m1", "s2": "m2", "s3": "m3", "s4": "m2"}  # where each switch is
ONE_MACHINE = dict.fromkeys(THREE_MACHINES, "m1")
_HOSTS = {"h1": "s1", "h2": "s1", "h3": "s2"}  # hN has the address 10.0.0.N
_LINKS = (("s1", "s2", "vxlan"), ("s1", "s3", "vxlan"), ("s2", "s4", "vxlan"), ("s3", "s4", "gre"))
_CABLES = ("control", "data")
# The machine's own users, names and SSH settings are hidden, so that nothing of the real one is used.
_FILES = {
    "passwd": "root:*:0:0::{home}:/bin/bash\nsshd:*:101:65534::/run/sshd:/bin/false\n",
    "hosts": "127.0.0.1 localhost\n192.168.0.1 m1\n192.168.0.2 m2\n192.168.0.3 m3\n",
    "ssh/ssh_config": "IdentityFile {home}/key\nUserKnownHostsFile {home}/known_hosts\n",
}
_SSHD = "-D -e -f /dev/null -o StrictModes=no -o AuthorizedKeysFile=key.pub -o PermitTunnel=yes"


class Machines:
    """A context manager that boots the machines. `switches` says where each is; with none, you build them."""

    def __init__(self, folder: Path, switches: Mapping[str, str] = THREE_MACHINES) -> None:
        self._folder, self._switches = folder, switches
        self._names = sorted({*(switches or THREE_MACHINES).values()})
        self._booted: dict[str, Stock] = {}
        self._is_user = datapath() != "kernel"

    def __getitem__(self, name: str) -> Stock:
        return self._booted[name]

    def __enter__(self) -> Self:
        # Set-up puts one beside our Python, where `sudo` does not search.
        self._sshd = shutil.which("sshd") or shutil.which("sshd", path=Path(sys.executable).parent)
        if not self._sshd:
            raise InputError("several machines need OpenSSH's sshd; `scripts/setup --tests` unpacks one")
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self._folder / "key"], check=True
        )
        with ExitStack() as stack:
            self._rack = stack.enter_context(Namespace())
            stack.callback(self._power_off)
            self._rack.sysctl(NO_IPV6)
            self._rack.ip(*(f"link add {cable} up type bridge" for cable in _CABLES))
            for name in self._names:
                self.boot(name)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _power_off(self) -> None:
        while self._booted:
            self._booted.popitem()[1].close()

    def start(self, scenario: str, *agent_options: object, **settings: str) -> None:
        """Start the agents, and the controller with this scenario's text and more of its variables."""
        (self["m1"].folder / "scenario.yaml").write_text(scenario)
        others = ",".join(f"ssh://root@{name}" for name in self._names[1:])
        settings |= {"BACKSTOP_SCENARIO": "scenario.yaml", "BACKSTOP_AGENTS": others}
        self["m1"].controller.start("--ofp-listen-host", CONTROLLER, env=settings)
        assert self["m1"].controller.process
        raise_priority(self["m1"].controller.process.pid, first=False)
        for machine in self._booted.values():
            machine.agent.start(*agent_options)

    def boot(self, name: str) -> None:
        """Start a machine with its switches and hosts. Its `agent` waits to be started."""
        home, number = self._folder / name, int(name[1:])
        (home / "ssh").mkdir(parents=True, exist_ok=True)
        for key in ("key", "key.pub"):
            shutil.copy(self._folder / key, home)
        (home / "known_hosts").write_text(f"* {(home / 'key.pub').read_text()}")
        for file, text in _FILES.items():
            (home / file).write_text(text.format(home=home))
        machine = self._booted[name] = Stock(home)
        for cable in _CABLES:
            self._rack.ip(
                veth(self._rack, f"{name}-{cable}", machine.namespace, cable),
                f"link set dev {name}-{cable} master {cable} mtu 1600 up",
            )
        script = [
            *(f"mount --bind {file} /etc/{file}" for file in _FILES),
            f"mkdir /run/sshd; ip address add 192.168.0.{number}/24 dev control; ip link set control up",
            # A userspace switch sends a tunnel's packets through another bridge.
            f"ip link set data arp off mtu 1600 up; {self._add_bridge('under')} -- add-port under data",
            f"ip address add 172.16.0.{number}/24 dev under; ip link set under up",
            *self._network_of(name),
        ]
        succeeded(machine.run("sh", "-ec", "\n".join(script)), f"booting {name}")
        with socket.socket(socket.AF_UNIX) as switch:  # it shares the cores with everything, as a lab's does
            switch.connect(str(machine.path("/run/openvswitch/under.mgmt")))
            raise_priority(
                struct.unpack("3i", switch.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
            )
        Program(machine, "sshd", self._sshd, *_SSHD.split()).start("-h", home / "key")
        own_clock = ("unshare", "--time", f"--monotonic={number * 10_000}", "--fork")
        machine.agent = machine.program("agent", "agent", "--controller", CONTROLLER, under=own_clock)

    def _add_bridge(self, name: str) -> str:
        kind = "netdev" if self._is_user else "system"
        return f"ovs-vsctl add-br {name} -- set Bridge {name} datapath_type={kind}"

    def _network_of(self, name: str) -> list[str]:
        """The commands that build a machine's part of the network."""
        own = [switch for switch, machine in self._switches.items() if machine == name]
        lines = [
            f"{self._add_bridge(switch)} fail_mode=secure other-config:datapath-id={switch[1:]:0>16} "
            f"other-config:disable-in-band=true -- set-controller {switch} tcp:{CONTROLLER}:6653"
            for switch in own
        ]
        for host, switch in _HOSTS.items():
            if switch in own:
                lines += [
                    f"ip netns add {host}; ip link add {switch}-{host} up type veth peer eth0 netns {host}",
                    f"ip -n {host} address add 10.0.0.{host[1:]}/8 dev eth0; ip -n {host} link set eth0 up",
                    f"ovs-vsctl add-port {switch} {switch}-{host}",
                ]
        for key, (a, b, kind) in enumerate(_LINKS, 1):
            if a in own and b in own:
                lines.append(f"ip link add {a}-{b} up type veth peer {b}-{a}; ip link set {b}-{a} up")
            for near, far in (ends for ends in ((a, b), (b, a)) if ends[0] in own):
                tunnel = f"type={kind} options:key={key} options:remote_ip=172.16.0.{self._switches[far][1:]}"
                settings = f"ofport_request={10 + key} {'' if far in own else tunnel}"
                lines.append(
                    f"ovs-vsctl add-port {near} {near}-{far} -- set Interface {near}-{far} {settings}"
                )
        return lines

    def host(self, name: str) -> Namespace:
        """A host's network namespace, to be closed after use."""
        return Namespace.visit(str(self[self._switches[_HOSTS[name]]].path(f"/run/netns/{name}")))

    def plug(self, name: str, cable: str, plugged: bool) -> None:
        """Pull a machine's cable, or put it back."""
        self._rack.set_link(f"{name}-{cable}", up=plugged)

    def kill(self, name: str) -> None:
        """As when it loses power: its cables go dead before its processes can say goodbye."""
        for cable in reversed(_CABLES):
            self.plug(name, cable, False)
        self._rack.ip(*(f"link delete {name}-{cable}" for cable in _CABLES))
        self._booted.pop(name).close()
