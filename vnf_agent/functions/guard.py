"""The process that watches a user's program from inside its instance, whether or not an agent is running.

    guard.py RECORD FIRST SECOND [CONTAINER]

It starts the program whose words are in BACKSTOP_PROGRAM, or watches the container whose pidfd is CONTAINER.
The program's output arrives on standard input. The guard writes what it sees in the shared file RECORD, which
any agent can read. When the program crashes, it lowers the two interfaces, because the kernel would go on
forwarding without the program. The guard never ends by itself, and uses only the standard library.
"""

from __future__ import annotations

import ctypes
import fcntl
import json
import mmap
import os
import re
import select
import socket
import struct
import subprocess
import sys
import threading
import time

__all__ = ["Record"]

_KEPT = 4096  # bytes of output
_LOOK_EVERY, _STEADY = 0.1, 0.4  # seconds
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1
# Each pipeline prints a line for each rule or listening socket. The agent's own tc filters are left out.
_SIGNS = r"""
nft --handle --stateless list ruleset | grep -E '[^{] # handle [0-9]+$|policy drop'
{ iptables-legacy-save; ip6tables-legacy-save; } | grep -E '^-A|^:[A-Z]+ DROP'
tc qdisc show | grep -vE '^qdisc (noqueue|clsact|ingress) '
for name; do tc filter show dev "$name" ingress; tc filter show dev "$name" egress; done |
    grep '^filter' | grep -v 'pref [12] u32'
ss --no-header --numeric --listening --tcp --udp --raw --packet
"""


class Record(ctypes.Structure):
    """What the guard has seen. It lies in shared memory."""

    _fields_ = (
        ("ready", ctypes.c_bool),
        ("ended", ctypes.c_bool),
        ("crashed", ctypes.c_bool),
        ("status", ctypes.c_int),
        ("output", ctypes.c_char * _KEPT),
    )


def _keep_output(record: Record) -> None:
    output = b""
    while more := os.read(0, 65536):
        record.output = output = (output + more.replace(b"\0", b""))[-_KEPT:]
        if re.search(rb"^ready\r?\n", output, re.MULTILINE):
            record.ready = True


def _signs(interfaces: list[str]) -> bytes:
    """The program's rules and listening sockets, as text. It is empty if there are none."""
    return subprocess.run(
        ["sh", "-c", _SIGNS, "sh", *interfaces], stdin=subprocess.DEVNULL, capture_output=True
    ).stdout


def _await_signs(record: Record, interfaces: list[str], seen: threading.Event) -> None:
    """A script adds its rules one at a time, so the program is ready only when they have stopped changing."""
    last, since = b"", time.monotonic()
    while not record.ended:
        was_ready, now = record.ready, time.monotonic()
        if (signs := _signs(interfaces)) != last:
            last, since = signs, time.monotonic()
        if was_ready or (signs and now - since > _STEADY):
            record.ready = True
            if signs:
                seen.set()
            return
        time.sleep(_LOOK_EVERY)


def _run_program() -> int:
    words = json.loads(os.environ.pop("BACKSTOP_PROGRAM"))
    try:
        # In a process group of its own, the program cannot end the guard with `kill 0`.
        return subprocess.call(words, stdin=subprocess.DEVNULL, process_group=0)
    except (OSError, ValueError) as error:
        print(f"cannot run {words[0]!r}: {getattr(error, 'strerror', error)}", flush=True)
        return 127


def _lower(control: socket.socket, interface: str) -> None:
    found = fcntl.ioctl(control, _GET_FLAGS, struct.pack("16sH22x", interface.encode(), 0))
    name, flags = struct.unpack("16sH22x", found)
    fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", name, flags & ~_UP))


def _main(descriptor: str, first: str, second: str, container: str | None = None) -> None:
    record, interfaces = Record.from_buffer(mmap.mmap(int(descriptor), 0)), [first, second]
    control, had_signs = socket.socket(type=socket.SOCK_DGRAM), threading.Event()
    threading.Thread(target=_keep_output, args=(record,), daemon=True).start()
    threading.Thread(target=_await_signs, args=(record, interfaces, had_signs), daemon=True).start()
    if container:  # the engine reports an end only after it has tidied up, so we watch the process
        ending = select.poll()
        ending.register(int(container))
        ending.poll()
    else:
        record.status = _run_program()
    # A program that is told to stop may exit with 0 too, but it takes its rules and sockets with it.
    if container or record.status or (had_signs.is_set() and not _signs(interfaces)):
        for interface in interfaces:
            _lower(control, interface)
        record.crashed = True
    else:
        record.ready = True
    record.ended = True
    threading.Event().wait()


if __name__ == "__main__":
    _main(*sys.argv[1:])
