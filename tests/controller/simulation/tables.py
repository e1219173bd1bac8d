"""One switch's flow tables and groups, changed as OpenFlow 1.3 says."""

from collections import defaultdict
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

from controller.model.flows import Group, Rule, groups_in
from controller.verifier.lookup import MatchIndex

_PRIORITY = itemgetter(1)


@dataclass
class Entry:
    """A rule as a switch holds it. It knows its groups only by number."""

    rule: Rule
    numbers: dict[int, int]  # by the `id` of each group in the rule
    cookie: int = 0
    packets: int = 0

    @classmethod
    def of(cls, rule, ids, cookie=0):
        return cls(rule, {id(group): ids[group] for group in groups_in(rule.actions)}, cookie)


class GroupEntry(NamedTuple):
    """A group as a switch holds it."""

    group: Group
    numbers: dict[int, int]  # by the `id` of each group that it needs
    depth: int

    @classmethod
    def of(cls, group, ids):
        return cls(group, {id(needed): ids[needed] for needed in group.needs()}, _depth(group))


def _depth(group):
    return 1 + max(map(_depth, group.needs()), default=0)


class Tables:
    """Each change returns OpenFlow's error if it is refused."""

    def __init__(self):
        self.rules, self.groups = {}, {}
        self.is_full = False
        self._indexes = defaultdict(MatchIndex)  # of every key that the switch has ever held
        self._indexed = set()
        self._fitting = defaultdict(dict)  # by table and headers: the keys, highest priority first

    def add_rule(self, entry):
        key = entry.rule.key
        if not all(number in self.groups for number in entry.numbers.values()):
            return "OFPBAC_BAD_OUT_GROUP"
        if key in self.rules:
            entry.packets = self.rules[key].packets
        elif self.is_full:
            return "OFPFMFC_TABLE_FULL"
        self.rules[key] = entry
        if key not in self._indexed:
            self._indexed.add(key)
            self._indexes[key[0]].add(key[2], key)
            self._fitting[key[0]].clear()

    def delete_rule(self, key):
        self.rules.pop(key, None)

    def add_group(self, number, entry, replace):
        if replace != (number in self.groups):
            return "OFPGMFC_UNKNOWN_GROUP" if replace else "OFPGMFC_GROUP_EXISTS"
        if not all(needed in self.groups for needed in entry.numbers.values()):
            return "OFPBAC_BAD_OUT_GROUP"
        self.groups[number] = entry

    def users_of(self, number):
        """The keys of the rules that go when this group is deleted."""
        return [key for key, entry in self.rules.items() if number in entry.numbers.values()]

    def lookup(self, table, packet, headers):
        """`headers` are the packet's values, as a tuple."""
        if (keys := self._fitting[table].get(headers)) is None:
            keys = self._fitting[table][headers] = sorted(self._indexes[table].find(packet), key=_PRIORITY)[
                ::-1
            ]
        for key in keys:
            if entry := self.rules.get(key):
                return entry
        return None

    def listed_groups(self):
        in_order = sorted(self.groups.items(), key=lambda item: item[1].depth)
        return {number: entry.group for number, entry in in_order}

    def listed_rules(self, groups, table):
        """The rules with their counters, as a reader would decode them who knows these groups."""

        def decoded(entry):
            actions = tuple(
                (name, groups.get(entry.numbers[id(value)], Group("all", ())) if name == "group" else value)
                for name, value in entry.rule.actions
            )
            return entry.rule._replace(actions=actions)

        return [
            (decoded(entry) if entry.numbers else entry.rule, entry.packets, entry.cookie)
            for key, entry in self.rules.items()
            if table in (None, key[0])
        ]
