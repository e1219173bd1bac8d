"""The ports to which the controller must not pass a host's frame, because a chain claims it on that way.

The switches' guards know only the MAC addresses that have been learned. A frame for any other comes here.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from controller.model.wiring import Port
from controller.observe.frames import ipv4, ipv6, packet, vlan
from controller.rules.places import Places
from placement.model.classifiers import matches
from placement.model.scenario import Chain, Match

_PROTOCOLS: dict[int, Any] = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp"}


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
        read = _flow(frame) if self._from[sender] else None
        if read is None:
            return set()
        flow, is_whole = read
        return {
            port
            for match, ports in self._from[sender]
            if matches(match if is_whole else Match(src=match.src, dst=match.dst), flow)
            for port in ports
        }


def _flow(frame: bytes) -> tuple[Match, bool] | None:
    """An IP packet's headers, and whether they are whole, which a fragment's are not."""
    with suppress(Exception):  # the parser raises many kinds, and hosts may send anything
        parsed = packet.Packet(frame)
        if header := parsed.get_protocol(ipv4.ipv4):
            number, is_whole = header.proto, not (header.offset or header.flags & 1)
        elif header := parsed.get_protocol(ipv6.ipv6):
            number, is_whole = header.nxt, not header.ext_hdrs
        else:
            return None
        ported = next((layer for layer in parsed.protocols if hasattr(layer, "dst_port")), None)
        src_port, dst_port = (ported.src_port, ported.dst_port) if ported else (None, None)
        tag = tagged.vid if (tagged := parsed.get_protocol(vlan.vlan)) else None
        flow = Match(
            _PROTOCOLS.get(number), src_port, dst_port, header.src, header.dst, header.version, vlan=tag
        )
        return flow, is_whole and bool(ported or flow.protocol not in ("tcp", "udp"))
    return Match(), False
