"""The simulated network: switches, what is plugged into them, and how a packet crosses it."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count

from controller.model.flows import CONTROLLER, IN_PORT, TABLE
from controller.openflow.connection import PortState
from controller.rules.pipeline import BROADCAST, LLDP, STRAY_MAC
from placement.model.addressing import mac_text
from placement.model.hitless import MERGE, NUMBERED
from tests.controller.simulation import functions, packets
from tests.controller.simulation.tables import Tables

_BFD_PORT, _PING = 3784, 8
_BFD_DELAY = 0.03  # seconds to notice a change
_A_NUMBER = NUMBERED[:6] + "80:00:00:01"


@dataclass(eq=False)
class Switch:
    name: str
    dpid: int
    tables: Tables = field(default_factory=Tables)
    ports: dict = field(default_factory=dict)  # by number
    led_to_links: set = field(default_factory=set)  # the numbers of ports whose cables were removed
    is_open_vswitch: bool = True
    powered: bool = True
    frozen: bool = False
    reaches_controller: bool = True
    server_up: bool = True
    channel: object = None

    @property
    def runs(self):
        return self.powered and not self.frozen


@dataclass(eq=False)
class Port:
    switch: Switch
    number: int
    plugged: object  # a Cable, a Host or an Instance
    state: PortState  # as the switch has noticed it
    peer: "Port | None" = None  # where a packet that leaves here comes back into a switch


@dataclass(eq=False)
class Cable:
    ports: tuple = ()
    carrier: bool = True
    silent: bool = False  # drops everything, and keeps its carrier
    black_hole: bool = False  # drops all but BFD and LLDP
    loss: float = 0.0
    overflows: bool = False  # `loss` is for lack of room, so its queue counts it in `dropped`
    dropped: int = 0
    picks: object = None  # given a packet's fields, whether it drops that packet


@dataclass(eq=False)
class Host:
    name: str
    mac: str
    address: str
    ports: tuple = ()
    carrier: bool = True
    answers_pings: bool = True


@dataclass(eq=False)
class Instance:
    name: str
    function: str
    ports: tuple = ()
    definition: object = None
    labels: frozenset = frozenset()  # it drops frames with any other path label
    nat_addresses: dict = field(default_factory=dict)  # by path label
    nat_ports: dict = field(default_factory=dict)  # by path label: the first that it may give out
    alive: bool = True

    @property
    def merges(self):
        return self.function == MERGE.name

    @property
    def carrier(self):
        return self.alive and (self.merges or self.ports[0].switch.server_up)


class Trace:
    """What became of a packet and its copies."""

    def __init__(self):
        self.delivered = []  # (host, packet, the instances that it crossed)
        self.punted = []  # (switch, table, packet)
        self.stopped = []  # the same, for a source guard
        self.tapped = []  # the taps that got a copy
        self.merged = []  # (merge point, the instances crossed), for each copy
        self.looped = False
        self.cables, self.path = [], []
        # By switch and table, the headers that were looked up there. A rule that fits none cannot affect it.
        self.looked_up = defaultdict(list)


class Fabric:
    """`on_change` is called after every change, with the switch and the key if only one rule has changed."""

    def __init__(self, clock, draw):
        self.clock, self.draw = clock, draw
        self.switches, self.cables, self.hosts = {}, {}, {}
        self.has_bfd = False
        self.translations = {}  # the inside address and port of each outside port; all NATs share them
        self.on_change = lambda switch=None, key=None: None
        self.on_relay = lambda host, frame: None  # the controller has sent a frame that reaches a host
        self._macs = count(0x0E0000000001)

    def plug(self, thing, *nodes, first_number=1):
        ports = []
        for switch in map(self.switches.get, nodes):
            number = next(number for number in count(first_number) if number not in switch.ports)
            state = PortState(False, False, mac_text(next(self._macs)))
            ports.append(switch.ports.setdefault(number, Port(switch, number, thing, state)))
        if len(ports) == 2:
            ports[0].peer, ports[1].peer = ports[::-1]
        thing.ports = tuple(ports)
        self.changed()
        return thing

    def unplug(self, thing):
        for port in thing.ports:
            del port.switch.ports[port.number]
            if isinstance(thing, Cable):
                port.switch.led_to_links.add(port.number)
            if port.switch.channel:
                port.switch.channel.port_status(port.number, None)
        thing.ports = ()
        self.on_change()

    def changed(self):
        """A switch sees a carrier change at once. BFD takes a moment."""
        self._notice(by_bfd=False)
        self.clock.after(_BFD_DELAY, self._notice, True)

    def _notice(self, by_bfd):
        is_news = not by_bfd
        for switch in self.switches.values():
            for port in switch.ports.values() if switch.runs else ():
                live = carrier = port.plugged.carrier
                if carrier and self.has_bfd and isinstance(port.plugged, Cable):
                    live = (port.peer.switch.runs and not port.plugged.silent) if by_bfd else port.state.live
                if (carrier, live) != port.state[:2]:
                    port.state, is_news = PortState(carrier, live, port.state.mac), True
                    if switch.channel:
                        switch.channel.port_status(port.number, port.state)
        if is_news:
            self.on_change()

    # Packets

    def trace(self, host, packet):
        """Where a host's packet would go now. Random loss is left out, and nothing is counted."""
        trace = Trace()
        for port in host.ports if host.carrier else ():
            self._enter(port.switch, port.number, packet, trace, (), (), 0)
        return trace

    def packet_out(self, switch, frame, numbers):
        packet = packets.fields_of(frame) | {"size": len(frame)}
        for number in dict.fromkeys(numbers):
            trace, copies = Trace(), numbers.count(number)
            if number == TABLE:
                self._enter(switch, CONTROLLER, packet, trace, (), (), copies)
            else:
                self._leave(switch, number, packet, trace, (), (), copies)
            for host, _, _ in trace.delivered:
                self.on_relay(host, frame)
            self._arrive(frame, trace, copies)

    def stream(self, host, packet, copies):
        """A host's packets, which the rules count."""
        self._enter(host.ports[0].switch, host.ports[0].number, packet, Trace(), (), (), copies)

    def announce(self, host):
        self._send(host, packets.arp(packets.REQUEST, host, BROADCAST, host.address))

    def _send(self, host, frame):
        self._arrive(frame, self.trace(host, packets.fields_of(frame)), 1)

    def _arrive(self, frame, trace, copies):
        for cable in trace.cables:
            if cable.loss:
                lost = sum(self.draw.random() < cable.loss for _ in range(copies))
                copies, cable.dropped = copies - lost, cable.dropped + lost * cable.overflows
        for switch, table, packet in (*trace.punted, *trace.stopped) if copies else ():
            if switch.channel:
                switch.channel.packet_in(table, packet["in_port"], packets.rewritten(frame, packet), copies)
        for host, packet, _ in trace.delivered if copies else ():
            operation = packet.get("arp_op")
            assert operation in (None, packets.REQUEST, packets.REPLY), f"a check reached {host.name}"
            if operation == packets.REQUEST and packet["arp_tpa"] == host.address:
                self._send(host, packets.arp(packets.REPLY, host, packet["eth_src"], packet["arp_spa"]))
            if packet.get("icmpv4_type") == _PING and host.answers_pings:
                for asker in (one for one in self.hosts.values() if one.address == packet["ipv4_src"]):
                    self._send(host, packets.echo(frame, asker.mac))

    def _enter(self, switch, number, packet, trace, crossed, visited, copies):
        if not switch.runs:
            return
        visit = (switch, number, packet["eth_dst"], packet["eth_src"])
        if visit in visited:
            trace.looped = True
            return
        trace.path.append(switch.name)
        packet, outputs, table = {**packet, "in_port": number}, [], 0
        while table is not None:
            headers = tuple(packet.values())
            trace.looked_up[switch, table].append(headers)
            if not (entry := switch.tables.lookup(table, packet, headers)):
                break
            entry.packets += copies
            last_table, _, _, actions, table = entry.rule
            if actions:
                _apply(switch, actions, entry.numbers, packet, outputs)
        for output, leaving in outputs:
            if output == CONTROLLER:
                handed = trace.stopped if leaving["eth_dst"] == STRAY_MAC else trace.punted
                handed.append((switch, last_table, leaving))
            elif output != number:
                output = number if output == IN_PORT else output
                self._leave(switch, output, leaving, trace, crossed, (*visited, visit), copies)

    def _leave(self, switch, number, packet, trace, crossed, visited, copies):
        port = switch.ports.get(number)
        if not port or not port.plugged.carrier:
            return
        thing = port.plugged
        if isinstance(thing, Host):
            # A host that takes a link's port gets labelled frames until the rules change, and ignores them.
            is_labelled = packet["eth_dst"] not in (thing.mac, BROADCAST) and "tcp_dst" in packet
            if not (is_labelled and number in switch.led_to_links):
                trace.delivered.append((thing, packet, crossed))
            return
        if isinstance(thing, Instance) and thing.merges:
            if port is thing.ports[0] and packet["eth_src"] == NUMBERED:
                packet = packet | {"eth_src": _A_NUMBER}
            elif port is thing.ports[1] and packet["eth_src"] == _A_NUMBER:
                packet = packet | {"eth_src": NUMBERED}
                trace.merged.append((thing, crossed))
                if sum(point is thing for point, _ in trace.merged) > 1:
                    return
        elif isinstance(thing, Instance):
            if not (packet := functions.process(thing, port is thing.ports[0], packet, self.translations)):
                return
            if thing.definition["tap"] and "tcp_dst" in packet:
                trace.tapped.append(thing)
            crossed = (*crossed, thing)
        else:
            is_bfd = packet.get("udp_dst") == _BFD_PORT
            if thing.silent or (is_bfd and self.has_bfd):
                return
            if thing.black_hole and not (is_bfd or packet["eth_type"] == LLDP):
                return
            if thing.picks and thing.picks(packet):
                return
            trace.cables.append(thing)
        self._enter(port.peer.switch, port.peer.number, packet, trace, crossed, visited, copies)


def _apply(switch, actions, numbers, packet, outputs):
    for name, value in actions:
        if name == "output":
            outputs.append((value, {field: held for field, held in packet.items() if field != "reg0"}))
        elif name == "hash":
            packet["reg0"] = packets.hashed(packet, value)
        elif name != "group":
            packet[name] = value
        elif entry := switch.tables.groups.get(numbers[id(value)]):
            buckets = _live_buckets(switch, entry)
            for bucket in buckets if entry.group.kind == "all" else buckets[:1]:
                _apply(switch, bucket.actions, entry.numbers, dict(packet), outputs)


def _live_buckets(switch, entry):
    def is_live(watch):
        if isinstance(watch, int):
            return watch in switch.ports and switch.ports[watch].state.live
        watched = watch and switch.tables.groups.get(entry.numbers[id(watch)])
        return watch is None or bool(watched and _live_buckets(switch, watched))

    return [bucket for bucket in entry.group.buckets if is_live(bucket.watch)]
