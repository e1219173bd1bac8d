"""Scheduling and tidying for the agent's and the lab's processes."""

from __future__ import annotations

import ctypes
import os
import resource
import shutil
import socket
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

__all__ = [
    "checked",
    "high_priority",
    "listening",
    "memfd_create",
    "pidfd_open",
    "raise_file_limit",
    "raise_priority",
    "real_time_priority",
    "scratch_folder",
    "sharing_sockets",
]

_LIBC = ctypes.CDLL(None, use_errno=True)
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}.get(os.uname().machine)
_PIDFD_OPEN, _PIDFD_GETFD = 434, 438
_NICE, _HEAVIER = -10, -7
_SHORT, _LONG = 500_000, 20_000_000  # time slices, in ns


def checked(result: int) -> int:
    """The result of a call to the C library. Raises OSError if the call failed."""
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def memfd_create(name: str) -> int:
    """As `os.memfd_create`, which the Python from conda-forge lacks."""
    return checked(_LIBC.memfd_create(name.encode(), 1))  # MFD_CLOEXEC


def pidfd_open(pid: int) -> int:
    """As `os.pidfd_open`, which the Python from conda-forge lacks."""
    return checked(_LIBC.syscall(_PIDFD_OPEN, pid, 0))


def _set_priority(thread: int, nice: int, time_slice: int = _SHORT) -> None:
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, thread, nice)
    if _SCHED_SETATTR:  # since Linux 6.12, a thread with a shorter time slice runs sooner after it wakes
        attributes = struct.pack(
            "IIQiIQQQ", 48, os.SCHED_OTHER, 0, nice, 0, time_slice if nice < 0 else 0, 0, 0
        )
        _LIBC.syscall(_SCHED_SETATTR, thread, attributes, 0)


def raise_priority(pid: int, first: bool = True, heavy: bool = False) -> None:
    """Let a process run soon after it wakes, where we are allowed. One that is `first` goes before others.

    Switches, controller and probes all get equal shares. Real-time priority would be worse: probes can keep
    the switches busy all the time, and they would starve the rest. A `heavy` process gets five shares.
    With more shares, it would delay the busiest switches.
    """
    with suppress(OSError):  # with autogroups, the scheduler divides time between sessions first
        if os.getsid(pid) == pid:
            Path(f"/proc/{pid}/autogroup").write_text(str(_NICE // 2 + _HEAVIER * heavy))
    for thread in os.listdir(f"/proc/{pid}/task"):
        _set_priority(int(thread), _NICE + _HEAVIER * heavy, _SHORT if first else _LONG)


@contextmanager
def high_priority() -> Iterator[None]:
    """Raise this thread's priority for a while."""
    before = os.getpriority(os.PRIO_PROCESS, 0)
    _set_priority(0, _NICE)
    try:
        yield
    finally:
        _set_priority(0, before)


@contextmanager
def real_time_priority() -> Iterator[None]:
    """Let no ordinary process interrupt this thread for a moment, where we are allowed."""
    before = os.sched_getscheduler(0), os.sched_getparam(0)
    with ExitStack() as held:
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
            held.callback(os.sched_setscheduler, 0, *before)
        yield


@contextmanager
def sharing_sockets(pid: int) -> Iterator[list[socket.socket]]:
    """Hold a copy of each of a process's sockets, where we are allowed to.

    Whoever closes the last copy of a packet socket waits some 20 ms for the kernel. While we hold copies,
    we do that waiting, and the process goes on.
    """
    copies = []
    with ExitStack() as held:
        with suppress(OSError):
            process = pidfd_open(pid)
            held.callback(os.close, process)
            for entry in Path(f"/proc/{pid}/fd").iterdir():
                if (
                    entry.is_socket()
                    and (copy := _LIBC.syscall(_PIDFD_GETFD, process, int(entry.name), 0)) > 0
                ):
                    copies.append(held.enter_context(socket.socket(fileno=copy)))
        yield copies


def raise_file_limit() -> None:
    """Allow a large lab its open files: each host, instance and capture takes some."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 16), most))


def listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as trial:
        return trial.connect_ex(str(path)) == 0


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder that is removed even if we are killed."""
    # Sockets go in it, and their paths must be short.
    short = len(tempfile.gettempdir()) < 40
    folder = tempfile.mkdtemp(prefix="backstop-run-", dir=None if short else "/tmp")
    janitor = subprocess.Popen(
        ["sh", "-c", 'read -r done || { sleep 0.3; rm -rf -- "$1"; }', "janitor", folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        janitor.communicate(b"\n")
