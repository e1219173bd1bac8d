"""A `Connection` to a simulated switch. It takes every liberty that OpenFlow allows."""

from collections import deque

from controller.openflow.connection import PortCounters
from tests.controller.simulation.tables import Entry, GroupEntry

_BURST = 12  # messages that a switch takes at once; other events come between bursts


class Channel:
    """It delays messages, reorders changes between barriers, and loses what is in flight at a break."""

    def __init__(self, fabric, switch, controller):
        self._fabric, self._switch, self._controller = fabric, switch, controller
        self._clock, self._draw = fabric.clock, fabric.draw
        self.dpid, self.bridge = switch.dpid, switch.name
        self.ports = {number: port.state for number, port in switch.ports.items()}
        self.is_open = True
        self.changes = 0  # that the switch has been sent
        self._latency = self._draw.choice((0.0005, 0.002, 0.01))
        self._outbox, self._inbox = [], deque()  # of (is a change, function, arguments)
        self._last_answer = 0.0
        self._is_reading = False
        self._notices = 0  # of ports and removed rules, on their way to the controller

    @property
    def has_unread(self):
        return self._notices > 0

    # To the switch

    def _change(self, function, *arguments):
        self.changes += 1
        self._outbox.append((True, function, arguments))

    def add_rule(self, rule, ids, cookie):
        entry = Entry.of(rule, ids, cookie)
        self._change(self._apply, rule.key, lambda tables: tables.add_rule(entry))

    def delete_rule(self, key):
        self._change(self.remove_rule, key)

    def add_group(self, group, ids, replace=False):
        number, entry = ids[group], GroupEntry.of(group, ids)
        self._change(self._apply, None, lambda tables: tables.add_group(number, entry, replace))

    def delete_group(self, number):
        self._change(self.remove_group, number)

    def prepare_rule(self, rule, ids):
        Entry.of(rule, ids)  # its groups must have numbers by now

    def keep_prepared(self, rules):
        pass

    def fence(self):
        self._outbox.append((False, tuple, ()))

    def send_frame(self, frame, ports):
        self._outbox.append((False, self._fabric.packet_out, (self._switch, frame, list(ports))))

    def _ask(self, done, read):
        self._outbox.append((False, lambda: self._answer(done, read(), None), ()))
        self.flush()

    def barrier(self, done):
        self._ask(done, bytes)

    def claim(self, generation, done):
        self._ask(done, bytes)

    def has_groups(self, done):
        self._ask(done, lambda: True)

    def has_extensions(self, done):
        self._ask(done, lambda: self._switch.is_open_vswitch)

    def read_groups(self, done):
        self._ask(done, lambda: self._switch.tables.listed_groups())

    def read_rules(self, groups, table, done):
        self._ask(done, lambda: self._switch.tables.listed_rules(groups, table))

    def read_port_counters(self, done):
        self._ask(done, lambda: dict.fromkeys(self._switch.ports, PortCounters(0, 0, 0, 0, 0, 0)))

    def flush(self):
        if not self._outbox:
            return
        changes = []
        for message in self._outbox:
            if message[0]:
                changes.insert(self._draw.randint(0, len(changes)), message)
            else:
                self._inbox += (*changes, message)
                changes = []
        self._inbox += changes
        self._outbox = []
        self.resume()

    def resume(self):
        if self._inbox and not self._is_reading:
            self._is_reading = True
            self._clock.after(self._latency * self._draw.random(), self._read)

    def _read(self):
        self._is_reading = False
        if self.is_open and self._switch.runs:
            for _ in range(min(_BURST, len(self._inbox))):
                _, function, arguments = self._inbox.popleft()
                function(*arguments)
            self.resume()

    def close(self):
        if self.is_open:
            self.is_open, self._switch.channel = False, None
            self._clock.after(self._latency, self._tell, self._controller.disconnected, self)

    # In the switch

    def _apply(self, key, change):
        if problem := change(self._switch.tables):
            self._answer(self._controller.refused, self, problem)
        elif key:
            self._fabric.on_change(self._switch, key)

    def remove_rule(self, key):
        if key in self._switch.tables.rules:
            self._apply(key, lambda tables: tables.delete_rule(key))
            self._notify(self._controller.rule_removed, self, key)

    def remove_group(self, number):
        tables = self._switch.tables
        for key in tables.users_of(number):
            self.remove_rule(key)
        tables.groups.pop(number, None)

    # From the switch

    def _answer(self, function, *arguments):
        self._last_answer = max(self._last_answer, self._clock.now + self._latency / 2)
        self._clock.at(self._last_answer, self._deliver, function, arguments)

    def _notify(self, function, *arguments):
        def read():
            self._notices -= 1
            function(*arguments)

        self._notices += 1
        self._answer(read)

    def _deliver(self, function, arguments):
        if self.is_open:
            function(*arguments)

    def _tell(self, function, *arguments):
        if self._controller:
            function(*arguments)

    def abandon(self):
        """The controller has died."""
        self.is_open, self._controller = False, None
        if self._switch.channel is self:
            self._switch.channel = None

    def packet_in(self, table, number, frame, copies):
        def hand_over():
            for _ in range(copies):
                self._controller.packet_in(self, table, number, frame)

        self._answer(hand_over)

    def port_status(self, number, state):
        def note():
            self.ports[number] = state
            if state is None:
                del self.ports[number]
            self._controller.port_changed(self, number, self._clock.now)

        self._notify(note)
