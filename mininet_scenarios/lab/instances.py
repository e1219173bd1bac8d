"""Instances of functions: each a namespace, cabled to two ports of its node's switch."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mininet_scenarios.lab.nodes import NO_IPV6
from mininet_scenarios.lab.switch import Switch, await_live, by_switch
from placement.model.scenario import Scenario
from vnf_agent.functions import RunningFunction, StateSync, check_commands
from vnf_agent.netns import CommandError, Namespace, veth

__all__ = ["Instance", "Instances", "Order", "Seating", "working_ports"]

_INSIDE = ("first", "second")
_PATIENCE = 15  # seconds for BFD to come up through a new instance


@dataclass(frozen=True)
class Seating:
    chain: str
    stage: int
    number: int
    active: bool = False


@dataclass(frozen=True)
class Order:
    name: str
    function: str
    node: str
    seats: tuple[Seating, ...] = ()


@dataclass
class Instance:
    name: str
    function: str
    node: str
    seats: tuple[Seating, ...]
    switch: Switch
    ports: tuple[int, int]
    namespace: Namespace = field(init=False)
    program: RunningFunction = field(init=False)
    faults: set[str] = field(default_factory=set)  # of: instance, server, hang
    inside = _INSIDE  # its own interfaces

    @property
    def outside(self) -> dict[str, int]:
        """The switch's interfaces to it, and their ports."""
        return {self.switch.interface(port): port for port in self.ports}

    @property
    def alive(self) -> bool:
        return self.faults <= {"hang"}

    @property
    def working(self) -> bool:
        return not self.faults

    def plug(self, up: bool) -> None:
        for name in self.outside:
            self.switch.namespace.set_link(name, up=up)


class Instances:
    def __init__(
        self, scenario: Scenario, switches: Mapping[str, Switch], state_sync: bool, allow_commands: bool
    ) -> None:
        check_commands(scenario, allow_commands)
        self._scenario, self._switches = scenario, switches
        self._wants_sync = state_sync
        self._sync: StateSync | None = None
        self._last_port: dict[str, int] = {}
        self._servers_down: set[str] = set()
        self._closed = False
        # A failure never waits for a deployment: it takes only the second lock, which is held briefly.
        self._building, self._changing = threading.RLock(), threading.RLock()
        self.running: dict[str, Instance] = {}  # replaced whole, so that it can be read without a lock
        self.unstartable: dict[str, str] = {}  # in the last deployment, with the reasons
        self._watchers: list[Callable[[Instance], None]] = []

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

    def deploy(self, orders: Sequence[Order]) -> dict[str, Any]:
        """Start those that are not running, and answer once the switches would use them."""
        with self._building:
            if self._wants_sync and not self._sync and not self._closed:
                self._sync = StateSync()
            failed = {order.name: reason for order in orders if (reason := self._objection(order))}
            wanted = {order.name: order for order in orders if order.name not in failed}
            for name in wanted.keys() & self.running.keys():
                instance = self.running[name]
                instance.seats = wanted[name].seats
                instance.program.set_seats(seat.number for seat in instance.seats)
            fresh = [self._allot(order) for name, order in wanted.items() if name not in self.running]
            with ThreadPoolExecutor(4) as pool:
                reasons = list(pool.map(self._start, fresh))
                failed |= {each.name: reason for each, reason in zip(fresh, reasons, strict=True) if reason}
                fresh = [each for each in fresh if each.name not in failed]
                self._copy_state()
                self._admit(fresh)
                list(pool.map(_attach, by_switch(fresh).values()))
        failed |= self._await_live(fresh)
        for switch in {each.switch for each in fresh}:
            switch.deepen_queues()
        self.unstartable = {name: reason for name, reason in failed.items() if name in wanted}
        known = self.running
        return {
            "ports": {name: list(known[name].ports) for name in wanted if name in known},
            "failed": failed,
        }

    def _objection(self, order: Order) -> str | None:
        if self._closed:
            return "the lab is closing"
        if known := self.running.get(order.name):
            same = (known.function, known.node) == (order.function, order.node)
            return None if same else f"it is running already, as {known.function} at {known.node}"
        if order.function not in self._scenario.functions:
            return f"the lab's scenario has no function {order.function}"
        if order.node not in self._switches:
            return f"the lab has no node {order.node}"
        if order.node in self._servers_down:
            return f"server {order.node} is down"
        return None if self._switches[order.node].running else f"switch {order.node} is down"

    def _allot(self, order: Order) -> Instance:
        switch = self._switches[order.node]
        last = self._last_port[order.node] = self._last_port.get(order.node, max(switch.intfs)) + 2
        return Instance(order.name, order.function, order.node, order.seats, switch, (last - 1, last))

    def _start(self, instance: Instance) -> str | None:
        namespace = _quiet_namespace()
        try:
            pairs = zip(_INSIDE, instance.outside, strict=True)
            namespace.ip(
                *(veth(namespace, inner, instance.switch.namespace, outer) for inner, outer in pairs)
            )
            self._boot(instance, namespace)
        except (CommandError, OSError) as error:
            namespace.close()
            return str(error)
        return None

    def _boot(self, instance: Instance, namespace: Namespace) -> None:
        instance.namespace = namespace
        for name in _INSIDE:
            namespace.set_link(name, up=True)
        function = self._scenario.functions[instance.function]
        seats = [seat.number for seat in instance.seats]
        instance.program = RunningFunction(function, namespace, _INSIDE, seats, self._sync)

    def _copy_state(self) -> None:
        if self._sync:
            self._sync.copy_now()

    def _admit(self, instances: Sequence[Instance]) -> None:
        for instance in instances:
            with self._changing:
                self.running = self.running | {instance.name: instance}
                for watcher in self._watchers:
                    watcher(instance)
                if instance.node in self._servers_down:  # it died meanwhile
                    self._break([instance], "server")
                instance.plug(True)

    def _await_live(self, instances: Sequence[Instance]) -> dict[str, str]:
        late = await_live(lambda: {} if self._closed else working_ports(instances), _PATIENCE)
        stuck = (each for each in instances if not late.get(each.switch, set()).isdisjoint(each.ports))
        return {each.name: "it does not pass BFD between its ports" for each in stuck}

    def stop(self, names: list[str]) -> None:
        with self._building:
            with self._changing:
                going = [each for name, each in self.running.items() if name in names]
                self.running = {name: each for name, each in self.running.items() if name not in names}
            for switch, group in by_switch(going).items():
                switch.remove_ports(name for each in group for name in each.outside)
            for instance in going:
                instance.program.close()
                instance.namespace.delete_interfaces()
                instance.namespace.close()

    def close(self) -> None:
        self._closed = True
        with self._building, self._changing:
            going, self.running = self.running, {}
            for instance in going.values():
                instance.program.close()
                instance.namespace.close()
            if self._sync:
                self._sync.close()

    def active(self, chain: str, stage: int) -> str | None:
        """The instance that the controller last said carries a chain's stage, else a working standby."""
        holders = [
            (not each.working, not seat.active, name)
            for name, each in self.running.items()
            for seat in each.seats
            if (seat.chain, seat.stage) == (chain, stage)
        ]
        return min(holders)[2] if holders else None

    def stats(self) -> dict[str, Any]:
        """Each instance's own counters."""
        with self._building:
            return {
                name: each.program.stats({seat.number: seat.chain for seat in each.seats})
                for name, each in self.running.items()
            }

    def set_server(self, node: str, up: bool) -> None:
        with self._changing:
            (self._servers_down.discard if up else self._servers_down.add)(node)
            there = [each for each in self.running.values() if each.node == node]
        there.sort(key=lambda each: not any(seat.active for seat in each.seats))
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
                switch = instance.switch.namespace
                for interface in instance.outside:
                    (switch.unblock if up else switch.block)(interface)

    def _break(self, instances: Sequence[Instance], cause: str) -> None:
        """The carriers go as nearly together as they can, as when a server loses power."""
        with self._changing:
            dying = [each for each in instances if each.alive and each.name in self.running]
            for instance in dying:
                instance.program.close()
            for instance in dying:
                for name in _INSIDE:
                    instance.namespace.set_link(name, up=False)
            for instance in instances:
                instance.faults.add(cause)

    def _mend(self, instance: Instance, cause: str) -> None:
        """Start again in a new namespace, on the same cables: the only state is what standbys pass on."""
        with self._building:
            if instance.name in self.running and instance.faults - {"hang"} == {cause}:
                instance.plug(False)
                with instance.namespace as old:
                    namespace = _quiet_namespace()
                    old.ip(*(f"link set dev {name} netns {namespace.path}" for name in _INSIDE))
                    old.delete_interfaces()
                self._boot(instance, namespace)
                self._copy_state()
                self._admit([instance])
            instance.faults.discard(cause)


def working_ports(instances: Iterable[Instance]) -> dict[Switch, set[int]]:
    ports: dict[Switch, set[int]] = defaultdict(set)
    for instance in instances:
        if instance.working:
            ports[instance.switch].update(instance.ports)
    return ports


def _quiet_namespace() -> Namespace:
    namespace = Namespace()
    namespace.sysctl(NO_IPV6)
    return namespace


def _attach(group: Sequence[Instance]) -> None:
    group[0].switch.add_ports({name: port for each in group for name, port in each.outside.items()})
