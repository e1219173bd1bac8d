"""Hosts, as ARP and neighbour discovery show them. A port may have many, and a host many addresses.

An address belongs to the first host that claims it, for as long as that host answers for it. So a host can
move or change its MAC address, but cannot take the address of another that is still there.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from controller.model.wiring import Attachment, Port
from controller.observe.frames import link_local

_POLL = 2.0  # seconds between questions to each host
_POLLS_A_SECOND = 50  # in all; with more hosts each is asked less often
_DOUBTED, _REPLACED, _GONE = 2, 3, 30  # unanswered questions
_MOST_ADDRESSES = 1024  # on one port


class Claim(NamedTuple):
    """A host saying that it has an address."""

    address: str
    port: Port
    mac: str
    tag: int | None = None  # its VLAN


@dataclass
class _Binding:
    claim: Claim
    asked: float = 0.0
    unanswered: int = 0
    challenger: Claim | None = None  # takes over unless the holder answers


class Hosts:
    """`is_up` says whether a port has its carrier, on a switch that answers."""

    def __init__(self, is_up: Callable[[Port], bool]) -> None:
        self._is_up = is_up
        self._bindings: dict[str, _Binding] = {}  # by address
        self._of_mac: dict[str, dict[str, _Binding]] = {}
        self._on_port: Counter[Port] = Counter()
        self.version = 0  # rises with every change
        self._new_macs: list[Claim] = []

    def holder(self, address: str) -> Claim | None:
        """Who has the address, unless that is in doubt."""
        binding = self._bindings.get(address)
        sure = binding and binding.unanswered < _DOUBTED and not binding.challenger
        return binding.claim if binding and sure and self._is_up(binding.claim.port) else None

    def port_of(self, mac: str) -> Port | None:
        return next((binding.claim.port for binding in self._of_mac.get(mac, {}).values()), None)

    def learn(self, claim: Claim, expected_at: str | None = None, certain: bool = False) -> None:
        """A claim wins at once if it is `certain`, or comes from the node where the scenario expects it."""
        held = self._bindings.get(claim.address)
        if held and held.claim[:3] == claim[:3]:
            held.claim = held.claim if certain else claim  # only a frame shows the VLAN
            held.unanswered, held.challenger = 0, None
            return
        same_mac = self._of_mac.get(claim.mac, {}).values()
        holder = held or next((other for other in same_mac if other.claim.port != claim.port), None)
        wins = certain or (held and claim.port[0] == expected_at != held.claim.port[0])
        if holder and not wins and self._is_up(holder.claim.port) and holder.unanswered < _REPLACED:
            holder.challenger = claim
        else:
            self._bind(claim)

    def _bind(self, claim: Claim) -> None:
        held = self._bindings.get(claim.address)
        if not held and self._on_port[claim.port] >= _MOST_ADDRESSES:
            return
        # A host that has moved, or has a new MAC address on the same port, keeps its other addresses.
        moved = [
            other for other in self._of_mac.get(claim.mac, {}).values() if other.claim.port != claim.port
        ]
        if held and held.claim.port == claim.port:
            old = self._of_mac[held.claim.mac].values()
            if all(":" in other.claim.address for other in old if other is not held):
                moved += old
        for binding in moved:
            self._drop(binding.claim.address)
            if binding.claim.address != link_local(binding.claim.mac) or binding.claim.mac == claim.mac:
                self._add(binding.claim._replace(port=claim.port, mac=claim.mac))
        self._drop(claim.address)
        self._add(claim)
        if held and held.claim.mac != claim.mac:
            self._new_macs += [binding.claim for binding in self._of_mac[claim.mac].values()]

    def _add(self, claim: Claim) -> None:
        self._bindings[claim.address] = self._of_mac.setdefault(claim.mac, {})[claim.address] = _Binding(
            claim
        )
        self._on_port[claim.port] += 1
        self.version += 1

    def _drop(self, address: str) -> None:
        if binding := self._bindings.pop(address, None):
            del self._of_mac[binding.claim.mac][address]
            if not self._of_mac[binding.claim.mac]:
                del self._of_mac[binding.claim.mac]
            self._on_port[binding.claim.port] -= 1
            self.version += 1

    def forget(self, port: Port, mac: str | None = None) -> None:
        """Forget the addresses at a port, or only those of one MAC address there."""
        for address, binding in list(self._bindings.items()) if self._on_port[port] else ():
            if binding.claim.port == port and mac in (None, binding.claim.mac):
                self._drop(address)

    def take_new_macs(self) -> list[Claim]:
        """The addresses whose MAC address has changed since the last call."""
        changed, self._new_macs = self._new_macs, []
        return changed

    def due(self, now: float) -> Iterator[Claim]:
        """The hosts to ask now whether they still have an address. Call it a few times a second."""
        interval = max(_POLL, len(self._of_mac) / _POLLS_A_SECOND)
        for address, binding in list(self._bindings.items()):
            if self._bindings.get(address) is not binding:
                continue
            is_up = self._is_up(binding.claim.port)
            if binding.challenger and (binding.unanswered >= _REPLACED or not is_up):
                self._bind(binding.challenger)
                binding.challenger = None
            elif not is_up or not (binding.challenger or now >= binding.asked + interval):
                continue
            elif self._has_lapsed(binding):
                self._drop(address)
            elif binding.challenger or ":" not in address or not self._ipv4_of(binding.claim.mac):
                binding.asked, binding.unanswered = now, binding.unanswered + 1
                yield binding.claim
            else:
                binding.asked = now  # its host answers for it by IPv4

    def _ipv4_of(self, mac: str) -> list[_Binding]:
        return [binding for address, binding in self._of_mac[mac].items() if ":" not in address]

    def _has_lapsed(self, binding: _Binding) -> bool:
        """It has long been silent, or its port now answers for another address."""
        if binding.unanswered < _REPLACED:
            return False
        return binding.unanswered >= _GONE or any(
            not other.unanswered and other.claim.port == binding.claim.port and ":" not in address
            for address, other in self._bindings.items()
        )

    def attachments(self) -> tuple[Attachment, ...]:
        grouped: dict[tuple[Port, str], list[str]] = defaultdict(list)
        for address, binding in self._bindings.items():
            grouped[binding.claim.port, binding.claim.mac].append(address)
        found = []
        for (port, mac), own in sorted(grouped.items()):
            old = [address for address in own if ":" not in address]
            new = sorted({link_local(mac), *own}.difference(old))
            found.append(Attachment(*port, mac, old[0] if old else None, (*old, *new)))
        return tuple(found)
