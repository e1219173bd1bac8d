"""An OCI image as a function, run by Podman in the instance's own namespaces."""

from __future__ import annotations

import os
import resource
import select
import shutil
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from vnf_agent.functions.command import Command, last_line
from vnf_agent.netns import CommandError

__all__ = ["Container", "container_flaw"]

_PATIENCE = 30  # seconds for a container to start


def container_flaw(image: str) -> str | None:
    """Why this machine cannot run the image, if it cannot."""
    if not shutil.which("podman"):
        docker = ", since Docker cannot join an instance's network" if shutil.which("docker") else ""
        return f"a container needs Podman{docker}: run `sudo apt-get install podman`"
    found = subprocess.run(["podman", "image", "exists", "--", image], capture_output=True, text=True)
    if found.returncode == 1:
        return f"there is no image {image!r} here, and none is pulled; build it, or run `sudo podman pull`"
    return f"Podman cannot look for {image!r}: {last_line(found.stderr)}" if found.returncode else None


class Container(Command):
    """It shares the instance's PID namespace, so it ends with the instance even if the agent is killed."""

    def _launch(self, words: list[str], names: Mapping[str, str], output: IO[bytes]) -> int:
        image, namespace = self.function.image or "", self.namespace
        if not shutil.which("podman"):
            raise CommandError(container_flaw(image))
        self._folder = tempfile.TemporaryDirectory(prefix="backstop-container-")  # Podman reads it back later
        pid_file = Path(self._folder.name, "pid")
        options = [
            *("--rm", "--pull=never", "--log-driver=none", "--cap-add=NET_ADMIN,NET_RAW"),
            f"--network=ns:{namespace.path}",
            f"--pid=ns:/proc/{namespace.pid}/ns/pid",
            f"--pidfile={pid_file}",
            f"--cpus={self.function.cpu:g}",
            *_limits(),
            *(f"--env={name}={value}" for name, value in names.items()),
        ]
        self._process = process = subprocess.Popen(
            ["podman", "run", *options, "--", image, *words],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        deadline = time.monotonic() + _PATIENCE
        while not (pid := pid_file.exists() and pid_file.read_text().strip()):
            if process.poll() is not None or time.monotonic() > deadline:
                process.kill()
                process.wait()
                self._folder.cleanup()
                raise CommandError(container_flaw(image) or self._failure())
            time.sleep(0.01)
        return int(pid)

    def _await_crash(self, pid: int) -> bool:
        """Any end is a crash. Podman reports one only after it has tidied up, so we watch the process."""
        with suppress(ProcessLookupError), open(os.pidfd_open(pid), "rb", buffering=0) as process:
            waiting = select.poll()
            waiting.register(process)
            waiting.poll()
        return True

    def _watch(self, pid: int) -> None:
        with self._folder:
            super()._watch(pid)


def _limits() -> list[str]:
    """Podman's defaults are above what a machine may allow, so the container gets no more than we have."""
    files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1 << 20)
    processes, most = resource.getrlimit(resource.RLIMIT_NPROC)[1], Path("/proc/sys/kernel/pid_max")
    processes = min(limit for limit in (processes, int(most.read_text())) if limit > 0)
    return [f"--ulimit=nofile={files}:{files}", f"--ulimit=nproc={processes}:{processes}"]
