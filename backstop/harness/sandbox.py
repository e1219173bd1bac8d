"""A private machine for programs that expect to own one, such as Mininet and Open vSwitch."""

from __future__ import annotations

import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from vnf_agent.netns import CommandError, Namespace

__all__ = ["Program", "Sandbox"]

_PROJECT = Path(__file__).parents[2]
_SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"


class Sandbox:
    """PID, mount and network namespaces with an empty /run and /tmp. Closing it ends all that runs in it.

    Mininet kills processes by name and empties /tmp when it meets an error. In here that harms nobody.
    `folder` has the same path inside and outside, and is every program's working directory and home.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        ours = ("BACKSTOP_", "OVS_", "SUDO_", "XDG_", "TMPDIR")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        self.environment |= {"HOME": str(self.folder), "PATH": _SYSTEM_PATH, "PYTHONUNBUFFERED": "1"}
        self.namespace = Namespace()
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._holder = self.namespace.spawn("unshare", "--mount-proc", "sh", "-ec", self._mounts(), **pipes)
        assert self._holder.stdout
        if not self._holder.stdout.readline():
            complaint = self._holder.communicate()[1].decode(errors="replace").strip()
            self.close()
            raise CommandError(f"cannot make a sandbox: {complaint}")

    def _mounts(self) -> str:
        """The script that hides /run and /tmp, and brings back the folders under them that we need."""
        needed = {self.folder, _PROJECT, Path(sys.prefix), Path(sys.base_prefix)}
        hidden = sorted(str(path) for path in needed if path.parts[1:2] in (("tmp",), ("run",)))
        kept = list(enumerate(map(shlex.quote, hidden), 3))
        return "\n".join(
            [
                *(f"exec {fd}<{path}" for fd, path in kept),
                "mount -t tmpfs -o mode=755 none /run",
                "mount -t tmpfs none /tmp",
                # A new /sys shows our own interfaces. Containers need the cgroups of the old one.
                "mkdir /run/cgroup; mount --rbind /sys/fs/cgroup /run/cgroup || true",
                "mount -t sysfs none /sys",
                "mount --rbind /run/cgroup /sys/fs/cgroup || true",
                *(f"mkdir -p {path}; mount -c --bind /proc/self/fd/{fd} {path}" for fd, path in kept),
                "echo ready; exec cat",
            ]
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.namespace.close()

    def path(self, inside: str | Path) -> Path:
        """How to reach one of the sandbox's files or Unix sockets from outside."""
        return Path(f"/proc/{self._holder.pid}/root{inside}")

    def spawn(self, *command: object, env: dict[str, str] | None = None, **options: Any) -> Any:
        """Start a process inside. `env` is added to the environment; the other options are Popen's."""
        enter = ("nsenter", f"--mount=/proc/{self._holder.pid}/ns/mnt", "env", "-C", self.folder)
        return self.namespace.spawn(*enter, *command, env=self.environment | (env or {}), **options)

    def run(
        self, *command: object, env: dict[str, str] | None = None, timeout: float = 120
    ) -> subprocess.CompletedProcess[str]:
        """Run a command inside, to its end."""
        process = self.spawn(*command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        try:
            output, errors = process.communicate(timeout=timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


class Program:
    """A long-running program in a sandbox, which can be started, stopped and killed again and again."""

    def __init__(self, sandbox: Sandbox, name: str, *command: object) -> None:
        self._sandbox, self._command = sandbox, command
        self._log = sandbox.folder / f"{name}.log"
        self.name = name
        self.process: subprocess.Popen[str] | None = None

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self, *arguments: object, env: dict[str, str] | None = None) -> None:
        """Start it with more arguments and environment. It does not wait for the program to be ready."""
        if self.running:
            raise CommandError(f"{self.name} is running already")
        with self._log.open("ab") as log:
            self.process = self._sandbox.spawn(
                *self._command,
                *arguments,
                # A background job ignores SIGINT, and its children would inherit that.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                env=env,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                text=True,
            )

    def signal(self, number: int) -> None:
        """Signal its process group, as a terminal does."""
        if self.process and self.running:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)

    def wait(self, seconds: float = 60) -> int | None:
        """Its exit status, once it has ended; None if it never started."""
        return self.process.wait(seconds) if self.process else None

    def stop(self) -> int | None:
        """Press Ctrl-C, and return the exit status."""
        self.signal(signal.SIGINT)
        return self.wait()

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        self.wait()

    def log(self) -> str:
        """All that it has printed, over all of its starts."""
        return self._log.read_text(errors="replace") if self._log.exists() else ""
