"""A private etcd on loopback, for trying redundant controllers on one machine."""

from __future__ import annotations

import shutil
import socket
import subprocess
import time
from pathlib import Path

from controller.runtime.cluster.etcd import Etcd, EtcdError
from topologies.errors import InputError


class LocalEtcd:
    """Its data stays in `folder` from one start to the next. It dies when we do."""

    def __init__(self, folder: Path) -> None:
        if not shutil.which("etcd"):
            raise InputError("etcd is not installed: run `sudo apt-get install etcd-server`")
        self._folder = folder
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
            self.url, self._peer = (f"http://127.0.0.1:{each.getsockname()[1]}" for each in (one, two))

    def __enter__(self) -> LocalEtcd:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        flags = [f"--{name}-client-urls={self.url}" for name in ("listen", "advertise")]
        flags += [f"--{name}-peer-urls={self._peer}" for name in ("listen", "initial-advertise")]
        flags += [f"--initial-cluster=default={self._peer}", f"--data-dir={self._folder / 'etcd'}"]
        with (self._folder / "etcd.log").open("ab") as log:
            command = ["setpriv", "--pdeathsig", "KILL", "etcd", *flags]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                Etcd.parse(self.url).get("leader")
                return
            except EtcdError:
                time.sleep(0.05)
        self.stop()
        raise InputError(f"etcd did not start: {(self._folder / 'etcd.log').read_text()[-300:]}")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
