"""Changes to several switches' tables, to be confirmed together."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby

from controller.dataplane.table import Table
from controller.model.flows import Key, Placed, all_groups
from controller.model.rule_set import Guards, WantedTable
from controller.openflow.switch import Contents, Reply
from controller.rules.order import removable, removal_rank
from controller.support.clock import Clock


class Update:
    """It leaves out a switch that returns after it began, because that has missed the earlier changes."""

    def __init__(self, tables: Iterable[Table], clock: Clock) -> None:
        self.tables = {table.switch.node: table for table in tables if table.switch.usable}
        self._yielding = clock.yielding
        self._touched: dict[str, Table] = {}

    def put(self, rules: Iterable[Placed], cookie: int = 0) -> None:
        self.put_together(self._yielding(rules), cookie)

    def put_together(self, rules: Iterable[Placed], cookie: int = 0) -> None:
        """With no turn for other threads, so that a failover cannot come between two of the rules."""
        for node, rule in rules:
            if (table := self.tables.get(node)) and table.put(rule, cookie):
                self._touched[node] = table

    def put_guards(self, node: str, guards: Guards) -> None:
        table = self.tables[node]
        for rule, cookie in self._yielding(guards.values()):
            if table.put(rule, cookie):
                self._touched[node] = table
        table.switch.connection.flush()  # it can work while the others' rules are encoded

    def lacks(self, placed: Placed) -> bool:
        """Whether the switch has no rule with this one's match."""
        node, rule = placed
        return node in self.tables and rule.key not in self.tables[node].rules

    def prepare(self, rules: Iterable[Placed]) -> None:
        for node, rule in self._yielding(rules):
            if table := self.tables.get(node):
                table.prepare(rule)
                table.switch.connection.flush()

    def remove(self, node: str, keys: Iterable[Key]) -> None:
        table = self.tables[node]
        for key in filter(table.rules.__contains__, keys):
            table.remove(key)
            self._touched[node] = table

    def surplus(self, node: str, wanted: WantedTable) -> set[Key]:
        """The rules that the switch has, and can do without. It also does ahead what it can of `trim`."""
        table, surplus = self.tables[node], set[Key]()
        # The switch has been given all the wanted rules, so with as many it has no others.
        if len(table.rules) != len(wanted.rules) or table.switch.refusal:
            lacking = wanted.rules.keys() - table.rules.keys() if table.switch.refusal else ()
            surplus = removable(set(table.rules).difference(wanted.rules), lacking)
        table.keep_prepared(wanted.standby)
        table.unused_groups(surplus)
        return surplus

    def trim(self, node: str, wanted: WantedTable, surplus: set[Key]) -> None:
        """Remove the surplus rules and unused groups, and give the rules that stay their wanted cookies."""
        table = self.tables[node]
        for _, together in groupby(sorted(surplus, key=removal_rank), removal_rank):
            self.remove(node, self._yielding(together))
            table.switch.connection.fence()
        if table.cookies != wanted.cookies:
            for key, cookie in wanted.cookies.items():
                if key in table.rules and table.cookies.get(key) != cookie:
                    table.set_cookie(key, cookie)
                    self._touched[node] = table
        if table.remove_unused_groups(surplus):
            self._touched[node] = table

    def flush(self) -> None:
        for table in self._touched.values():
            table.switch.connection.flush()

    def barriers(self) -> list[Reply]:
        """They are answered once all that was sent is in force, and fail if any of it may not be."""
        touched, self._touched = self._touched, {}
        return [table.switch.barrier() for table in touched.values()]


def differences(node: str, found: Contents, wanted: WantedTable) -> list[str]:
    """How a reading of a switch differs from what it should hold."""
    have, want = set(found.rules.values()), set(wanted.rules.values())
    needed = all_groups([*want, *wanted.standby])
    return [
        *(f"{node} lacks {rule}" for rule in want - have),
        *(f"{node} should not have {rule}" for rule in have - want),
        *(f"{node} should not have group {n}" for n, group in found.groups.items() if group not in needed),
    ]
