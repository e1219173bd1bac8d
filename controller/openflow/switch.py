"""One connected switch: requests to it, and whether it answers them."""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from controller.model.flows import Group, Key, Rule
from controller.openflow.connection import Connection, Done
from controller.rules.pipeline import TABLES
from controller.rules.users_app import FIRST_APP_GROUP
from controller.support.clock import Clock

T = TypeVar("T")

_PATIENCE = 2.0  # seconds of silence after which nothing waits for a switch
_PER_CHANGE = 0.002  # seconds more for each change that it has yet to confirm
_CLOSE_AFTER = 30.0  # seconds of silence after which its connection is closed


class SwitchError(Exception):
    """The switch went away, fell silent, or refused something."""


class RefusedError(SwitchError):
    """It refused, so asking again at once will not help."""


class Reply:
    """An answer that may not have come yet."""

    def __init__(self) -> None:
        self.is_done = False
        self.value: Any = None
        self.error: SwitchError | None = None
        self.time = 0.0
        self.on_done: Callable[[], None] | None = None

    def finish(self, value: Any, error: SwitchError | None) -> None:
        self.is_done, self.value, self.error = True, value, error
        if self.on_done:
            self.on_done()


# Work that has to wait yields what it waits for, and the loop does the waiting. It yields seconds, or
# a reply. For a reply it gets the value back, or SwitchError is raised in it.
Task = Generator[float | Reply, Any, T]


class Contents(NamedTuple):
    """What a switch was found to hold in our tables."""

    rules: dict[Key, Rule]
    groups: Mapping[int, Group]
    counted: list[tuple[Rule, int]]  # the rules that have matched packets, and how many
    cookies: dict[Key, int]


class Switch:
    """It lasts as long as the connection. A switch that connects again is a new one."""

    def __init__(self, node: str, connection: Connection, clock: Clock) -> None:
        self.node, self.connection, self._clock = node, connection, clock
        self.has_groups = self.has_extensions = True
        self.connected = True
        self.opened = False  # the handshake is over
        self.tables_known = False  # its tables have been read, and it has refused no change since
        self.refusal: str | None = None  # why it refused a change, until it has taken all that it should have
        self.unprogrammed = False  # it has come back, and has yet to be given its rules
        self.damage = 0  # counts the signs that somebody else has changed its tables, until they are restored
        self.stalled = False  # connected, but silent
        self.answered = 0.0  # when the last heartbeat that it has answered was sent
        self.changes = 0  # counts what is sent, so that a reading can be known to be out of date
        self._confirmed = 0  # of those
        self._silence: float | None = None  # for how long a heartbeat has been unanswered
        self._waiting: list[Reply] = []

    @property
    def responsive(self) -> bool:
        return self.connected and self.opened and not self.stalled

    @property
    def usable(self) -> bool:
        """Whether rules can be sent to it."""
        return self.responsive and self.tables_known

    def _ask(self, request: Callable[[Done], None], confirms_changes: bool = False) -> Reply:
        reply = Reply()

        def done(value: Any, problem: str | None) -> None:
            self._silence = self._silence and 0.0
            if reply in self._waiting:
                self._waiting.remove(reply)
                error = RefusedError(f"switch {self.node} answered {problem}") if problem else None
                if confirms_changes and not self.tables_known:
                    error = RefusedError(f"switch {self.node} refused a rule: {self.refusal}")
                reply.time = self._clock.wall()
                reply.finish(value, error)

        self._waiting.append(reply)
        if self.connected and not self.stalled:
            request(done)
        else:
            self._give_up()
        return reply

    def _give_up(self) -> None:
        problem = "does not answer" if self.connected else "disconnected"
        while self._waiting:
            self._waiting.pop().finish(None, SwitchError(f"switch {self.node} {problem}"))

    def barrier(self) -> Reply:
        """Answered once everything sent before it is in force. It fails if any of that was refused."""
        return self._ask(self.connection.barrier, confirms_changes=True)

    def port_counters(self) -> Reply:
        """Answered with `PortCounters` by port."""
        return self._ask(self.connection.read_port_counters)

    def heartbeat(self, interval: float) -> None:
        """Call it every `interval`. Silence is counted in calls, so a delay of ours blames no switch.

        Ryu sends no echo requests, and a frozen switch keeps its connection open.
        """
        if self._silence is None:
            sent, changes, self._silence = self._clock.now(), self.changes, 0.0

            def done(*_: object) -> None:
                self.answered, self._confirmed, self._silence, self.stalled = sent, changes, None, False

            self.connection.barrier(done)
            return
        self._silence += interval
        excess = self._silence - _PER_CHANGE * (self.changes - self._confirmed)
        if excess > _CLOSE_AFTER:
            self.connection.close()
        elif excess >= _PATIENCE:
            self.stalled = True
            self._give_up()

    def lost(self) -> None:
        self.connected = False
        self._give_up()

    def handshake(self, generation: int | None) -> Task[None]:
        """Become its master if there are several controllers, and find out what it can do."""
        if generation:
            yield self._ask(partial(self.connection.claim, generation))
        self.has_extensions = yield self._ask(self.connection.has_extensions)
        try:
            self.has_groups = yield self._ask(self.connection.has_groups)
        except RefusedError:
            self.has_groups = False

    def read(self, table: int | None = None) -> Task[Contents]:
        """What the switch really holds. For one table the groups are not read, so only the counts hold."""
        self.connection.fence()
        groups = (yield self._ask(self.connection.read_groups)) if self.has_groups and table is None else {}
        groups = {number: group for number, group in groups.items() if number < FIRST_APP_GROUP}
        listed = yield self._ask(partial(self.connection.read_rules, groups, table))
        rules, counted, cookies = {}, [], {}
        for rule, packets, cookie in self._clock.yielding(listed):
            if rule.table in TABLES:
                rules[key := rule.key] = rule
                if cookie:
                    cookies[key] = cookie
                if packets:
                    counted.append((rule, packets))
        return Contents(rules, groups, counted, cookies)
