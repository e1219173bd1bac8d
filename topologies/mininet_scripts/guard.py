"""Keeps a script from acting on the machine.

The usual ways to run a program or change a file are replaced by ones that do nothing, so that the script goes
on to build its network. An audit hook refuses the other ways.
"""

from __future__ import annotations

import _posixsubprocess
import builtins
import io
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from typing import Any

__all__ = ["Guard"]

_SKIPPED = (
    (os, "system kill killpg remove unlink rmdir rename replace truncate chmod chown"),
    (shutil, "rmtree move copy copy2 copyfile"),
    (BaseProcess, "start join terminate kill"),
)
_REFUSED = {
    **dict.fromkeys(("os.exec", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"), "start a process"),
    **dict.fromkeys(("os.kill", "os.killpg"), "signal a process"),
    **dict.fromkeys(("os.remove", "os.rename", "os.rmdir", "os.truncate"), "change a file"),
    **dict.fromkeys(
        ("socket.__new__", "socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"),
        "use the network",
    ),
}


class Guard:
    """An installed guard cannot be removed, so it belongs in a process of its own."""

    def __init__(self) -> None:
        self.skipped = False  # whether the script asked for anything that was not done
        self.may_create_files = True
        self._created: set[str] = set()
        self._open = io.open

    def install(self) -> None:
        sys.dont_write_bytecode = True
        replacements: list[tuple[object, str, object]] = [
            *((owner, name, self._skip) for owner, names in _SKIPPED for name in names.split()),
            (subprocess, "Popen", _idle_process(self._skip)),
            (builtins, "open", self._diverted_open),
            (io, "open", self._diverted_open),
            # fork_exec raises no audit event of its own.
            (_posixsubprocess, "fork_exec", lambda *_: self._audit("os.fork", ())),
            # Many scripts begin by checking that they run as root.
            (os, "getuid", lambda: 0),
            (os, "geteuid", lambda: 0),
        ]
        for owner, name, replacement in replacements:
            setattr(owner, name, replacement)
        sys.addaudithook(self._audit)

    def _skip(self, *_: object, **__: object) -> int:
        self.skipped = True
        return 0

    def _may_write(self, file: Any) -> bool:
        """A script may write its own new files, but not replace the results of an earlier, real run."""
        if isinstance(file, int):
            return True
        path = os.path.abspath(os.fsdecode(file))
        if self.may_create_files and not os.path.lexists(path):
            self._created.add(path)
        return path in self._created or path == os.devnull

    def _diverted_open(self, file: Any, mode: str = "r", *args: Any, **options: Any) -> Any:
        if set(mode) & set("wax+") and not self._may_write(file):
            self.skipped = True
            file, mode = os.devnull, mode.replace("x", "w")
        return self._open(file, mode, *args, **options)

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in _REFUSED:
            raise PermissionError(f"a script may not {_REFUSED[event]} while it is read")
        if event == "open":
            file, _, flags = arguments
            writes = flags & (os.O_WRONLY | os.O_RDWR)
            if writes and not self._may_write(file):
                raise PermissionError(f"a script may not write to {file} while it is read")


def _idle_process(on_start: Callable[[], object]) -> type:
    class IdleProcess:
        """Stands in for `subprocess.Popen`: a program that printed nothing and has ended well."""

        returncode = 0
        pid = 0

        def __init__(self, args: object = (), *_: object, **options: object) -> None:
            on_start()
            self.args = args
            text = any(options.get(key) for key in ("text", "universal_newlines", "encoding", "errors"))
            stream = io.StringIO if text else io.BytesIO
            self.stdin, self.stdout, self.stderr = stream(), stream(), stream()

        def communicate(self, *_: object, **__: object) -> tuple[str | bytes, str | bytes]:
            return self.stdout.read(), self.stderr.read()

        def wait(self, *_: object, **__: object) -> int:
            return 0

        poll = kill = terminate = send_signal = __exit__ = wait

        def __enter__(self) -> IdleProcess:
            return self

        def __class_getitem__(cls, _: object) -> type:
            return cls

    return IdleProcess
