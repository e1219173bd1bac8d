"""What the controller needs of its connection to a switch."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from controller.model.flows import Group, Key, Rule

Done = Callable[[Any, str | None], None]  # given the answer to a request, or None and why it was refused
Counted = Iterable[tuple[Rule, int, int]]  # rules, each with the packets that it has matched and its cookie


class PortState(NamedTuple):
    carrier: bool
    live: bool  # a fast-failover group would use it: BFD is up, or not in use
    mac: str  # of the switch's own interface; another one means another cable


class PortCounters(NamedTuple):
    rx_packets: int
    tx_packets: int
    rx_bytes: int
    tx_bytes: int
    rx_dropped: int
    tx_dropped: int


class Connection(Protocol):
    """Changes and frames wait for `flush`. A request is sent at once, with them. Nothing blocks."""

    dpid: int
    bridge: str | None  # the switch's own name, if it tells it
    ports: dict[int, PortState]

    @property
    def has_unread(self) -> bool:
        """Whether messages from the switch have arrived, and are yet to be handled."""

    def add_rule(self, rule: Rule, ids: Mapping[Group, int], cookie: int) -> None: ...

    def prepare_rule(self, rule: Rule, ids: Mapping[Group, int]) -> None:
        """Encode a rule now, so that a failover can send it without delay."""

    def keep_prepared(self, rules: Collection[Rule]) -> None:
        """Forget the encoding of all other rules."""

    def delete_rule(self, key: Key) -> None: ...

    def add_group(self, group: Group, ids: Mapping[Group, int], replace: bool = False) -> None: ...

    def delete_group(self, number: int) -> None: ...

    def fence(self) -> None:
        """A barrier whose answer is not needed. Between two barriers a switch may reorder messages."""

    def send_frame(self, frame: bytes, ports: Sequence[int]) -> None: ...

    def flush(self) -> None: ...

    def barrier(self, done: Done) -> None: ...

    def claim(self, generation: int, done: Done) -> None:
        """Become the switch's master."""

    def has_groups(self, done: Done) -> None:
        """Answers whether the switch has all that the rules need of groups."""

    def has_extensions(self, done: Done) -> None:
        """Answers whether the switch is an Open vSwitch."""

    def read_groups(self, done: Done) -> None:
        """Answers with the groups by number, each after those that it needs."""

    def read_rules(self, groups: Mapping[int, Group], table: int | None, done: Done) -> None:
        """Answers with `Counted`, for one table or for all."""

    def read_port_counters(self, done: Done) -> None:
        """Answers with `PortCounters` by port."""

    def close(self) -> None: ...
