"""What is down, judged from port states and from which switches answer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from controller.model.wiring import Port
from controller.observe.links import Links
from controller.observe.switches import Switches
from placement.model.elements import Element
from topologies.network import Network


class Liveness:
    """An element stays as it was last seen while none of its switches answers."""

    def __init__(self, switches: Switches, links: Links) -> None:
        self._switches, self._links = switches, links
        self.down: set[str] = set()
        self.ends: Mapping[str, tuple[Port, Port]] = {}  # of each link and instance
        self._network = Network({}, {})
        self._on_port: dict[Port, str] = {}
        self._has_bfd = False

    def watch(self, network: Network, ends: Mapping[str, tuple[Port, Port]], has_bfd: bool) -> None:
        self._network, self.ends, self._has_bfd = network, ends, has_bfd
        self._on_port = {port: element for element, ports in ends.items() for port in ports}
        self.down &= {*ends, *map(Element.switch, network.nodes)}
        self.review()

    def port_changed(self, port: Port) -> None:
        if element := self._on_port.get(port):
            silent = {node for node in self._network.nodes if not self._switches.answering(node)}
            self._judge([element], silent.union(node for node, _ in self.ends[element]))

    def review(self) -> None:
        self._judge(self.ends, self._network.nodes)

    def _works(self, port: Port) -> bool:
        state = self._switches.port(port)
        if state and port in self._links.peer and not self._has_bfd:
            # While an agent turns BFD on, each port looks dead for a moment. It still forwards.
            return state.carrier and not self._links.silent(port)
        return bool(state and state.live)

    def _judge(self, elements: Iterable[str], nodes: Iterable[str]) -> None:
        answering = self._switches.answering
        for element in elements:
            if heard := [port for port in self.ends[element] if answering(port[0])]:
                self._set(element, not all(map(self._works, heard)))
        for node in nodes:
            if switch := answering(node):
                self._set(Element.switch(node), switch.unprogrammed)
            elif node in self._switches and not self._switches[node].opened:
                continue  # its handshake will tell
            elif not self._has_bfd:
                # A dead switch may keep its carriers up. If none answers, the fault is more likely ours.
                if any(map(answering, self._switches)):
                    self._set(Element.switch(node), True)
            elif any(answering(link.other(node)) for link in self._network.adjacent[node]):
                self._set(Element.switch(node), not self._may_be_reached(node))

    def _may_be_reached(self, node: str) -> bool:
        """Whether links that are not known to be down lead from a silent switch to one that answers.

        A switch that has lost only its control channel still answers its neighbours' BFD.
        """
        seen, waiting = {node}, [node]
        while waiting:
            near = waiting.pop()
            for link in self._network.adjacent[near]:
                if (far := link.other(near)) not in seen and Element.link(link.name) not in self.down:
                    if self._switches.answering(far):
                        return True
                    seen.add(far)
                    waiting.append(far)
        return False

    def _set(self, element: str, down: bool) -> None:
        (self.down.add if down else self.down.discard)(element)
