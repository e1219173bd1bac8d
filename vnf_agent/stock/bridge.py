"""One of the user's bridges. It shares its daemon with the others, so its failures are imitated."""

from __future__ import annotations

import os
import secrets
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from vnf_agent import drops
from vnf_agent.fabric import SIDE, Bridge, Fabric
from vnf_agent.netns import NO_IPV6, CommandError, Namespace, veth
from vnf_agent.ovs import BfdTimers
from vnf_agent.stock.database import BridgeRow, controller_address
from vnf_agent.stock.tunnels import VIRTUAL, overhead

__all__ = ["FAULTS", "SETTINGS", "StockBridge"]

FAULTS, SETTINGS = "faults", "settings"  # sections of the journal
_JUMBO = 9000  # bytes
_HOLD_FOR = 2  # seconds more, since the database shows a deletion before the daemon has made it


def _close_all(sockets: Iterable[socket.socket]) -> None:
    for held in sockets:
        held.close()


class StockBridge(Bridge):
    """A bridge lasts as long as its row in the database. One that is made again gets a new object."""

    def __init__(
        self,
        row: BridgeRow,
        fabric: Fabric,
        namespace: Namespace,
        run_folder: Path,
        timers: BfdTimers,
        next_port: Callable[[int], tuple[str, int]],
    ) -> None:
        self.row, self._fabric, self._next_port = row, fabric, next_port
        self.name, self.datapath_id, self.datapath = row.name, row.datapath_id, row.datapath
        self.namespace, self.run_folder, self.timers = namespace, run_folder, timers
        self.gone = False
        self._sockets: list[socket.socket] = []
        self._added: dict[str, int] = {}  # ports that `row` may not show yet
        self._silenced: dict[str, list[str]] = {}  # interfaces, by reason
        self._blocked: dict[str, set[str]] = {}  # the reasons, by virtual port
        self._cut_off: set[str] = set()  # the reasons
        self._targets: dict[str, str] = {}  # where it dials, by row
        self._channels: list[int] = []  # the TCP ports of its frozen connections

    @property
    def running(self) -> bool:
        return not self.gone and not self._silenced

    def daemon(self) -> tuple[int, Path] | None:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as peer:
            peer.settimeout(1)
            peer.connect(str(self.run_folder / f"{self.name}.mgmt"))
            pid = struct.unpack("3i", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
            return pid, self.run_folder / f"ovs-vswitchd.{pid}.ctl"
        return None

    def hold_sockets(self, ports: Iterable[socket.socket]) -> None:
        """Closing a socket's last copy takes 20 ms. If the daemon did that, all bridges would wait."""
        # `socket.dup` would make the daemon's own socket block.
        copies = [socket.socket(fileno=os.dup(port.fileno())) for port in ports]
        before, self._sockets = self._sockets, copies
        if before:
            closing = threading.Timer(_HOLD_FOR, _close_all, [before])
            closing.daemon = True
            closing.start()

    def note_setting(self, key: str, undo: Sequence[object]) -> None:
        self._fabric.journal.note(SETTINGS, key, self.namespace, undo)

    def shut_out_kernel(self, interface: str) -> bool:
        """Beside a userspace switch, the machine's kernel hears every port too.

        If the machine is a host, it would answer ARP on other hosts' ports, and route from there.
        The result says whether it could do so until now.
        """
        was_open = False
        with suppress(FileNotFoundError):  # the port has gone
            for name, wanted in (("arp_ignore", "1"), ("forwarding", "0")):
                key = f"net/ipv4/conf/{interface}/{name}"
                with self.namespace.entered():
                    before = Path("/proc/sys", key).read_text().strip()
                if before != wanted:
                    self.note_setting(key, ("sysctl", "-w", f"{key}={before}"))
                    self.namespace.sysctl({key: wanted})
                    was_open = True
        return was_open

    def port_numbers(self) -> dict[str, int]:
        return self._added | {name: row.number for name, row in self.row.interfaces.items()}

    def tunnel_mtus(self) -> dict[int, int]:
        found = {}
        for row in self.row.interfaces.values():
            if added := overhead(row, self.datapath):
                with suppress(OSError, ValueError):  # there is no route, or rules choose the far end
                    found[row.number] = self.namespace.mtu_towards(row.options.get("remote_ip", "")) - added
        return found

    def allot_ports(self) -> dict[str, int]:
        return dict([self._next_port(0), self._next_port(0)])

    def add_ports(self, ports: Mapping[str, int]) -> None:
        self._added, words = dict(ports), []
        for name, number in ports.items():
            words += ["--", "add-port", self.name, name, "--", "set", "Interface", name]
            words += [f"ofport_request={number}", *self.timers.enabling()]
        self.vsctl("--retry", *words, wait=10)
        self.bring_up_bfd(list(ports), self.timers)

    @contextmanager
    def side_port(self, number: int) -> Iterator[Namespace]:
        """With `number` 0, the port gets any number that is free."""
        name, number = self._next_port(number)
        with Namespace() as namespace, ExitStack() as undo:
            undo.callback(namespace.delete_interfaces)
            namespace.sysctl(NO_IPV6)
            namespace.ip(veth(namespace, SIDE, self.namespace, name), f"link set dev {SIDE} up")
            namespace.stop_checksum_offload(SIDE)
            self.namespace.sysctl({f"net/ipv6/conf/{name}/disable_ipv6": 1})
            self.namespace.set_link(name, up=True)
            forget = ("--", "--if-exists", "del-port", name)  # a killed agent may have left it
            adding = ("--", "add-port", self.name, name, "--", "set", "Interface", name)
            self.vsctl(*forget, wait=10)
            self.vsctl(*adding, f"ofport_request={number}", wait=10)
            try:
                yield namespace
            finally:
                with suppress(CommandError):  # Open vSwitch has been stopped
                    self.remove_ports([name])

    @contextmanager
    def tapped(self, interface: str) -> Iterator[tuple[Namespace, str]]:
        """A tunnel's port has no interface to listen on, so the switch mirrors it."""
        if not self.is_virtual(interface):
            yield self.namespace, interface
            return
        copy, number = self._next_port(0)
        with self.side_port(number) as namespace:
            for space, name in ((namespace, SIDE), (self.namespace, copy)):
                space.set_mtu(name, _JUMBO)
            mirror = self.vsctl(
                *("--", "--id=@from", "get", "Port", interface, "--", "--id=@to", "get", "Port", copy),
                *("--", "--id=@mirror", "create", "Mirror", "select_src_port=@from", "output_port=@to"),
                *("--", "add", "Bridge", self.name, "mirrors", "@mirror"),
                wait=10,
            ).strip()
            self._note_undo(copy, "--if-exists", "remove", "Bridge", self.name, "mirrors", mirror)
            try:
                yield namespace, SIDE
            finally:
                self._fabric.journal.undo(FAULTS, copy)

    def _note_undo(self, key: str, *words: str) -> None:
        vsctl = ("ovs-vsctl", f"--db=unix:{self.run_folder}/db.sock", "--timeout=10")
        self._fabric.journal.note(FAULTS, key, self.namespace, (*vsctl, *words))

    def is_virtual(self, interface: str) -> bool:
        return interface in self.row.interfaces and self.row.interfaces[interface].kind in VIRTUAL

    def drop(self, interface: str, reason: str, dropped: drops.Filter | None) -> None:
        """Drop these of the frames that a port sends. None removes the filter."""
        if not self.is_virtual(interface):
            return self._fabric.drops.set(self.namespace, interface, reason, dropped)
        if dropped not in (None, drops.EVERYTHING):
            raise CommandError(f"{interface} has no interface in the kernel, so it can only lose all frames")
        reasons, number = self._blocked.setdefault(interface, set()), self.row.interfaces[interface].number
        (reasons.add if dropped else reasons.discard)(reason)
        if reasons:
            ofctl = ("ovs-ofctl", "-O", "OpenFlow13", "mod-port", f"unix:{self.run_folder}/{self.name}.mgmt")
            self._fabric.journal.note(FAULTS, interface, self.namespace, (*ofctl, number, "forward"))
            self.ofctl("mod-port", number, "no-forward")
        else:
            self._fabric.journal.undo(FAULTS, interface)

    def set_alive(self, alive: bool) -> None:
        if alive:
            for table in ("del-flows", "del-groups"):
                self.ofctl(table, check=False)
        self._silence("switch", not alive)
        self.cut_off("switch", not alive)

    def set_frozen(self, frozen: bool) -> None:
        """The connection's packets are dropped first, so the controller never hears that it has closed."""
        if frozen:
            self._channels = [] if self._cut_off else self._find_channels()
        for port in self._channels:
            self._fabric.drops.set(
                self.namespace, "lo", f"freeze {port}", drops.tcp_port(port) if frozen else None
            )
        self._silence("freeze", frozen)
        self.cut_off("freeze", frozen)

    def _silence(self, reason: str, silent: bool) -> None:
        if silent:
            self._silenced[reason] = list(self.port_numbers())
        for interface in self._silenced.get(reason, ()):
            self.drop(interface, reason, drops.EVERYTHING if silent else None)
        if not silent:
            self._silenced.pop(reason, None)

    def cut_off(self, reason: str, cut: bool) -> None:
        """Point the bridge at a socket that does not exist. Deleting its controller would empty it."""
        before, journal = bool(self._cut_off), self._fabric.journal
        (self._cut_off.add if cut else self._cut_off.discard)(reason)
        if self._cut_off and not before:
            back: list[str] = []
            away: list[str] = []
            # `row` may still show the last cut, so the targets from before that one are kept.
            self._targets |= {uuid: to for uuid, to in self.row.targets.items() if controller_address(to)}
            for uuid, target in self._targets.items():
                change = ["--", "--if-exists", "set", "Controller", uuid]
                back += [*change, f'target="{target}"']
                away += [*change, f'target="unix:{self.run_folder}/{self.name}.cut-{uuid[:8]}"']
            if away:
                self._note_undo(self.row.uuid, *back)
                self.vsctl(*away, wait=10)
        elif before and not self._cut_off:
            journal.undo(FAULTS, self.row.uuid)

    def _find_channels(self) -> list[int]:
        """Open vSwitch does not say which connection is this bridge's. So we have it send a marked frame."""
        mark = secrets.token_bytes(32)
        frame = bytes.fromhex("0180c200000e02000000000088b5") + mark  # a local experimental type
        with self.namespace.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP) as tap:
            tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
            tap.settimeout(0.2)
            self.ofctl("packet-out", f"in_port=local packet={frame.hex()} actions=controller")
            found: list[int] = []
            deadline = time.monotonic() + 2
            while not found and time.monotonic() < deadline:
                with suppress(TimeoutError):
                    if mark in (packet := tap.recv(1 << 16)):
                        found.append(int.from_bytes(packet[20:22], "big"))
        if not found:
            raise CommandError(f"{self.name} has no plain TCP connection over IPv4 to a controller here")
        return found
