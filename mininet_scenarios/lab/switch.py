"""A Mininet switch with an ovs-vswitchd and an ovsdb-server of its own."""

from __future__ import annotations

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from mininet import node

from mininet_scenarios.lab.nodes import NO_IPV6, Contained
from mininet_scenarios.prerequisites import allocator, datapath
from vnf_agent.netns import CommandError
from vnf_agent.processes import hurry, listening, sharing_sockets

__all__ = ["Pace", "Switch", "await_live", "by_switch"]

_PATIENCE = 60  # seconds
_SO_RCVBUFFORCE, _QUEUE = 33, 1 << 20  # bytes
_MALLOC = "glibc.malloc.tcache_count=128"


class Pace(NamedTuple):
    """How a BFD session is run."""

    ms: int  # between packets; 0 for no BFD
    misses: int  # that end it

    def settings(self) -> list[str]:
        return [f"bfd:min_rx={self.ms}", f"bfd:mult={self.misses}"]


class Switch(Contained, node.Switch):
    """One daemon for all switches would make each wait for the others, and BFD raise false alarms."""

    controlIntf = None

    def __init__(self, name: str, folder: Path, pace: Pace, channels: int, **params: Any) -> None:
        self.folder, self.pace = folder / name, pace  # of each new session
        self.folder.mkdir()
        # The switch listens and the relay dials, as Open vSwitch would wait a second before redialling.
        self.channels = [self.folder / f"{name}.{number}" for number in range(channels)]
        self._daemon: subprocess.Popen[Any] | None = None
        super().__init__(name, **params)
        self.namespace.sysctl(NO_IPV6)

    def environment(self) -> dict[str, str]:
        folders = ("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR")
        return {**os.environ, **dict.fromkeys(folders, str(self.folder))}

    def _tool(self, *command: object, **options: Any) -> str:
        return self.namespace.run(*command, env=self.environment(), **options)

    def vsctl(self, *arguments: object) -> str:
        """Change the database. It does not wait for the switch, which may be killed at any moment."""
        return self._tool("ovs-vsctl", f"--timeout={_PATIENCE}", "--no-wait", *arguments)

    def ofctl(self, command: str, *arguments: object, **options: Any) -> str:
        """`ovs-ofctl COMMAND BRIDGE ARGUMENTS`, such as `ofctl("add-flow", "in_port=1,actions=2")`."""
        bridge = f"unix:{self.folder}/{self.name}.mgmt"
        return self._tool("ovs-ofctl", "-O", "OpenFlow13", command, bridge, *arguments, **options)

    def appctl(self, *arguments: object) -> str:
        return self._tool("ovs-appctl", "-t", self.folder / "ovs-vswitchd.ctl", *arguments)

    def dpctl(self, command: str, *arguments: str) -> str:
        return self.ofctl(command, *shlex.split(" ".join(arguments)), check=False)

    @property
    def running(self) -> bool:
        return self._daemon is not None

    def interface(self, port: int) -> str:
        """Mininet's name for a port's interface, which an instance's ports follow."""
        return f"{self.name}-eth{port}"

    def create(self, empty_database: Path, watched: Iterable[str]) -> None:
        """Write the bridge into a new database, with BFD on the `watched` interfaces."""
        database = shutil.copy(empty_database, self.folder / "conf.db")
        self._launch("ovsdb-server", database, f"--remote=punix:{self.folder}/db.sock", ready="db.sock")
        # Without this on a port, Open vSwitch deletes the queues that shape or cut it whenever it starts.
        self._hands_off = self.vsctl("--", "init", "--", "create", "QoS", "type=linux-noop").strip()
        controllers = [
            f'-- --id=@{number} create Controller target="punix:{path}" type=primary inactivity_probe=0'
            for number, path in enumerate(self.channels)
        ]
        self.vsctl(
            *["--", "set", "Open_vSwitch", ".", "other_config:n-handler-threads=1"],
            "other_config:n-revalidator-threads=1",
            "other_config:stats-update-interval=3600000",
            *" ".join(controllers).split(),
            *f"-- add-br {self.name} -- set Bridge {self.name} fail_mode=secure protocols=OpenFlow13".split(),
            f"datapath_type={'system' if datapath() == 'kernel' else 'netdev'}",
            f"other_config:datapath-id={self.dpid}",
            "other_config:disable-in-band=true",
            f"controller=[{','.join(f'@{number}' for number in range(len(self.channels)))}]",
            *self._port_commands({end.name: port for port, end in self.intfs.items()}, set(watched)),
        )

    def _port_commands(self, ports: Mapping[str, int], watched: set[str]) -> list[str]:
        words = []
        for name, port in ports.items():
            words += f"-- add-port {self.name} {name} qos={self._hands_off}".split()
            words += f"-- set Interface {name} ofport_request={port}".split()
            if self.pace.ms and name in watched:
                words += ["bfd:enable=true", "bfd:min_tx=1", *self.pace.settings()]
                words.append("bfd:bfd_remote_dst_mac=00:23:20:00:00:01")  # or it would eat users' BFD too
        return words

    def _launch(self, program: str, *arguments: object, ready: str) -> subprocess.Popen[Any]:
        log, sign = self.folder / f"{program}.log", self.folder / ready
        sign.unlink(missing_ok=True)
        with log.open("ab") as output:
            daemon = self.namespace.spawn(
                *(program, *arguments, f"--unixctl={self.folder}/{program}.ctl", "-vsyslog:off"),
                env=self.environment() | {"LD_PRELOAD": allocator() or "", "GLIBC_TUNABLES": _MALLOC},
                stdout=output,
                stderr=output,
            )
        deadline = time.monotonic() + _PATIENCE
        while not listening(sign):
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise CommandError(f"{program} of {self.name} did not start: {log.read_text()[-300:]}")
            time.sleep(0.01)
        return daemon

    def start(self, _controllers: object = None) -> None:
        """Start forwarding, with empty tables and the ports in the database."""
        if not self.running:
            self._daemon = self._launch("ovs-vswitchd", ready=f"{self.name}.mgmt")
            self.ofctl("dump-aggregate")  # answered once the ports are in
            hurry(self._daemon.pid)
            self.deepen_queues()

    def deepen_queues(self) -> None:
        """Give a userspace switch's ports room for a burst of TCP, which would otherwise crowd BFD out."""
        if daemon := self._daemon:
            with sharing_sockets(daemon.pid) as sockets, suppress(PermissionError):
                for each in sockets:
                    if each.family == socket.AF_PACKET:
                        each.setsockopt(
                            socket.SOL_SOCKET, _SO_RCVBUFFORCE, _QUEUE // 2
                        )  # the kernel doubles it

    def drop_flow_cache(self) -> None:
        """From now on look each packet up in the tables: slow, but a failure leaves nothing to revise."""
        self._tool(
            "ovs-vsctl", f"--timeout={_PATIENCE}", "set", "Open_vSwitch", ".", "other_config:flow-limit=0"
        )
        self.appctl("upcall/set-flow-limit", 0)
        self.appctl("revalidator/purge")

    def stop(self, deleteIntfs: bool = False) -> None:
        """Kill the forwarding process. The ports keep their carriers."""
        daemon, self._daemon = self._daemon, None
        if daemon:
            daemon.kill()

    def add_ports(self, ports: Mapping[str, int]) -> None:
        self.vsctl(*self._port_commands(ports, set(ports)))

    def remove_ports(self, names: Iterable[str]) -> None:
        words = [word for name in names for word in ("--", "--if-exists", "del-port", name)]
        if daemon := self._daemon:
            with sharing_sockets(daemon.pid):  # or it would stop forwarding for long enough to alarm BFD
                self._tool("ovs-vsctl", "--timeout=5", *words, check=False)
        else:
            self.vsctl(*words)

    def set_bfd(self, paces: Mapping[str, Pace]) -> None:
        """Ask each interface's peer to speak this often. Changing `min_tx` instead drops sessions."""
        words = []
        for name, pace in paces.items():
            words += ["--", "--if-exists", "set", "Interface", name, *pace.settings()]
        self.vsctl(*words)

    def bfd_intervals(self) -> dict[str, int | None]:
        """What each session that is up has asked of its peer, in ms; None while they are agreeing on it."""
        report, intervals = self._bfd_report(), {}
        for name, lines in re.findall(r"^---- (\S+) ----$(.*?)(?=^----|\Z)", report, re.M | re.S):
            said = dict(re.findall(r"(\w[\w ]*): (.*)", lines))
            if said["Local Session State"] == "up":
                asked = int(said["Local Minimum RX Interval"].removesuffix("ms"))
                intervals[name] = asked if said["Local Flags"] == "none" else None
        return intervals

    def _bfd_report(self) -> str:
        """`ovs-appctl bfd/show`, without a process to disturb a measurement. Empty if the switch is dead."""
        answer = b""
        with suppress(OSError), socket.socket(socket.AF_UNIX) as daemon:
            daemon.settimeout(_PATIENCE)
            daemon.connect(str(self.folder / "ovs-vswitchd.ctl"))
            daemon.sendall(json.dumps({"id": 0, "method": "bfd/show", "params": []}).encode())
            while self.running and (more := daemon.recv(1 << 20)):
                answer += more
                with suppress(ValueError):  # not all of it yet
                    return str(json.loads(answer)["result"])
        return ""

    def live_ports(self) -> set[int]:
        """The ports that a fast-failover group would use: carrier up, and BFD too."""
        live, port = set(), ""
        for line in self.ofctl("dump-ports-desc", check=False).splitlines():
            if "): addr:" in line:
                port = line.partition("(")[0].strip()
            elif "state:" in line and "LIVE" in line and port.isdigit():
                live.add(int(port))
        return live


class _Plugged(Protocol):
    @property
    def switch(self) -> Switch: ...


T = TypeVar("T", bound=_Plugged)


def by_switch(items: Iterable[T]) -> dict[Switch, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[item.switch].append(item)
    return groups


def await_live(wanted: Callable[[], Mapping[Switch, set[int]]], seconds: float) -> dict[Switch, set[int]]:
    """Wait for the ports that are still `wanted` to be live. Returns those that are not, in time."""
    deadline = time.monotonic() + seconds
    late = dict(wanted())
    while True:
        now = wanted()
        overdue = time.monotonic() > deadline
        for switch in list(late):
            late[switch] = now[switch] - switch.live_ports() if switch.running and switch in now else set()
            if not late[switch]:
                del late[switch]
            elif not overdue:
                break  # asking the rest again and again would only take their time
        if not late or overdue:
            return late
        time.sleep(0.05)
