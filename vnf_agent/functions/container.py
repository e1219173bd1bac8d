"""An OCI image as a function, run by Podman or Docker in the instance's own namespaces."""

from __future__ import annotations

import os
import re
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

from placement.model.scenario import Function
from vnf_agent.functions.command import Command, last_line
from vnf_agent.functions.docker import DockerNamespace, first_process
from vnf_agent.netns import CommandError, Namespace

__all__ = ["Container", "container_flaw", "namespace_for"]

_PATIENCE = 30  # seconds for a container to start


def _engine_with(image: str) -> str:
    """Podman or Docker, whichever has the image. Raises CommandError if neither does."""
    engines, problems = [name for name in ("podman", "docker") if shutil.which(name)], []
    for engine in engines:
        found = subprocess.run([engine, "image", "inspect", "--", image], capture_output=True, text=True)
        if found.returncode == 0:
            return engine
        if not re.search("no such image|image not known", found.stderr, re.IGNORECASE):
            problems.append(f"{engine} cannot look for {image!r}: {last_line(found.stderr)}")
    if not engines:
        raise CommandError("a container needs Podman or Docker: run `sudo apt-get install podman`")
    if len(problems) == len(engines):
        raise CommandError(problems[0])
    raise CommandError(f"there is no image {image!r} here, and none is pulled; build it, or pull it as root")


def container_flaw(image: str) -> str | None:
    """Why this machine cannot run the image, if it cannot."""
    try:
        _engine_with(image)
    except CommandError as error:
        return str(error)
    return None


def namespace_for(function: Function, durable: bool) -> Namespace:
    """A new namespace that an instance of the function can run in."""
    needs_docker = function.kind == "container" and _engine_with(function.image or "") == "docker"
    return DockerNamespace(durable) if needs_docker else Namespace(durable)


class Container(Command):
    """It shares the instance's PID namespace, so it ends with the instance even if the agent is killed."""

    def _launch(self, words: list[str], names: Mapping[str, str], output: IO[bytes]) -> int:
        image, namespace = self.function.image or "", self.namespace
        self._folder = tempfile.TemporaryDirectory(prefix="backstop-container-")  # Podman reads it back later
        note = Path(self._folder.name, "id")
        if isinstance(namespace, DockerNamespace):
            joining = [f"--{kind}=container:{namespace.container}" for kind in ("network", "pid")]
            command, started = ["docker", "run", *joining, f"--cidfile={note}"], first_process
        else:
            joining = [f"--network=ns:{namespace.path}", f"--pid=ns:/proc/{namespace.pid}/ns/pid"]
            command, started = ["podman", "run", *joining, f"--pidfile={note}"], _pid_in
        command += [
            *("--rm", "--pull=never", "--log-driver=none", "--cap-add=NET_ADMIN", "--cap-add=NET_RAW"),
            f"--cpus={self.function.cpu:g}",
            *_limits(),
            *(f"--env={name}={value}" for name, value in names.items()),
        ]
        self._process = process = subprocess.Popen(
            [*command, "--", image, *words],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        deadline = time.monotonic() + _PATIENCE
        while not (pid := started(note)):
            if process.poll() is not None or time.monotonic() > deadline:
                process.kill()
                process.wait()
                self._folder.cleanup()
                raise CommandError(self._failure())
            time.sleep(0.01)
        return pid

    def _await_crash(self, pid: int) -> bool:
        """Any end is a crash. The engine reports one only after it has tidied up, so we watch the process."""
        with suppress(ProcessLookupError), open(os.pidfd_open(pid), "rb", buffering=0) as process:
            waiting = select.poll()
            waiting.register(process)
            waiting.poll()
        return True

    def _watch(self, pid: int) -> None:
        with self._folder:
            super()._watch(pid)


def _pid_in(id_file: Path) -> int:
    return int((id_file.exists() and id_file.read_text().strip()) or 0)


def _limits() -> list[str]:
    """An engine's defaults are above what a machine may allow, so the container gets no more than we have."""
    files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1 << 20)
    processes, most = resource.getrlimit(resource.RLIMIT_NPROC)[1], Path("/proc/sys/kernel/pid_max")
    processes = min(limit for limit in (processes, int(most.read_text())) if limit > 0)
    return [f"--ulimit=nofile={files}:{files}", f"--ulimit=nproc={processes}:{processes}"]
