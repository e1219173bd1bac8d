"""What is down, judged from port states, and what came back too lately to trust."""

from __future__ import annotations

import time
from collections.abc import Callable, Container, Iterable, Mapping

from controller.observe.links import Port
from controller.rules.wiring import Wiring
from placement.model.elements import Element
from placement.model.plan import Instance
from topologies.network import Network

_MOST_PENALTY = 16  # hold-downs
_HALF_LIFE = 5  # hold-downs, for the penalty that each failure adds


class Health:
    def __init__(
        self,
        hold_down: float,
        on_change: Callable[[str, bool, float], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._hold_down, self._on_change, self._clock = hold_down, on_change, clock
        self.ports: dict[str, dict[int, bool]] = {}  # of the connected switches: whether each is live
        self.down: frozenset[str] = frozenset()
        self.has_bfd = False
        self.blank: set[str] = set()  # switches that came back without their rules
        self.is_silent: Callable[[Port], bool] = lambda _: False
        self._servers_down: set[str] = set()
        self._network = Network({}, {})
        self._ends: dict[str, tuple[Port, Port]] = {}  # of each link and instance
        self._on_port: dict[Port, str] = {}
        self._penalty: dict[str, tuple[float, float]] = {}  # and when it was last raised
        self._trusted_from: dict[str, float] = {}

    def is_live(self, port: Port) -> bool:
        return self.ports.get(port[0], {}).get(port[1], False)

    def watch(self, network: Network, wiring: Wiring, instances: Mapping[str, Instance]) -> None:
        self._network = network
        self._ends = {
            Element.link(name): ((link.a, wiring.links[name][0]), (link.b, wiring.links[name][1]))
            for name, link in network.links.items()
        }
        for name, (first, second) in wiring.instances.items():
            self._ends[Element.instance(name)] = (
                (instances[name].node, first),
                (instances[name].node, second),
            )
        self._on_port = {port: element for element, ports in self._ends.items() for port in ports}
        self.down = frozenset(
            each for each in self.down if each in self._ends or Element(each).kind in ("switch", "server")
        )
        for past in (self._penalty, self._trusted_from):
            for element in [
                each for each in past if Element(each).kind == "instance" and each not in self._ends
            ]:
                del past[element]
        self.review()

    def port_changed(self, port: Port, live: bool | None, when: float) -> None:
        """`live` is None for a port that has been removed."""
        if live is None:
            self.ports[port[0]].pop(port[1], None)
        else:
            self.ports[port[0]][port[1]] = live
        if element := self._on_port.get(port):
            self._judge([element], {node for node, _ in self._ends[element]}, when)

    def servers_failed(self, nodes: Iterable[str]) -> None:
        failed, before = set(nodes), self._servers_down
        self._servers_down = failed
        for node in sorted(failed ^ before):
            self._set(Element.server(node), node in failed, time.time())

    def review(self) -> None:
        self._judge(self._ends, self._network.nodes, time.time())

    def _judge(self, elements: Iterable[str], nodes: Iterable[str], when: float) -> None:
        for element in elements:
            if heard := [port for port in self._ends[element] if port[0] in self.ports]:
                self._set(
                    element, any(not self.is_live(port) or self.is_silent(port) for port in heard), when
                )
        for node in nodes:
            if node in self.ports:
                self._set(Element.switch(node), node in self.blank, when)
            elif not self.has_bfd:
                self._set(Element.switch(node), True, when)  # a dead switch may keep its carriers up
            elif witnesses := [
                link for link in self._network.adjacent[node] if link.other(node) in self.ports
            ]:
                # One that has lost only its control channel still answers its neighbours' BFD.
                self._set(
                    Element.switch(node),
                    all(Element.link(link.name) in self.down for link in witnesses),
                    when,
                )

    def _set(self, element: str, down: bool, when: float) -> None:
        if down == (element in self.down):
            return
        self.down ^= {element}
        now = self._clock()
        penalty, since = self._penalty.get(element, (0.0, now))
        if down:
            left = penalty * 0.5 ** ((now - since) / (_HALF_LIFE * self._hold_down)) if self._hold_down else 0
            self._penalty[element] = (min(left + 1, _MOST_PENALTY), now)
            self._trusted_from.pop(element, None)
        else:
            self._trusted_from[element] = now + self._hold_down * penalty
        self._on_change(element, down, when)

    def shaky(self) -> frozenset[str]:
        """Elements that are up but still in their hold-down, which grows while they flap."""
        now = self._clock()
        self._trusted_from = {element: start for element, start in self._trusted_from.items() if start > now}
        return frozenset(self._trusted_from)

    def unreachable(self, reachable: Container[str]) -> frozenset[str]:
        """Switches that forward but cannot be told anything."""
        return (
            frozenset(Element.switch(node) for node in self._network.nodes if node not in reachable)
            - self.down
        )
