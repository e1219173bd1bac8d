"""What an agent serves: Open vSwitch bridges, the cables between them, and the hosts on their other ports.

There are two fabrics. `vnf_agent.stock` finds one in the machine's own Open vSwitch, and the lab builds one.
"""

from __future__ import annotations

import re
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from ipaddress import ip_address
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from vnf_agent.drops import Drops, Filter
from vnf_agent.heartbeat import frames
from vnf_agent.journal import Journal
from vnf_agent.netlink import Changes
from vnf_agent.netns import Namespace
from vnf_agent.ovs import BfdTimers, bfd_intervals, live_ports, rpc
from vnf_agent.processes import sharing_sockets

__all__ = [
    "INSTANCE_PORTS",
    "SIDE",
    "Bridge",
    "Cable",
    "Elsewhere",
    "Fabric",
    "FarLink",
    "Host",
    "Place",
    "Port",
    "await_live",
    "by_bridge",
]

# Open vSwitch numbers ports below these by itself, and Mininet counts up from 1.
INSTANCE_PORTS = range(32768, 65280)
SIDE = "side"  # the interface in the namespace of a `side_port`
_SO_RCVBUFFORCE, _QUEUE = 33, 1 << 20  # bytes
_USUAL_QUEUE = Path("/proc/sys/net/core/rmem_default")
_USERSPACE, _SMALLEST_FRAGMENT = "netdev@ovs-netdev", 400  # the datapath, and the least that it can gather
_PATIENCE = 60  # seconds
_HANDSHAKE_MS = 1000  # between the packets of a BFD session that is not up
_BRING_UP_FOR = 1.5  # seconds; the session of a dead link never comes up

Place = tuple[int, int]  # a datapath id and a port


class Bridge:
    """One OpenFlow switch. A subclass says where its daemons are, and how it fails."""

    name: str
    datapath_id: int
    datapath: str  # kernel or userspace
    namespace: Namespace  # where its ports' interfaces are
    run_folder: Path  # where its daemons' sockets are
    timers: BfdTimers  # of each new BFD session

    @property
    def running(self) -> bool:
        """False while it is dead or frozen, and once it has gone."""
        raise NotImplementedError

    def daemon(self) -> tuple[int, Path] | None:
        """The process id and the control socket of its ovs-vswitchd, if that is running."""
        raise NotImplementedError

    def port_numbers(self) -> dict[str, int]:
        """Every port, by the name of its interface."""
        raise NotImplementedError

    def tunnel_mtus(self) -> dict[int, int]:
        """By port number, the largest packet that each tunnel can carry."""
        return {}

    def allot_ports(self) -> dict[str, int]:
        """Two new interfaces' names and port numbers. An old rule must not lead to a new instance."""
        raise NotImplementedError

    def add_ports(self, ports: Mapping[str, int]) -> None:
        """Attach instances' interfaces, with BFD. Each instance's two come together."""
        raise NotImplementedError

    def side_port(self, number: int) -> AbstractContextManager[Namespace]:
        """A port of the agent's own for a while, without BFD. It leads to `SIDE` in a new namespace."""
        raise NotImplementedError

    def tapped(self, interface: str) -> AbstractContextManager[tuple[Namespace, str]]:
        """Where a packet socket can see the frames that arrive at a port, for a while."""
        return nullcontext((self.namespace, interface))

    def set_alive(self, alive: bool) -> None:
        """A dead switch forwards nothing and loses its controller. Its carriers stay. It returns empty."""
        raise NotImplementedError

    def set_frozen(self, frozen: bool) -> None:
        """A frozen switch is silent too, but closes no connection and keeps its rules."""
        raise NotImplementedError

    def vsctl(self, *arguments: object, wait: int = 0) -> str:
        """Change the database. With `wait`, give the switch so many seconds to follow, and ignore errors."""
        patience = (f"--timeout={wait}",) if wait else (f"--timeout={_PATIENCE}", "--no-wait")
        database = f"--db=unix:{self.run_folder}/db.sock"
        return self.namespace.run("ovs-vsctl", database, *patience, *arguments, check=not wait)

    def ofctl(self, command: str, *arguments: object, **options: Any) -> str:
        """`ovs-ofctl COMMAND BRIDGE ARGUMENTS`, such as `ofctl("add-flow", "in_port=1,actions=2")`."""
        bridge = f"unix:{self.run_folder}/{self.name}.mgmt"
        flags = ("-O", "OpenFlow13", "--timeout=20")
        return self.namespace.run("ovs-ofctl", *flags, command, bridge, *arguments, **options)

    def delete_rules(self) -> None:
        """Delete the rules, and also the datapath's cached flows, which would outlast them by a moment."""
        self.ofctl("del-flows")
        if daemon := self.daemon():
            with suppress(OSError):
                rpc(daemon[1], "revalidator/purge", wanted=lambda: self.running)

    def remove_ports(self, names: Iterable[str]) -> None:
        words = [word for name in names for word in ("--", "--if-exists", "del-port", name)]
        if daemon := self.daemon():
            # Without these copies, the daemon would pause for long enough to alarm BFD.
            with sharing_sockets(daemon[0]):
                self.vsctl(*words, wait=5)
        else:
            self.vsctl(*words)

    def tune_sockets(self, undo: bool = False) -> None:
        """Give a userspace switch's ports room for a burst of TCP, and keep heartbeats from waking it."""
        if self.datapath == "userspace" and (daemon := self.daemon()):
            ours = self.port_numbers()
            with sharing_sockets(daemon[0]) as sockets, suppress(OSError), self.namespace.entered():
                size = int(_USUAL_QUEUE.read_text()) if undo else _QUEUE
                ports = [
                    one for one in sockets if one.family == socket.AF_PACKET and one.getsockname()[0] in ours
                ]
                for port in ports:
                    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size // 2)  # the kernel doubles it
                    frames.attach(port, frames.ALL_ARRIVING if undo else frames.NO_HEARTBEATS)
                self.hold_sockets(() if undo else ports)
            if not undo:
                with suppress(OSError):
                    self._gather_small_fragments(daemon[1])

    def _gather_small_fragments(self, control: Path) -> None:
        status = str(rpc(control, "dpctl/ipf-get-status", _USERSPACE, wanted=lambda: self.running))
        for version, size in re.findall(r"min (v[46]) frag size: (\d+)", status):
            if int(size) > _SMALLEST_FRAGMENT:
                command = ("dpctl/ipf-set-min-frag", _USERSPACE, version)
                self.note_setting(f"fragments {version}", ("ovs-appctl", "-t", control, *command, size))
                rpc(control, *command, str(_SMALLEST_FRAGMENT), wanted=lambda: self.running)

    def note_setting(self, key: str, undo: Sequence[object]) -> None:
        """A bridge that outlives the agent records the command that puts a setting back."""

    def hold_sockets(self, ports: Iterable[socket.socket]) -> None:
        """A bridge that shares its daemon keeps copies of its ports' sockets."""

    def bring_up_bfd(self, interfaces: Sequence[str], timers: BfdTimers) -> None:
        """Bring new sessions up at once, where their handshake would take one to two seconds.

        `interfaces` has the two ends of each session side by side. An end whose interval changes tells its
        peer at once, and the peer answers at once. But an end that comes up this way is then silent for a
        second. So the intervals stay long until all sessions are up, and then shorten one end at a
        time: if two requests cross, Open vSwitch sends its next packet late, and drops the session.
        """
        asked: dict[str, int] = {}

        def ask_for(ms: int, names: Sequence[str]) -> None:
            changes = (("--", "--if-exists", "set", "Interface", name, f"bfd:min_rx={ms}") for name in names)
            self.vsctl(*(word for change in changes for word in change), wait=5)
            asked.update(dict.fromkeys(names, ms))

        if 0 < timers.ms < _HANDSHAKE_MS and interfaces:
            deadline = time.monotonic() + _BRING_UP_FOR
            for step in count():
                time.sleep(0.02)  # for the last step's packets to arrive
                if step and (self.bfd_intervals().keys() >= set(interfaces) or time.monotonic() > deadline):
                    break
                ask_for(max(timers.ms, _HANDSHAKE_MS) + 1 + step, interfaces)
            deadline = time.monotonic() + _BRING_UP_FOR
            for ends in (interfaces[::2], interfaces[1::2]):
                self.await_bfd(asked, deadline)
                ask_for(timers.ms, ends)
            self.await_bfd(asked, deadline)

    def await_bfd(self, asked: Mapping[str, int], deadline: float) -> None:
        """Wait until the sessions that are up have agreed on the intervals that they were last given."""
        while time.monotonic() < deadline:
            agreed = self.bfd_intervals()
            if all(agreed.get(name, ms) == ms for name, ms in asked.items()):
                return
            time.sleep(0.01)

    def bfd_intervals(self) -> dict[str, int | None]:
        """What each session that is up has asked of its peer, in ms; None while they are agreeing on it."""
        daemon = self.daemon()
        return bfd_intervals(daemon[1], lambda: self.running) if daemon else {}

    def live_ports(self) -> set[int]:
        """The ports that a fast-failover group would use: carrier up, and BFD too."""
        return live_ports(self.run_folder / f"{self.name}.mgmt")


class Elsewhere(Bridge):
    """A bridge on another machine, of which only the names are known here."""

    def __init__(self, name: str, datapath_id: int) -> None:
        self.name, self.datapath_id = name, datapath_id


class FarLink(NamedTuple):
    """A link to another machine, as the controller has found it."""

    near: Place
    far: Place
    far_node: str
    has_bfd: bool  # whether the far end is getting BFD too


class Port(NamedTuple):
    """One port of a bridge."""

    bridge: Bridge
    interface: str
    number: int

    @property
    def place(self) -> Place:
        return self.bridge.datapath_id, self.number


class Cable:
    """A link between two bridges."""

    process_delay_ms: int | None = None  # if a process carries its frames, and not the kernel alone

    def __init__(self, ports: tuple[Port, Port], drops: Drops) -> None:
        self.ports, self._drops = ports, drops
        self.has_carrier = True  # False where the user has taken it down

    @property
    def near_ports(self) -> list[Port]:
        """Its ends that are on this machine."""
        return [port for port in self.ports if not isinstance(port.bridge, Elsewhere)]

    def set_carrier(self, up: bool) -> None:
        """Lowering one end of a veth pair takes the carrier from both at the same instant."""
        for port in self.ports if up else self.ports[:1]:
            port.bridge.namespace.set_link(port.interface, up=up)

    def drop(self, reason: str, dropped: Filter | None) -> None:
        """Drop these frames in both directions. None removes the filter."""
        for port in self.ports:
            self._drops.set(port.bridge.namespace, port.interface, reason, dropped)


class Host:
    """A host's interface, and the port that it is cabled to. A router has one of these for each leg."""

    name: str
    namespace: Namespace
    interface: str
    port: Port
    mac: str = ""
    addresses: tuple[str, ...] = ()
    routes: tuple[tuple[str, str], ...] = ()  # each prefix that it reaches through this leg, and the router
    _changes: Changes | None = None
    _stale = False  # its addresses have changed, and have not been read yet

    @property
    def ipv4(self) -> str:
        """Its first IPv4 address, or an empty string."""
        return next((address for address in self.addresses if ":" not in address), "")

    @property
    def ipv6(self) -> str:
        """Its first IPv6 address that is not link-local, or an empty string."""
        routable = (address for address in self.addresses if not ip_address(address).is_link_local)
        return next((address for address in routable if ":" in address), "")

    def follow(self) -> None:
        """Begin to notice changes of address."""
        with self.namespace.entered():
            self._changes = Changes()

    def unfollow(self) -> None:
        changes, self._changes = self._changes, None
        if changes:
            changes.close()

    def refresh(self) -> None:
        self._stale |= bool(self._changes and self._changes.happened())
        if self._stale:
            with suppress(ProcessLookupError, KeyError):  # the host or its interface has gone
                self.take_addresses(self.namespace.interfaces())
            self._stale = False

    def take_addresses(self, interfaces: Mapping[str, Mapping[str, Any]]) -> None:
        """Take the addresses and routes of the interface, and of any VLAN interface or bridge on it."""
        own = interfaces[self.interface]
        above = [
            other
            for name, other in interfaces.items()
            if name == own.get("master")
            or (other.get("link") == self.interface and other.get("linkinfo", {}).get("info_kind") != "veth")
        ]
        found = [address["local"] for holder in (own, *above) for address in holder["addr_info"] if address]
        names = {holder["ifname"] for holder in (own, *above)}
        routes = tuple((prefix, router) for name, prefix, router in self.namespace.routes() if name in names)
        self.mac, self.addresses, self.routes = own["address"], tuple(found), routes


class Fabric:
    """The bridges, cables and hosts. Each collection is replaced whole, so any thread may read it."""

    shares_daemon = False  # whether one ovs-vswitchd runs all the bridges

    def __init__(self, journal: Journal) -> None:
        self.journal, self.drops = journal, Drops(journal)
        self.bridges: dict[int, Bridge] = {}  # by datapath id
        self.cables: list[Cable] = []
        self.far_links: Sequence[FarLink] = ()
        self.tunnel_timers = BfdTimers(0, 0)
        self.tunnels: list[Cable] = []  # those far links as cables, each with its near end first
        self.watched_tunnels: list[Place] = []  # the near ends whose BFD has had its time to come up
        self.hosts: list[Host] = []
        self.notices: list[str] = []  # for users
        self.unreachable: str | None = None  # why Open vSwitch cannot be asked just now
        self.bfd_ready = True  # whether the cables' BFD sessions have come up

    def refresh(self, timers: BfdTimers) -> None:
        """Look again, and give any new cable BFD. If this raises, the next call does what was left."""
        for host in self.hosts:
            host.refresh()

    def set_controller(self, connected: bool) -> None:
        """Cut or restore the bridges' connections to the controller."""
        raise NotImplementedError


class _OnBridge(Protocol):
    @property
    def bridge(self) -> Bridge: ...


T = TypeVar("T", bound=_OnBridge)


def by_bridge(items: Iterable[T]) -> dict[Bridge, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[item.bridge].append(item)
    return groups


def await_live(wanted: Callable[[], Collection[Port]], seconds: float) -> list[Port]:
    """Wait for the ports that are still `wanted` to be live. Returns those that are late."""
    deadline = time.monotonic() + seconds
    late = by_bridge(wanted())
    while True:
        still = by_bridge(wanted())
        overdue = time.monotonic() > deadline
        for bridge in list(late):
            ports = still[bridge] if bridge.running else []
            live = bridge.live_ports() if ports else set()
            late[bridge] = [port for port in ports if port.number not in live]
            if not late[bridge]:
                del late[bridge]
            elif not overdue:
                break  # the other bridges are asked later, because each request costs them CPU
        if not late or overdue:
            return [port for ports in late.values() for port in ports]
        time.sleep(0.05)
