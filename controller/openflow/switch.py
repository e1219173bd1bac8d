"""One connected switch, and a cache of its tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count, groupby
from typing import Any, NamedTuple

from controller.model.flows import Group, Key, Rule, all_groups, groups_in
from controller.model.rule_set import Guards
from controller.openflow.connection import Connection, Done, PortCounters
from controller.rules.pipeline import PORTS, TABLES
from controller.support.scheduler import Scheduler

_PATIENCE = 2.0  # seconds of silence after which nothing waits for a switch
_PER_CHANGE = 0.002  # seconds more for each change that it has yet to confirm
_HOPELESS = 30.0  # seconds of silence after which its connection is closed


class SwitchError(Exception):
    """The switch went away, fell silent, or refused something."""


class RefusedError(SwitchError):
    """It refused, so asking again at once will not help."""


class Reply:
    """An answer that may not have come yet."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.done = scheduler.signal()
        self.value: Any = None
        self.error: SwitchError | None = None
        self.time = 0.0

    def wait(self) -> Any:
        self.done.wait()
        if self.error:
            raise self.error
        return self.value


class Contents(NamedTuple):
    """What a switch was found to hold in our tables."""

    rules: dict[Key, Rule]
    groups: Mapping[int, Group]
    counted: list[tuple[Rule, int]]  # the rules that have matched packets, and how many
    cookies: dict[Key, int]


def _restoring_order(rule: Rule) -> tuple[bool, int]:
    """The first table lets traffic in, so it comes last. A guard comes before the rules that it outranks."""
    return rule.table == PORTS, -rule.priority


class Switch:
    """`rules` and `groups` are what the switch has been told to hold. Only differences are sent."""

    def __init__(self, node: str, connection: Connection, scheduler: Scheduler) -> None:
        self.node, self.connection, self._scheduler = node, connection, scheduler
        self.rules: dict[Key, Rule] = {}
        self.cookies: dict[Key, int] = {}  # of the rules that have one
        self.groups: dict[Group, int] = {}  # each after those that it needs
        self.has_groups = True
        self.connected = True
        self.opened = False  # the handshake is over
        self.cached = False  # its tables have been read, and it has refused no change since
        self.refusal: str | None = None  # why it refused a change, until it has taken all that it should have
        self.blank = False  # it has come back, and has yet to be given its rules
        self.stalled = False  # connected, but silent
        self.answered = 0.0  # when the last heartbeat that it has answered was sent
        self.changes = 0  # counts what is sent, so that a reading can be known to be out of date
        self._confirmed = 0  # of those
        self._swept = -1  # `changes` when its unused groups were last removed
        self._silence: float | None = None  # for how long a heartbeat has been unanswered
        self._group_ids = count(1)
        self._unfenced: set[Group] = set()
        self._prepared: set[Rule] = set()
        self._guards: Guards = {}  # the last that it was given, while it is known to hold them all
        self._waiting: list[Reply] = []

    @property
    def responsive(self) -> bool:
        return self.connected and self.opened and not self.stalled

    @property
    def usable(self) -> bool:
        """Whether rules can be sent to it."""
        return self.responsive and self.cached

    # Requests

    def _ask(self, request: Callable[[Done], None], check: Callable[[], None] | None = None) -> Reply:
        reply = Reply(self._scheduler)

        def done(value: Any, problem: str | None) -> None:
            self._silence = self._silence and 0.0
            if reply in self._waiting:
                self._waiting.remove(reply)
                reply.value, reply.time = value, self._scheduler.wall()
                reply.error = RefusedError(f"switch {self.node} answered {problem}") if problem else None
                try:
                    if check:
                        check()
                except SwitchError as error:
                    reply.error = error
                reply.done.set()

        self._waiting.append(reply)
        if self.connected and not self.stalled:
            request(done)
        else:
            self._give_up()
        return reply

    def _give_up(self) -> None:
        problem = "does not answer" if self.connected else "disconnected"
        while self._waiting:
            reply = self._waiting.pop()
            reply.error = SwitchError(f"switch {self.node} {problem}")
            reply.done.set()

    def barrier(self) -> Reply:
        """Answered once everything sent before it is in force. It fails if any of that was refused."""

        def accepted() -> None:
            if not self.cached:
                raise RefusedError(f"switch {self.node} refused a rule: {self.refusal}")

        return self._ask(self.connection.barrier, accepted)

    def port_counters(self) -> dict[int, PortCounters]:
        return dict(self._ask(self.connection.read_port_counters).wait())

    def heartbeat(self, interval: float) -> None:
        """Call it every `interval`. Silence is counted in calls, so a delay of ours blames no switch.

        Ryu sends no echo requests, and a frozen switch keeps its connection open.
        """
        if self._silence is None:
            sent, changes, self._silence = self._scheduler.now(), self.changes, 0.0

            def done(*_: object) -> None:
                self.answered, self._confirmed, self._silence, self.stalled = sent, changes, None, False

            self.connection.barrier(done)
            return
        self._silence += interval
        excess = self._silence - _PER_CHANGE * (self.changes - self._confirmed)
        if excess > _HOPELESS:
            self.connection.close()
        elif excess >= _PATIENCE:
            self.stalled = True
            self._give_up()

    def lost(self) -> None:
        self.connected = False
        self._give_up()

    def refused(self, problem: str) -> None:
        """The switch has refused a change, and does not say which."""
        self.refusal, self.cached = problem, False

    def open(self, generation: int | None, fixed: Iterable[Rule]) -> bool:
        """The handshake. Returns whether the switch already had rules."""
        if generation:
            self._ask(lambda done: self.connection.claim(generation, done)).wait()
        try:
            self.has_groups = self._ask(self.connection.has_groups).wait()
        except RefusedError:
            self.has_groups = False
        self.refresh_cache()
        had_rules = bool(self.rules)
        for rule in fixed:
            self.put(rule)
        self.barrier().wait()
        self.opened = True
        return had_rules

    def read(self, table: int | None = None) -> Contents:
        """What the switch really holds. For one table the groups are not read, so only the counts hold."""
        self.connection.fence()
        wants_groups = self.has_groups and table is None
        groups = self._ask(self.connection.read_groups).wait() if wants_groups else {}
        listed = self._ask(lambda done: self.connection.read_rules(groups, table, done)).wait()
        rules, counted, cookies = {}, [], {}
        for rule, packets, cookie in self._scheduler.yielding(listed):
            if rule.table in TABLES:
                rules[key := rule.key] = rule
                if cookie:
                    cookies[key] = cookie
                if packets:
                    counted.append((rule, packets))
        return Contents(rules, groups, counted, cookies)

    def refresh_cache(self) -> None:
        self.rules, groups, _, self.cookies = self.read()
        self._guards = {}
        self.groups = {group: number for number, group in groups.items()}
        self._prepared.clear()
        self.connection.keep_prepared(())
        self._group_ids = count(1)
        self.changes += 1
        self.cached = True

    # Changes

    def put(self, rule: Rule, cookie: int = 0) -> bool:
        """Add or replace a rule, unless it is there under any cookie. Returns whether it had to be sent."""
        key = rule.key
        if self.rules.get(key) == rule:
            return False
        if key in self._guards:
            self._guards = {}
        self._send(key, rule, cookie)
        return True

    def _send(self, key: Key, rule: Rule, cookie: int) -> None:
        if rule.actions:
            self._put_groups(groups_in(rule.actions))
        self.connection.add_rule(rule, self.groups, cookie)
        self.rules[key] = rule
        if cookie:
            self.cookies[key] = cookie
        else:
            self.cookies.pop(key, None)
        self.changes += 1

    def put_guards(self, guards: Guards) -> bool:
        """`put` for each rule. There may be thousands, so giving the same object again costs nothing."""
        changes = self.changes
        for key, (rule, cookie) in self._scheduler.yielding(() if guards is self._guards else guards.items()):
            if self.rules.get(key) != rule or self.cookies.get(key, cookie) != cookie:
                self._send(key, rule, cookie)
        self._guards = guards
        return self.changes != changes

    def change_cookie(self, key: Key, cookie: int) -> None:
        """OpenFlow can only do this by adding the rule again. The rule keeps its counters."""
        self._send(key, self.rules[key], cookie)

    def prepare(self, rule: Rule) -> None:
        """Do ahead what can be done for a rule that a failover may need at once."""
        if rule not in self._prepared:
            self._put_groups(groups_in(rule.actions))
            self.connection.prepare_rule(rule, self.groups)
            self._prepared.add(rule)

    def _put_groups(self, groups: Sequence[Group]) -> None:
        """Afterwards the groups are sure to be in the switch before any message that follows."""
        for group in groups:
            if group not in self.groups:
                self._put_groups(group.needs())
                taken = self.groups.values()
                self.groups[group] = next(number for number in self._group_ids if number not in taken)
                self.connection.add_group(group, self.groups)
                self._unfenced.add(group)
                self.changes += 1
        if self._unfenced and not self._unfenced.isdisjoint(groups):
            self.connection.fence()
            self._unfenced.clear()

    def remove(self, key: Key) -> None:
        del self.rules[key]
        self.cookies.pop(key, None)
        if key in self._guards:
            self._guards = {}
        self.connection.delete_rule(key)
        self.changes += 1

    def remove_unused_groups(self, standing_by: Iterable[Rule]) -> bool:
        """Keep only the groups of the switch's rules, and of prepared rules that are still `standing_by`."""
        prepared = len(self._prepared)
        self._prepared.intersection_update(standing_by)
        if len(self._prepared) != prepared:
            self.connection.keep_prepared(self._prepared)
        elif self._swept == self.changes:
            return False
        used = all_groups([*self.rules.values(), *self._prepared])
        unused = [group for group in reversed(self.groups) if group not in used]
        for group in unused:
            self.connection.fence()  # after whatever used it
            self.connection.delete_group(self.groups.pop(group))
            self.changes += 1
        self._swept = self.changes
        return bool(unused)

    def programmed(self) -> None:
        """It has confirmed all that it should hold."""
        self.blank, self.refusal = False, None

    def put_back(self, found: Contents) -> dict[str, int]:
        """Undo what somebody else has changed. Returns how many rules and groups differed, by how."""
        numbers = {number: group for group, number in self.groups.items()}
        if found.rules == self.rules and found.groups == numbers:
            return {}
        groups = [number for number, group in numbers.items() if found.groups.get(number) != group]
        rules = [rule for key, rule in self.rules.items() if found.rules.get(key) != rule]
        foreign_rules = found.rules.keys() - self.rules.keys()
        foreign_groups = [number for number in reversed(list(found.groups)) if number not in numbers]
        connection = self.connection
        for key in foreign_rules:
            connection.delete_rule(key)
        for number in groups:
            connection.add_group(numbers[number], self.groups, replace=number in found.groups)
            connection.fence()
        for _, together in groupby(sorted(rules, key=_restoring_order), _restoring_order):
            for rule in together:
                connection.add_rule(rule, self.groups, self.cookies.get(rule.key, 0))
            connection.fence()
        for number in foreign_groups:
            connection.delete_group(number)
            connection.fence()
        connection.flush()
        self.changes += len(groups) + len(rules) + 1
        missing = sum(rule.key not in found.rules for rule in rules)
        counts = {
            "missing rules": missing,
            "altered rules": len(rules) - missing,
            "foreign rules": len(foreign_rules),
            "missing or altered groups": len(groups),
            "foreign groups": len(foreign_groups),
        }
        return {what: number for what, number in counts.items() if number}
