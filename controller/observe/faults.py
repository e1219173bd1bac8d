"""What is down and what is lossy, from all the evidence together."""

from __future__ import annotations

from collections.abc import Set

from controller.observe.dampening import Dampening
from controller.support.events import Events
from placement.model.elements import Element
from topologies.network import Network


class Faults:
    """Each change becomes an event, and each failure adds to its element's dampening."""

    def __init__(self, events: Events, hold_down: float) -> None:
        self._events = events
        self.dampening = Dampening(hold_down)
        self.down: frozenset[str] = frozenset()
        self.lossy: frozenset[str] = frozenset()
        self.since: dict[str, float] = {}  # when each of those failed; snapshots share it, so it is replaced
        self.failed_at = float("-inf")  # the time of the latest failure

    def forget(self, gone: Set[str]) -> None:
        """These elements have left the network, so they are neither down nor repaired."""
        self.down, self.lossy = self.down - gone, self.lossy - gone
        self.since = {element: time for element, time in self.since.items() if element not in gone}
        for element in gone:
            self.dampening.forget(element)

    def update(self, down: frozenset[str], losing: Set[str], network: Network, now: float) -> None:
        lossy = frozenset(losing | _lossy_switches(losing, network)) - down if losing else frozenset()
        if (down, lossy) == (self.down, self.lossy):
            return
        on_nodes = (Element(element) for element in self.since if element.startswith(("switch:", "server:")))
        self.forget({element for element in on_nodes if element.name not in network.nodes} - down)
        was_down, was_faulty = self.down, self.down | self.lossy
        self.down, self.lossy = down, lossy
        self.since = {element: self.since.get(element, now) for element in sorted(down | lossy)}
        for element in sorted((down ^ was_down) | (was_faulty - down - lossy)):
            kind = "down" if element in down else "up"
            self._events.add(kind, f"{element} is {kind}", element=element)
        for element in (down | lossy) - was_faulty:
            self.dampening.failed(element, now)
            self.failed_at = now
        for element in was_faulty - down - lossy:
            self.dampening.repaired(element, now)


def _lossy_switches(losing: Set[str], network: Network) -> set[str]:
    """If all of a switch's links lose packets, the switch is the likelier cause."""
    return {
        Element.switch(node)
        for node, links in network.adjacent.items()
        if len(links) > 1 and all(Element.link(link.name) in losing for link in links)
    }
