"""The observer: events from the switches and answers from the agent go in, and a `NetworkState` comes out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

from controller.model.desired import Desired
from controller.model.flows import Key
from controller.model.installed import Installed
from controller.model.network_state import NetworkState, Running
from controller.model.wiring import Port
from controller.observe.agent import Agent
from controller.observe.dampening import Dampening
from controller.observe.discovery import Discovery
from controller.observe.evidence.monitor import Monitor
from controller.observe.instances import Instances
from controller.observe.inventory import NetworkInventory
from controller.observe.liveness import Liveness
from controller.observe.routers import Routers
from controller.observe.switches import Switches
from controller.openflow.connection import Connection
from controller.openflow.switch import Switch, SwitchError
from controller.rules import pipeline
from controller.support.events import Events
from controller.support.scheduler import Scheduler
from placement.model.elements import Element

TICK = 0.25  # seconds between rounds of heartbeats, probes and polls
_ANSWER = 0.05  # of each round, seconds for the heartbeats to be answered before the rest is done
_HEARTBEATS = 32  # in one round; with more switches they take turns
_PORT_WAIT = 3.0  # seconds for a new instance's ports to come up before it counts as dead
_HUSH = 0.3  # seconds after a failure in which nothing is sent: the switches may share their cores with us
_REPLANNING = 3.0  # seconds after a failure in which routine checks give way to a pass


class Subject(Protocol):
    """What the observer may read of the rest of the controller, and how it tells it of a change."""

    @property
    def desired(self) -> Desired: ...

    @property
    def installed(self) -> Installed | None: ...

    @property
    def active_routes(self) -> Mapping[str, int]: ...

    @property
    def is_installing(self) -> bool: ...

    def failures_changed(self, when: float, more_are_down: bool) -> None: ...

    def failed_unseen(self, when: float) -> None: ...

    def network_changed(self) -> None: ...


class Observer:
    """Owns all that is known of the network. `generation` is that of the controller's leadership, if any."""

    def __init__(
        self,
        subject: Subject,
        scheduler: Scheduler,
        events: Events,
        agent: Agent,
        running: Mapping[str, Running],
        hold_down: float,
        generation: int | None,
    ) -> None:
        self._subject, self._scheduler, self._events, self._generation = (
            subject,
            scheduler,
            events,
            generation,
        )
        self.switches = Switches()
        self.discovery = Discovery(self.switches, self._nat_mac)
        self.instances = Instances(agent, running, self._agent_changed)
        self.inventory = NetworkInventory(self.switches, self.discovery, self.instances, scheduler.now)
        self._liveness = Liveness(self.switches, self.discovery.links)
        self.monitor = Monitor(self.switches, self._liveness, scheduler, events, self._publish_probed)
        self.routers = Routers(self.switches, scheduler, events, self.monitor.can_probe, self._router_changed)
        self.monitor.unproved = lambda: self.routers.unproved
        self._dampening = Dampening(hold_down)
        self.down: frozenset[str] = frozenset()
        self.lossy: frozenset[str] = frozenset()
        self._starting: dict[str, float] = {}  # until when to wait for each new instance's ports
        self._has_bfd = self._has_checked = False
        self._watched: object = None
        self._failed_at = -_HUSH
        self._ports_down: frozenset[str] = frozenset()

    def start(self) -> None:
        self._scheduler.spawn(self._run_rounds)
        self._scheduler.spawn(self._poll_agent)

    def close(self) -> None:
        for switch in self.switches.values():
            switch.lost()

    def state(self) -> NetworkState:
        self._refresh()
        found, now = self.inventory, self._scheduler.now()
        usable = [switch for switch in self.switches.values() if switch.responsive]
        return NetworkState(
            network=found.network,
            links=found.links,
            dpids=dict(self.switches.dpids),
            hosts=found.hosts,
            edges=found.edges,
            strays=tuple(sorted(self.discovery.strays)),
            unplugged=frozenset(
                (host.node, host.port)
                for host in found.hosts
                if self.switches.answering(host.node)
                and not self.switches.has_carrier((host.node, host.port))
            ),
            running=self.instances.inventory.instances,
            routers=self.routers.macs,
            connected=frozenset(switch.node for switch in usable),
            refusals={switch.node: switch.refusal for switch in usable if switch.refusal},
            down=self.down,
            lossy=self.lossy,
            dampened=self._dampening.dampened(now),
            has_bfd=self._has_bfd,
            has_groups=all(switch.has_groups for switch in usable),
            has_agent=self.instances.answers and self.instances.inventory.identity is not None,
            complete=found.is_complete(),
            changed_at=found.changed_at,
            taken_at=now,
        )

    # From the switches

    def connected(self, connection: Connection) -> None:
        node = self.switches.name_for(connection, self._subject.desired.declared)
        switch = Switch(node, connection, self._scheduler)
        switch.blank = Element.switch(node) in self.down
        self.switches.add(switch)
        self._scheduler.spawn(self._handshake, switch)

    def _handshake(self, switch: Switch) -> None:
        try:
            had_rules = switch.open(self._generation, pipeline.FIXED)
        except SwitchError as error:
            if switch.connected:
                self._events.add("error", f"{error}; it cannot be used until it connects again")
                self._scheduler.sleep(5)
                switch.connection.close()
            return
        installed = self._subject.installed
        switch.blank |= bool(installed and switch.node in installed.dpids and not had_rules)
        self.inventory.arrived(switch)
        for number in list(switch.connection.ports):
            self.discovery.port_changed((switch.node, number), self._scheduler.now(), self._bfd_unknown)
        self.review()

    def disconnected(self, connection: Connection) -> None:
        if switch := self.switches.remove(connection):
            self._events.add("notice", f"lost the control channel to {switch.node}")
            self.discovery.links.forget_silence()  # it took with it any probes that it was to hand over
            self.review()

    def port_changed(self, connection: Connection, number: int, when: float) -> None:
        if (switch := self.switches.of(connection)) and switch.opened:
            self._liveness.port_changed((switch.node, number))
            self._publish(when)
            self.discovery.port_changed((switch.node, number), self._scheduler.now(), self._bfd_unknown)
            if (switch.node, number) in self.discovery.edges or self.inventory.is_stale():
                self._subject.network_changed()

    def packet_in(self, connection: Connection, table: int, number: int, frame: bytes) -> bool:
        """Returns whether the frame is one of our own, which no other app needs to see."""
        if not (switch := self.switches.of(connection)):
            return False
        if self.monitor.prober.received(switch.node, number, frame, self._scheduler.now()):
            return True
        if self.routers.received(switch, number, frame):
            return True
        version = self.discovery.version
        ours = self.discovery.packet_in((switch.node, number), table, frame)
        if self.discovery.version != version:
            self._subject.network_changed()
        return ours

    def rule_removed(self, connection: Connection, key: Key) -> None:
        if (switch := self.switches.of(connection)) and key in switch.rules:
            self.monitor.auditor.removed(switch.node)

    def refused(self, connection: Connection, problem: str) -> None:
        if (switch := self.switches.of(connection)) and switch.cached:  # a full table sends many errors
            self._events.add("error", f"switch {switch.node} answered {problem}")
            switch.refused(problem)
            if not self._subject.is_installing:  # a pass that is refused backs off by itself
                self._subject.network_changed()

    def review(self) -> None:
        """Judge everything again: a switch has come, gone, or been given its rules."""
        self._refresh()
        self._liveness.review()
        self._publish()
        self._subject.network_changed()

    # Judging

    @property
    def _bfd_unknown(self) -> bool:
        return not self.instances.answers or self.instances.inventory.has_bfd is None

    def _judge_bfd(self) -> bool:
        links = self.discovery.links
        if not self._bfd_unknown:
            if self.instances.inventory.has_bfd:
                links.without_bfd.clear()
            return bool(self.instances.inventory.has_bfd)
        # BFD that has just been turned on counts only once its sessions are up.
        states = filter(None, map(self.switches.port, () if self._has_bfd else links.peer))
        return not links.without_bfd and all(state.live or not state.carrier for state in states)

    def _nat_mac(self, address: str) -> str | None:
        installed = self._subject.installed
        return installed.nat_macs.get(address) if installed else None

    def _agent_changed(self) -> None:
        deadline = self._scheduler.now() + _PORT_WAIT
        self._starting |= dict.fromkeys(self.instances.fresh, deadline)
        self.instances.fresh = set()
        self._events.notice("agent", list(self.instances.inventory.notices) if self.instances.answers else [])
        self._refresh()
        self._publish()
        self._subject.network_changed()

    def _router_changed(self) -> None:
        self._publish_probed()
        self._subject.network_changed()

    def _publish_probed(self) -> None:
        """Probes find faults that leave the ports up, so the switches do not fail over by themselves."""
        down, lossy, when = self.down, self.lossy, self._scheduler.wall()
        self._publish(when)
        if self.down - down or self.lossy - lossy:
            self._subject.failed_unseen(when)

    def _refresh(self) -> None:
        """Bring the network, and the ports that are watched, up to date with what has been found."""
        found, running, now = self.inventory, self.instances.inventory.instances, self._scheduler.now()
        found.refresh(self._subject.desired)
        self.routers.follow(self._subject.desired.scenario, running, self._subject.installed, found.hosts)
        for name, deadline in list(self._starting.items()):
            node, ports = (running[name].node, running[name].ports) if name in running else ("", ())
            states = [self.switches.port((node, port)) for port in ports if self.switches.answering(node)]
            is_up = all(state and state.live for state in states)
            if now > deadline or (is_up and Element.instance(name) not in self.routers.dead):
                del self._starting[name]
        has_bfd = self._judge_bfd()
        watched = (found.network, found.links, running, set(self._starting), has_bfd)
        if watched == self._watched:
            return
        if has_bfd != self._has_bfd:
            self.discovery.links.forget_silence()
        self._watched, self._has_bfd = watched, has_bfd
        ends: dict[str, tuple[Port, Port]] = {
            Element.link(name): ((link.a, found.links[name][0]), (link.b, found.links[name][1]))
            for name, link in found.network.links.items()
        }
        for name, (_, node, (first, second)) in running.items():
            if name not in self._starting:
                ends[Element.instance(name)] = (node, first), (node, second)
        gone = self._liveness.ends.keys() - ends.keys()
        self.down, self.lossy = self.down - gone, self.lossy - gone
        for element in gone:
            self._dampening.forget(element)
        self._liveness.watch(found.network, ends, has_bfd)
        self._publish()
        self._subject.network_changed()

    def _publish(self, when: float | None = None) -> None:
        """Tell of every element that has failed or come back."""
        losses = self.monitor.locator.losses.keys() & self._liveness.ends.keys()
        servers = map(Element.server, self.instances.inventory.servers_down)
        hung = self.routers.dead & self._liveness.ends.keys()
        down = frozenset(self._liveness.down).union(servers, self.monitor.locator.dead & losses, hung)
        lossy = frozenset(losses | self._lossy_switches(losses)) - down if losses else frozenset()
        if self._liveness.down != self._ports_down:
            self.monitor.ports_changed(self._liveness.down ^ self._ports_down)
            self._ports_down = frozenset(self._liveness.down)
        if (down, lossy) == (self.down, self.lossy):
            return
        was_down, was_faulty, now = self.down, self.down | self.lossy, self._scheduler.now()
        self.down, self.lossy = down, lossy
        self._subject.failures_changed(when or self._scheduler.wall(), bool(down - was_down))
        for element in sorted((down ^ was_down) | (was_faulty - down - lossy)):
            kind = "down" if element in down else "up"
            self._events.add(kind, f"{element} is {kind}", element=element)
        for element in (down | lossy) - was_faulty:
            self._dampening.failed(element, now)
            self._failed_at = now
        for element in was_faulty - down - lossy:
            self._dampening.repaired(element, now)

    def _lossy_switches(self, losses: set[str]) -> set[str]:
        """If all of a switch's links lose packets, the switch is the likelier cause."""
        return {
            Element.switch(node)
            for node, links in self.inventory.network.adjacent.items()
            if len(links) > 1 and all(Element.link(link.name) in losses for link in links)
        }

    # Rounds

    def _poll_agent(self) -> None:
        while True:
            self.instances.poll()
            self._scheduler.sleep(2 * TICK if self.instances.answers else TICK / 2)

    def _run_rounds(self) -> None:
        stalled: set[str] = set()
        for tick in range(2**62):
            while (left := self._failed_at + _HUSH - self._scheduler.now()) > 0:
                self._scheduler.sleep(left)
                self._failed_at = min(self._failed_at, self._scheduler.now() - _HUSH)  # once, even in a storm
            turns = 1 if self.discovery.is_probing else 1 + len(self.switches) // _HEARTBEATS
            for switch in list(self.switches.values())[tick % turns :: turns]:
                switch.heartbeat(turns * TICK)
            self._scheduler.sleep(_ANSWER)
            before, stalled = stalled, {node for node, switch in self.switches.items() if switch.stalled}
            if stalled != before:
                self._stalls_changed(before, stalled)
            self._round(tick)
            self._scheduler.sleep(TICK - _ANSWER)

    def _stalls_changed(self, before: set[str], stalled: set[str]) -> None:
        for node in sorted(stalled - before):
            self._events.add("notice", f"switch {node} is connected, but does not answer")
        for node in (before - stalled) & self.switches.keys():
            self.switches[node].blank |= Element.switch(node) in self.down  # it has missed changes
        self.discovery.links.forget_silence()
        self.review()

    def _round(self, tick: int) -> None:
        discovery, now = self.discovery, self._scheduler.now()
        discovery.admit()
        discovery.poll_hosts(now)
        if tick % 2:
            occupied = {(host.node, host.port) for host in self.inventory.hosts}
            for node in self._scheduler.yielding(list(self.switches)):
                if self.switches.answering(node):
                    discovery.sweep(node, now, self._has_bfd, self._bfd_unknown, occupied)
            discovery.seek(self.inventory.sought())
            self.inventory.prune()
        if self.inventory.is_stale():
            self._subject.network_changed()
        self._refresh()
        if not self._has_bfd and tick % 2:
            self._liveness.review()
            self._publish()
        # Checks need no host's port, so they would get through before the first pass has let hosts in.
        if self._has_checked or not self._subject.is_installing:
            self.check(TICK)

    def check(self, elapsed: float = 0.0) -> None:
        """Send the checks that are due."""
        if installed := self._subject.installed:
            self._has_checked = True
            running = self.instances.inventory.instances
            self.routers.follow(self._subject.desired.scenario, running, installed, self.inventory.hosts)
            # A host may have taken the port of a link that is gone, and a check must not reach it.
            gone = (
                Element.link(name)
                for name, _ in installed.wiring.links.items() - self.inventory.links.items()
            )
            is_urgent = self._subject.is_installing and self._scheduler.now() < self._failed_at + _REPLANNING
            self.monitor.run(
                installed, self._subject.active_routes, self.down.union(gone), elapsed, is_urgent
            )

    # For a pass

    @property
    def is_busy(self) -> bool:
        """Whether discovery is about to find something."""
        return self.discovery.is_probing

    def await_new_instances(self) -> None:
        while self._starting:
            self._scheduler.sleep(0.005)
            self._refresh()

    def await_checks(self, seconds: float) -> None:
        """Wait until each chain's active route has passed or failed a check."""
        deadline = self._scheduler.now() + seconds
        self.check()
        while self.monitor.checks.awaits_first() and self._scheduler.now() < deadline:
            self._scheduler.sleep(0.01)
