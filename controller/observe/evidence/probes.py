"""Sending numbered frames through the network, and knowing which of them came back."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from controller.observe import frames
from controller.observe.switches import Switches
from controller.rules.pipeline import ARP, CHECK_OPCODE, CONTROLLER_MAC
from placement.model.addressing import mac_bytes

LIKE_A_LABEL = "06:42:53:54:4f:50"
_ARP_CHECK = ARP.to_bytes(2) + bytes.fromhex("000108000604") + CHECK_OPCODE.to_bytes(2)
_TO_CONTROLLER = mac_bytes(CONTROLLER_MAC, LIKE_A_LABEL)
_IN_ARP, _NUMBER = 32, 6  # where ARP has its number, and in how many bytes; other frames end with it
LONGEST_QUEUE = 15.0  # seconds for which a late frame is still recognised


@lru_cache(maxsize=8192)
def check_frame(label: str, sender: str) -> bytes:
    """ARP passes every kind of function and any transparent appliance, whatever its rules drop."""
    body = frames.arp.arp_ip(CHECK_OPCODE, CONTROLLER_MAC, sender, "00:00:00:00:00:00", "0.0.0.0")
    return frames.frame(frames.NO_HOST_MAC, label, ARP, body)


class Path(NamedTuple):
    """Where a frame is sent, and where it must come back."""

    frame: bytes
    node: str
    port: int
    end: str
    end_port: int | None = None  # None for a chain's check, which the last rule addresses to the controller


@dataclass
class Probe:
    """One frame, sent in one or more copies."""

    path: Path
    sent: float
    copies: int
    patience: float
    on_arrival: Callable[[Probe, float], None]
    on_loss: Callable[[Probe], None] | None
    arrived: int = 0


class Prober:
    """A frame counts as lost only once both switches have answered a barrier that was sent well after it.

    So a stall of a switch, of the controller or of the whole machine loses nothing.
    """

    def __init__(self, switches: Switches) -> None:
        self._switches = switches
        self._number = secrets.randbits(8 * _NUMBER - 1)
        self._out: dict[bytes, Probe] = {}

    def send(self, probe: Probe) -> None:
        """The caller flushes the switch's connection."""
        path = probe.path
        if switch := self._switches.answering(path.node):
            self._number += 1
            number = self._number.to_bytes(_NUMBER)
            at = _IN_ARP if path.frame[12:22] == _ARP_CHECK else len(path.frame) - _NUMBER
            self._out[number] = probe
            numbered = path.frame[:at] + number + path.frame[at + _NUMBER :]
            switch.connection.send_frame(numbered, [path.port] * probe.copies)

    def flush(self) -> None:
        for switch in self._switches.values():
            switch.connection.flush()

    def received(self, node: str, port: int, frame: bytes, now: float) -> bool:
        """Returns whether the frame is of our kind."""
        if frame[12:22] == _ARP_CHECK:
            number = frame[_IN_ARP : _IN_ARP + _NUMBER]
        elif frame[:12] == _TO_CONTROLLER:
            number = frame[-_NUMBER:]
        else:
            return False
        if (probe := self._out.get(number)) and node == probe.path.end:
            wanted = probe.path.end_port
            if port == wanted or (wanted is None and frame[:6] == _TO_CONTROLLER[:6]):
                probe.arrived += 1
                if probe.arrived == probe.copies:
                    del self._out[number]
                probe.on_arrival(probe, now)
        return True

    def judge(self, now: float) -> None:
        for number, probe in list(self._out.items()):
            ends = [self._switches.answering(node) for node in (probe.path.node, probe.path.end)]
            due = probe.sent + probe.patience
            if not all(ends):
                probe.on_loss = None
            elif probe.on_loss and all(switch and switch.answered > due for switch in ends):
                on_loss, probe.on_loss = probe.on_loss, None
                on_loss(probe)
            if not probe.on_loss and now > due + LONGEST_QUEUE:
                del self._out[number]
