"""The ports to which the controller must not pass a host's frame, because a chain claims it on that way.

The switches' guards know only the MAC addresses that have been learned. A frame for any other comes here.
"""

from __future__ import annotations

from collections.abc import Iterable

from controller.model.wiring import Port
from controller.observe.frames import ip_packet
from controller.rules.places import Places
from placement.model.classifiers import matches
from placement.model.scenario import Chain, Match


class Claims:
    """Which chains' traffic may come from each of the `edges`, and where it leads."""

    def __init__(self, places: Places, chains: Iterable[Chain], edges: tuple[Port, ...]) -> None:
        self._places, self._chains, self._edges = places, chains, edges
        self._from: dict[Port, list[tuple[Match, tuple[Port, ...]]]] = {}

    def barred(self, sender: Port, frame: bytes) -> set[Port]:
        """A packet whose headers cannot all be read counts as claimed if its addresses fit."""
        if sender not in self._from:
            self._from[sender] = [
                (match, receiver.ports if receiver else self._edges)
                for chain in self._chains
                for forward in (True, False)
                for start, receiver in [self._places.of(chain)[:: 1 if forward else -1]]
                if not start or sender in start.ports
                for match in self._places.matches(chain, forward)
            ]
        if not (self._from[sender] and (packet := ip_packet(frame))):
            return set()
        return {
            port
            for match, ports in self._from[sender]
            if matches(match if packet.is_complete else Match(src=match.src, dst=match.dst), packet.flow)
            for port in ports
        }
