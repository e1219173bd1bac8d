"""A Mininet switch with an ovs-vswitchd and an ovsdb-server of its own."""

from __future__ import annotations

import os
import shlex
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Collection, Iterable, Mapping
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from mininet import node

from mininet_scenarios.lab.nodes import Contained
from vnf_agent.drops import EVERYTHING, Drops
from vnf_agent.fabric import INSTANCE_PORTS, Bridge
from vnf_agent.netns import NO_IPV6, CommandError
from vnf_agent.prerequisites import allocator
from vnf_agent.processes import listening, raise_priority

__all__ = ["Switch"]

_TIMEOUT = 60  # seconds
_MALLOC = "glibc.malloc.tcache_count=128"


class Switch(Contained, node.Switch, Bridge):
    """Each switch has its own daemon. With a shared one, switches would wait for each other."""

    controlIntf = None

    def __init__(
        self, name: str, folder: Path, datapath: str, drops: Drops, channels: int, **params: Any
    ) -> None:
        self.folder = self.run_folder = folder / name
        self.folder.mkdir()
        self.datapath, self._drops = datapath, drops
        # The switch listens and the relay dials, as Open vSwitch would wait a second before redialling.
        self.channels = [self.folder / f"{name}.{number}" for number in range(channels)]
        self._daemon: subprocess.Popen[Any] | None = None
        self._frozen = False
        self._starting = threading.RLock()
        self._numbers = cycle(INSTANCE_PORTS)
        self._instance_ports: dict[str, int] = {}
        super().__init__(name, **params)
        self.datapath_id = int(self.dpid, 16)
        self.namespace.sysctl(NO_IPV6)

    def environment(self) -> dict[str, str]:
        folders = ("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR")
        return {**os.environ, **dict.fromkeys(folders, str(self.folder))}

    def appctl(self, *arguments: object) -> str:
        return self.namespace.run("ovs-appctl", *arguments, env=self.environment())

    def dpctl(self, command: str, *arguments: str) -> str:
        return self.ofctl(command, *shlex.split(" ".join(arguments)), check=False)

    @property
    def running(self) -> bool:
        return self._daemon is not None and not self._frozen

    def daemon(self) -> tuple[int, Path] | None:
        process = self._daemon
        return (process.pid, self._control) if process and not self._frozen else None

    def port_numbers(self) -> dict[str, int]:
        return {end.name: port for port, end in self.intfs.items()} | self._instance_ports

    def allot_ports(self) -> dict[str, int]:
        taken = set(self._instance_ports.values())
        free = (port for port in self._numbers if port not in taken)
        ports = {f"{self.name}-eth{port}": port for port in islice(free, 2)}
        self._instance_ports = self._instance_ports | ports
        return ports

    def remove_ports(self, names: Iterable[str]) -> None:
        going = set(names)
        super().remove_ports(going)
        self._instance_ports = {
            name: port for name, port in self._instance_ports.items() if name not in going
        }

    def create(self, empty_database: Path, watched: Collection[str]) -> None:
        """Write the bridge into a new database, with BFD on the `watched` interfaces."""
        shutil.copy(empty_database, self.folder / "conf.db")
        self._start_database()
        # Whenever Open vSwitch starts, it deletes the queues of a port that lacks this QoS record.
        self._noop_qos = "@qos"
        controllers = [
            f'-- --id=@{number} create Controller target="punix:{path}" type=primary inactivity_probe=0'
            for number, path in enumerate(self.channels)
        ]
        created = self.vsctl(
            *["--", "init", "--", "--id=@qos", "create", "QoS", "type=linux-noop"],
            *["--", "set", "Open_vSwitch", ".", "other_config:n-handler-threads=1"],
            "other_config:n-revalidator-threads=1",
            "other_config:stats-update-interval=3600000",
            *" ".join(controllers).split(),
            *f"-- add-br {self.name} -- set Bridge {self.name} fail_mode=secure protocols=OpenFlow13".split(),
            f"datapath_type={'system' if self.datapath == 'kernel' else 'netdev'}",
            f"other_config:datapath-id={self.dpid}",
            "other_config:disable-in-band=true",
            f"controller=[{','.join(f'@{number}' for number in range(len(self.channels)))}]",
            *self._port_commands({end.name: port for port, end in self.intfs.items()}, watched),
        )
        self._noop_qos = created.split()[0]

    def _start_database(self) -> None:
        remote = f"--remote=punix:{self.folder}/db.sock"
        self._database = self._launch("ovsdb-server", self.folder / "conf.db", remote, ready="db.sock")

    def revive(self) -> None:
        """Start again a daemon that has ended, unless `stop` ended it."""
        if self.namespace.exists:
            if self._database.poll() is not None:
                self._start_database()
            with self._starting:
                if self._daemon and self._daemon.poll() is not None:
                    self._start_daemon()

    def _port_commands(self, ports: Mapping[str, int], watched: Collection[str]) -> list[str]:
        words = []
        for name, port in ports.items():
            words += f"-- add-port {self.name} {name} qos={self._noop_qos}".split()
            words += f"-- set Interface {name} ofport_request={port}".split()
            words += self.timers.enabling() if name in watched else []
        return words

    def _launch(self, program: str, *arguments: object, ready: str) -> subprocess.Popen[Any]:
        log, ready_socket = self.folder / f"{program}.log", self.folder / ready
        ready_socket.unlink(missing_ok=True)
        with log.open("ab") as output:
            daemon = self.namespace.spawn(
                *(program, *arguments, "--pidfile", "-vsyslog:off"),
                env=self.environment() | {"LD_PRELOAD": allocator() or "", "GLIBC_TUNABLES": _MALLOC},
                stdout=output,
                stderr=output,
            )
        deadline = time.monotonic() + _TIMEOUT
        while not listening(ready_socket):
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise CommandError(f"{program} of {self.name} did not start: {log.read_text()[-300:]}")
            time.sleep(0.01)
        return daemon

    def start(self, _controllers: object = None) -> None:
        """Start forwarding, with empty tables and the ports in the database."""
        with self._starting:
            if not self._daemon:
                self._start_daemon()

    def _start_daemon(self) -> None:
        if self.datapath == "kernel":
            self.namespace.run("ovs-dpctl", "del-flows", "system@ovs-system", check=False)
        daemon = self._launch("ovs-vswitchd", ready=f"{self.name}.mgmt")
        self.live_ports()  # the daemon answers only once it has added its ports
        # The control socket is named after the daemon's process id in its own PID namespace.
        pid = (self.folder / "ovs-vswitchd.pid").read_text().strip()
        self._control, self._daemon = self.folder / f"ovs-vswitchd.{pid}.ctl", daemon
        raise_priority(daemon.pid)
        self.tune_sockets()
        self.set_frozen(self._frozen)

    def stop(self, deleteIntfs: bool = False) -> None:
        """Kill the forwarding process. The ports keep their carriers."""
        with self._starting:
            daemon, self._daemon = self._daemon, None
        if daemon:
            daemon.kill()
            if self.datapath == "kernel":  # it would go on forwarding from its cached flows
                self._block_ports_if_down()

    def set_alive(self, alive: bool) -> None:
        (self.start if alive else self.stop)()
        self._block_ports_if_down()

    def set_frozen(self, frozen: bool) -> None:
        self._frozen = frozen
        if not frozen:  # the ports open first, or chance would decide how many of the held frames get out
            self._block_ports_if_down()
        if self._daemon:
            self._daemon.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)
        if frozen:
            self._block_ports_if_down()

    def _block_ports_if_down(self) -> None:
        """As in a power cut, nothing leaves the ports of a switch that is not running."""
        for interface in self.port_numbers():
            self._drops.set(self.namespace, interface, "switch", None if self.running else EVERYTHING)

    def drop_flow_cache(self) -> None:
        """Look every packet up in the tables. That is slow, but a failure leaves no cached flow behind."""
        self.vsctl("set", "Open_vSwitch", ".", "other_config:flow-limit=0", wait=_TIMEOUT)
        self.appctl("upcall/set-flow-limit", 0)
        self.appctl("revalidator/purge")

    def add_ports(self, ports: Mapping[str, int]) -> None:
        self.vsctl(*self._port_commands(ports, ports), wait=5 if self.running else 0)
        if self.running:
            self.bring_up_bfd(list(ports), self.timers)
