"""What the kernel says of the processes in an instance. That tells a hung program from a busy machine."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

__all__ = ["Program", "Threads"]

Threads = list[tuple[str, str]]  # each thread's state, and how often it has gone to sleep
_STATUS = re.compile(r"\nState:\s+(\S).*\nvoluntary_ctxt_switches:\s+(\d+)", re.DOTALL)
_UNREAD_BYTES = 6  # a column of /proc/net/packet


class Program:
    """Every process in a network namespace. `namespace` is a path of the form /proc/PID/ns/net."""

    def __init__(self, namespace: str) -> None:
        self._inode, self._sockets = os.stat(namespace).st_ino, Path(namespace).parents[1] / "net/packet"
        self._processes = self._find_processes()
        self.sleeps_by_design = False  # it has slept with frames unread, and has then passed them on

    def _find_processes(self) -> list[str]:
        found = []
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError):
                if os.stat(f"/proc/{pid}/ns/net").st_ino == self._inode:
                    found.append(pid)
        return found

    def has_new_processes(self) -> bool:
        """This takes a millisecond or more, so it is asked only before a verdict."""
        before, self._processes = self._processes, self._find_processes()
        return not set(self._processes) <= set(before)

    def threads(self) -> Threads:
        found: Threads = []
        for pid in self._processes:
            with suppress(OSError):  # the process has ended
                for thread in Path(f"/proc/{pid}/task").iterdir():
                    found += _STATUS.findall((thread / "status").read_text(errors="replace"))
        return found

    def has_unread_frames(self) -> bool:
        with suppress(OSError):
            return any(int(row.split()[_UNREAD_BYTES]) for row in self._sockets.read_text().splitlines()[1:])
        return False
