"""One switch's wanted table. This is the only module that changes a switch's rules and groups."""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Set
from itertools import count, groupby

from controller.model.flows import Group, Key, Rule, all_groups, groups_in
from controller.openflow.switch import Contents, Switch
from controller.rules.order import TO_PLAIN, admits_hosts, restoring_rank
from controller.support.cache import Cache


class Table:
    """It begins as what the switch was `found` to hold, so a new controller sends only what differs."""

    def __init__(self, switch: Switch, found: Contents) -> None:
        self.switch, self._connection = switch, switch.connection
        self.rules, self.cookies = found.rules, found.cookies
        self.groups = {group: number for number, group in found.groups.items()}  # each after those it needs
        self._group_ids = count(1)
        self._unfenced: set[Group] = set()
        self._prepared: set[Rule] = set()
        self._additions = 0  # counts the rules that are put
        self._unused_groups = Cache[list[Group]]()
        self._held_back: set[Key] = set()  # wanted, but not sent while the switch's tables are damaged
        self._connection.keep_prepared(())
        switch.changes += 1
        switch.tables_known, switch.damage = True, 0
        if TO_PLAIN not in self.rules:
            # Somebody has emptied the switch, so its guards may be gone. Hosts stay out until those are back.
            for rule in list(filter(admits_hosts, self.rules.values())):
                self.remove(rule.key)
            self._connection.fence()

    def put(self, rule: Rule, cookie: int = 0) -> bool:
        """Add or replace a rule, unless it is there under any cookie. Returns whether it had to be sent."""
        if self.rules.get(key := rule.key) == rule:
            return False
        self.rules[key] = rule
        self._additions += 1
        self.set_cookie(key, cookie)
        return True

    def set_cookie(self, key: Key, cookie: int) -> None:
        """OpenFlow can only do this by adding the rule again. The rule keeps its counters."""
        if cookie:
            self.cookies[key] = cookie
        else:
            self.cookies.pop(key, None)
        self._send(key)

    def _send(self, key: Key) -> None:
        rule = self.rules[key]
        if self.switch.damage and admits_hosts(rule):
            self._held_back.add(key)
            return
        if rule.actions:
            self._put_groups(groups_in(rule.actions))
        self._connection.add_rule(rule, self.groups, self.cookies.get(key, 0))
        self.switch.changes += 1

    def remove(self, key: Key) -> None:
        del self.rules[key]
        self.cookies.pop(key, None)
        self._connection.delete_rule(key)
        self.switch.changes += 1

    def prepare(self, rule: Rule) -> None:
        """Do ahead what can be done for a rule that a failover may need at once."""
        if rule not in self._prepared:
            self._put_groups(groups_in(rule.actions))
            self._connection.prepare_rule(rule, self.groups)
            self._prepared.add(rule)

    def _put_groups(self, groups: Sequence[Group]) -> None:
        """Afterwards the groups are sure to be in the switch before any message that follows."""
        for group in groups:
            if group not in self.groups:
                self._put_groups(group.needs())
                taken = self.groups.values()
                self.groups[group] = next(number for number in self._group_ids if number not in taken)
                self._connection.add_group(group, self.groups)
                self._unfenced.add(group)
                self.switch.changes += 1
        if self._unfenced and not self._unfenced.isdisjoint(groups):
            self._connection.fence()
            self._unfenced.clear()

    def keep_prepared(self, standby: Iterable[Rule]) -> None:
        """Forget the prepared rules that are no longer on `standby`."""
        if (prepared := self._prepared.intersection(standby)) != self._prepared:
            self._prepared = prepared
            self._connection.keep_prepared(prepared)

    def unused_groups(self, leaving: Set[Key]) -> list[Group]:
        """The groups that no rule, prepared or sent, needs once the `leaving` ones have gone."""

        def find() -> list[Group]:
            staying = dict(self.rules)
            for key in leaving:
                staying.pop(key, None)
            used = all_groups([*staying.values(), *self._prepared])
            return [group for group in reversed(self.groups) if group not in used]

        return self._unused_groups.get(self._group_users(leaving), find)

    def _group_users(self, leaving: Set[Key]) -> object:
        """Removing a rule that is leaving changes none of this, so unused groups can be found beforehand."""
        staying = len(self.rules) - len(self.rules.keys() & leaving)
        return self._additions, staying, leaving, len(self.groups), frozenset(self._prepared)

    def remove_unused_groups(self, gone: Set[Key]) -> bool:
        """`gone` are the rules that were just removed. Returns whether there were any such groups."""
        unused = self.unused_groups(gone if self.rules.keys().isdisjoint(gone) else set())
        self._delete_groups([self.groups.pop(group) for group in unused])
        self._unused_groups.put(self._group_users(set()), [])
        return bool(unused)

    def _delete_groups(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._connection.fence()  # after whatever used it
            self._connection.delete_group(number)
            self.switch.changes += 1

    def restore(self, found: Contents) -> dict[str, int]:
        """Undo what somebody else has changed. Returns how many rules and groups differed, by how.

        Hosts' ports stay closed until `repaired`. If the switch were emptied again amid these messages, they
        could otherwise leave it with plain forwarding and no guards.
        """
        numbers = {number: group for group, number in self.groups.items()}
        if found.rules == self.rules and found.groups == numbers:
            return {}
        self.switch.damage += 1
        groups = [number for number, group in numbers.items() if found.groups.get(number) != group]
        rules = [rule for key, rule in self.rules.items() if found.rules.get(key) != rule]
        foreign_rules = found.rules.keys() - self.rules.keys()
        foreign_groups = [number for number in reversed(list(found.groups)) if number not in numbers]
        for key in foreign_rules:
            self._connection.delete_rule(key)
        for number in groups:
            self._connection.add_group(numbers[number], self.groups, replace=number in found.groups)
            self._connection.fence()
        for _, together in groupby(sorted(rules, key=restoring_rank), restoring_rank):
            for rule in together:
                self._send(rule.key)
            self._connection.fence()
        self._delete_groups(foreign_groups)
        self.switch.changes += len(groups) + len(foreign_rules)
        missing = sum(rule.key not in found.rules for rule in rules)
        counts = {
            "missing rules": missing,
            "altered rules": len(rules) - missing,
            "foreign rules": len(foreign_rules),
            "missing or altered groups": len(groups),
            "foreign groups": len(foreign_groups),
        }
        return {what: number for what, number in counts.items() if number}

    def repaired(self) -> None:
        """The switch has confirmed the restored rules, and has lost none since."""
        self.switch.damage = 0
        for key in self._held_back & self.rules.keys():
            self._send(key)
        self._held_back.clear()
        self._connection.flush()
