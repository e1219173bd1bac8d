"""Network namespaces: our own, which vanish with every process in them, and those that we visit."""

from __future__ import annotations

import ctypes
import fcntl
import json
import os
import signal
import socket
import struct
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from ipaddress import ip_address, ip_network
from itertools import count
from pathlib import Path
from typing import Any

from topologies.errors import InputError
from vnf_agent.interrupts import uninterrupted
from vnf_agent.processes import checked

__all__ = ["HAS_IPV6", "NO_IPV6", "CommandError", "Namespace", "holder_command", "namespace_paths", "veth"]

HAS_IPV6 = Path("/proc/sys/net/ipv6").exists()
NO_IPV6 = {f"net/ipv6/conf/{scope}/disable_ipv6": 1 for scope in ("all", "default")}

_NET, _PID = 0x40000000, 0x20000000  # CLONE_NEWNET, CLONE_NEWPID
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1
_GET_MTU, _SET_MTU = 0x8921, 0x8922
# IP_MTU and IPV6_MTU, which Python's `socket` lacks.
_PATH_MTU = {4: (socket.AF_INET, socket.IPPROTO_IP, 14), 6: (socket.AF_INET6, socket.IPPROTO_IPV6, 24)}
_ETHTOOL, _GET_TX_CHECKSUM, _SET_TX_CHECKSUM = 0x8946, 0x16, 0x17
_LIBC = ctypes.CDLL(None, use_errno=True)
_INDEXES = count(1 << 30)


class CommandError(InputError):
    """A command in a namespace failed, most often for want of something on this machine."""


@contextmanager
def _restoring(name: str, kind: int) -> Iterator[None]:
    """Put this thread back in its present namespace of one kind afterwards."""
    home = os.open(f"/proc/thread-self/ns/{name}", os.O_RDONLY)
    try:
        yield
    finally:
        checked(_LIBC.setns(home, kind))
        os.close(home)


def holder_command(durable: bool) -> list[str]:
    """The command of a namespace's first process. It ignores SIGCHLD, so that the kernel reaps orphans."""
    return ["bash", "-c", f"trap '' CHLD; exec {'sleep infinity' if durable else 'cat'}"]


class Namespace:
    """A network namespace, paired with a PID namespace whose first process, the holder, keeps both alive.

    The holder waits on a pipe from us. However we end, the pipe closes, the holder exits and the kernel kills
    all that was started here. A `durable` one lasts until `close`, even if we are killed.
    Nothing is named or mounted, so nothing can go stale. Any thread may use it.
    """

    _holder: subprocess.Popen[bytes] | None = None  # None unless it is our child

    def __init__(self, durable: bool = False) -> None:
        with uninterrupted(), _restoring("net", _NET), _restoring("pid", _PID):
            checked(_LIBC.unshare(_NET | _PID))
            holder = subprocess.Popen(
                holder_command(durable),
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
        self._open(f"/proc/{holder.pid}/ns/net", holder.pid)
        self._holder = holder
        self.set_link("lo", up=True)

    @classmethod
    def visit(cls, path: str, inode: int | None = None) -> Namespace:
        """Somebody else's network namespace, which `close` leaves running.

        Raises OSError if it has gone, or if `path` no longer leads to the one with this inode.
        """
        found = cls.__new__(cls)
        found._open(path, 0, inode)
        return found

    @classmethod
    def adopt(cls, pid: int, inode: int) -> Namespace:
        """A durable namespace that an earlier process made. Raises OSError if it has gone."""
        found = cls.__new__(cls)
        found._open(f"/proc/{pid}/ns/net", pid, inode)
        return found

    def _open(self, path: str, pid: int, inode: int | None = None) -> None:
        self.path, self.pid = path, pid  # the path is for `ip link ... netns PATH`, from any namespace
        self._children: list[subprocess.Popen[Any]] = []
        self._closed = False
        self.inode = inode or os.stat(path).st_ino
        with self.entered():
            self._control = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    @property
    def exists(self) -> bool:
        try:
            return not self._closed and os.stat(self.path).st_ino == self.inode
        except OSError:
            return False

    def holds(self, pid: int) -> bool:
        """Whether that process is running here."""
        with suppress(OSError):
            return os.stat(f"/proc/{pid}/ns/net").st_ino == self.inode
        return False

    def __enter__(self) -> Namespace:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _joined(self, name: str, kind: int) -> Iterator[None]:
        if not self.exists:
            raise ProcessLookupError("the namespace is closed")
        path = self.path if kind == _NET else f"/proc/{self.pid}/ns/{name}"
        with _restoring(name, kind), open(path, "rb", buffering=0) as there:
            checked(_LIBC.setns(there.fileno(), kind))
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
        # A child that was started but not noted would never be reaped, and `close` would wait for ever.
        with uninterrupted(), self.entered(), self._joined("pid", _PID) if self.pid else nullcontext():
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
        """Set keys under /proc/sys, such as `net/ipv4/ip_forward`. Without IPv6, skip its keys."""
        with self.entered():
            for key, value in settings.items():
                if HAS_IPV6 or not key.startswith("net/ipv6/"):
                    Path("/proc/sys", key).write_text(str(value))

    def _flags(self, interface: str) -> int:
        found = fcntl.ioctl(self._control, _GET_FLAGS, struct.pack("16sH22x", interface.encode(), 0))
        return int(struct.unpack_from("H", found, 16)[0])

    def is_up(self, interface: str) -> bool:
        return bool(self._flags(interface) & _UP)

    def set_link(self, interface: str, *, up: bool) -> None:
        """Raise or lower an interface with one system call, so that the moment is known."""
        flags = self._flags(interface) & ~_UP | up
        fcntl.ioctl(self._control, _SET_FLAGS, struct.pack("16sH22x", interface.encode(), flags))

    def mtu(self, interface: str) -> int:
        found = fcntl.ioctl(self._control, _GET_MTU, struct.pack("16s24x", interface.encode()))
        return int(struct.unpack_from("i", found, 16)[0])

    def mtu_towards(self, address: str) -> int:
        """The MTU of the route to an address. Connecting a UDP socket sends nothing."""
        family, level, option = _PATH_MTU[ip_address(address).version]
        with self.socket(family, socket.SOCK_DGRAM) as trial:
            trial.connect((address, 1))
            return trial.getsockopt(level, option)

    def set_mtu(self, interface: str, mtu: int) -> None:
        fcntl.ioctl(self._control, _SET_MTU, struct.pack("16si20x", interface.encode(), mtu))

    def interfaces(self) -> dict[str, dict[str, Any]]:
        """Each interface by name, as `ip -json -details address` describes it."""
        listing = self.run("ip", "-json", "-details", "address")
        try:
            return {found["ifname"]: found for found in json.loads(listing)}
        except (ValueError, KeyError):
            raise CommandError("`ip -json -details address` gave a list that cannot be read") from None

    def routes(self) -> list[tuple[str, str, str]]:
        """The main table's routes, the preferred first: an interface, a prefix, and a router or ""."""
        found = []
        for family, anywhere in (("-4", "0.0.0.0/0"), ("-6", "::/0")):
            for route in json.loads(self.run("ip", "-json", family, "route") or "[]"):
                prefix = anywhere if route["dst"] == "default" else str(ip_network(route["dst"]))
                for hop in route.get("nexthops", [route]):
                    gateway = hop.get("gateway") or hop.get("via", {}).get("host", "")
                    found.append((hop.get("dev", ""), prefix, gateway))
        return found

    def packets_sent(self) -> dict[str, int]:
        """How many packets each interface has sent."""
        with self.entered():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
        return {
            name.strip(): int(counts.split()[9])
            for name, _, counts in (line.rpartition(":") for line in lines)
        }

    def stop_checksum_offload(self, interface: str) -> bool:
        """`ethtool -K INTERFACE tx off`, which also ends segmentation offload. Returns whether it was on."""
        was_on = self._ethtool(interface, _GET_TX_CHECKSUM)
        if was_on:
            self._ethtool(interface, _SET_TX_CHECKSUM, 0)
        return bool(was_on)

    def _ethtool(self, interface: str, command: int, value: int = 0) -> int:
        data = (ctypes.c_uint32 * 2)(command, value)
        fcntl.ioctl(
            self._control, _ETHTOOL, struct.pack("16sP16x", interface.encode(), ctypes.addressof(data))
        )
        return int(data[1])

    def delete_interfaces(self) -> None:
        """Delete the interfaces now. After `close` the kernel would do it at an unknown time.

        The time matters, because deleting a bridge holds the kernel's network lock for 20 ms.
        """
        with self.entered():
            names = [name for _, name in socket.if_nameindex() if name != "lo"]
        lines = [*(f"link set dev {name} group 1" for name in names), "link delete group 1"]
        self.run("ip", "-force", "-batch", "-", input="\n".join(lines) + "\n", check=False)

    def close(self) -> None:
        """Kill everything here. The interfaces go once the last socket opened here is closed."""
        if self.pid and self.exists:
            os.kill(self.pid, signal.SIGKILL)
        self._closed = True
        self._control.close()
        # The holder cannot finish until we have reaped our own children.
        for child in [*self._children, *filter(None, [self._holder])]:
            child.kill()
            child.wait()
        self._children.clear()
        if self._holder and self._holder.stdin:
            self._holder.stdin.close()


def namespace_paths() -> dict[int, str]:
    """A path to each network namespace that has a name or a process, by inode. The oldest process wins."""
    processes = sorted(int(name) for name in os.listdir("/proc") if name.isdigit())
    found: dict[int, str] = {}
    for path in [*map(str, Path("/run/netns").glob("*")), *(f"/proc/{pid}/ns/net" for pid in processes)]:
        with suppress(OSError):
            found.setdefault(os.stat(path).st_ino, path)
    return found


def veth(here: Namespace, name: str, there: Namespace, peer: str) -> str:
    """The `ip` command that joins `name`, `here`, to `peer`, `there`. Both start down."""
    # The kernel reports a lost carrier up to a second late if both ends have the same index.
    # So one end gets an index far above those that the kernel gives out.
    return (
        f"link add name {name} index {next(_INDEXES)} netns {here.path} "
        f"type veth peer name {peer} netns {there.path}"
    )
