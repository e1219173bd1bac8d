"""Rules and groups as plain values. A group is known by its content; each switch numbers its own."""

from __future__ import annotations

from functools import lru_cache
from hashlib import blake2b
from typing import Any, Literal, NamedTuple

IN_PORT = 0xFFFFFFF8
TABLE = 0xFFFFFFF9  # in a packet-out: through the tables
CONTROLLER = 0xFFFFFFFD
LOCAL = 0xFFFFFFFE  # the bridge's own interface, by which its machine can be a host

Action = tuple[str, Any]  # "output", "group", "ct", "hash" or a field's name, and its value
Fields = tuple[tuple[str, Any], ...]  # sorted by name; IP addresses are prefixes
Key = tuple[int, int, Fields]


class Bucket(NamedTuple):
    watch: int | Group | None  # usable while this port or group is live
    actions: tuple[Action, ...]


class Group(NamedTuple):
    kind: Literal["all", "select", "indirect", "failover"]
    buckets: tuple[Bucket, ...]

    def needs(self) -> list[Group]:
        """The groups that must exist before this one."""
        watched = [bucket.watch for bucket in self.buckets if isinstance(bucket.watch, Group)]
        return watched + [group for bucket in self.buckets for group in groups_in(bucket.actions)]


# Open vSwitch refuses a failover bucket that watches nothing, so the last resort watches this.
ALWAYS = Group("indirect", (Bucket(None, ()),))


class Rule(NamedTuple):
    table: int
    priority: int
    match: Fields
    actions: tuple[Action, ...] = ()
    goto: int | None = None

    @property
    def key(self) -> Key:
        """What OpenFlow knows a rule by: adding another with the same key replaces it."""
        return self[:3]


Placed = tuple[str, Rule]  # a node, and a rule on its switch


@lru_cache(maxsize=4096)
def cookie_of(chain: str) -> int:
    """The cookie of a chain's rules. It is never 0, which the rules of no chain have.

    A cookie is no part of a `Rule`. So it changes no label, and a rule that lacks one is not replaced.
    """
    return int.from_bytes(blake2b(chain.encode(), digest_size=6).digest()) or 1


def port_text(port: int) -> str:
    return {LOCAL: "LOCAL", CONTROLLER: "controller", IN_PORT: "in_port"}.get(port, str(port))


def fields(**values: Any) -> Fields:
    return tuple(sorted([item for item in values.items() if item[1] is not None]))


def groups_in(actions: tuple[Action, ...]) -> list[Group]:
    return [value for name, value in actions if name == "group"]


def all_groups(rules: list[Rule]) -> set[Group]:
    """The groups that the rules use, directly or through other groups."""
    found: set[Group] = set()
    waiting = [value for rule in rules for name, value in rule.actions if name == "group"]
    while waiting:
        if (group := waiting.pop()) not in found:
            found.add(group)
            waiting += group.needs()
    return found
