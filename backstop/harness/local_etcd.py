"""A private etcd on loopback, for trying redundant controllers on one machine."""

from __future__ import annotations

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from controller.runtime.cluster.access import Access
from controller.runtime.cluster.etcd import Etcd, EtcdError
from topologies.errors import InputError

_PATIENCE = 60  # seconds


class LocalEtcd:
    """One member. Its data stays in `folder` from one start to the next. It dies when we do.

    `flags` are added to etcd's. `url` is for clients, and never has TLS.
    """

    def __init__(self, folder: Path, *flags: str, name: str = "etcd") -> None:
        if not shutil.which("etcd"):
            raise InputError("etcd is not installed: run `sudo apt-get install etcd-server`")
        self.name, self.flags = name, flags
        self._data, self._log = folder / name, folder / f"{name}.log"
        # These sockets keep the ports. They do not listen, so etcd can share them.
        self._reservations = [socket.socket(), socket.socket()]
        for reservation in self._reservations:
            reservation.bind(("127.0.0.1", 0))
            reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.url, self.peer_url = (f"http://127.0.0.1:{held.getsockname()[1]}" for held in self._reservations)
        self.members: Sequence[LocalEtcd] = [self]

    def __enter__(self) -> LocalEtcd:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        for reservation in self._reservations:
            reservation.close()

    def start(self) -> None:
        self.launch()
        self.wait_ready()

    def launch(self) -> None:
        """Start it without waiting. A member of a cluster answers only once most members run."""
        flags = [f"--{name}-client-urls={self.url}" for name in ("listen", "advertise")]
        flags += [f"--{name}-peer-urls={self.peer_url}" for name in ("listen", "initial-advertise")]
        cluster = ",".join(f"{member.name}={member.peer_url}" for member in self.members)
        flags += [f"--name={self.name}", f"--initial-cluster={cluster}", f"--data-dir={self._data}"]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", "etcd", *flags, *self.flags],
                env={name: value for name, value in os.environ.items() if not name.startswith("ETCD_")},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def wait_ready(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                Etcd(Access((self.url,), "default")).get("leader")
                return
            except EtcdError:
                time.sleep(0.05)
        self.stop()
        raise InputError(f"etcd did not start: {self._log.read_text()[-300:]}")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
