"""How likely each part of a network is to be down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from placement.model.elements import Element
from topologies.network import Network

__all__ = ["DISASTER_HOURS", "REPAIR_HOURS", "Disaster", "Odds", "Risks"]

REPAIR_HOURS = 4.0  # where the scenario gives no mttr
DISASTER_HOURS = 24.0

Risks = Mapping[str, float]  # elements that are all needed, and the chance that each is down by itself


@dataclass(frozen=True)
class Disaster:
    """A region's disaster: how much of the time it lasts, and the chance that it takes down each element."""

    name: str  # region:NAME
    probability: float
    fails: Risks


class Odds:
    """The links, switches, servers and machines that can be down, by themselves or in a disaster."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.disasters = []
        for region in network.regions.values():
            fails: dict[str, float] = {
                Element.link(name): chance for name, chance in region.links.items() if chance
            }
            fails.update((Element.switch(name), chance) for name, chance in region.nodes.items() if chance)
            if region.probability and fails:
                self.disasters.append(Disaster(f"region:{region.name}", region.probability, fails))
        up = {Element.link(name): link.availability for name, link in network.links.items()}
        for name, node in network.nodes.items():
            up[Element.switch(name)], up[Element.server(name)] = node.switch_availability, node.availability
        for machine, nodes in network.machines.items():
            up[Element.machine(machine)] = min(network.nodes[name].machine_availability for name in nodes)
        self.exposed = {element for disaster in self.disasters for element in disaster.fails}
        self.down = dict.fromkeys(self.exposed, 0.0)
        self.down.update((element, 1 - chance) for element, chance in up.items() if chance < 1)

    def hours(self, element: str) -> float:
        """How long a link, switch, server or machine stays down, on average."""
        kind, name = Element(element).kind, Element(element).name
        if kind == "switch" and (hours := self._network.nodes[name].switch_mttr):
            return hours
        parts = self._network.links if kind == "link" else self._network.nodes
        return (None if kind == "machine" else parts[name].mttr) or REPAIR_HOURS

    def risks(self, elements: Iterable[str]) -> dict[str, float]:
        down = self.down
        return {element: down[element] for element in elements if element in down}
