"""Instances of functions: each a network namespace, cabled to two ports of a bridge."""

from __future__ import annotations

import secrets
import threading
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from placement.model.scenario import Chain, Function
from placement.model.shapes import PROGRAMS
from vnf_agent import drops, prerequisites
from vnf_agent.fabric import INSTANCE_PORTS, Bridge, Fabric, Port, await_live, by_bridge
from vnf_agent.functions import Origin, RunningFunction, StateSync
from vnf_agent.functions.container import namespace_for
from vnf_agent.functions.shapes import TAP_INTERFACES
from vnf_agent.netns import NO_IPV6, CommandError, Namespace, veth
from vnf_agent.requests import InstanceRequest, PathLabelRequest, flaw_in

__all__ = ["Holder", "Instance", "Instances", "active", "chains_of", "working_ports"]

_INSIDE = ("first", "second")
_PATIENCE = 15  # seconds for BFD to come up through a new instance
_LEAST_MTU = 1500
_NAT_PORTS = (1024, 65535)
_SECTION = "instances"  # of the journal
_REQUEST = TypeAdapter(InstanceRequest)


@dataclass(eq=False)
class Instance:
    """One running copy of a function."""

    name: str
    function: str
    node: str
    path_labels: tuple[PathLabelRequest, ...]
    definition: Function
    bridge: Bridge
    outside: dict[str, int]  # the bridge's two interfaces to it, and their ports
    namespace: Namespace = field(init=False)
    program: RunningFunction = field(init=False)
    faults: set[str] = field(default_factory=set)  # of: instance, server, hang
    plugged: bool = False  # whether the bridge's interfaces to it are up
    inside = _INSIDE  # its own interfaces

    @property
    def plugs(self) -> tuple[Port, Port]:
        first, second = (Port(self.bridge, name, number) for name, number in self.outside.items())
        return first, second

    @property
    def ports(self) -> tuple[int, ...]:
        """Where forward traffic goes in, and where it comes out."""
        return tuple(self.outside.values())

    @property
    def alive(self) -> bool:
        return self.faults <= {"hang"}

    @property
    def working(self) -> bool:
        return self.plugged and not self.faults

    def plug(self, up: bool) -> None:
        for name in self.outside:
            self.bridge.namespace.set_link(name, up=up)
        self.plugged = up

    def set_mtu(self, mtu: int) -> None:
        """A Linux bridge inside the instance needs no change, because it takes its ports' MTU."""
        for name in self.outside:
            self.bridge.namespace.set_mtu(name, mtu)
        for name in (*_INSIDE, *(TAP_INTERFACES if self.definition.tap else ())):
            self.namespace.set_mtu(name, mtu)

    def request(self) -> InstanceRequest:
        """The request that describes this instance as it runs now."""
        dpid = self.bridge.datapath_id
        return InstanceRequest(self.name, self.function, self.node, dpid, self.definition, self.path_labels)


class Holder(NamedTuple):
    """An instance that serves a stage of a chain. The one that carries the traffic sorts first."""

    is_broken: bool
    is_standby: bool
    instance: str
    chain: str
    stage: int


def active(holders: Iterable[Holder], chain: str, stage: int) -> str | None:
    """The instance that the controller last said carries a chain's stage, else a working standby."""
    own = [holder for holder in holders if (holder.chain, holder.stage) == (chain, stage)]
    return min(own).instance if own else None


def chains_of(holders: Iterable[Holder]) -> dict[str, Chain]:
    """All that an agent knows of the controller's chains: their names, and their lengths."""
    lengths = {one.chain: one.stage + 1 for one in sorted(holders, key=lambda holder: holder.stage)}
    return {name: Chain(name, "", "", ("",) * length) for name, length in lengths.items()}


class Instances:
    """Starts, changes, breaks and stops the instances on a fabric."""

    def __init__(self, fabric: Fabric, state_sync: bool, allow_commands: bool) -> None:
        self._fabric, self._wants_sync, self._allow_commands = fabric, state_sync, allow_commands
        self.sync: StateSync | None = None
        self.share = (0, 1)  # this machine's number, and the number of machines
        # By kind and path label; two are equal if they share connections.
        self._states: dict[tuple[str, int], int] = {}
        self._closed = False
        self.mtu = _LEAST_MTU
        self.narrow_ports: list[tuple[int, int, int]] = []  # each datapath id and port with a smaller MTU
        # A failure never waits for a deployment: it takes only the second lock, which is held briefly.
        self._building, self._changing = threading.RLock(), threading.RLock()
        self._watchers: list[Callable[[Instance], None]] = []
        # These three are replaced whole, so that they can be read without a lock.
        self.running: dict[str, Instance] = {}
        self.servers_down: frozenset[int] = frozenset()
        self.unstartable: dict[str, str] = {}  # in the last deployment, with the reasons

    @contextmanager
    def watched_by(self, watcher: Callable[[Instance], None]) -> Iterator[None]:
        """Show a watcher each live instance, and each that starts meanwhile before it gets a packet."""
        with self._changing:
            for instance in self.running.values():
                if instance.alive:
                    watcher(instance)
            self._watchers.append(watcher)
        try:
            yield
        finally:
            with self._changing:
                self._watchers.remove(watcher)

    def deploy(self, requests: Sequence[InstanceRequest]) -> dict[str, Any]:
        """Start or change instances, and answer once the switches would use them."""
        with self._building:
            self.start_sync()
            self._follow_mtu()
            failed = {request.name: reason for request in requests if (reason := self._objection(request))}
            wanted = {request.name: request for request in requests if request.name not in failed}
            self._trace_states(wanted.values())
            restarted, refused = [], dict[str, str]()  # the reasons are by function
            for name, instance in self.running.items():
                request = wanted.get(name)
                # A file with a mistake in it would fail in every instance, so the others keep the old one.
                if request and request.definition != instance.definition and instance.function in refused:
                    failed[name] = refused[instance.function]
                    continue
                try:
                    restarted += [instance] if self._change(instance, request) else []
                except (CommandError, OSError) as error:
                    failed[name] = refused[instance.function] = str(error)
            fresh = [self._allot(request) for name, request in wanted.items() if name not in self.running]
            with ThreadPoolExecutor(4) as pool:
                reasons = zip(fresh, list(pool.map(self._start, fresh)), strict=True)
                failed |= {instance.name: reason for instance, reason in reasons if reason}
                fresh = [instance for instance in fresh if instance.name not in failed]
                self._copy_state()
                self._admit(fresh)
                self._record(self.running.values())
                list(pool.map(_attach, by_bridge(fresh).values()))
        failed |= self._await_live([*fresh, *restarted])
        for name, instance in self.running.items():
            if name in wanted and not instance.program.ready and (reason := instance.program.trouble):
                failed.setdefault(name, reason)
        self.unstartable = {name: reason for name, reason in failed.items() if name in wanted}
        known = self.running
        return {
            "ports": {name: list(known[name].ports) for name in wanted if name in known},
            "failed": failed,
        }

    def start_sync(self) -> None:
        if self._wants_sync and not self.sync and not self._closed:
            self.sync = StateSync()

    def _follow_mtu(self) -> None:
        """Instances take the largest MTU of any port, so that they pass every frame that a switch can get.

        They take no more, because a userspace switch allots a buffer of that size for each frame.
        """
        ports = []
        for bridge in self._fabric.bridges.values():
            for name, number in bridge.port_numbers().items():
                with suppress(OSError):  # a tunnel or a patch port has no interface
                    if number not in INSTANCE_PORTS:
                        ports.append((bridge.datapath_id, number, bridge.namespace.mtu(name)))
        self.mtu = max([_LEAST_MTU, *(mtu for _, _, mtu in ports)])
        for bridge in self._fabric.bridges.values():
            ports += [(bridge.datapath_id, *tunnel) for tunnel in bridge.tunnel_mtus().items()]
        self.narrow_ports = [port for port in ports if port[2] < self.mtu]
        for instance in self.running.values():
            with suppress(OSError):  # it has gone, and will be stopped as an orphan
                if instance.namespace.mtu(_INSIDE[0]) != self.mtu:
                    instance.set_mtu(self.mtu)

    def _objection(self, request: InstanceRequest) -> str | None:
        definition = request.definition
        if self._closed:
            return "the agent is closing"
        if flaw := flaw_in(definition):
            return f"function {request.function}: {flaw}"
        if definition.kind in PROGRAMS and not self._allow_commands:
            return f"function {request.function} runs a program as root, which needs --allow-commands"
        if known := self.running.get(request.name):
            same = (known.function, known.bridge.datapath_id) == (request.function, request.dpid)
            return None if same else f"it is running already, as {known.function} at {known.node}"
        if lack := prerequisites.refusal({f"function {request.function}": prerequisites.needs(definition)}):
            return lack
        if self._fabric.unreachable:
            return self._fabric.unreachable
        if not (bridge := self._fabric.bridges.get(request.dpid)):
            return f"the agent does not serve switch {request.node}"
        if request.dpid in self.servers_down and _is_on_server(definition):
            return f"server {request.node} is down"
        return None if bridge.running else f"switch {request.node} is down"

    def _trace_states(self, requests: Collection[InstanceRequest]) -> None:
        """Give each new path label the connection state that it inherits, or else a new state."""
        running = [instance.request() for instance in self.running.values()]
        path_labels = [
            (request.definition.kind, path_label)
            for request in (*running, *requests)
            for path_label in request.path_labels
        ]
        states: dict[tuple[str, int], int] = {
            (kind, path_label.number): self._states.get((kind, path_label.number)) or secrets.randbits(62)
            for kind, path_label in path_labels
        }
        for kind, path_label in path_labels:
            if path_label.inherits is not None and (older := states.get((kind, path_label.inherits))):
                newer = states[kind, path_label.number]
                states = {key: older if state == newer else state for key, state in states.items()}
        self._states = states
        if self.sync:  # each agent has its own numbers for the states, but all know the path labels
            self.sync.know_as(
                {
                    zlib.crc32(kind.encode()) << 40 | number: states[kind, path_label.number]
                    for kind, path_label in path_labels
                    for number in {path_label.number, path_label.inherits or path_label.number}
                }
            )

    def _origins(self, kind: str, path_labels: Iterable[PathLabelRequest]) -> dict[int, Origin]:
        return {
            path_label.number: Origin(
                self._states[kind, path_label.number],
                path_label.number if path_label.address_of is None else path_label.address_of,
                path_label.hitless,
                path_label.addresses,
                self._own_ports(path_label) if kind == "nat" else path_label.ports,
            )
            for path_label in path_labels
        }

    def _own_ports(self, path_label: PathLabelRequest) -> tuple[int, int] | None:
        """This machine's share of a NAT's ports, so that NATs which cannot hear each other never clash.

        The two NATs of a hitless chain must choose the same port for a packet, so they have all the ports.
        """
        number, machines = self.share
        if machines == 1 or path_label.hitless:
            return path_label.ports
        first, last = path_label.ports or _NAT_PORTS
        size = max(1, (last + 1 - first) // machines)
        return min(first + number * size, last), min(first + (number + 1) * size - 1, last)

    def _change(self, instance: Instance, request: InstanceRequest | None) -> bool:
        """Bring a running instance up to date. Returns whether it had to be started again."""
        request = request or instance.request()
        if instance.alive and not instance.program.redefine(request.definition):
            before, was_ready = (instance.definition, instance.path_labels), instance.program.ready
            instance.definition, instance.path_labels = request.definition, request.path_labels
            try:
                self._restart(instance)
                if was_ready and (reason := instance.program.trouble):
                    raise CommandError(reason)
            except (CommandError, OSError):
                instance.definition, instance.path_labels = before
                self._restart(instance)
                raise
            return True
        instance.node, instance.definition, instance.path_labels = (
            request.node,
            request.definition,
            request.path_labels,
        )
        instance.program.set_path_labels(self._origins(instance.definition.kind, instance.path_labels))
        return False

    def _allot(self, request: InstanceRequest) -> Instance:
        bridge = self._fabric.bridges[request.dpid]
        return _instance(request, bridge, bridge.allot_ports())

    def _new_namespace(self, function: Function) -> Namespace:
        namespace = namespace_for(function, self._fabric.journal.durable)
        if self._fabric.journal.durable:  # the next agent must find even a half-built instance
            self._fabric.journal.update(_SECTION, {str(namespace.pid): {"inode": namespace.inode}})
        namespace.sysctl(NO_IPV6)
        return namespace

    def _discard(self, namespace: Namespace) -> None:
        with suppress(OSError):
            namespace.delete_interfaces()
        namespace.close()
        self._fabric.journal.update(_SECTION, {str(namespace.pid): None})

    def _start(self, instance: Instance) -> str | None:
        """Start an instance. Returns the reason if that fails."""
        try:
            namespace, outside = self._new_namespace(instance.definition), instance.bridge.namespace
        except CommandError as error:
            return str(error)
        try:
            pairs = zip(_INSIDE, instance.outside, strict=True)
            namespace.ip(*(veth(namespace, inner, outside, outer) for inner, outer in pairs))
            for name in instance.outside:
                outside.set_mtu(name, self.mtu)
                outside.stop_checksum_offload(name)  # the function needs frames with finished checksums
                with suppress(FileNotFoundError):
                    outside.sysctl({f"net/ipv6/conf/{name}/disable_ipv6": 1})
            self._boot(instance, namespace)
        except (CommandError, OSError) as error:
            self._discard(namespace)
            return str(error)
        return None

    def _boot(self, instance: Instance, namespace: Namespace, memento: dict[str, Any] | None = None) -> None:
        instance.namespace = namespace
        for name, outer in zip(_INSIDE, instance.outside, strict=True):
            namespace.set_mtu(name, instance.bridge.namespace.mtu(outer))
            namespace.set_link(name, up=True)
        path_labels = self._origins(instance.definition.kind, instance.path_labels)
        instance.program = RunningFunction(
            instance.definition, namespace, _INSIDE, path_labels, self.sync, memento
        )

    def _restart(self, instance: Instance) -> None:
        """Restart an instance in a new namespace, on the same cables. Other copies refill its state."""
        instance.plug(False)
        instance.program.close()
        old, namespace = instance.namespace, self._new_namespace(instance.definition)
        old.ip(*(f"link set dev {name} netns {namespace.path}" for name in _INSIDE))
        self._discard(old)
        self._boot(instance, namespace)
        self._copy_state()
        self._admit([instance])
        self._record([instance])

    def _copy_state(self) -> None:
        if self.sync:
            self.sync.copy_now()

    def _admit(self, instances: Sequence[Instance]) -> None:
        for instance in instances:
            with self._changing:
                self.running = self.running | {instance.name: instance}
                for watcher in self._watchers:
                    watcher(instance)
                # The server may have died while it was starting.
                if instance.bridge.datapath_id in self.servers_down and _is_on_server(instance.definition):
                    self._break([instance], "server")
                instance.plug(instance.program.ready)

    def _await_live(self, instances: Sequence[Instance]) -> dict[str, str]:
        late = await_live(lambda: [] if self._closed else working_ports(instances), _PATIENCE)
        stuck = (instance for instance in instances if any(port in late for port in instance.plugs))
        return {instance.name: "it does not pass BFD between its ports" for instance in stuck}

    def _record(self, instances: Iterable[Instance]) -> None:
        """Record all that the next agent needs to adopt these instances."""
        if self._fabric.journal.durable:
            entries = {
                str(instance.namespace.pid): {
                    "inode": instance.namespace.inode,
                    "request": asdict(instance.request()),
                    "outside": instance.outside,
                    "memento": instance.program.memento(),
                }
                for instance in instances
            }
            self._fabric.journal.update(_SECTION, entries)

    @property
    def has_leftovers(self) -> bool:
        """Whether the journal has instances that are not running under this agent."""
        return len(self._fabric.journal.entries(_SECTION)) > len(self.running)

    def adopt(self) -> None:
        """Take over the instances that a killed agent left working, and remove the others."""
        with self._building:
            self.start_sync()
            for pid, entry in self._fabric.journal.entries(_SECTION).items():
                try:
                    namespace = Namespace.adopt(int(pid), entry["inode"])
                except OSError:
                    self._fabric.journal.update(_SECTION, {pid: None})
                    continue
                try:
                    self._adopt(namespace, entry)
                except (CommandError, OSError, LookupError, ValueError):
                    self._discard(namespace)
            self._trace_states(())
            self._copy_state()

    def _adopt(self, namespace: Namespace, entry: dict[str, Any]) -> None:
        request = _REQUEST.validate_python(entry["request"])
        if reason := self._objection(request):
            raise CommandError(reason)
        instance = _instance(request, self._fabric.bridges[request.dpid], entry["outside"])
        attached = instance.outside.items() <= instance.bridge.port_numbers().items()
        if not attached or not all(map(namespace.is_up, _INSIDE)):
            raise CommandError("it is not plugged in")
        for number, state, *_ in entry["memento"]["path_labels"]:
            self._states[instance.definition.kind, number] = state
        self._boot(instance, namespace, entry["memento"])
        self._admit([instance])

    def stop(self, names: Collection[str]) -> None:
        with self._building:
            with self._changing:
                going = [instance for name, instance in self.running.items() if name in names]
                self.running = {name: kept for name, kept in self.running.items() if name not in names}
            for bridge, group in by_bridge(going).items():
                with suppress(CommandError):  # Open vSwitch has been stopped
                    bridge.remove_ports(name for instance in group for name in instance.outside)
            for instance in going:
                instance.program.close()
                self._discard(instance.namespace)

    def stop_orphans(self) -> None:
        """Stop the instances whose bridge or namespace has gone. The controller then asks for them again."""
        served = set(self._fabric.bridges.values())

        def orphans() -> list[str]:
            running = self.running.items()
            return [name for name, one in running if one.bridge not in served or not one.namespace.exists]

        if orphans():
            with self._building:  # an instance that is being started again has no namespace for a moment
                self.stop(orphans())

    def tend(self) -> None:
        """Plug in each instance that has become ready, and start again each whose helper was killed."""
        if not self._building.acquire(blocking=False):
            return
        try:
            self._follow_mtu()
            for instance in self.running.values():
                if not instance.alive or not instance.namespace.exists:
                    continue
                if instance.program.lost_helper:
                    try:
                        self._restart(instance)
                    except (CommandError, OSError):
                        self.stop([instance.name])  # the controller asks for it again, and hears the reason
                elif instance.program.ready and not instance.plugged:
                    instance.plug(True)
                else:
                    instance.program.tend()
        finally:
            self._building.release()

    def notices(self) -> list[str]:
        """Why instances that nobody has broken on request get no traffic."""
        alive = (instance for instance in self.running.values() if instance.alive)
        return [f"instance {one.name}: {one.program.trouble}" for one in alive if one.program.trouble]

    def close(self) -> None:
        self._closed = True
        with self._building:
            if self._fabric.journal.durable:  # the bridges will outlive us
                self.stop(list(self.running))
            with self._changing:
                going, self.running = self.running, {}
            for instance in going.values():
                instance.program.close()
                instance.namespace.close()
            if self.sync:
                self.sync.close()

    def holders(self) -> list[Holder]:
        return [
            Holder(not instance.working, not path_label.active, name, path_label.chain, path_label.stage)
            for name, instance in self.running.items()
            for path_label in instance.path_labels
        ]

    def active(self, chain: str, stage: int) -> str | None:
        return active(self.holders(), chain, stage)

    def stats(self) -> dict[str, Any]:
        """Each instance's own counters."""
        with self._building:
            return {
                name: instance.program.stats(
                    {path_label.number: path_label.chain for path_label in instance.path_labels}
                )
                for name, instance in self.running.items()
            }

    def set_server(self, dpid: int, up: bool) -> None:
        with self._changing:
            self.servers_down = self.servers_down - {dpid} if up else self.servers_down | {dpid}
            there = [instance for instance in self.running.values() if instance.bridge.datapath_id == dpid]
        there = [instance for instance in there if _is_on_server(instance.definition)]
        there.sort(key=lambda instance: not any(path_label.active for path_label in instance.path_labels))
        if up:
            for instance in there:
                self._mend(instance, "server")
        else:
            self._break(there, "server")

    def set_alive(self, name: str, up: bool) -> None:
        if instance := self.running.get(name):
            if up:
                self._mend(instance, "instance")
            else:
                self._break([instance], "instance")

    def set_passing(self, name: str, up: bool) -> None:
        with self._changing:
            if instance := self.running.get(name):
                (instance.faults.discard if up else instance.faults.add)("hang")
                for interface in instance.outside:
                    dropped = None if up else drops.EVERYTHING
                    self._fabric.drops.set(instance.bridge.namespace, interface, "hang", dropped)

    def _break(self, instances: Sequence[Instance], cause: str) -> None:
        """Take the instances' carriers down almost at once, as when a server loses power."""
        with self._changing:
            dying = [instance for instance in instances if instance.alive and instance.name in self.running]
            for instance in dying:
                instance.program.close()
            for instance in dying:
                for name in _INSIDE:
                    instance.namespace.set_link(name, up=False)
            for instance in instances:
                instance.faults.add(cause)

    def _mend(self, instance: Instance, cause: str) -> None:
        with self._building:
            if instance.name in self.running and instance.faults - {"hang"} == {cause}:
                self._restart(instance)
            instance.faults.discard(cause)


def _is_on_server(function: Function) -> bool:
    """A merge point is part of its switch's machine, and so outlives the server."""
    return function.kind != "merge"


def working_ports(instances: Iterable[Instance]) -> list[Port]:
    return [port for instance in instances if instance.working for port in instance.plugs]


def _instance(request: InstanceRequest, bridge: Bridge, outside: dict[str, int]) -> Instance:
    return Instance(
        request.name, request.function, request.node, request.path_labels, request.definition, bridge, outside
    )


def _attach(group: Sequence[Instance]) -> None:
    with suppress(CommandError):  # the bridge has just gone, and these will be stopped as orphans
        group[0].bridge.add_ports(
            {name: port for instance in group for name, port in instance.outside.items()}
        )
        group[0].bridge.tune_sockets()
