"""The observer: the switches' messages and the agent's answers go in, and a `NetworkState` comes out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from enum import Flag, auto

from controller.model.desired import Desired
from controller.model.flows import TABLE
from controller.model.installed import Installed, Selection
from controller.model.network_state import Evidence, NetworkState, Running
from controller.model.stored import Stored
from controller.model.wiring import Port
from controller.observe import icmp
from controller.observe.discovery import Discovery
from controller.observe.evidence.monitor import Monitor
from controller.observe.faults import Faults
from controller.observe.instances import Instances
from controller.observe.inventory import NetworkInventory
from controller.observe.liveness import Liveness
from controller.observe.routers import Routers
from controller.observe.switches import Switches
from controller.openflow.connection import Connection
from controller.openflow.switch import Switch, Task
from controller.rules.icmp import TOO_BIG
from controller.rules.pipeline import PLAIN
from controller.support.cache import Cache
from controller.support.clock import Clock
from controller.support.events import Events
from placement.model.elements import Element

_PORT_WAIT = 3.0  # seconds for a new instance's ports to come up before it counts as dead


class News(Flag):
    """What has happened since the loop last asked."""

    NONE = 0
    NETWORK = auto()  # something that a decision rests on may have changed
    FAULTS = auto()  # an element has failed, or works again
    FAILURE = auto()  # more is down than before
    GRAY_FAILURE = auto()  # probes have found a fault that leaves the ports up, so no switch takes a detour


class Observer:
    """Owns all that is known of the network."""

    def __init__(
        self, desired: Desired, running: dict[str, Running], hold_down: float, clock: Clock, events: Events
    ) -> None:
        self._desired, self._clock, self._events = desired, clock, events
        self._installed: Installed | None = None
        self.tasks: list[Task[None]] = []  # for the loop to take, and run
        self.switches = Switches()
        self.discovery = Discovery(self.switches, self._function_mac)
        self.instances = Instances(running)
        self.inventory = NetworkInventory(desired, self.switches, self.discovery, self.instances, clock.now)
        self._liveness = Liveness(self.switches, self.discovery.links)
        self.monitor = Monitor(self.switches, self._liveness, clock, events)
        self.routers = Routers(self.switches, clock, events, self.monitor.can_probe, self.tasks)
        self.faults = Faults(events, hold_down)
        self.starting: dict[str, float] = {}  # until when to wait for each new instance's ports
        self.open_ports: set[Port] = set()  # where switches have confirmed that they let hosts in
        self._news = News.NONE
        self._has_bfd = self._is_probing = False
        self._ends = Cache[dict[str, tuple[Port, Port]]]()
        self._ports_down: frozenset[str] = frozenset()
        self._stalled: set[str] = set()
        self._routers_version = 0
        self._agent_said = self.instances.inventory, False

    def recall(self, stored: Stored | None) -> None:
        """Start from what an earlier controller found, if that still holds."""
        if stored:
            self.inventory.recall(stored.scenario.network, stored.switches, stored.wiring, stored.cables)
            self.routers.recall(stored.wiring.routers)
        self._follow_routers()

    def expect(self, installed: Installed) -> None:
        """These rules are being put in force."""
        if installed.desired is not self._desired:
            self.inventory.expect(installed.desired)
        self._desired, self._installed = installed.desired, installed

    def take_news(self) -> News:
        news, self._news = self._news, News.NONE
        return news

    # Snapshots. Taking one changes nothing; `update` brings them up to date with discovery.

    def state(self) -> NetworkState:
        found, switches, now = self.inventory, self.switches, self._clock.now()
        answering = {switch.node: switch for switch in switches.values() if switch.responsive}
        hosts = ((host.node, host.port) for host in found.hosts if host.node in answering)
        return NetworkState(
            network=found.network,
            links=found.links,
            mtus=found.mtus(),
            dpids=dict(switches.dpids),
            hosts=found.hosts,
            peers=found.peers,
            edges=found.edges,
            strays=tuple(sorted(self.discovery.strays)),
            bridges=self.discovery.bridges,
            blocked=self.discovery.blocked,
            unplugged=frozenset(port for port in hosts if not switches.has_carrier(port)),
            removed=frozenset(
                port for port in found.edges if port[0] in answering and not switches.port(port)
            ),
            running=self.instances.inventory.instances,
            routers=self.routers.macs,
            connected=frozenset(answering),
            refusals={node: switch.refusal for node, switch in answering.items() if switch.refusal},
            down=self.faults.down,
            lossy=self.faults.lossy,
            faulty_since=self.faults.since,
            dampened=self.faults.dampening.dampened(now),
            has_bfd=self._has_bfd,
            has_extensions=all(switch.has_extensions for switch in answering.values()),
            has_groups=all(switch.has_groups for switch in answering.values()),
            has_agent=self.instances.answers and self.instances.inventory.identity is not None,
            complete=found.is_complete(),
            changed_at=found.changed_at,
            taken_at=now,
        )

    def evidence(self) -> Evidence:
        """Checks need no host's port. So they prove nothing for a chain whose hosts have not been let in."""
        found, installed = self.monitor.evidence(self.routers.unproved), self._installed
        if not installed:
            return found
        ends = installed.hosts
        shut_out = {
            name: found.chains[name]._replace(confirmed_at=None)
            for name in ends.keys() & found.chains.keys()
            if any(self.open_ports.isdisjoint((at.node, at.port) for at in end) for end in ends[name] or ())
        }
        silent = self.discovery.next_hops.silent(installed, self.inventory.hosts)
        return replace(found, chains={**found.chains, **shut_out}, silent=silent)

    # From the switches

    def connected(self, connection: Connection) -> Switch:
        switch = Switch(self.switches.name_for(connection, self._desired.declared), connection, self._clock)
        switch.unprogrammed = Element.switch(switch.node) in self.faults.down
        self.switches.add(switch)
        return switch

    def opened(self, switch: Switch, had_rules: bool) -> None:
        """The switch's handshake is over."""
        switch.opened = True
        switch.unprogrammed |= bool(
            self._installed and switch.node in self._installed.dpids and not had_rules
        )
        self.inventory.arrived(switch)
        for number in list(switch.connection.ports):
            self.discovery.port_changed((switch.node, number), self._clock.now(), self._bfd_unknown)
        self._review()

    def programmed(self, switches: Iterable[Switch]) -> None:
        """These switches have confirmed all the rules that they should hold."""
        if returned := [switch for switch in switches if switch.unprogrammed or switch.refusal]:
            for switch in returned:
                if switch.tables_known:
                    switch.unprogrammed, switch.refusal = False, None
            self._review()

    def disconnected(self, switch: Switch) -> None:
        self.switches.remove(switch.connection)
        self._events.add("notice", f"lost the control channel to {switch.node}")
        self.discovery.links.forget_silence()  # it took with it any probes that it was to hand over
        self._review()

    def port_changed(self, switch: Switch, number: int) -> None:
        if switch.opened:
            port = (switch.node, number)
            self._liveness.port_changed(port)
            self._judge()
            self.discovery.port_changed(port, self._clock.now(), self._bfd_unknown)
            if port in self.discovery.edges or self.inventory.is_stale():
                self._news |= News.NETWORK

    def packet_in(self, switch: Switch, table: int, number: int, frame: bytes) -> bool:
        """Returns whether the frame is one of our own, which no other app needs to see."""
        if self.monitor.prober.received(switch.node, number, frame, self._clock.now()):
            self.discovery.links.carried((switch.node, number))
            return True
        if frame.startswith(TOO_BIG):  # a chain may claim it, so it is never passed on
            self.switches.send(switch.node, [number], *filter(None, [icmp.too_big(frame)]))
            return True
        if table == PLAIN and self._installed and (error := icmp.into_chain(frame, self._installed)):
            self.switches.send(switch.node, [TABLE], error)
            return True
        if self.routers.received(switch, number, frame):
            if self.routers.version != self._routers_version:
                self.judge_probes()
            return True
        version = self.discovery.version
        ours = self.discovery.packet_in((switch.node, number), table, frame)
        if self.discovery.version != version:
            self._news |= News.NETWORK
        return ours

    def refused(self, switch: Switch, problem: str) -> None:
        """The switch has refused a change, and does not say which."""
        self._events.add("error", f"switch {switch.node} answered {problem}")
        switch.refusal, switch.tables_known = problem, False

    def heartbeats_answered(self) -> None:
        """Notice the switches that have fallen silent, or answer again."""
        before, self._stalled = self._stalled, {s.node for s in self.switches.values() if s.stalled}
        if self._stalled == before:
            return
        for node in sorted(self._stalled - before):
            self._events.add("notice", f"switch {node} is connected, but does not answer")
        for node in (before - self._stalled) & self.switches.keys():
            self.switches[node].unprogrammed |= Element.switch(node) in self.faults.down  # it missed changes
        self.discovery.links.forget_silence()
        self._review()

    # From the agent

    def agent_answered(self, started: Iterable[str] = ()) -> None:
        """Take in what `instances` has been told. The instances just `started` get time to come up."""
        self.starting |= dict.fromkeys(started, self._clock.now() + _PORT_WAIT)
        inventory, answers = said = self.instances.inventory, self.instances.answers
        if said != self._agent_said:
            self._agent_said, self.monitor.locator.mtu = said, inventory.mtu
            self._events.notice("agent", list(inventory.notices) if answers else [])
            self._follow_routers()
            self.update()
            self._judge()
            self._news |= News.NETWORK

    # Rounds

    def discover(self, is_full_round: bool) -> None:
        """Send discovery's probes. A full round also looks for new links and hosts, and forgets old ones."""
        discovery, now = self.discovery, self._clock.now()
        discovery.admit()
        discovery.poll_hosts(now)
        if self._installed and is_full_round:
            discovery.next_hops.ask(self._installed, may_repeat=True)
        if is_full_round:
            occupied = {(host.node, host.port) for host in self.inventory.hosts}
            for node in self._clock.yielding(list(self.switches)):
                if self.switches.answering(node):
                    discovery.sweep(node, now, self._has_bfd, self._bfd_unknown, occupied)
            discovery.seek(self.inventory.sought())
            self.inventory.prune()
        if self.inventory.is_stale():
            self._news |= News.NETWORK
        self.update()
        if is_full_round and not self._has_bfd:
            self._liveness.review()
            self._judge()

    def check(self, selection: Selection, elapsed: float, gives_way: bool) -> None:
        """Send the checks and probes that are due. The last two arguments are those of `Monitor.run`."""
        if not (installed := self._installed):
            return
        if not self.monitor.installed or self.monitor.installed.chains is not installed.chains:
            self.monitor.follow(installed, selection.routes)
            self._follow_routers()
        # A host may have taken the port of a link that is gone, and a check must not reach it.
        gone = (
            Element.link(name) for name, _ in installed.wiring.links.items() - self.inventory.links.items()
        )
        self.tasks += self.monitor.run(selection.routes, self.faults.down.union(gone), elapsed, gives_way)
        self.discovery.next_hops.ask(installed, may_repeat=False)
        self.judge_probes()

    def awaits_evidence(self) -> bool:
        installed, next_hops = self._installed, self.discovery.next_hops
        return self.monitor.checks.awaits_first() or bool(installed and next_hops.silent(installed))

    # Judging

    @property
    def _bfd_unknown(self) -> bool:
        return not self.instances.answers or self.instances.inventory.has_bfd is None

    def _judge_bfd(self) -> bool:
        links = self.discovery.links
        if not self._bfd_unknown:
            if self.instances.inventory.has_bfd:
                links.without_bfd.clear()
            return bool(self.instances.inventory.has_bfd) and self.inventory.tunnels_have_bfd
        # BFD that has just been turned on counts only once its sessions are up.
        states = filter(None, map(self.switches.port, () if self._has_bfd else links.peer))
        return not links.without_bfd and all(state.live or not state.carrier for state in states)

    def _function_mac(self, address: str) -> tuple[str, str] | None:
        return self._installed.function_macs.get(address) if self._installed else None

    def _follow_routers(self) -> None:
        self.routers.follow(self._desired.scenario, self.instances.inventory.instances, self._installed)

    def _review(self) -> None:
        """Judge everything again: a switch has come, gone, or been given its rules."""
        self.update()
        self._liveness.review()
        self._judge()
        self._news |= News.NETWORK

    def update(self) -> None:
        """Bring the network, and the ports that are watched, up to date with what discovery has found."""
        found, running = self.inventory, self.instances.inventory.instances
        found.refresh()
        was_probing, self._is_probing = self._is_probing, self.discovery.is_probing
        if was_probing and not self._is_probing:  # discovery may be complete, though nothing new is found
            self._news |= News.NETWORK
        self.routers.hosts = found.hosts
        self.starting = {
            name: until for name, until in self.starting.items() if self._is_starting(name, until)
        }
        has_bfd = self._judge_bfd()
        ends = self._ends.get((found.network, found.links, running, set(self.starting)), self._find_ends)
        if ends is self._liveness.ends and has_bfd == self._has_bfd:
            return
        if has_bfd != self._has_bfd:
            self.discovery.links.forget_silence()
        self._has_bfd = has_bfd
        self.faults.forget(self._liveness.ends.keys() - ends.keys())
        self._liveness.watch(found.network, ends, has_bfd)
        self._judge()
        self._news |= News.NETWORK

    def _is_starting(self, name: str, deadline: float) -> bool:
        box = self.instances.inventory.instances.get(name)
        ports = box.ports if box and self.switches.answering(box.node) else ()
        states = [self.switches.port((box.node, port)) for port in ports] if box else []
        is_up = (
            all(state and state.live for state in states) and Element.instance(name) not in self.routers.dead
        )
        return not is_up and self._clock.now() <= deadline

    def _find_ends(self) -> dict[str, tuple[Port, Port]]:
        """The two ports of each link, and of each instance that has had its time to come up."""
        found = self.inventory
        ends: dict[str, tuple[Port, Port]] = {
            Element.link(name): ((link.a, found.links[name][0]), (link.b, found.links[name][1]))
            for name, link in found.network.links.items()
        }
        for name, (_, node, (first, second)) in self.instances.inventory.instances.items():
            if name not in self.starting:
                ends[Element.instance(name)] = (node, first), (node, second)
        return ends

    def judge_probes(self) -> None:
        """Take in what the monitor's and the routers' probes have shown."""
        down, lossy = self.faults.down, self.faults.lossy
        self._judge()
        if self.faults.down - down or self.faults.lossy - lossy:
            self._news |= News.GRAY_FAILURE
        if self.routers.version != self._routers_version:
            self._routers_version = self.routers.version
            self._news |= News.NETWORK

    def _judge(self) -> None:
        liveness, faults, locator = self._liveness, self.faults, self.monitor.locator
        if liveness.down != self._ports_down:
            self.monitor.ports_changed(liveness.down ^ self._ports_down)
            self._ports_down = frozenset(liveness.down)
        servers = map(Element.server, self.instances.inventory.servers_down)
        unresponsive = (locator.dead | self.routers.dead) & liveness.ends.keys()
        losing = locator.losses.keys() & liveness.ends.keys()
        down, lossy = faults.down, faults.lossy
        faults.update(
            self._ports_down.union(servers, unresponsive), losing, self.inventory.network, self._clock.now()
        )
        self.discovery.down = faults.down
        if (faults.down, faults.lossy) != (down, lossy):
            self._news |= News.FAULTS | (News.FAILURE if faults.down - down else News.NONE)
