"""An OCI image as a function, run by Podman or Docker in the instance's own namespaces."""

from __future__ import annotations

import os
import re
import resource
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from placement.model.scenario import Function
from vnf_agent.functions.command import Command, last_line
from vnf_agent.functions.docker import DockerNamespace, first_process
from vnf_agent.netns import CommandError, Namespace
from vnf_agent.processes import pidfd_open, raise_priority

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
    """A container shares its instance's PID namespace, so it ends with the instance, even with no agent."""

    _engine: subprocess.Popen[bytes] | None = None  # None if an earlier agent started it

    def _launch(self, words: list[str], names: Mapping[str, str], output: tuple[int, int]) -> None:
        image, namespace = self.function.image or "", self.namespace
        folder = tempfile.TemporaryDirectory(prefix="backstop-container-")  # Podman reads it back later
        note = Path(folder.name, "id")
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
        self._engine = engine = subprocess.Popen(
            [*command, "--", image, *words],
            stdin=subprocess.DEVNULL,
            stdout=output[1],
            stderr=output[1],
            start_new_session=True,
        )
        threading.Thread(target=_tidy_after, args=(engine, folder), daemon=True).start()
        deadline = time.monotonic() + _PATIENCE
        while engine.returncode is None and time.monotonic() < deadline:
            if pid := started(note):
                with suppress(ProcessLookupError, FileNotFoundError):  # it has ended already
                    raise_priority(pid)  # otherwise a busy machine would look like a hang
                    with open(pidfd_open(pid), "rb", buffering=0) as process:
                        self._start_guard(output, {}, process.fileno())
                    return
            time.sleep(0.01)
        engine.kill()
        os.set_blocking(output[0], False)
        with open(output[0], "rb", closefd=False) as said:
            raise self._failure(said.read() or b"")

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        return super().stats(names) | {"exit_status": self._engine and self._engine.returncode}


def _tidy_after(engine: subprocess.Popen[bytes], folder: tempfile.TemporaryDirectory[str]) -> None:
    with folder:
        engine.wait()


def _pid_in(id_file: Path) -> int:
    with suppress(FileNotFoundError):
        return int(id_file.read_text().strip() or 0)
    return 0


def _limits() -> list[str]:
    """An engine's defaults are above what a machine may allow, so the container gets no more than we have."""
    files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1 << 20)
    processes, most = resource.getrlimit(resource.RLIMIT_NPROC)[1], Path("/proc/sys/kernel/pid_max")
    processes = min(limit for limit in (processes, int(most.read_text())) if limit > 0)
    return [f"--ulimit=nofile={files}:{files}", f"--ulimit=nproc={processes}:{processes}"]
