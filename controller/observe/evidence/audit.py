"""Whose tables to read next. Readings show the rules' counters, and what somebody else has changed."""

from __future__ import annotations

from collections.abc import Collection

from controller.observe.switches import Switches
from controller.openflow.switch import Switch
from controller.rules.pipeline import CLASSIFY

_RULES_A_SECOND = 1500  # in all; a userspace switch does not forward while it lists its rules
_OFTENEST = 0.5  # seconds between two readings of a switch
_COUNTS_EVERY = 1.0  # seconds between readings of the classifier alone, where full readings are rarer


class Auditor:
    """The loop takes the readings that are `due`, and says when each is `done`."""

    def __init__(self, switches: Switches) -> None:
        self._switches = switches
        self.due: list[tuple[Switch, int | None]] = []  # with the table to read, or None for all
        self.drifted: dict[str, float] = {}  # when each switch was last found changed
        self._audited: dict[str, float] = {}
        self._counted: dict[str, float] = {}
        self._sizes: dict[str, int] = {}
        self._reading: set[str] = set()
        self._credit = 0.0  # rules that may be read

    def removed(self, switch: Switch, now: float) -> None:
        """The switch says that it has lost a rule which it should have."""
        self.drifted[switch.node] = now
        switch.damage += 1
        self._ask(switch.node, None, now)

    def suspect(self, node: str) -> None:
        """Read this switch's tables next."""
        self._audited[node] = min(self._audited.get(node, 0.0), self._counted.get(node, 0.0) - 3600)

    def schedule(self, ends: Collection[str], elapsed: float, now: float) -> None:
        """`ends` are the nodes at which chains' packets are counted."""
        self._credit = min(self._credit + elapsed * _RULES_A_SECOND, _RULES_A_SECOND / 2)
        for switch in self._switches.values():
            if switch.damage:
                self._ask(switch.node, None, now)
        for node in sorted(self._switches, key=lambda node: self._audited.get(node, 0.0)):
            if self._credit <= 0 or now < self._audited.get(node, 0.0) + _OFTENEST:
                break
            if self._ask(node, None, now):
                # A switch that has never been read may have as many rules as it has been sent changes.
                self._credit -= self._sizes.get(node, self._switches[node].changes)
        late = [node for node in ends if now > self._counted.get(node, 0.0) + _COUNTS_EVERY]
        for node in sorted(late, key=lambda node: self._counted.get(node, 0.0))[:4]:
            self._counted[node] = now
            self._ask(node, CLASSIFY, now)

    def _ask(self, node: str, table: int | None, now: float) -> bool:
        switch = self._switches.get(node)
        if not switch or not switch.usable or node in self._reading:
            return False
        self._reading.add(node)
        self._counted[node] = now
        if table is None:
            self._audited[node] = now
        self.due.append((switch, table))
        return True

    def done(self, node: str, size: int) -> None:
        """`size` is the number of rules that the switch should have."""
        self._reading.remove(node)
        self._sizes[node] = size
