"""Make-before-break: new hops, then the entries that lead onto them, and only later what is left over."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from controller.model.flows import Key, Placed, Rule, all_groups
from controller.model.rule_set import Guards, RuleSet, Tables
from controller.model.wiring import Port
from controller.openflow.switch import Switch
from controller.rules import pipeline
from controller.support.scheduler import Scheduler

_IN_FLIGHT = 0.3  # seconds for packets and the switches' caches to leave the old rules


class Installer:
    """One pass's changes, to the switches whose tables are known when it begins."""

    def __init__(self, switches: Iterable[Switch], scheduler: Scheduler) -> None:
        self.switches = {switch.node: switch for switch in switches if switch.usable}
        self._scheduler, self._yielding = scheduler, scheduler.yielding
        self._touched: dict[str, Switch] = {}
        self._caches = {node: switch.rules for node, switch in self.switches.items()}

    def continues(self, earlier: Installer) -> bool:
        """Whether each switch still holds what that gave it. One whose tables were read again may not."""
        return all(earlier._caches.get(node) is switch.rules for node, switch in self.switches.items())

    def put(self, rules: Iterable[Placed], cookie: int = 0) -> None:
        self.put_together(self._yielding(rules), cookie)

    def put_together(self, rules: Iterable[Placed], cookie: int = 0) -> None:
        """With no turn for other threads, so that a failover cannot come between two of the rules."""
        for node, rule in rules:
            if (switch := self.switches.get(node)) and switch.put(rule, cookie):
                self._touched[node] = switch

    def put_guards(self, guards: Mapping[str, Guards]) -> None:
        for node, switch in self.switches.items():
            if switch.put_guards(guards[node]):
                self._touched[node] = switch
                switch.connection.flush()  # it can work while the others' rules are encoded

    def prepare(self, rule_set: RuleSet, cookie: int = 0) -> None:
        """Install all of a rule set that no packet can reach yet."""
        self.put(rule_set.hops, cookie)
        unreached = (
            (node, rule)
            for node, rule in rule_set.entries
            if rule.table == pipeline.PORTS
            and node in self.switches
            and rule.key not in self.switches[node].rules
        )
        self.put(unreached, cookie)

    def remove(self, rules: Iterable[Placed]) -> None:
        for node, rule in rules:
            if (switch := self.switches.get(node)) and rule.key in switch.rules:
                switch.remove(rule.key)
                self._touched[node] = switch

    def close_other_merges(self, merges: Mapping[str, Port]) -> None:
        """A hitless chain's routes turn to a new merge point one by one. Each point would deliver a copy."""
        for node, switch in self._yielding(self.switches.items() if merges else ()):
            leaving = [
                (key, dict(key[2])) for key in switch.rules if key[:2] == (pipeline.PORTS, pipeline.NORMAL)
            ]
            self.remove(
                (node, Rule(*key))
                for key, match in leaving
                if match.get("eth_dst") in merges and (node, match["in_port"]) != merges[match["eth_dst"]]
            )
        self.confirm()

    def flush(self) -> None:
        for switch in self._touched.values():
            switch.connection.flush()

    def confirm(self) -> None:
        """Wait until all that was sent is in force. Raises SwitchError if any of it may not be."""
        replies = [switch.barrier() for switch in self._touched.values()]
        self._touched = {}
        for reply in replies:
            reply.wait()

    def stand_by(self, rules: Iterable[Placed]) -> None:
        """Encode backups' entries now, and install their groups, so that a failover need not."""
        for node, rule in self._yielding(rules):
            if switch := self.switches.get(node):
                switch.prepare(rule)
                switch.connection.flush()

    def hand_over(self, users: Iterable[tuple[int, Tables]]) -> None:
        """A rule that chains share has the cookie of one. When that one leaves it, it gets another's.

        `users` are each chain's cookie and rules.
        """
        by_node: dict[str, dict[int, dict[Key, Rule]]] = {}
        for cookie, tables in self._yielding(users):
            for node, table in tables.items():
                by_node.setdefault(node, {})[cookie] = table
        for node, switch in self._yielding(self.switches.items()):
            used, heirs = by_node.get(node, {}), dict[Key, int]()
            left = [key for key, cookie in switch.cookies.items() if key not in used.get(cookie, ())]
            for cookie, table in reversed(used.items()) if left else ():
                heirs |= dict.fromkeys(table, cookie)
            for key in filter(heirs.__contains__, left):
                switch.change_cookie(key, heirs[key])
                self._touched[node] = switch

    def tidy(self, intended: Tables, standing_by: Mapping[str, Sequence[Rule]], slowest_ms: float) -> None:
        """Remove whatever else the switches hold, once the last packets have left it."""
        stale = {
            node: _stale(switch, intended[node]) for node, switch in self._yielding(self.switches.items())
        }
        if any(stale.values()):
            self._scheduler.sleep(_IN_FLIGHT + slowest_ms / 1000)
        for node, switch in self._yielding(self.switches.items()):
            # Ports close first, then plain forwarding goes, and only then the guards and the chains' entries.
            steps: list[list[Placed]] = [[], [], []]
            for key in stale[node]:
                is_plain = key[:2] == (pipeline.PLAIN, pipeline.NORMAL)
                steps[0 if key[0] == pipeline.PORTS else 1 if is_plain else 2].append((node, Rule(*key)))
            for step in filter(None, steps):
                self.remove(self._yielding(step))
                switch.connection.fence()
            if switch.remove_unused_groups(standing_by.get(node, ())):
                self._touched[node] = switch
        self.confirm()

    def audit(self, intended: Tables, standing_by: Mapping[str, Sequence[Rule]]) -> list[str]:
        """Read every switch's tables afresh, and say how they differ from what is intended."""
        found = []
        for node, switch in self.switches.items():
            rules, groups, *_ = switch.read()
            have, want = set(rules.values()), set(intended[node].values())
            found += [f"{node} lacks {rule}" for rule in want - have]
            found += [f"{node} should not have {rule}" for rule in have - want]
            needed = all_groups([*want, *standing_by.get(node, ())])
            found += [
                f"{node} should not have group {number}"
                for number, group in groups.items()
                if group not in needed
            ]
        return found


def _stale(switch: Switch, intended: Mapping[Key, Rule]) -> set[Key]:
    """Source guards and exact guards stand for one another. One kind stays while the other is refused."""
    stale = set(switch.rules).difference(intended)
    lacking = {key[:2] for key in intended.keys() - switch.rules.keys()} if switch.refusal else set()
    exact, wide = (pipeline.PLAIN, pipeline.GUARD), (pipeline.PLAIN, pipeline.SOURCE_GUARD)
    needed = {kind for kind, other in ((exact, wide), (wide, exact)) if other in lacking}
    return {key for key in stale if key[:2] not in needed}
