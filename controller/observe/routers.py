"""Routed instances: finding their MAC addresses, answering their ARP, and noticing when one hangs.

A router passes neither BFD nor the checks of a chain, so the controller sends it IP probes to forward. One
that has never let a probe through may only be filtering them. It is *unproved*, and does not count as dead.

Each gets a probe every 20 ms in each direction, or less often above ten routers. Five lost in a row are a
hang.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_network
from itertools import count
from typing import NamedTuple

from controller.model.installed import Installed
from controller.model.network_state import Running
from controller.model.wiring import Attachment, Port
from controller.observe import frames
from controller.observe.switches import Switches
from controller.openflow.switch import Switch, SwitchError, Task
from controller.rules.pipeline import CONTROLLER_MAC, ICMPV6, IPV4, IPV6, PROBE_PROTOCOL
from controller.support.clock import Clock
from controller.support.events import Events
from placement.model.addressing import NEXT_HOP_MAC, ROUTER_MAC
from placement.model.elements import Element
from placement.model.scenario import Function, Scenario

_INTERVAL = 0.02  # seconds between probes
_CLOSELY = 10  # routers that are probed so often; more share the same number of probes
_MISSES = 5  # probes lost in a row, after which a router counts as dead
_UNPROVED = 100  # the same for one that has passed none, after which the user is told
_SEARCH_EVERY, _SEARCH_STEP = 50, 32  # rounds between searches for a MAC address; addresses in a round
_ECHO, _PAYLOAD = 128, 34  # ICMPv6's type; where a probe has its token

_Place = tuple[str, tuple[int, int]]  # a node, and the ports of a router


class _Assignment(NamedTuple):
    """What a router is probed with: the addresses of its chain's ends, to which it must have routes."""

    function: Function
    source: str
    target: str


@dataclass(eq=False)
class _Router:
    node: str
    ports: tuple[int, int]
    is_appliance: bool
    macs: dict[int, str]  # by the switch's port
    instance: str | None = None  # None while an appliance is not in use
    assignment: _Assignment | None = None
    forwards: set[int] = field(default_factory=set)  # the sides, 0 and 1, from which a probe has passed
    missed: list[int] = field(default_factory=lambda: [0, 0])  # in a row, by side
    hung: bool = False

    @property
    def found(self) -> bool:
        return self.macs.keys() >= set(self.ports)


class Routers:
    """`can_probe` is the monitor's. Each router's watch is added to `tasks`, for the loop to run."""

    def __init__(
        self,
        switches: Switches,
        clock: Clock,
        events: Events,
        can_probe: Callable[[str, float], bool],
        tasks: list[Task[None]],
    ) -> None:
        self._switches, self._clock, self._events = switches, clock, events
        self._can_probe, self._tasks = can_probe, tasks
        self.hosts: Sequence[Attachment] = ()  # a router's address is sought near theirs
        self.version = 0  # rises when a router is found, hangs or recovers
        self._routers: dict[_Place, _Router] = {}
        self._on_port: dict[Port, _Router] = {}
        self._recalled: Mapping[str, tuple[str, str]] = {}
        self._token = secrets.token_bytes(8)

    def recall(self, macs: Mapping[str, tuple[str, str]]) -> None:
        """Start from the addresses that an earlier controller found, by instance."""
        self._recalled = macs

    def follow(self, scenario: Scenario, running: Mapping[str, Running], installed: Installed | None) -> None:
        """Watch the routed instances that are running, and every routed appliance."""
        before = self.macs
        routed = {name for name, function in scenario.functions.items() if function.attach == "routed"}
        places: dict[_Place, str | None] = {
            (box.node, box.ports): None for box in scenario.appliances.values() if box.function in routed
        }
        places |= {(box.node, box.ports): name for name, box in running.items() if box.function in routed}
        self._routers = {
            place: self._routers.get(place) or self._add(place, name, bool(scenario.appliances))
            for place, name in places.items()
        }
        self._on_port = {(one.node, port): one for one in self._routers.values() for port in one.ports}
        assignments = dict(_assignments(installed)) if installed and places else {}
        for place, router in self._routers.items():
            router.instance = places[place]
            if (assignment := assignments.get(router.instance or "", router.assignment)) != router.assignment:
                router.assignment, router.forwards, router.missed = assignment, set(), [0, 0]
        self.version += self.macs != before

    def _add(self, place: _Place, name: str | None, is_appliance: bool) -> _Router:
        macs = self._recalled.get(name or "", ()) if is_appliance else (ROUTER_MAC, ROUTER_MAC)
        router = _Router(*place, is_appliance, dict(zip(place[1], macs, strict=False)))
        self._tasks.append(self._watch(router))
        return router

    def _in_use(self) -> Iterator[tuple[str, _Router]]:
        return ((router.instance, router) for router in self._routers.values() if router.instance)

    @property
    def macs(self) -> dict[str, tuple[str, str]]:
        """The addresses of the two sides of each instance that has been found."""
        return {
            name: (router.macs[router.ports[0]], router.macs[router.ports[1]])
            for name, router in self._in_use()
            if router.found
        }

    @property
    def dead(self) -> set[str]:
        """The instances that have hung, or have never answered."""
        return {Element.instance(name) for name, router in self._in_use() if router.hung or not router.found}

    @property
    def unproved(self) -> set[str]:
        return {Element.instance(name) for name, router in self._in_use() if not router.forwards}

    def received(self, switch: Switch, port: int, frame: bytes) -> bool:
        """Returns whether the frame came from a router."""
        if not (router := self._on_port.get((switch.node, port))):
            return False
        mac = frame[6:12].hex(":")
        is_probe = frame[_PAYLOAD:-1].startswith(self._token) and mac != CONTROLLER_MAC
        said = None if is_probe else frames.read(frame).announcement
        if said and said.asks_for:  # whatever its next hop is, the switch takes the packet from here
            self._switches.send(switch.node, [port], said.answer(NEXT_HOP_MAC))
        changed = False
        if (is_probe or said) and router.is_appliance and router.macs.get(port) != mac:
            router.macs[port], changed = mac, True
        if is_probe:
            side = frame[_PAYLOAD + len(self._token)] & 1
            router.forwards.add(side)
            router.missed[side] = 0
            if router.hung and not any(router.missed[side] >= _MISSES for side in router.forwards):
                router.hung, changed = False, True
        self.version += changed
        return True

    def _watch(self, router: _Router) -> Task[None]:
        for turn in count():
            yield _INTERVAL * max(1, len(self._routers) / _CLOSELY)
            if self._routers.get((router.node, router.ports)) is not router:
                return
            if router.is_appliance and (router.hung or not router.found):
                self._switches.send(router.node, sorted(set(router.ports)), *self._search(turn))
            if (yield from self._probe(router)):
                self._judge(router)
            elif not router.hung:
                router.missed = [0, 0]
            if turn % _UNPROVED == _UNPROVED - 1:
                self._events.notice("routers", list(self._notices()))

    def _probe(self, router: _Router) -> Task[bool]:
        """Send a probe into each side. Returns whether their loss would be the router's fault."""
        switch, assignment, began = (
            self._switches.answering(router.node),
            router.assignment,
            self._clock.now(),
        )
        element = Element.instance(router.instance or "")
        if not (switch and assignment and router.found and self._can_probe(element, began)):
            return False
        for side, ends in enumerate((assignment[1:], assignment[:0:-1])):
            port = router.ports[side]
            router.missed[side] += 1
            switch.connection.send_frame(
                _probe(router.macs[port], *ends, self._token + bytes([side])), [port]
            )
        try:
            yield switch.barrier()  # so that a stall of the switch is not blamed on the router
        except SwitchError:
            return False
        return self._can_probe(element, began)

    def _judge(self, router: _Router) -> None:
        # The newest probe may still be on its way.
        if not router.hung and any(router.missed[side] > _MISSES for side in router.forwards):
            router.hung = True
            self.version += 1

    def _search(self, turn: int) -> list[bytes]:
        """Frames that make a router speak. Without IPv6, its address is likely to be near the hosts'."""
        start = turn % _SEARCH_EVERY * _SEARCH_STEP
        nearby = _nearby(tuple(host.ipv4 for host in self.hosts if host.ipv4))[start : start + _SEARCH_STEP]
        return [*([] if turn % 10 else [_ping_all()]), *map(frames.who_has, nearby)]

    def _notices(self) -> Iterator[str]:
        for name, router in self._in_use():
            if not router.found:
                yield (
                    f"{name} does not answer at {router.node}: give the router IPv6, or an IPv4 address in "
                    "the same /24 as a host"
                )
            elif not router.forwards and min(router.missed) > _MISSES:
                yield (
                    f"{name} forwards no probe, so a hang would go unnoticed: check its ip_forward and its "
                    f"routes, and let IP protocol {PROBE_PROTOCOL} through"
                )


def _assignments(installed: Installed) -> Iterator[tuple[str, _Assignment]]:
    plan, functions = installed.allocation.plan, installed.allocation.scenario.functions
    for chain, placed in plan.chains.items():
        ends = [hosts[0] for hosts in installed.hosts[chain] or ()]
        if ends and ends[0].ipv4 and ends[1].ipv4:
            for name in (name for stage in placed.stages for name in stage):
                yield name, _Assignment(functions[plan.instances[name].function], ends[0].ipv4, ends[1].ipv4)


@lru_cache(maxsize=16)
def _nearby(hosts: tuple[str, ...]) -> list[str]:
    subnets = dict.fromkeys(ip_network((host, 24), strict=False) for host in hosts)
    return [str(address) for subnet in subnets for address in subnet.hosts()]


@lru_cache(maxsize=1024)
def _probe(mac: str, source: str, target: str, payload: bytes) -> bytes:
    header = frames.ipv4.ipv4(src=source, dst=target, proto=PROBE_PROTOCOL)
    return frames.frame(mac, CONTROLLER_MAC, IPV4, header, payload)


@lru_cache(maxsize=1)
def _ping_all() -> bytes:
    header = frames.ipv6.ipv6(src=frames.link_local(CONTROLLER_MAC), dst="ff02::1", nxt=ICMPV6)
    echo = frames.icmpv6.icmpv6(_ECHO, data=frames.icmpv6.echo())
    return frames.frame("33:33:00:00:00:01", CONTROLLER_MAC, IPV6, header, echo)
