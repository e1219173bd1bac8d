"""Finding the bridges that point at our controller, their cables and their hosts, as they come and go."""

from __future__ import annotations

import json
import os
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from itertools import cycle, product
from pathlib import Path
from typing import Any

from placement.model.addressing import PEER_PORT
from vnf_agent import drops
from vnf_agent.fabric import INSTANCE_PORTS, Cable, Elsewhere, Fabric, Host, Port
from vnf_agent.journal import Journal
from vnf_agent.netlink import Changes, namespace_id
from vnf_agent.netns import CommandError, Namespace, namespace_paths
from vnf_agent.ovs import BfdTimers, rpc
from vnf_agent.sockets import OPENFLOW_PORT
from vnf_agent.stock.bridge import FAULTS, SETTINGS, StockBridge
from vnf_agent.stock.database import BridgeRow, Database, InterfaceRow, controller_address, is_local
from vnf_agent.stock.fail_mode import FailModes
from vnf_agent.stock.tunnels import virtual_links

__all__ = ["StockFabric"]

_OLD_OPENFLOW_PORT = 6633  # Ryu listens on it too, and many Mininet scripts use it
_BRIDGES, _BFD, _OFFLOADS = "bridges", "bfd", "offloads"  # sections of the journal
_BFD_PATIENCE = 5  # seconds after which a session that is still down counts as a broken link
_READ_RULES_EVERY = 1  # seconds; a bridge waits 15 for its controller before it becomes a learning switch
_NO_OFFLOAD = (
    "turned checksum offload off in the hosts (ethtool -K INTERFACE tx off), since the userspace datapath "
    "would lose their TCP and UDP; it comes back when the agent ends"
)
Interfaces = Mapping[str, Mapping[str, Any]]


class _StockCable(Cable):
    """A veth pair between two of the user's bridges."""

    def __init__(self, ports: tuple[Port, Port], fabric: Fabric) -> None:
        super().__init__(ports, fabric.drops)
        self._journal = fabric.journal

    def set_carrier(self, up: bool) -> None:
        bridge, interface, _ = self.ports[0]
        if not up:
            self._journal.note(FAULTS, interface, bridge.namespace, ("ip", "link", "set", interface, "up"))
        bridge.namespace.set_link(interface, up=up)
        if up:
            self._journal.update(FAULTS, {interface: None})
            self.has_carrier = True


class _Tunnel(_StockCable):
    """A link to another machine. A failure strikes its near end. That machine's agent does the other."""

    def set_carrier(self, up: bool) -> None:
        """A tunnel has no carrier to lose."""
        self.drop("link", None if up else drops.EVERYTHING)

    def drop(self, reason: str, dropped: drops.Filter | None) -> None:
        bridge, interface, _ = self.ports[0]
        assert isinstance(bridge, StockBridge)
        bridge.drop(interface, reason, dropped)


class StockFabric(Fabric):
    """`port` is the controller's OpenFlow port. `tell` is given a line for the user at each change.

    The controller has the `addresses`, or else is on this machine.
    """

    shares_daemon = True

    def __init__(
        self, port: int, journal: Journal, tell: Callable[[str], None], addresses: Collection[str] = ()
    ) -> None:
        super().__init__(journal)
        self._port, self._tell, self._addresses = port, tell, addresses
        # Whether our controller has the switch with this datapath id.
        self.connected: Callable[[int], bool] = lambda dpid: False
        self._folder = Path(os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch")
        # A path to an open file stays right while our threads enter other namespaces.
        self._root = Namespace.visit(f"/proc/{os.getpid()}/fd/{os.open('/proc/self/ns/net', os.O_RDONLY)}")
        self._changes = Changes()
        self._served: dict[str, StockBridge] = {}  # by row
        self._database, self._fail_modes = Database(self._folder), FailModes(port)
        self._rules_due = 0.0
        self._told_of_offloads = False
        self._rows: list[BridgeRow] = []
        self._numbers = cycle(range(INSTANCE_PORTS.start, PEER_PORT))
        self._with_bfd: set[str] = set()  # the rows of the interfaces that this agent has set
        self._bfd_deadline = 0.0
        self._far_links_seen = self.far_links
        self._stale, self._said, self.bfd_ready = True, "", False
        self._undo_failures()

    def _undo_failures(self) -> None:
        for section in (drops.SECTION, FAULTS):
            self.journal.undo(section)

    def refresh(self, timers: BfdTimers) -> None:
        try:
            found = self._database.bridges()
        except OSError:
            return self._wait(f"Open vSwitch does not answer at {self._folder}/db.sock")
        if any(not row.datapath_id and row.uuid in self.journal.entries(_BRIDGES) for row in found):
            return self._wait("ovs-vswitchd has not found its bridges again")
        self._stale |= found is not self._rows or self.unreachable is not None
        self._rows, self.unreachable = found, None
        rows = [row for row in found if row.datapath_id and self._is_ours(row)]
        self._stale |= self._changes.happened() or {row.uuid for row in rows} != self._served.keys()
        self._stale |= not all(host.namespace.exists for host in self.hosts)
        try:
            if self._stale or self.far_links != self._far_links_seen:
                far_links = self.far_links
                self._read_bridges(rows, timers)
                self._stale, self._far_links_seen = False, far_links
            super().refresh(timers)
            self._await_bfd()
        finally:  # a host that cannot be read must not leave the bridges open
            if time.monotonic() > self._rules_due:
                self._rules_due = time.monotonic() + _READ_RULES_EVERY
                self._set_fail_modes(
                    any(self._is_instance_port(name) for row in rows for name in row.interfaces)
                )

    def _wait(self, reason: str) -> None:
        """The switches go on forwarding without their database, so everything is left as it was last seen."""
        self.unreachable = reason
        self._say(f"{reason}; waiting for it")

    def _set_fail_modes(self, has_instances: bool) -> None:
        words = self._fail_modes.follow_rules(self._served.values(), has_instances)
        for row in self._rows:
            if row.datapath_id and not self._is_ours(row):  # it has been given to another controller
                words += self._fail_modes.release(row)
        if words:
            self._vsctl(*words)

    def left_secure(self) -> list[str]:
        """The names of the bridges whose own fail mode has not been put back."""
        with suppress(OSError):
            self._rows = self._database.bridges()
        return sorted(row.name for row in self._rows if self._fail_modes.is_held(row))

    def _is_ours(self, row: BridgeRow) -> bool:
        """A bridge stays ours while it has no controller, or cutting it off would remove its functions."""
        dialled = set(filter(None, map(controller_address, row.targets.values())))
        is_here = not self._addresses or any(map(is_local, self._addresses))
        ports = {port for host, port in dialled if host in self._addresses or (is_here and is_local(host))}
        served = row.uuid in self.journal.entries(_BRIDGES)  # by us, or by an agent that was killed
        if self._port == OPENFLOW_PORT and _OLD_OPENFLOW_PORT in ports:
            # Only a controller on this machine can say which switches it has before they are served.
            return served or not is_here or self.connected(row.datapath_id) or self._port in ports
        return self._port in ports or (served and not dialled)

    def _read_bridges(self, rows: list[BridgeRow], timers: BfdTimers) -> None:
        interfaces = self._root.interfaces()
        before = list(self._served.values()), self.cables
        served = {}
        for row in rows:
            known = self._served.get(row.uuid)
            if not known or known.datapath_id != row.datapath_id:
                known = StockBridge(row, self, self._root, self._folder, timers, self._next_port)
            known.row, served[row.uuid] = row, known
        for bridge in self._served.values():
            bridge.gone = bridge not in served.values()
            if bridge.gone:
                bridge.hold_sockets(())
        self._served = served
        self.journal.update(
            _BRIDGES, dict.fromkeys(self.journal.entries(_BRIDGES)) | dict.fromkeys(served, True)
        )
        ports = {
            name: Port(bridge, name, row.number)
            for bridge in sorted(served.values(), key=lambda bridge: bridge.datapath_id)
            for name, row in sorted(bridge.row.interfaces.items(), key=lambda item: item[1].number)
            if row.number > 0 and not self._is_instance_port(name) and _is_veth(interfaces.get(name))
        }
        unread = self._find_hosts(ports, interfaces)
        self.cables = list(self._find_cables(ports, interfaces))
        self.bridges = {bridge.datapath_id: bridge for bridge in served.values()}
        changed = set(before[0]) != set(served.values()) or before[1] != self.cables
        for bridge in served.values() if changed else ():
            bridge.tune_sockets()
        self._shut_out_kernel(interfaces)
        self._set_bfd(timers, interfaces)
        self._find_tunnels()
        self._remove_stray_ports(interfaces)
        if unread:
            raise unread
        names, where = {host.name for host in self.hosts}, " or ".join(self._addresses) or "this machine"
        self._say(
            f"serving switches: {len(served)}; links: {len(self.cables)}; hosts: {len(names)}"
            if served
            else f"waiting for switches whose controller is on port {self._port} of {where}"
        )

    def _shut_out_kernel(self, interfaces: Interfaces) -> None:
        """The machine is a host by a veth pair, as Mininet's NAT node is, or by a bridge's own interface."""
        bridges = [bridge for bridge in self._served.values() if bridge.datapath == "userspace"]
        is_cabled = any(host.namespace.inode == self._root.inode for host in self.hosts)
        if is_cabled or any(_has_address(interfaces.get(bridge.name, {})) for bridge in bridges):
            for bridge, host in product(bridges, self.hosts):
                if host.port.bridge is bridge and bridge.shut_out_kernel(host.port.interface):
                    # The host may have learned the port's MAC address for the machine, which is now deaf.
                    host.namespace.run("ip", "-4", "neighbour", "flush", "dev", host.interface, check=False)

    def _say(self, text: str) -> None:
        if text != self._said:
            self._said = text
            self._tell(text)

    def _is_instance_port(self, interface: str) -> bool:
        return interface.startswith(f"bks{self._port}-")

    def _next_port(self, wanted: int) -> tuple[str, int]:
        taken = {row.number for bridge in self._rows for row in bridge.interfaces.values()}
        number = wanted or next(number for number in self._numbers if number not in taken)
        return f"bks{self._port}-{number}", number

    def _find_cables(self, ports: Mapping[str, Port], interfaces: Interfaces) -> Iterator[Cable]:
        known, seen = {cable.ports: cable for cable in self.cables}, set()
        for name, port in ports.items():
            seen.add(name)
            if (peer := interfaces[name].get("link", "")) in ports and peer not in seen:
                cable = known.get((port, ports[peer])) or _StockCable((port, ports[peer]), self)
                cable.has_carrier = "LOWER_UP" in interfaces[name]["flags"]
                yield cable

    def _find_tunnels(self) -> None:
        ports = {
            (bridge.datapath_id, row.number): (Port(bridge, name, row.number), row)
            for bridge in self._served.values()
            for name, row in bridge.row.interfaces.items()
        }
        known, tunnels, fresh = {(one.ports[0], one.ports[1].place): one for one in self.tunnels}, [], []
        for link in self.far_links:
            if link.near in ports:
                near, row = ports[link.near]
                far = Port(Elsewhere(link.far_node, link.far[0]), "", link.far[1])
                tunnels.append(known.get((near, link.far)) or _Tunnel((near, far), self))
                fresh += [row] if link.has_bfd and row.uuid not in self._with_bfd else []
        if fresh:
            self._enable_bfd(fresh, self.tunnel_timers)
            self._bfd_deadline = time.monotonic() + _BFD_PATIENCE
        self.tunnels = tunnels

    def _tunnels_with_bfd(self) -> dict[str, Port]:
        """The near ends of the tunnels that we have given BFD, by their rows in the database."""
        rows, changed = (
            {n: row for one in self._rows for n, row in one.interfaces.items()},
            self.journal.entries(_BFD),
        )
        ends = (tunnel.ports[0] for tunnel in self.tunnels if tunnel.ports[0].interface in rows)
        return {uuid: port for port in ends if (uuid := rows[port.interface].uuid) in changed}

    def _find_hosts(self, ports: Mapping[str, Port], interfaces: Interfaces) -> CommandError | None:
        """Returns the error if a host could not be read. The other hosts are found all the same."""
        # A peer beside the bridges is a host only if it has an address. Else it is another switch's port.
        on_bridges = {name for row in self._rows for name in row.interfaces}
        local_hosts = {
            name for name, found in interfaces.items() if name not in on_bridges and _has_address(found)
        }
        edges = [
            port
            for name, port in ports.items()
            if "link_netnsid" in interfaces[name] or interfaces[name].get("link") in local_hosts
        ]
        known = {
            host.port: host
            for host in self.hosts
            if host.namespace.exists
            and (host.namespace.inode != self._root.inode or host.interface in local_hosts)
        }
        paths = self._paths_by_id() if any(port not in known for port in edges) else {}
        hosts, unread = [], None
        for port in edges:
            try:
                hosts.append(known.get(port) or self._meet(port, interfaces, paths))
            except (FileNotFoundError, ProcessLookupError, LookupError):
                pass  # the host is going, or its namespace is hidden from us
            except (OSError, CommandError) as error:
                unread = CommandError(f"the host at {port.interface}: {error}")
        going, self.hosts = [host for host in self.hosts if host not in hosts], hosts
        for host in going:
            host.unfollow()
            host.namespace.close()  # an open socket there would keep the host's interfaces alive
        offloads = self.journal.entries(_OFFLOADS)
        self.journal.update(
            _OFFLOADS, {key: None for key, entry in offloads.items() if not os.path.exists(entry["path"])}
        )
        if self.journal.entries(_OFFLOADS) and not self._told_of_offloads:
            self._told_of_offloads = True
            self._tell(_NO_OFFLOAD)
        return unread

    def _paths_by_id(self) -> dict[int, str]:
        found = {}
        for path in namespace_paths().values():
            with suppress(OSError), open(path, "rb", buffering=0) as namespace:
                found[namespace_id(namespace.fileno())] = path
        return found

    def _meet(self, port: Port, interfaces: Interfaces, paths: Mapping[int, str]) -> Host:
        """The host at the far end of a port's veth pair."""
        near, host = interfaces[port.interface], Host()
        in_root = "link_netnsid" not in near  # as Mininet's NAT node is
        host.namespace = Namespace.visit(self._root.path if in_root else paths[near["link_netnsid"]])
        try:
            host.follow()
            inside = host.namespace.interfaces()
            by_index = {found["ifindex"]: name for name, found in inside.items()}
            host.interface = near["link"] if in_root else by_index[near["link_index"]]
            host.name, host.port = _name(None if in_root else host.namespace.path, host.interface), port
            host.take_addresses(inside)
            # A userspace switch forwards the bytes as they are, so the host must fill in its checksums.
            if port.bridge.datapath == "userspace" and host.namespace.stop_checksum_offload(host.interface):
                undo = ("ethtool", "-K", host.interface, "tx", "on")
                self.journal.note(_OFFLOADS, f"{host.namespace.inode} {host.interface}", host.namespace, undo)
        except BaseException:
            host.unfollow()
            host.namespace.close()
            raise
        return host

    def _set_bfd(self, timers: BfdTimers, interfaces: Interfaces) -> None:
        """An end whose peer's bridge was deleted keeps its BFD: that is how it knows the peer is dead."""
        rows = {name: row for bridge in self._rows for name, row in bridge.interfaces.items()}
        ours = {name for bridge in self._served.values() for name in bridge.row.interfaces}
        addresses = {address.get("local") for found in interfaces.values() for address in found["addr_info"]}
        sessions = [tuple(port.interface for port in cable.ports) for cable in self.cables]
        sessions += virtual_links([rows[name] for name in ours], addresses)
        cabled = {name for names in sessions for name in names}
        kept = {
            rows[name].uuid
            for name in ours
            if timers.ms and (interfaces.get(name, {}).get("link") not in rows.keys() - ours)
        }
        self._restore_bfd(self.journal.entries(_BFD).keys() - kept)
        fresh = {name for name in cabled if rows[name].uuid not in self._with_bfd} if timers.ms else set()
        if fresh:
            self._enable_bfd([rows[name] for name in fresh], timers)
            ends = [name for names in sessions if not fresh.isdisjoint(names) for name in names]
            next(iter(self.bridges.values())).bring_up_bfd(ends, timers)
            self._bfd_deadline = time.monotonic() + _BFD_PATIENCE

    def _enable_bfd(self, rows: Collection[InterfaceRow], timers: BfdTimers) -> None:
        earlier = self.journal.entries(_BFD)  # a killed agent's entries hold the user's own settings
        self.journal.update(_BFD, {row.uuid: row.bfd for row in rows if row.uuid not in earlier})
        changes = (("--", "--if-exists", "set", "Interface", row.uuid, *timers.enabling()) for row in rows)
        self._vsctl(*(word for change in changes for word in change))
        self._with_bfd |= {row.uuid for row in rows}
        # A detector that was killed together with its agent has left its verdicts in force.
        if (left := [row for row in rows if row.uuid in earlier]) and (
            daemon := next(iter(self.bridges.values())).daemon()
        ):
            for row in left:
                rpc(daemon[1], "bfd/set-forwarding", row.name, "normal")

    def _restore_bfd(self, uuids: Collection[str]) -> None:
        before, words = self.journal.entries(_BFD), []
        for uuid in uuids:
            pairs = ",".join(f"{json.dumps(key)}={json.dumps(value)}" for key, value in before[uuid].items())
            words += ["--", "--if-exists", "set", "Interface", uuid, f"bfd={{{pairs}}}"]
        if words:
            self._vsctl(*words)
            self.journal.update(_BFD, dict.fromkeys(uuids))
            self._with_bfd -= set(uuids)

    def _vsctl(self, *words: str) -> None:
        self._root.run("ovs-vsctl", f"--db=unix:{self._folder}/db.sock", "--timeout=10", *words)

    def _await_bfd(self) -> None:
        if not self.bridges:
            self.bfd_ready = False
        elif not self.bfd_ready:
            wanted = {port.interface for cable in self.cables if cable.has_carrier for port in cable.ports}
            up = next(iter(self.bridges.values())).bfd_intervals().keys()
            self.bfd_ready = wanted <= up or time.monotonic() > self._bfd_deadline
        if self.tunnels and self.bridges:
            ends, watched = list(self._tunnels_with_bfd().values()), self.watched_tunnels
            if time.monotonic() < self._bfd_deadline:
                up = next(iter(self.bridges.values())).bfd_intervals().keys()
                ends = [port for port in ends if port.interface in up or port.place in watched]
            self.watched_tunnels = [port.place for port in ends]

    def _remove_stray_ports(self, interfaces: Interfaces) -> None:
        """An instance that ended while the agent or the database was away has left its ports behind."""
        names = {name for row in self._rows for name in row.interfaces if self._is_instance_port(name)}
        if strays := names - interfaces.keys():
            self._vsctl(*(word for name in strays for word in ("--", "--if-exists", "del-port", name)))

    def set_controller(self, connected: bool) -> None:
        for bridge in self._served.values():
            bridge.cut_off("controller", not connected)

    def close(self) -> None:
        """Put back all that this agent, or a killed one before it, has changed, but see `left_secure`.

        Tunnels to other machines keep their BFD, because their far ends would take them for dead.
        """
        self._undo_failures()
        with suppress(CommandError):  # Open vSwitch has been stopped, so the next agent will do it
            self._restore_bfd(self.journal.entries(_BFD).keys() - self._tunnels_with_bfd().keys())
            self._set_fail_modes(has_instances=False)
        self.journal.undo(_OFFLOADS)
        self.journal.undo(SETTINGS)
        self.journal.update(_BRIDGES, dict.fromkeys(self.journal.entries(_BRIDGES)))
        for bridge in self._served.values():
            bridge.tune_sockets(undo=True)


def _has_address(interface: Mapping[str, Any]) -> bool:
    return any(address.get("scope") == "global" for address in interface.get("addr_info", ()))


def _is_veth(interface: Mapping[str, Any] | None) -> bool:
    return interface is not None and interface.get("linkinfo", {}).get("info_kind") == "veth"


def _name(namespace: str | None, interface: str) -> str:
    """A host's name: its namespace's, or Mininet's from its shell's command line, or its interface's."""
    if namespace and namespace.startswith("/run/netns/"):
        return Path(namespace).name
    if namespace:
        command = (Path(namespace).parents[1] / "cmdline").read_text(errors="replace")
        if found := re.search(r"\0mininet:([^\0]+)", command):
            return found[1]
    return re.sub(r"-eth[0-9]+$", "", interface)
