"""Drift: reading the switches' tables in turn, and putting back what somebody else has changed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection

from controller.observe.switches import Switches
from controller.openflow.switch import Contents, Switch, SwitchError
from controller.rules.pipeline import CLASSIFY
from controller.support.events import Events
from controller.support.scheduler import Scheduler
from placement.model.elements import Element

_RULES_A_SECOND = 1500  # in all; a userspace switch does not forward while it lists its rules
_OFTENEST = 0.5  # seconds between two readings of a switch
_COUNTS_EVERY = 1.0  # seconds between readings of the classifier alone, where whole readings are rarer
_GATHER = 0.02  # seconds for the rest of a deletion to be over


class Auditor:
    """`on_reading` is given each reading, the time of it, and whether it is of all the tables."""

    def __init__(
        self,
        switches: Switches,
        scheduler: Scheduler,
        events: Events,
        on_reading: Callable[[Switch, Contents, float, bool], None],
    ) -> None:
        self._switches, self._scheduler, self._events = switches, scheduler, events
        self._on_reading = on_reading
        self.drifted: dict[str, float] = {}  # when each switch was last found changed
        self.damaged: Counter[str] = Counter()  # the rules that each switch has lost, until they are put back
        self._audited: dict[str, float] = {}
        self._counted: dict[str, float] = {}
        self._reading: set[str] = set()
        self._credit = 0.0  # rules that may be read

    def removed(self, node: str) -> None:
        """The switch says that it has lost a rule which it should have."""
        self.drifted[node] = self._scheduler.now()
        self.damaged[node] += 1
        self._start(node, None, _GATHER)

    def suspect(self, node: str) -> None:
        """Read it next."""
        self._audited[node] = min(self._audited.get(node, 0.0), self._counted.get(node, 0.0) - 3600)

    def run(self, ends: Collection[str], elapsed: float, now: float) -> None:
        """Start the readings that are due. `ends` are the nodes at which chains' packets are counted."""
        self._credit = min(self._credit + elapsed * _RULES_A_SECOND, _RULES_A_SECOND / 2)
        for node in list(self.damaged):
            self._start(node, None)
        for node in sorted(self._switches, key=lambda node: self._audited.get(node, 0.0)):
            if self._credit <= 0 or now < self._audited.get(node, 0.0) + _OFTENEST:
                break
            if self._start(node, None):
                self._credit -= len(self._switches[node].rules)
        late = [node for node in ends if now > self._counted.get(node, 0.0) + _COUNTS_EVERY]
        for node in sorted(late, key=lambda node: self._counted.get(node, 0.0))[:4]:
            self._counted[node] = now
            self._start(node, CLASSIFY)

    def _start(self, node: str, table: int | None, delay: float = 0.0) -> bool:
        switch = self._switches.get(node)
        if not switch or not switch.usable or node in self._reading:
            return False
        self._reading.add(node)
        self._counted[node] = self._scheduler.now()
        if table is None:
            self._audited[node] = self._counted[node]
        self._scheduler.spawn(self._read, switch, table, delay)
        return True

    def _read(self, switch: Switch, table: int | None, delay: float) -> None:
        node = switch.node
        try:
            if delay:
                self._scheduler.sleep(delay)
            started, changes, lost = self._scheduler.now(), switch.changes, self.damaged[node]
            found = switch.read(table)
        except SwitchError:
            return
        finally:
            self._reading.remove(node)
        if switch.changes != changes or not switch.usable:  # our own changes have overtaken the reading
            return
        if table is None and self.damaged[node] == lost:
            del self.damaged[node]
        if table is None and (differences := switch.put_back(found)):
            self.drifted[node] = self._scheduler.now()
            listed = ", ".join(f"{what}: {count}" for what, count in differences.items())
            text = f"the tables of {node} were changed by somebody else, and are put back ({listed})"
            self._events.add("drift", text, element=Element.switch(node))
        else:
            self._on_reading(switch, found, started, table is None)
