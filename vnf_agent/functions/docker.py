"""An instance's namespaces under Docker, which lets a container join only those of another container.

So the process that holds them is a container too. Its image is made from this machine's own programs.
"""

from __future__ import annotations

import io
import re
import shutil
import subprocess
import tarfile
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from vnf_agent.functions.command import last_line
from vnf_agent.netns import CommandError, Namespace, holder_command

__all__ = ["DockerNamespace", "first_process"]

_IMAGE = "localhost/backstop-holder:2"
_PATIENCE = 30  # seconds
_BUILDING = threading.Lock()


def _docker(*words: str, **options: Any) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["docker", *words], capture_output=True, **options)


def _build_image() -> None:
    with _BUILDING:
        if _docker("image", "inspect", _IMAGE).returncode == 0:
            return
        programs = [str(shutil.which(name)) for name in ("bash", "cat", "sleep")]
        needed = subprocess.run(["ldd", *programs], capture_output=True, text=True).stdout
        files = io.BytesIO()
        with tarfile.open(fileobj=files, mode="w", dereference=True) as archive:
            for path in {*programs, *re.findall(r"(/\S+) \(0x", needed)}:
                archive.add(path)
        if (made := _docker("import", "-", _IMAGE, input=files.getvalue())).returncode:
            raise CommandError(
                f"Docker cannot make {_IMAGE}: {last_line(made.stderr.decode(errors='replace'))}"
            )


def first_process(id_file: Path) -> int:
    """The first process of the container whose id is in `docker run`'s file, or 0 until that runs."""
    container = id_file.read_text() if id_file.exists() else ""
    pid = (
        int(_docker("inspect", "--format={{.State.Pid}}", container).stdout.strip() or 0) if container else 0
    )
    # The daemon may be on another machine, or count processes in another namespace. Then the id is wrong.
    try:
        return pid if pid and container in Path(f"/proc/{pid}/cgroup").read_text() else 0
    except OSError:
        return 0


class DockerNamespace(Namespace):
    """Like any `Namespace`, it ends with us unless it is `durable`: its holder reads a pipe from us."""

    def __init__(self, durable: bool = False) -> None:
        _build_image()
        with tempfile.TemporaryDirectory(prefix="backstop-holder-") as folder:
            id_file = Path(folder, "id")
            options = ("--rm", "--interactive", "--pull=never", "--network=none", "--log-driver=none")
            holder = subprocess.Popen(
                ["docker", "run", *options, f"--cidfile={id_file}", _IMAGE, *holder_command(durable)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
            deadline = time.monotonic() + _PATIENCE
            while not (pid := first_process(id_file)):
                if holder.poll() is not None or time.monotonic() > deadline:
                    if id_file.exists():
                        _docker("rm", "--force", id_file.read_text())
                    holder.kill()
                    why = last_line(holder.communicate()[1].decode(errors="replace"))
                    raise CommandError(
                        f"Docker started no container on this machine: {why or 'no reason given'}"
                    )
                time.sleep(0.02)
            self.container = id_file.read_text()
        self._open(f"/proc/{pid}/ns/net", pid)
        self._holder = holder
