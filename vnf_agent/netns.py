"""Network namespaces that vanish, with every process in them, when their owner does."""

from __future__ import annotations

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from topologies.errors import InputError

__all__ = ["CommandError", "Namespace", "veth"]

_NET, _PID = 0x40000000, 0x20000000  # CLONE_NEWNET, CLONE_NEWPID
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1
_NEW_QUEUE, _REPLACE = 36, 0x505  # RTM_NEWQDISC; NLM_F_REQUEST, ACK, REPLACE and CREATE
_ROOT, _BLOCK_HANDLE = 0xFFFFFFFF, 0x90000
_LIBC = ctypes.CDLL(None, use_errno=True)
_INDEXES = count(1000)


class CommandError(InputError):
    """A command in a namespace failed, most often for want of something on this machine."""


def _checked(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def _returning(name: str, kind: int) -> Iterator[None]:
    """Put this thread back in its present namespace of one kind afterwards."""
    home = os.open(f"/proc/thread-self/ns/{name}", os.O_RDONLY)
    try:
        yield
    finally:
        _checked(_LIBC.setns(home, kind))
        os.close(home)


class Namespace:
    """A network namespace, paired with a PID namespace whose first process waits on a pipe from us.

    However we end, the pipe closes, that process exits and the kernel kills all that was started here.
    Nothing is named or mounted, so nothing can go stale. Any thread may use it.
    """

    def __init__(self) -> None:
        self._children: list[subprocess.Popen[Any]] = []
        with _returning("net", _NET), _returning("pid", _PID):
            _checked(_LIBC.unshare(_NET | _PID))
            self._holder = subprocess.Popen(
                ["env", "--ignore-signal=CHLD", "cat"],  # so that orphans are reaped
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            self._control = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.pid = self._holder.pid
        self.path = f"/proc/{self.pid}/ns/net"  # for `ip link ... netns PATH`, from any namespace
        self.set_link("lo", up=True)

    def __enter__(self) -> Namespace:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _joined(self, name: str, kind: int) -> Iterator[None]:
        if self._holder.returncode is not None:
            raise ProcessLookupError("the namespace is closed")
        with _returning(name, kind), open(f"/proc/{self.pid}/ns/{name}", "rb", buffering=0) as there:
            _checked(_LIBC.setns(there.fileno(), kind))
            yield

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move this thread in for a while. Sockets opened meanwhile stay in, and keep the network alive."""
        with self._joined("net", _NET):
            yield

    def socket(self, family: int = socket.AF_INET, kind: int = socket.SOCK_STREAM, protocol: int = 0) -> Any:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def spawn(self, *command: object, **options: Any) -> subprocess.Popen[Any]:
        """Start a process here, out of reach of the terminal's Ctrl-C. The options are Popen's."""
        options = {"stdin": subprocess.DEVNULL, "start_new_session": True, **options}
        with self.entered(), self._joined("pid", _PID):
            child = subprocess.Popen([str(word) for word in command], **options)
        self._children.append(child)
        return child

    def run(self, *command: object, input: str = "", check: bool = True, **options: Any) -> str:
        """Run a command here and return its output; with `check=False`, its errors too."""
        errors = subprocess.PIPE if check else subprocess.STDOUT
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
        child = self.spawn(*command, encoding="utf-8", errors="replace", **pipes, **options)
        output, complaint = child.communicate(input)
        with suppress(ValueError):
            self._children.remove(child)
        if check and child.returncode:
            raise CommandError(f"{' '.join(map(str, command))[:200]}: {complaint.strip() or output.strip()}")
        return str(output)

    def ip(self, *lines: str) -> None:
        """Run several `ip` commands in one process."""
        self.run("ip", "-batch", "-", input="\n".join(lines) + "\n")

    def sysctl(self, settings: Mapping[str, object]) -> None:
        """Set keys under /proc/sys, written with slashes: `net/ipv4/ip_forward`."""
        with self.entered():
            for key, value in settings.items():
                Path("/proc/sys", key).write_text(str(value))

    def set_link(self, interface: str, *, up: bool) -> None:
        """Raise or lower an interface with one system call, so that the moment is known."""
        name = interface.encode()
        found = fcntl.ioctl(self._control, _GET_FLAGS, struct.pack("16sH22x", name, 0))
        flags = struct.unpack_from("H", found, 16)[0]
        fcntl.ioctl(self._control, _SET_FLAGS, struct.pack("16sH22x", name, flags & ~_UP | up))

    def block(self, interface: str) -> None:
        """Drop all that an interface sends, leaving its carrier up, until `unblock`.

        A queue of length zero stops packet sockets too, which firewall rules do only on recent kernels.
        """
        with self.entered(), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
            queue = struct.pack("IiIII", 0, socket.if_nametoindex(interface), _BLOCK_HANDLE, _ROOT, 0)
            queue += struct.pack("HH8s", 10, 1, b"pfifo") + struct.pack("HHI", 8, 2, 0)  # kind, limit
            netlink.send(struct.pack("IHHII", 16 + len(queue), _NEW_QUEUE, _REPLACE, 0, 0) + queue)
            if error := -struct.unpack_from("i", netlink.recv(4096), 16)[0]:
                raise OSError(error, os.strerror(error))

    def unblock(self, interface: str) -> None:
        self.run("tc", "qdisc", "delete", "dev", interface, "root")

    def delete_interfaces(self) -> None:
        """Now, where `close` leaves it for later. Each bridge holds the kernel's network lock for 20 ms."""
        with self.entered():
            names = [name for _, name in socket.if_nameindex() if name != "lo"]
        lines = [*(f"link set dev {name} group 1" for name in names), "link delete group 1"]
        self.run("ip", "-force", "-batch", "-", input="\n".join(lines) + "\n", check=False)

    def close(self) -> None:
        """Kill everything here. The interfaces go once the last socket opened here is closed."""
        self._holder.kill()
        self._control.close()
        # The holder cannot finish until we have reaped our own children.
        for child in [*self._children, self._holder]:
            child.kill()
            child.wait()
        self._children.clear()
        if self._holder.stdin:
            self._holder.stdin.close()


def veth(here: Namespace, name: str, there: Namespace, peer: str) -> str:
    """The `ip` command that joins `name`, `here`, to `peer`, `there`. Both start down."""
    # The kernel reports a lost carrier up to a second late if both ends have the same index.
    return (
        f"link add name {name} index {next(_INDEXES)} netns {here.path} "
        f"type veth peer name {peer} index {next(_INDEXES)} netns {there.path}"
    )
